"""Error and coverage on real populations, for the manual's page on validation.

A real data set is taken as the population, and samples are drawn from it again and again. It
needs the extra ``benchmarks``.
"""

import argparse
import importlib
import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import real_data
from benchmarks.common import SEED, write_table
from benchmarks.designs import POOR, draw_clusters, draw_units
from benchmarks.real_data import CLUSTERED, TRUTHS, UNITS, draw_sample, population, truths
from statsmodels_sae.solvers.linear.coefficients import mad_scale

#: In the dirty samples this share of the responses, or of the sampling errors, is ten times larger.
DIRTY_UNITS = 0.01
DIRTY_AREAS = 0.02
GROSS = 10
#: Sampling variances are uniform over this range, times the truths' squared robust spread.
VARIANCE_RANGE = (0.3, 2.0)
#: Intervals for poverty rates need a bootstrap, so only the first samples get them, from so many
#: replicates.
BOOTSTRAPPED_SAMPLES = 10
REPLICATES = 50
#: An area-level model has the area means of at most so many covariates.
AREA_COVARIATES = 3


def score(estimate, truth):
    errors = np.asarray(estimate) - truth
    return {"mse": np.mean(errors**2), "bias": errors.mean(), "level": np.mean(truth)}


def score_fit(model, truth, *target, method="huber", **options):
    """Fit, predict with the default errors, and compare with the truth."""
    started = time.perf_counter()
    prediction = model.fit(method, **options).get_prediction(*target)
    seconds = time.perf_counter() - started
    lower, upper = prediction.conf_int().to_numpy().T
    return score(prediction.estimate, truth) | {
        "mspe": prediction.mspe.mean(),
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "flagged": not sae.diagnostics.check_totals(prediction)["adds_up"].all(),
        "seconds": seconds,
    }


def three_fits(model, truth, *target, outliers="real"):
    return {
        "reml": score_fit(model, truth, *target, method="reml"),
        "huber": score_fit(model, truth, *target),
        "adaptive": score_fit(model, truth, *target, method="adaptive", outliers=outliers),
    }


def covariates_of(frame):
    return [name for name in frame if name.startswith("x")]


@cache
def area_means(name):
    by_area = population(name).groupby("area")
    return by_area.mean().assign(size=by_area.size()).reset_index()


def unit_means(name, rng, dirty=False):
    """Predict the areas' means from a sample of units."""
    means = area_means(name)
    truth = means["y"].to_numpy()
    sample = draw_sample(name, rng)
    if dirty:
        sample = sample.assign(
            y=sample["y"] * np.where(rng.random(len(sample)) < DIRTY_UNITS, GROSS, 1)
        )
    covariates = covariates_of(sample)
    formula = "y ~ " + " + ".join(covariates)
    model = saf.rbhf(formula, sample, area="area")
    target = sae.Population.from_means(means, area="area", size="size")
    scores = three_fits(model, truth, target, outliers="errors" if dirty else "real")
    if dirty:
        return scores

    # REML with the area's population mean of the linear predictor for one more covariate.
    slopes = model.fit("reml").params[covariates]
    means = means.assign(context=means[covariates] @ slopes)
    sample = sample.assign(context=means["context"].to_numpy()[sample["area"]])
    target = sae.Population.from_means(means, area="area", size="size")
    estimate = saf.rbhf(formula + " + context", sample, area="area").fit("reml").predict(target)
    return scores | {"context": score(estimate, truth)}


def poverty_rates(name, rng):
    """Predict the share below the population's lowest fifth, on the log scale."""
    census = population(name)
    line = census["y"].quantile(POOR)
    truth = (census["y"] < line).groupby(census["area"]).mean().to_numpy()
    formula = "y ~ " + " + ".join(covariates_of(census))
    model = saf.rbhf(formula, draw_sample(name, rng), area="area", transform="log")
    target = sae.Population.from_units(census, area="area")
    keywords = {"indicator": "poverty_rate", "poverty_line": line}
    reml = model.fit("reml")
    return {
        "reml": score(reml.predict(target, **keywords), truth),
        "own": score(reml.predict(target, distribution="empirical", **keywords), truth),
        "huber": score(model.fit().predict(target, **keywords), truth),
        "adaptive": score(model.fit("adaptive").predict(target, **keywords), truth),
    }


