"""Rare rates: the binomial family beside the linear model and the arcsine, and under outliers.

The real true values are made rare by taking a typical rate times their squared ratio to their mean.
With ``--further`` it takes a folder of mapped populations in their place: CSV files with the
columns ``area``, ``y`` and covariates, each beside an edge list that ends in ``_neighbors.csv``.
"""

import argparse
import warnings
from itertools import chain, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import statsmodels_sae as sae
from benchmarks.common import SEED, write_table
from benchmarks.real_data import truths

SAMPLES = 50
POPULATIONS = ("degrees", "poverty", "crime", "infants", "districts")
TYPICAL_RATES = (0.05, 0.05 / 3)
FEWEST_TRIALS, MOST_TRIALS = 8, 60
#: A further population's model has its first few covariates.
COVARIATES = 3
METHODS = ("reml", "huber", "adaptive")

#: The simulated areas, the deviation of their logits, and the share that are raised by `SHIFT`.
AREAS, EFFECT_SD, OUTLYING, SHIFT = 100, 0.3, 0.05, 2.0
FITS = {
    "REML": {"method": "reml"},
    "Huber": {"method": "huber"},
    "adaptive": {"method": "adaptive"},
    "adaptive, errors": {"method": "adaptive", "outliers": "errors"},
}


def population(source):
    """Return the areas, their true values, the design, and any map."""
    if isinstance(source, Path):
        frame = pd.read_csv(str(source).replace("_neighbors.csv", ".csv.gz"))
        covariates = frame.drop(columns=["area", "y"]).iloc[:, :COVARIATES]
        return frame["area"], frame["y"], covariates.assign(const=1.0), pd.read_csv(source)
    frame, neighbors = truths(source)
    return frame["area"], frame["truth"], frame[["x"]].assign(const=1.0), neighbors


def scores(results, truth):
    table = results.get_prediction().summary_frame()
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    return {
        "bias": 100 * (estimate.mean() / truth.mean() - 1),
        "mse": np.mean((estimate - truth) ** 2),
        "coverage": 100 * np.mean((lower <= truth) & (truth <= upper)),
    }


def real_sample(source, typical, number):
    area, values, exog, neighbors = population(source)
    truth = np.minimum(typical * (values / values.mean()).to_numpy() ** 2, 1.0)
    rng = np.random.default_rng([SEED, number])
    n = rng.integers(FEWEST_TRIALS, MOST_TRIALS + 1, len(truth))
    rate = pd.Series(rng.binomial(n, truth) / n, exog.index)
    pooled = np.average(rate, weights=n)

    def model(**keywords):
        if neighbors is None:
            return sae.RobustFayHerriot(rate, exog, area=area, **keywords)
        return sae.RobustSpatialFH(rate, exog, area=area, neighbors=neighbors, **keywords)

    name = source.name.split("_")[0] if isinstance(source, Path) else source
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        binomial = model(family="binomial", sample_size=n)
        fits = {
            "linear": model(sampling_var=pooled * (1 - pooled) / n).fit("reml"),
            "arcsine": model(transform="arcsine", sample_size=n).fit("reml"),
        } | {method: binomial.fit(method) for method in METHODS}
        return [
            {"name": name, "typical": typical, "fit": fit} | scores(results, truth)
            for fit, results in fits.items()
        ]


def real_rows(samples):
    rows = []
    for (name, typical), own in samples.groupby(["name", "typical"], sort=False):
        means = own.groupby("fit")[["bias", "mse", "coverage"]].mean()
        means["mse"] /= means.loc["linear", "mse"]
        row = {"Population": name, "Typical rate, %": f"{100 * typical:.2g}"}
        row["Bias of the arcsine"] = f"{means.loc['arcsine', 'bias']:.0f}"
        for figure, title, digits in [
            ("bias", "Bias", 1),
            ("mse", "MSE", 2),
            ("coverage", "Coverage", 1),
        ]:
            row |= {f"{title} of {fit}": f"{means.loc[fit, figure]:.{digits}f}" for fit in METHODS}
        rows.append(row)
    return rows


def outlying_sample(outliers, trials, number):
    rng = np.random.default_rng([SEED, number])
    exog = pd.DataFrame({"const": 1.0, "x": rng.normal(size=AREAS)})
    logit = -3 + 0.4 * exog["x"].to_numpy() + EFFECT_SD * rng.normal(size=AREAS)
    measured = special.expit(logit + SHIFT * (rng.random(AREAS) < OUTLYING) * (outliers != "None"))
    truth = measured if outliers == "Real" else special.expit(logit)
    n = np.round(trials * rng.uniform(0.3, 1.7, AREAS)).astype(int)
    rate = pd.Series(rng.binomial(n, measured) / n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sae.RobustFayHerriot(rate, exog, family="binomial", sample_size=n)
        return [
            {"outliers": outliers, "trials": trials, "fit": fit} | scores(model.fit(**own), truth)
            for fit, own in FITS.items()
        ]


def outlying_rows(samples):
    means = samples.groupby(["outliers", "trials", "fit"], sort=False).mean()
    return [
        {
            "Outliers": outliers,
            "Typical sample": trials,
            "Fit": fit,
            "Bias": f"{own['bias']:.1f}",
            "MSE over REML's": f"{own['mse'] / means.loc[(outliers, trials, 'REML'), 'mse']:.2f}",
            "Coverage": f"{own['coverage']:.1f}",
        }
        for (outliers, trials, fit), own in means.iterrows()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--further", type=Path, help="run its populations in place of the project's"
    )
    parser.add_argument("--reps", type=int, default=SAMPLES)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    publish = options.reps == SAMPLES

    def run(sample, *factors):
        jobs = product(*factors, range(options.reps))
        return pd.DataFrame(chain(*Parallel(options.jobs)(delayed(sample)(*job) for job in jobs)))

    if options.further:
        sources = sorted(options.further.glob("*_neighbors.csv"))
        write_table("rates-further", real_rows(run(real_sample, sources, TYPICAL_RATES)), publish)
        return
    write_table("rates", real_rows(run(real_sample, POPULATIONS, TYPICAL_RATES)), publish)
    outlying = run(outlying_sample, ("None", "Real", "Errors"), (30, 300))
    write_table("rates-outliers", outlying_rows(outlying), publish)


if __name__ == "__main__":
    main()
