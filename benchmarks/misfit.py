"""The coverage of every kind of indicator on real populations, with and without the misfit.

Each population has all its sensible covariates, on the log scale. It needs the extra
``benchmarks``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, write_table
from benchmarks.designs import draw_clusters, draw_units
from benchmarks.real_data import (
    CLUSTERED,
    FURTHER_COVARIATES,
    HELD_OUT,
    UNITS,
    draw_sample,
    population,
)

SAMPLES = 15
#: The replicates of a bootstrap, and the simulated populations behind a median or a Gini.
REPLICATES = 60
DRAWS = 30
#: The poor are the population's lowest quarter.
POOR = 0.25
#: Regions join the areas whose first covariate is alike, as towns are.
N_REGIONS = 4
INDICATORS = {
    "mean": "mean",
    "poverty_rate": "poverty rate",
    "poverty_gap": "poverty gap",
    "median": "median",
    "gini": "Gini",
}
METHODS = ("reml", "adaptive")
#: Populations from the model: areas, their units and sampled units, and the two deviations.
FROM_MODEL = {
    "large samples": (60, 1_000, 40, 0.1, 0.5),
    "medium samples": (40, 200, 15, 0.2, 0.5),
    "small samples": (100, 100, 8, 0.15, 0.8),
    "few areas": (25, 400, 20, 0.3, 0.4),
}


def from_model(name, rng):
    n_areas, size, n, area_sd, unit_sd = FROM_MODEL[name]
    area = np.repeat(np.arange(n_areas), size)
    x1 = rng.normal(size=len(area)) + 0.5 * rng.normal(size=n_areas)[area]
    x2 = 1.0 * (rng.random(len(area)) < 0.4)
    deviation = rng.normal(0, area_sd, n_areas)[area] + rng.normal(0, unit_sd, len(area))
    y = np.exp(9 + 0.3 * x1 + 0.2 * x2 + deviation)
    census = pd.DataFrame({"area": area, "x1": x1, "x2": x2, "y": y})
    return census, census.groupby("area").sample(n, random_state=rng), {}


def draw(name, design, rng):
    """Return a census, a sample of it, and the model's keywords for that design."""
    if name in FROM_MODEL:
        return from_model(name, rng)
    if design == "simple":
        return population(name), draw_sample(name, rng), {}
    if design == "informative":
        return population(name), draw_units(name, rng), {"survey_weights": "weight"}
    keywords = {"survey_weights": "weight", "cluster": "cluster"}
    return population(name, clustered=True), draw_clusters(name, rng, True), keywords


def formula(sample):
    """Take every covariate that the sample can tell from those before it."""
    kept = []
    for name in sample.filter(regex="^[xz]"):
        columns = sample[[*kept, name]]
        if columns[name].nunique() > 1 and np.linalg.matrix_rank(columns.corr(), 1e-9) > len(kept):
            kept.append(name)
    return "y ~ " + " + ".join(kept)


def gini(y):
    ranks = np.arange(1, len(y) + 1)
    return (2 * ranks - len(y) - 1) @ np.sort(y) / (len(y) * y.sum())


def true_values(census, line, by):
    y = census["y"]
    parts = {"mean": y, "poverty_rate": y < line, "poverty_gap": (1 - y / line).clip(lower=0)}
    table = pd.DataFrame(parts).groupby(by).mean()
    return table.assign(median=y.groupby(by).median(), gini=y.groupby(by).apply(gini))


def score(prediction, truth):
    error = (prediction.estimate - truth).abs()
    own_mspe = prediction.mspe * (1 - prediction.misfit_share.fillna(0))
    return {
        "mse": np.mean(error**2),
        "mspe": prediction.mspe.mean(),
        "covered": truth.between(*prediction.conf_int().to_numpy().T).mean(),
        "width": np.sqrt(prediction.mspe).mean(),
        "model mspe": own_mspe.mean(),
        "model covered": np.mean(error <= 1.96 * np.sqrt(own_mspe)),
        "model width": np.sqrt(own_mspe).mean(),
        "flagged": not prediction.adds_up,
    }