def designed(name, rng, clustered):
    """Return a census, a sample of it, and the keywords that tell a model of the design."""
    if not clustered:
        return population(name), draw_units(name, rng), {"survey_weights": "weight"}
    sample = draw_clusters(name, rng, informative=True)
    return population(name, True), sample, {"survey_weights": "weight", "cluster": "cluster"}


def overall(estimate, truth, census):
    """Return the error of the whole population's figure."""
    size = np.bincount(census["area"])
    errors = np.asarray(estimate) - truth
    return {"bias": np.average(errors, weights=size), "level": np.average(truth, weights=size)}


def designed_means(name, rng, clustered):
    """Predict the areas' means from a survey that favours the poor, with and without its design."""
    census, sample, design = designed(name, rng, clustered)
    truth = census.groupby("area")["y"].mean().to_numpy()
    formula = "y ~ " + " + ".join(covariates_of(census))
    model = saf.rbhf(formula, sample, area="area", **design)
    target = sae.Population.from_units(census, area="area")
    scores = {
        "blind": (saf.rbhf(formula, sample, area="area"), "reml", target),
        "reml": (model, "reml", target),
        "huber": (model, "huber", target),
        "adaptive": (model, "adaptive", target),
    }
    if clustered:
        named = sae.Population.from_units(census, area="area", cluster="cluster")
        scores["named"] = (model, "adaptive", named)
    return {
        label: score_designed(model.fit(method).get_prediction(target), truth, census)
        for label, (model, method, target) in scores.items()
    }


def score_designed(prediction, truth, census):
    lower, upper = prediction.conf_int().to_numpy().T
    errors = {
        "mspe": prediction.mspe.mean(),
        "covered": np.mean((lower <= truth) & (truth <= upper)),
    }
    return score(prediction.estimate, truth) | overall(prediction.estimate, truth, census) | errors


def designed_poverty(name, rng, clustered):
    """Predict the share below the lowest fifth from such a survey, on the log scale."""
    number = rng.bit_generator.seed_seq.entropy[-1]
    census, sample, design = designed(name, rng, clustered)
    line = census["y"].quantile(POOR)
    truth = (census["y"] < line).groupby(census["area"]).mean().to_numpy()
    formula = "y ~ " + " + ".join(covariates_of(census))
    build = partial(saf.rbhf, formula, sample, area="area", transform="log")
    target = sae.Population.from_units(census, area="area")
    keywords = {"indicator": "poverty_rate", "poverty_line": line}
    model = build(**design)
    fits = {
        "blind": build().fit("reml"),
        "reml": model.fit("reml"),
        "huber": model.fit(),
        "adaptive": model.fit("adaptive"),
    }
    scores = {}
    for label, results in fits.items():
        if label == "adaptive" and number < BOOTSTRAPPED_SAMPLES:
            prediction = results.get_prediction(target, reps=REPLICATES, **keywords)
            scores[label] = score_designed(prediction, truth, census)
        else:
            estimate = results.predict(target, **keywords)
            scores[label] = score(estimate, truth) | overall(estimate, truth, census)
    return scores


def direct_estimates(name, rng, smoothed=True):
    """Predict the areas' means from the sample's direct estimates."""
    means = area_means(name)
    by_area = draw_sample(name, rng).groupby("area")["y"]
    table = means.assign(y=by_area.mean(), n=by_area.size())
    table["var"] = by_area.var() / table["n"] * (1 - table["n"] / table["size"])
    if smoothed:
        table["var"] = sae.survey.smooth_variances(table)
    formula = "y ~ " + " + ".join(covariates_of(table)[:AREA_COVARIATES])
    return three_fits(saf.rfh(formula, table, sampling_var="var"), means["y"].to_numpy())


