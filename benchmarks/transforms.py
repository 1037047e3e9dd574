"""Back-transformed, benchmarked and poverty estimates: their bias, and that of their errors."""

from functools import partial

import numpy as np
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import nested
from benchmarks.common import Study, percent
from statsmodels_sae import simulation as sim
from statsmodels_sae import survey

SIZES = 20 + np.arange(100) % 7 * 20


def add(frame, name, prediction):
    table = prediction.summary_frame()
    columns = {
        "": table["estimate"],
        "_mspe": table["rmspe"] ** 2,
        "_lower": table["lower"],
        "_upper": table["upper"],
    }
    return frame.assign(**{name + suffix: values.to_numpy() for suffix, values in columns.items()})


def transformed(name, frame, rng):
    """Sample as a survey would: unbiased on the original scale, with an estimated variance."""
    eta = frame["x"] / 2 + frame["u"]
    if name == "log":
        truth, shape = np.exp(3 + eta), SIZES
        y = truth * rng.gamma(shape, 1 / shape)
        keywords = {"sampling_var": y**2 / shape}
    else:
        truth = expit(eta - 0.5) if name == "logit" else np.sin(0.6 + eta / 4) ** 2
        y = rng.binomial(SIZES, truth) / SIZES
        y = y.clip(0.5 / SIZES, 1 - 0.5 / SIZES) if name == "logit" else y
        keywords = {"sample_size": SIZES}
    model = saf.rfh("y ~ x", frame.assign(y=y), transform=name, **keywords)
    for method in ("reml", "huber"):
        mspe = "analytic" if method == "reml" else "pseudolinear"
        frame = add(frame, method, model.fit(method).get_prediction(mspe=mspe))
    return frame.assign(truth=truth)


def benchmarked(frame, rng):
    truth, var = 10 + frame["x"] + 3 * frame["u"], 100 / SIZES
    frame = frame.assign(
        truth=truth, y=truth + rng.normal(0, np.sqrt(var)), region=frame["area"] % 10, size=SIZES
    )
    prediction = saf.rfh("y ~ x", frame, sampling_var=var).fit("reml").get_prediction()
    target = (frame["y"] * frame["size"]).groupby(frame["region"]).sum()
    for method in ("ratio", "difference", "mspe"):
        options = {
            "weights": frame["size"],
            "by": frame["region"],
            "statistic": "total",
            "method": method,
        }
        frame = add(frame, method, survey.benchmark(prediction, target, **options))
    return frame


def poverty(frame, rng):
    frame = frame.assign(income=np.exp(frame["y"] / 2))
    fit = saf.rbhf("income ~ x", nested.first_units(frame, 8), area="area", transform="log").fit(
        tol=1e-4
    )
    census, rows = (
        sae.Population.from_units(frame, area="area"),
        frame.drop_duplicates("area")[["area"]],
    )
    options = {"indicator": "poverty_rate", "poverty_line": 1.8}
    # The mean of a bootstrap needs few runs.
    mspe = (
        fit.mspe(census, "bootstrap", reps=50, rng=rng, **options).to_numpy()
        if rng.random() < 0.2
        else np.nan
    )
    truth = (frame["income"] < 1.8).groupby(frame["area"]).mean().to_numpy()
    return rows.assign(
        truth=truth, huber=fit.predict(census, **options).to_numpy(), huber_mspe=mspe
    )


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    areas = sim.Setup(sim.base_frame(100)).generate(
        sim.unit_effects("x"), sim.unit_effects("u", var=0.09)
    )
    setups = {
        f"{name} transform": (areas.compute_sample(partial(transformed, name)), ["reml", "huber"])
        for name in ("log", "logit", "arcsine")
    }
    setups["benchmarked, 10 regions"] = (
        areas.compute_sample(benchmarked),
        ["ratio", "difference", "mspe"],
    )
    setups["poverty rate, log `RobustBHF`"] = (
        nested.population(60, 100, area_var=0.5).compute_sample(poverty),
        ["huber"],
    )
    for name, (setup, methods) in setups.items():
        run = study.run(setup, name)
        for method, table in run.measures(methods).groupby("method", sort=False):
            row = {
                "Estimate": name,
                "Method": method,
                "Bias": percent(table["bias"].mean() / run.frame["truth"].mean(), 2),
            }
            rows.append(
                row
                | {
                    "Bias of MSPE": percent(table["mspe_bias"].median()),
                    "Coverage": percent(table["coverage"].mean()),
                }
            )
    study.table("transforms", rows)