def scores_of_sample(census, sample, keywords):
    """Yield each method's and indicator's scores: by area, less the misfit, and by region."""
    line = census["y"].quantile(POOR)
    region = pd.qcut(census.groupby("area")["x1"].mean().rank(method="first"), N_REGIONS, False)
    by_area = true_values(census, line, census["area"])
    by_region = true_values(census, line, census["area"].map(region))
    model = saf.rbhf(formula(sample), sample, area="area", transform="log", **keywords)
    whole = sae.Population.from_units(census, area="area")
    options = {"poverty_line": line, "reps": REPLICATES, "draws": DRAWS}
    for method in METHODS:
        found = model.fit(method).get_prediction(whole, indicator=list(INDICATORS), **options)
        for name, own in found.items():
            scores = {"areas": score(own, by_area[name])}
            scores["corrected"] = score(own.correct_misfit(), by_area[name])
            if own.relations.combines:
                scores["regions"] = score(own.aggregate(region), by_region[name])
            for what, figures in scores.items():
                yield {"method": method, "indicator": name, "what": what, **figures}


def one_sample(name, design, number):
    rng = np.random.default_rng([SEED, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = list(scores_of_sample(*draw(name, design, rng)))
    group = "model" if name in FROM_MODEL else UNITS[name].group
    return pd.DataFrame(rows).assign(population=name, design=design, group=group)


def cases(names):
    for name in names:
        yield name, "simple"
        if name in UNITS:
            yield name, "informative"
        if name in CLUSTERED:
            yield name, "clustered"


def by_case(samples):
    """Average the samples of each population, design, method and indicator."""
    keys = ["what", "group", "population", "design", "method", "indicator"]
    means = samples.groupby(keys, sort=False).mean().reset_index()
    return means.assign(
        ratio=means["mspe"] / means["mse"], model_ratio=means["model mspe"] / means["mse"]
    )


def with_range(values, digits):
    return f"{values.mean():.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"


def coverage_rows(scores):
    return [
        {
            "Indicator": INDICATORS[name],
            "Coverage": with_range(100 * own["covered"], 0),
            "Coverage without the misfit": with_range(100 * own["model covered"], 0),
            "MSPE over MSE": with_range(own["ratio"], 2),
            "MSPE over MSE without the misfit": with_range(own["model_ratio"], 2),
        }
        for name, own in scores.groupby("indicator", sort=False)
    ]


def model_rows(scores):
    return [
        {
            "Indicator": INDICATORS[name],
            "Coverage": with_range(100 * own["covered"], 1),
            "Width over that without the misfit": with_range(own["width"] / own["model width"], 2),
            "Samples that do not add up, %": with_range(100 * own["flagged"], 0),
        }
        for name, own in scores.groupby("indicator", sort=False)
    ]


def correction_rows(before, after):
    after = after.assign(gain=after["mse"].to_numpy() / before["mse"].to_numpy())
    return [
        {
            "Indicator": INDICATORS[name],
            "Fit": method,
            "MSE over that before": with_range(own["gain"], 2),
            "Coverage": with_range(100 * own["covered"], 0),
        }
        for (name, method), own in after.groupby(["indicator", "method"], sort=False)
    ]


def tables(scores):
    held_out = scores[scores["group"] == HELD_OUT]
    others = scores[~scores["group"].isin([HELD_OUT, "model"])]
    by_area = held_out.query("what == 'areas'")
    return {
        "misfit-held-out": coverage_rows(by_area),
        "misfit-others": coverage_rows(others.query("what == 'areas'")),
        "misfit-regions": coverage_rows(held_out.query("what == 'regions'")),
        "misfit-corrected": correction_rows(by_area, held_out.query("what == 'corrected'")),
        "misfit-model": model_rows(scores.query("group == 'model' and what == 'areas'")),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="populations; only a full run rewrites the manual")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="keep the figures of every case in this file")
    options = parser.parse_args()
    jobs = [
        delayed(one_sample)(name, design, number)
        for name, design in cases(options.names or [*FURTHER_COVARIATES, *FROM_MODEL])
        for number in range(options.samples)
    ]
    scores = by_case(pd.concat(Parallel(options.jobs)(jobs)))
    if options.csv:
        scores.to_csv(options.csv, index=False)
    for name, rows in tables(scores).items():
        if rows:
            write_table(name, rows, not options.names and options.samples == SAMPLES)


if __name__ == "__main__":
    main()
