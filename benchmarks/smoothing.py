"""Smoothed variances of cluster samples, with and without the design's columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, Study, percent
from statsmodels_sae import survey

AREAS = 80
#: The variance of the area effects, beside a variance of one within areas.
AREA_VAR = 0.15


class Case(NamedTuple):
    correlation: float  #: within a cluster
    clusters: tuple[int, int] = (1, 5)  #: the fewest and the most in an area
    units: tuple[int, int] = (10, 10)  #: and in a cluster
    weight_spread: float = 0.0  #: the standard deviation of the log weights
    areas_are_strata: bool = False
    skewed: bool = False


CASES = {
    "Clusters of 10, correlation 0.2": Case(0.2),
    "Clusters of 4 to 20, unequal weights": Case(0.2, units=(4, 20), weight_spread=0.4),
    "Clusters of 4 to 20, correlation 0.02": Case(0.02, units=(4, 20)),
    "Clusters of 4 to 20, correlation 0.5": Case(0.5, units=(4, 20)),
    "Skewed units": Case(0.2, skewed=True),
    "Areas are strata": Case(0.2, areas_are_strata=True),
    "No clusters, 3 to 30 weighted units": Case(0.0, (3, 30), (1, 1), weight_spread=0.4),
}


def draw(case, rng):
    """Return the direct estimates, with each area's true mean and true sampling variance."""
    m = rng.integers(*case.clusters, AREAS, endpoint=True)
    cluster_area = np.repeat(np.arange(AREAS), m)
    cluster = np.repeat(np.arange(m.sum()), rng.integers(*case.units, m.sum(), endpoint=True))
    area, n = cluster_area[cluster], len(cluster)
    x = rng.normal(size=AREAS)
    truth = x + np.sqrt(AREA_VAR) * rng.normal(size=AREAS)
    between = np.sqrt(case.correlation) * rng.normal(size=m.sum())
    within = rng.exponential(size=n) - 1 if case.skewed else rng.normal(size=n)
    y = truth[area] + between[cluster] + np.sqrt(1 - case.correlation) * within
    weight = np.exp(case.weight_spread * rng.normal(size=n))

    share = weight / np.bincount(area, weight)[area]
    true_var = case.correlation * np.bincount(cluster_area, np.bincount(cluster, share) ** 2)
    true_var += (1 - case.correlation) * np.bincount(area, share**2)
    return survey.direct_estimates(
        pd.DataFrame({"y": y, "area": area}),
        "y",
        area="area",
        weights=weight,
        cluster=cluster,
        strata="area" if case.areas_are_strata else None,
        lonely="certainty",
        covariates={"area": np.arange(AREAS), "x": x, "truth": truth, "true_var": true_var},
    )


def score(table, var):
    """Return each area's variance over the true one, and whether its 95% interval covers."""
    results = saf.rfh("estimate ~ x", table, sampling_var=var).fit("reml")
    lower, upper = results.get_prediction().conf_int().to_numpy().T
    return pd.DataFrame(
        {
            "ratio": var / table["true_var"],
            "covered": table["truth"].between(lower, upper),
            "smallest": table["n_clusters"] == table["n_clusters"].min(),
        }
    )


VARIANCES = {
    "Smoothed from `n` and `var`": lambda table: survey.smooth_variances(table[["n", "var"]]),
    "Smoothed from all columns": survey.smooth_variances,
    "True": lambda table: table["true_var"],
}

if __name__ == "__main__":
    study, rows = Study(__doc__, 60), []
    for name, case in CASES.items():
        rng = np.random.default_rng(SEED)
        tables = [draw(case, rng) for _ in range(study.reps)]
        for source, variances in VARIANCES.items():
            scores = pd.concat([score(table, variances(table)) for table in tables])
            small = scores[scores["smallest"]]
            rows.append(
                {
                    "Sample": name,
                    "Variances": source,
                    "Over the true ones, smallest areas": f"{small['ratio'].mean():.2f}",
                    "Coverage, smallest areas": percent(small["covered"].mean()),
                    "Coverage, all areas": percent(scores["covered"].mean()),
                }
            )
    study.table("smoothing", rows)
