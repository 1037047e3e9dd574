"""On data drawn from each model: do its default intervals cover, and what does robustness cost?"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import nested, warnholz
from benchmarks.common import Study, percent

LINEAR_FITS = {
    "REML": {"method": "reml"},
    "Huber": {},
    "real": {"method": "adaptive"},
    "errors": {"method": "adaptive", "outliers": "errors"},
}


def scored(label, prediction, truth):
    lower, upper = prediction.conf_int().to_numpy().T
    return {
        "fit": label,
        "mse": np.mean((prediction.estimate.to_numpy() - truth) ** 2),
        "mspe": prediction.mspe.mean(),
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "flagged": bool(prediction.notes),
    }


def linear_scores(model, truth, *target):
    return [
        scored(label, model.fit(tol=1e-4, **options).get_prediction(*target), truth)
        for label, options in LINEAR_FITS.items()
    ]


def fit_areas(name, frame):
    return pd.DataFrame(linear_scores(warnholz.build(name, frame), frame["truth"].to_numpy()))


def fit_units(frame):
    sample = nested.first_units(frame, 3 + np.arange(40) % 13)
    areas, population = nested.described(frame)
    truth = areas["truth"].to_numpy()
    scores = linear_scores(saf.rbhf("y ~ x", sample, area="area"), truth, population)
    return pd.DataFrame(scores)


def fit_rates(frame, rng):
    frame["y"] = (rng.random(len(frame)) < expit(-1 + 0.8 * frame["x"] + frame["u"])) * 1
    sample = nested.first_units(frame, 10)
    census = sae.Population.from_units(frame, area="area")
    truth = frame.groupby("area")["y"].mean().to_numpy()
    models = {"LogitBHF": saf.logit_bhf, "MedianLogit": saf.median_logit}
    return pd.DataFrame(
        scored(label, build("y ~ x", sample, area="area").fit().get_prediction(census), truth)
        for label, build in models.items()
    )


def areas(name, var, count=40):
    setup = warnholz.effects(name, var, areas=count, periods=5)
    return setup.compute_population(warnholz.observe).compute_sample(partial(fit_areas, name))


SETUPS = {
    "FH, variance 2": areas("FH", 2),
    "FH, variance 8": areas("FH", 8),
    "SFH": areas("SFH", 4),
    "TFH": areas("TFH", 2),
    "STFH": areas("STFH", 2),
    "BHF": nested.population(40, 100).compute_sample(fit_units),
    "Logit, variance 0.1": nested.population(40, 100, area_var=0.1).compute_sample(fit_rates),
    "Logit, variance 0.6": nested.population(40, 100, area_var=0.6).compute_sample(fit_rates),
}

if __name__ == "__main__":
    study = Study(__doc__, 200)
    rows = []
    for name, setup in SETUPS.items():
        means = study.run(setup, name).frame.groupby("fit", sort=False).mean()
        for label, fit in means.iterrows():
            rows.append(
                {
                    "Data": name,
                    "Fit": label,
                    "MSE over the first fit's": f"{fit['mse'] / means['mse'].iloc[0]:.2f}",
                    "Coverage": percent(fit["covered"]),
                    "MSPE over MSE": f"{fit['mspe'] / fit['mse']:.2f}",
                    "Flagged": percent(fit["flagged"]),
                }
            )
    study.table("defaults", rows)
