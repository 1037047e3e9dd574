"""Panels whose sampling errors are correlated: the default intervals, with and without being told.

Each has 12 periods. The designs differ in the number of areas, in the true values' variances and
autocorrelation, and in how unequal the sampling variances are.
"""

import warnings
from itertools import chain, product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, Study, mean_and_range

PERIODS = 12
LAGS = np.abs(np.arange(PERIODS)[:, None] - np.arange(PERIODS))
CORRELATIONS = {
    "Independent": np.eye(PERIODS),
    "AR(1) with 0.5": 0.5**LAGS,
    "Five years that overlap": np.maximum(1 - LAGS / 5, 0),
}
#: The areas, area_var, time_var, time_rho, and the ratio of the largest sampling variance to the
#: least. The typical one is 1.
DESIGNS = [
    (50, 1.0, 0.1, 0.8, 2),
    (100, 0.5, 0.25, 0.5, 4),
    (100, 2.0, 1.0, 0.3, 10),
    (200, 1.0, 0.05, 0.9, 25),
]
METHODS = ("reml", "huber", "adaptive")
#: In the binomial panels, the typical rate, and the deviation of the logits for each one above.
RATE, LOGIT_SCALE = 0.06, 0.35
TYPICAL_TRIALS = 60


def draw(design, correlations, rng):
    """Return a panel with a normal response `y`, and a binomial `rate` whose ranks are alike."""
    n_areas, area_var, time_var, time_rho, spread = design

    def series(matrix):
        return (rng.normal(size=(n_areas, PERIODS)) @ np.linalg.cholesky(matrix).T).ravel()

    area, period = np.divmod(np.arange(n_areas * PERIODS), PERIODS)
    x = rng.normal(size=n_areas)[area]
    truth = x + np.sqrt(area_var) * rng.normal(size=n_areas)[area]
    truth += series(time_var * time_rho**LAGS / (1 - time_rho**2))
    var = (spread ** rng.uniform(-0.5, 0.5, n_areas))[area]
    errors = series(correlations)
    n = np.round(TYPICAL_TRIALS / var)
    true_rate = special.expit(special.logit(RATE) + LOGIT_SCALE * truth)
    cases = stats.binom.ppf(special.ndtr(errors), n, true_rate)
    columns = {"area": area, "period": period, "x": x, "var": var, "n": n, "truth": truth}
    y = truth + np.sqrt(var) * errors
    return pd.DataFrame(columns).assign(y=y, rate=cases / n, true_rate=true_rate)


def coverage(prediction, truth):
    lower, upper = prediction.conf_int().to_numpy().T
    return 100 * np.mean((lower <= truth) & (truth <= upper))


def one_sample(name, design, number):
    rng = np.random.default_rng([SEED, DESIGNS.index(design), number])
    panel = draw(design, CORRELATIONS[name], rng)
    keywords = {"area": "area", "time": "period"}
    told = keywords | {"sampling_corr": CORRELATIONS[name]}
    models = {
        "normal": (saf.rtfh("y ~ x", panel, sampling_var="var", **told), "truth"),
        "binomial": (
            saf.rtfh("rate ~ x", panel, family="binomial", sample_size="n", **told),
            "true_rate",
        ),
    }
    untold = saf.rtfh("y ~ x", panel, sampling_var="var", **keywords)
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for (response, (model, column)), method in product(models.items(), METHODS):
            prediction = model.fit(method).get_prediction()
            truth = panel[column].to_numpy()
            changes = np.diff(truth.reshape(-1, PERIODS)).ravel()
            row = {
                "Coverage of levels": coverage(prediction, truth),
                "Coverage of changes": coverage(prediction.change(), changes),
            }
            if response == "normal":
                plain = untold.fit(method)
                row["Coverage of levels, without `sampling_corr`"] = coverage(
                    plain.get_prediction(), truth
                )
                row["Summaries that then warn, %"] = 100.0 * (
                    "sampling_corr" in str(plain.summary())
                )
            rows.append(
                {"errors": name, "response": response, "fit": method, "design": design} | row
            )
    return rows


def main():
    study = Study(__doc__, reps=30)
    jobs = product(CORRELATIONS, DESIGNS, range(study.reps))
    samples = Parallel(study.jobs)(delayed(one_sample)(*job) for job in jobs)
    keys = ["response", "errors", "fit"]
    means = pd.DataFrame(chain(*samples)).groupby([*keys, "design"], sort=False).mean()
    rows = [
        {"Response": response, "Sampling errors": errors, "Fit": fit}
        | {name: mean_and_range(column, 0) for name, column in own.dropna(axis=1).items()}
        for (response, errors, fit), own in means.groupby(keys, sort=False)
    ]
    study.table("panels", sorted(rows, key=lambda row: row["Response"] != "normal"))


if __name__ == "__main__":
    main()
