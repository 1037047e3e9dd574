"""The errors of regions and of changes, and statements about ranks, against the real ones.

Each of the five robust classes is fitted to normal data from its own model. There are 100 areas on
a square grid, in ten regions of adjacent areas, and in a panel five periods.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, Study, percent

SIDE = 10
N_AREAS = SIDE**2
N_PERIODS = 5
#: A region is a block of two by five areas.
ROW, COLUMN = np.divmod(np.arange(N_AREAS), SIDE)
REGION = pd.Series(2 * (ROW // 2) + COLUMN // 5)
ADJACENT = np.abs(ROW[:, None] - ROW) + np.abs(COLUMN[:, None] - COLUMN) == 1
NEIGHBORS = {area: np.flatnonzero(row).tolist() for area, row in enumerate(ADJACENT)}
RHO = 0.6
#: An area has this many units, of which between these two numbers are sampled.
AREA_SIZE = 200
SAMPLE_SIZES = (3, 12)
CLASSES = {
    "RobustFayHerriot": (saf.rfh, False, False),
    "RobustSpatialFH": (saf.rsfh, True, False),
    "RobustTemporalFH": (saf.rtfh, False, True),
    "RobustSTFH": (saf.rstfh, True, True),
    "RobustBHF": None,
}


def area_level(rng, build, has_map, is_panel):
    """Return a model, the arguments of its `predict`, and the true values."""
    effects = rng.normal(size=N_AREAS)
    keywords = {"sampling_var": "var", "area": "area"}
    if has_map:
        weights = ADJACENT / ADJACENT.sum(axis=1, keepdims=True)
        effects = np.linalg.solve(np.eye(N_AREAS) - RHO * weights, effects)
        keywords["neighbors"] = NEIGHBORS
    data = pd.DataFrame({"area": np.arange(N_AREAS), "effect": effects})
    if is_panel:
        lags = np.abs(np.subtract.outer(range(N_PERIODS), range(N_PERIODS)))
        root = np.linalg.cholesky(0.5 * RHO**lags / (1 - RHO**2))
        data = data.merge(pd.DataFrame({"time": range(N_PERIODS)}), how="cross")
        data["effect"] += (rng.normal(size=(N_AREAS, N_PERIODS)) @ root.T).ravel()
        keywords["time"] = "time"
    data["x"] = rng.normal(size=len(data))
    data["var"] = rng.uniform(0.5, 2, len(data))
    truth = data["x"] + data["effect"]
    data["y"] = truth + rng.normal(0, np.sqrt(data["var"]))
    return build("y ~ x", data, **keywords), (), truth.to_numpy()


def unit_level(rng):
    area = np.repeat(np.arange(N_AREAS), AREA_SIZE)
    x = rng.normal(size=len(area))
    y = x + rng.normal(size=N_AREAS)[area] + rng.normal(0, 2, len(area))
    census = pd.DataFrame({"area": area, "x": x, "y": y})
    n = rng.integers(*SAMPLE_SIZES, N_AREAS, endpoint=True)
    sample = census[np.arange(len(area)) % AREA_SIZE < n[area]]
    means = census.groupby("area", as_index=False).mean().assign(size=AREA_SIZE)
    population = sae.Population.from_means(means, area="area", size="size")
    return saf.rbhf("y ~ x", sample, area="area"), (population,), means["y"].to_numpy()


def scores(prediction, truth):
    """Return the estimated and the real squared errors, and whether each statement holds."""
    is_panel = prediction.estimate.index.nlevels > 1
    errors = (prediction.estimate - truth).to_numpy().reshape(N_AREAS, -1)
    regions = prediction.aggregate(REGION.rename_axis("area"))
    ranks = prediction.ranks()
    true_ranks = stats.rankdata(truth.reshape(N_AREAS, -1), axis=0).ravel()
    lower, upper = prediction.conf_int(simultaneous=True).to_numpy().T
    figures = {
        "area": prediction.mspe.mean(),
        "real area": np.mean(errors**2),
        "region": regions.mspe.mean(),
        "added up": prediction.mspe.mean() * REGION.nunique() / N_AREAS,
        "real region": np.mean(pd.DataFrame(errors).groupby(REGION).mean().to_numpy() ** 2),
        "together": np.all((lower <= truth) & (truth <= upper)),
        "rank": np.mean((ranks["lower"] <= true_ranks) & (true_ranks <= ranks["upper"])),
    }
    if is_panel:
        figures["change"] = prediction.change().mspe.mean()
        figures["real change"] = np.mean(np.diff(errors) ** 2)
    return figures


def replicate(name, number):
    rng = np.random.default_rng([SEED, number])
    model, target, truth = (
        unit_level(rng) if CLASSES[name] is None else area_level(rng, *CLASSES[name])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            {"method": method} | scores(model.fit(method).get_prediction(*target), truth)
            for method in ("huber", "adaptive")
        ]


def main():
    study = Study(__doc__, reps=150)
    rows = []
    for name in CLASSES:
        outcomes = Parallel(study.jobs)(delayed(replicate)(name, n) for n in range(study.reps))
        table = pd.DataFrame([row for outcome in outcomes for row in outcome])
        for method, means in table.groupby("method", sort=False).mean().iterrows():
            has_change = "change" in means
            rows.append(
                {
                    "Model": f"`{name}`",
                    "Fit": method,
                    "MSPE over MSE of areas": f"{means['area'] / means['real area']:.2f}",
                    "MSPE over MSE of regions": f"{means['region'] / means['real region']:.2f}",
                    "Without the covariances": f"{means['added up'] / means['real region']:.2f}",
                    "MSPE over MSE of changes": f"{means['change'] / means['real change']:.2f}"
                    if has_change
                    else "",
                    "Coverage of all areas together": percent(means["together"], 0),
                    "Coverage of ranks": percent(means["rank"]),
                }
            )
    study.table("regions", rows)


if __name__ == "__main__":
    main()
