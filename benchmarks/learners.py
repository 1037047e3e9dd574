"""The error and the coverage of a learned regression on real populations.

Each population has all its sensible covariates. It needs the extra ``benchmarks``. With
``--folder`` it takes a folder of further populations: CSV files with the columns ``area``, ``y``
and covariates, which have a row for each unit or else one for each area.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import statsmodels_sae as sae
from benchmarks.common import SEED, write_table
from benchmarks.real_data import (
    HELD_OUT,
    SMALLEST_AREA,
    UNITS,
    allocation,
    population,
)

SAMPLES = 20
#: A further population is cut to so many rows, and sampled with so many units an area.
MOST_ROWS = 20_000
UNITS_AN_AREA = 15
#: In a dirty sample, this share of the responses is ten times too large.
DIRTY = 0.01
#: The poor are the lowest quarter.
POOR = 0.25


def census_of(name):
    """Return a population with numbers for covariates, and the sample size of each area."""
    if name in UNITS:
        frame = population(name)
        return frame, allocation(name, np.bincount(frame["area"]))
    frame = pd.read_csv(name)
    if frame["area"].is_unique:
        return pd.get_dummies(frame.drop(columns="area"), drop_first=True, dtype=float), None
    frame = frame.sample(min(MOST_ROWS, len(frame)), random_state=0)
    frame = frame[frame.groupby("area")["y"].transform("size") >= SMALLEST_AREA]
    frame["area"] = pd.factorize(frame["area"], sort=True)[0]
    size = np.bincount(frame["area"])
    wanted = np.round(UNITS_AN_AREA * np.sqrt(size) / np.sqrt(size).mean())
    return pd.get_dummies(frame, drop_first=True, dtype=float), np.clip(
        wanted, 3, size // 2
    ).astype(int)


def covariates(frame):
    return frame.drop(columns=["area", "y"], errors="ignore").assign(const=1.0).iloc[:, ::-1]


def scores(label, prediction, truth, rows=slice(None)):
    lower, upper = prediction.conf_int().sort_index().to_numpy().T
    errors = prediction.estimate.sort_index().to_numpy() - truth
    covered = (lower <= truth) & (truth <= upper)
    return {label: np.mean(errors[rows] ** 2), f"{label} covered": covered[rows].mean()}


def squared_error(estimates, truth):
    return np.mean((estimates.sort_index().to_numpy() - truth) ** 2)


def unit_model(sample, learner=None, **keywords):
    area = sample["area"]
    return sae.RobustBHF(
        sample["y"], covariates(sample), area=area, learner=learner, collinear="drop", **keywords
    )


def of_units(census, sizes, rng):
    sample = pd.concat(
        [own.sample(sizes[area], random_state=rng) for area, own in census.groupby("area")]
    )
    whole = sae.Population.from_units(census, area="area")
    truth = census.groupby("area")["y"].mean().to_numpy()
    linear = unit_model(sample)
    found = {
        method: squared_error(linear.fit(method).predict(whole), truth)
        for method in ("reml", "adaptive")
    }
    found |= scores(
        "learner", unit_model(sample, "auto").fit("adaptive").get_prediction(whole), truth
    )

    unsampled = rng.permutation(len(truth)) % 3 == 0
    results = unit_model(sample[~unsampled[sample["area"]]], "auto").fit("adaptive")
    found |= scores("unsampled", results.get_prediction(whole), truth, unsampled)

    dirty = sample.assign(y=sample["y"] * np.where(rng.random(len(sample)) < DIRTY, 10, 1))
    for label, learner in (("dirty", None), ("dirty learner", "auto")):
        results = unit_model(dirty, learner).fit("adaptive", outliers="errors")
        found[label] = squared_error(results.predict(whole), truth)

    if census["y"].min() > 0:
        line = census["y"].quantile(POOR)
        rates = (census["y"] < line).groupby(census["area"]).mean().to_numpy()
        for label, learner in (("rate", None), ("rate learner", "auto")):
            results = unit_model(sample, learner, transform="log").fit("adaptive")
            estimates = results.predict(whole, indicator="poverty_rate", poverty_line=line)
            found[label] = squared_error(estimates, rates)
    return found


def direct_estimates(truth, x, rng):
    """Add binomial noise to rates. Other truths get one to six times their residual variance."""
    if truth.min() >= 0 and truth.max() <= 1:
        n = rng.integers(8, 61, len(truth))
        y = rng.binomial(n, truth) / n
        return y, np.sum(n * y * (1 - y)) / np.sum(n - 1) / n
    resid = truth - x @ np.linalg.lstsq(x, truth, rcond=None)[0]
    var = resid.var() * rng.uniform(1, 6, len(truth))
    return rng.normal(truth, np.sqrt(var)), var


def of_areas(areas, rng):
    truth = areas["y"].to_numpy()
    x = covariates(areas).to_numpy()
    y, var = direct_estimates(truth, x, rng)

    def model(y, learner=None):
        return sae.RobustFayHerriot(y, x, sampling_var=var, learner=learner, collinear="drop")

    found = {
        method: squared_error(model(y).fit(method).predict(), truth)
        for method in ("reml", "adaptive")
    }
    found |= scores("learner", model(y, "auto").fit("adaptive").get_prediction(), truth)
    unsampled = rng.permutation(len(y)) % 3 == 0
    results = model(np.where(unsampled, np.nan, y), "auto").fit("adaptive")
    found |= scores("unsampled", results.get_prediction(), truth, unsampled)
    dirty = y * np.where(rng.random(len(y)) < DIRTY, 10, 1)
    for label, learner in (("dirty", None), ("dirty learner", "auto")):
        results = model(dirty, learner).fit("adaptive", outliers="errors")
        found[label] = squared_error(results.predict(), truth)
    return found


def one_sample(name, number):
    census, sizes = census_of(name)
    rng = np.random.default_rng([SEED, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = of_areas(census, rng) if sizes is None else of_units(census, sizes, rng)
    if name in UNITS:
        group = HELD_OUT if UNITS[name].group == HELD_OUT else "not held out"
    else:
        group = "areas" if sizes is None else "units"
    return found | {"population": Path(name).name.split(".")[0], "group": group}


def table_rows(samples):
    """Return a row for each population, and each group's geometric means and mean coverages."""
    means = samples.groupby(["group", "population"], sort=False).mean()
    means = means.reindex(columns=means.columns.union(["rate", "rate learner"]))
    ratios = pd.DataFrame(
        {
            "MSE of adaptive, over REML's": means["adaptive"] / means["reml"],
            "MSE with a learner, over REML's": means["learner"] / means["reml"],
            "MSE with a learner over that without, under gross errors": means["dirty learner"]
            / means["dirty"],
            "MSE with a learner over that without, of the poverty rate": means["rate learner"]
            / means["rate"],
        }
    )
    coverage = 100 * means[["learner covered", "unsampled covered"]]
    coverage.columns = ["Coverage", "Coverage in unsampled areas"]

    def row(label, own_ratios, own_coverage):
        texts = [own_ratios.dropna().map("{:.2f}".format), own_coverage.map("{:.0f}".format)]
        return {"Population": label, **pd.concat(texts).reindex([*ratios, *coverage])}

    rows = []
    for group, own in ratios.groupby("group", sort=False):
        rows += [row(key[1], own.loc[key], coverage.loc[key]) for key in own.index]
        rows.append(
            row(f"**Mean, {group}**", np.exp(np.log(own).mean()), coverage.loc[own.index].mean())
        )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="populations; only a full run rewrites the manual")
    parser.add_argument("--folder", type=Path, help="run its populations in place of the project's")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    names = options.names or sorted(UNITS, key=lambda name: UNITS[name].group == HELD_OUT)
    if options.folder:
        names = [str(path) for path in sorted(options.folder.glob("*.csv.gz"))]
    jobs = [
        delayed(one_sample)(name, number) for name in names for number in range(options.samples)
    ]
    samples = pd.DataFrame(Parallel(options.jobs)(jobs))
    table = "learners-further" if options.folder else "learners"
    write_table(table, table_rows(samples), not options.names and options.samples == SAMPLES)


if __name__ == "__main__":
    main()