def noisy_truths(name, rng, dirty=False):
    """Predict real values by area from those values plus normal noise."""
    frame, neighbors = truths(name)
    line = np.polyval(np.polyfit(frame["x"], frame["truth"], 1), frame["x"])
    resid = (frame["truth"] - line).to_numpy()
    var = rng.uniform(*VARIANCE_RANGE, len(frame)) * mad_scale(resid - np.median(resid)) ** 2
    errors = rng.normal(0, np.sqrt(var))
    if dirty:
        errors *= np.where(rng.random(len(frame)) < DIRTY_AREAS, GROSS, 1)
    keywords = {"sampling_var": "var", "area": "area"}
    if "time" in frame:
        build = partial(saf.rstfh if neighbors else saf.rtfh, time="time")
    else:
        build = saf.rsfh if neighbors else saf.rfh
    if neighbors:
        keywords["neighbors"] = neighbors
    model = build("y ~ x", frame.assign(y=frame["truth"] + errors, var=var), **keywords)
    return three_fits(model, frame["truth"].to_numpy(), outliers="errors" if dirty else "real")


def replicates(study, name, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        outcomes = [study(name, np.random.default_rng([SEED, number])) for number in numbers]
    return [{"fit": fit} | scores for outcome in outcomes for fit, scores in outcome.items()]


def ratio(fit):
    return lambda means: means.loc[fit, "mse"] / means.loc["reml", "mse"]


def bias(fit):
    # A response that is centred on zero has no relative bias.
    def relative(means):
        level = means.loc[fit, "level"]
        is_centred = level**2 < means.loc["reml", "mse"]
        return np.nan if is_centred else 100 * means.loc[fit, "bias"] / abs(level)

    return relative


def share(fit, column):
    return lambda means: 100 * means.loc[fit, column]


def honesty(fit):
    return lambda means: means.loc[fit, "mspe"] / means.loc[fit, "mse"]


def geometric_mean(values):
    return np.exp(np.log(values).mean())


#: What the tables call the fits.
FITS = {
    "reml": "REML",
    "huber": "Huber",
    "adaptive": "adaptive",
    "context": "REML with the context",
    "own": "REML with its residuals",
    "blind": "REML without the design",
    "named": "adaptive with named clusters",
}


# A column is its heading, its figure, that figure's format and its mean over the populations.
def mse_of(*fits):
    return [(f"MSE of {FITS[fit]}", ratio(fit), "{:.2f}", geometric_mean) for fit in fits]


def bias_of(*fits, form="{:.0f}"):
    return [(f"Bias of {FITS[fit]}", bias(fit), form, np.nanmean) for fit in fits]


def coverage_of(*fits):
    return [(f"Coverage of {FITS[fit]}", share(fit, "covered"), "{:.1f}", np.mean) for fit in fits]


def honesty_of(*fits):
    return [(f"MSPE over MSE of {FITS[fit]}", honesty(fit), "{:.2f}", np.mean) for fit in fits]


def flagged_of(*fits):
    return [
        (f"Flagged under {FITS[fit]}, %", share(fit, "flagged"), "{:.0f}", np.mean) for fit in fits
    ]


ROBUST = ("huber", "adaptive")
MSE = mse_of(*ROBUST)
COVERAGE = coverage_of("reml", *ROBUST) + honesty_of(*ROBUST)
POVERTY = mse_of("own", *ROBUST) + bias_of("reml", "own", *ROBUST)
DESIGN_BIAS = bias_of("blind") + bias_of("reml", *ROBUST, form="{:.1f}") + mse_of("adaptive")
DESIGN_MEANS = DESIGN_BIAS + coverage_of("blind", "reml", *ROBUST) + honesty_of("adaptive")
NAMED = mse_of("named") + coverage_of("named")
DESIGN_POVERTY = DESIGN_BIAS + coverage_of("adaptive") + honesty_of("adaptive")
POSITIVE = [
    "wages",
    "houses",
    "spending",
    "borrowers",
    "homes",
    "diamonds",
    "players",
    "earnings",
    "listings",
]

#: Each table's study, its populations, its columns and its number of samples.
STUDIES = {
    "real_units": (
        unit_means,
        UNITS,
        mse_of("context") + MSE + bias_of(*ROBUST) + COVERAGE,
        100,
    ),
    "real_units_dirty": (partial(unit_means, dirty=True), UNITS, MSE, 50),
    "real_poverty": (poverty_rates, {name: UNITS[name] for name in POSITIVE}, POVERTY, 30),
    "informative_means": (partial(designed_means, clustered=False), UNITS, DESIGN_MEANS, 30),
    "clustered_means": (
        partial(designed_means, clustered=True),
        CLUSTERED,
        [*DESIGN_MEANS, *NAMED],
        30,
    ),
    "informative_poverty": (
        partial(designed_poverty, clustered=False),
        {name: UNITS[name] for name in POSITIVE},
        DESIGN_POVERTY,
        30,
    ),
    "clustered_poverty": (
        partial(designed_poverty, clustered=True),
        {name: CLUSTERED[name] for name in POSITIVE if name in CLUSTERED},
        DESIGN_POVERTY,
        30,
    ),
    "real_direct": (direct_estimates, UNITS, [*MSE, *COVERAGE], 100),
    "real_raw_variances": (
        partial(direct_estimates, smoothed=False),
        {name: about for name, about in UNITS.items() if about.group == real_data.MAIN},
        bias_of("reml", "huber") + flagged_of("reml", "huber"),
        30,
    ),
    "real_truths": (noisy_truths, TRUTHS, [*MSE, *COVERAGE], 20),
    "real_truths_dirty": (partial(noisy_truths, dirty=True), TRUTHS, MSE, 20),
}


def measure(study, name, reps, jobs):
    """Return each fit's mean scores over the samples."""
    batches = np.array_split(np.arange(reps), max(jobs, 1))
    parts = Parallel(jobs)(delayed(replicates)(study, name, batch) for batch in batches)
    return pd.DataFrame([row for part in parts for row in part]).groupby("fit").mean()


def table_row(label, figures, columns):
    row = {"Population": label}
    for (heading, _, form, _), value in zip(columns, figures, strict=True):
        text = "" if np.isnan(value) else form.format(value)
        row[heading] = "0" if text == "-0" else text
    return row


def main():
    groups = [real_data.MAIN, real_data.FURTHER, real_data.HELD_OUT]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(STUDIES))
    parser.add_argument("--groups", nargs="+", default=groups)
    parser.add_argument("--reps", type=int)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    for table in options.tables:
        study, populations, columns, reps = STUDIES[table]
        rows = []
        for group in options.groups:
            figures = []
            for name in [name for name, about in populations.items() if about.group == group]:
                means = measure(study, name, options.reps or reps, options.jobs)
                figures.append([figure(means) for _, figure, _, _ in columns])
                rows.append(table_row(name, figures[-1], columns))
                if "seconds" in means:
                    slowness = means.loc["adaptive", "seconds"] / means.loc["huber", "seconds"]
                    print(f"{table}, {name}: adaptive takes {slowness:.2f} times as long as Huber")
            if figures:
                by_column = zip(columns, np.transpose(figures), strict=True)
                averages = [mean(values) for (*_, mean), values in by_column]
                rows.append(table_row(f"**Mean, {group}**", averages, columns))
        write_table(table, rows, publish=options.reps is None and options.groups == groups)


if __name__ == "__main__":
    # Workers find a cached function by its module's name, which must therefore not be __main__.
    importlib.import_module("benchmarks.populations").main()
