"""What a report says of its estimates, its model and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from statsmodels_sae._util.display import Fact
from statsmodels_sae._util.wording import in_full
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release
from statsmodels_sae.solvers.options import Options as FitOptions
from statsmodels_sae.summary.formats import Content as SummaryContent

_FITS = {
    "huber": "Huber's robust equations, which limit the pull of outliers",
    "ml": "Maximum likelihood",
    "reml": "Restricted maximum likelihood (REML)",
    "schoch": "Schoch's robust equations, which limit the pull of outliers",
    "dpd": "Density power divergence, which limits the pull of outlying areas",
    "quadrature": "Maximum likelihood, by quadrature",
    "laplace": "Maximum likelihood, by Laplace's approximation",
    "pql": "Penalised quasi-likelihood",
    "msm": "The method of simulated moments",
    "mquantile": "M-quantile regression, which limits the pull of outliers",
    "median": "The median estimator, which limits the pull of outliers",
    "enhanced": "The enhanced median estimator, which limits the pull of outliers",
    "modified": "The modified median estimator, which limits the pull of outliers",
}
_ADAPTIVE_FITS = {
    "real": "The adaptive method, which takes outliers for real values and keeps them in totals",
    "errors": "The adaptive method, which takes outliers for errors and leaves them out",
}
_UNKNOWN_SIZE = "Direct estimates whose sample size is not known."
_SIZE_OF_DIFFERENCE = "Direct differences, since the model does not know the samples behind them."


def _fit_in_words(results: Results) -> str:
    if results.options.traits.adaptive:
        return _ADAPTIVE_FITS[cast(FitOptions, results.options).outliers]
    return _FITS.get(results.method, f"The method {results.method!r}")


def _weights_in_words(results: Results) -> str:
    if fit_of(results).rows_are_domains and "survey_weights" not in results.rows.sources:
        return "The model adds none to any that are in the direct estimates"
    name = results.rows.sources.get("survey_weights")
    return "None" if name is None else f"The column {name!r}"


def model_facts(results: Results, summary: SummaryContent) -> list[Fact]:
    """Say what was fitted, to what, and how."""
    rows = results.rows
    n_areas = np.count_nonzero(np.bincount(fit_of(results).area))
    facts = [("Model", summary.heading.removesuffix(" Results"))]
    if rows.formula is not None:
        facts.append(("Formula", rows.formula))
    stated = dict(summary.fact_pairs())
    if (family := stated.get("Family:")) is not None:
        facts.append(("Family and link", family))
    if (correlation := stated.get("Sampling Corr.:")) is not None:
        facts.append(
            ("Sampling errors", f"Correlated, by {correlation} between successive periods")
        )
    if (transform := stated.get("Transform:")) is not None:
        facts.append(
            ("Scale", f"Fitted on the {transform} scale; the tables have the original one")
        )
    if (learner := stated.get("Learner:")) is not None:
        facts.append(("Learner", f"{learner}; its held-out predictions are the model's covariates"))
    facts += [
        ("Fitted by", _fit_in_words(results)),
        ("Data", f"{results.nobs:,} observations in {n_areas:,} areas"),
        ("Survey weights", _weights_in_words(results)),
    ]
    if (cluster := rows.sources.get("cluster")) is not None:
        facts.append(("Clusters", f"The column {cluster!r}, each with an effect of its own"))
    return facts


def _withheld_in_words(own: Release, options: Options) -> str:
    sentences = []
    if own.withheld.any():
        why = "would give away a withheld direct estimate"
        if options.withhold:
            why = f"are flagged {options.flag_words[-1]!r}, or {why}"
        sentences.append(f"{own.withheld.sum():,} of the estimates, which {why}.")
    direct = own.direct_withheld & ~own.withheld
    if not direct.any():
        return " ".join(sentences)
    description = own.part.prediction.description
    if description.quantity.may_be_one_value:
        sentences.append("The direct estimates, since each may be one unit's own value.")
        return " ".join(sentences)
    if (own.sample_size[direct] < options.min_sample).any():
        sentences.append(f"Direct estimates from fewer than {options.min_sample} units.")
    if np.isnan(own.sample_size[direct]).any():
        sentences.append(_SIZE_OF_DIFFERENCE if description.is_difference else _UNKNOWN_SIZE)
    return " ".join(sentences)


def part_facts(own: Release, options: Options) -> list[Fact]:
    """Say what one table estimates, and how it and its errors were made."""
    part = own.part
    description = part.prediction.description
    line = description.quantity.line
    if isinstance(line, float):
        line = f"{in_full(line)} {options.unit or ''}".strip()
    counted = (
        None
        if description.counted_by is None
        else f"By the census' column {description.counted_by!r}"
    )
    n_sampled = own.shown["in_sample"].sum()
    facts = {
        "Indicator": description.quantity.definition,
        "Poverty line": line,
        "Unit": "Percent" if part.unit == "%" else part.unit,
        "Population weights": counted,
        "Estimates": f"{len(own.shown):,} in all, {n_sampled:,} of them with a sample.",
        "Method": " ".join([*description.method, *description.steps]),
        "Benchmarking": None if description.benchmarked else "None",
        "Errors": description.errors,
        "Withheld": _withheld_in_words(own, options),
    }
    return [(label, text) for label, text in facts.items() if text]


def _flags_in_words(options: Options) -> str:
    *better, worst = options.flag_words
    limits = ", ".join(
        f"'{label}' up to {100 * limit:.3g}%"
        for label, limit in zip(better, np.atleast_1d(options.thresholds), strict=True)
    )
    return (
        f"A flag by the CV: {limits}, and '{worst}' beyond. An estimate also gets '{worst}' if "
        "its error is zero or not credible."
    )


def glossary(releases: Sequence[Release], options: Options) -> list[Fact]:
    """Explain the headings that the tables have."""
    differences = [own.part.prediction.description.is_difference for own in releases]
    terms = [
        (
            "Estimate",
            "The model's figure. It draws on what is known of the area from other sources and on "
            "similar areas, and so is usually closer to the truth than the survey's alone.",
        ),
        (
            "Standard error",
            "The typical distance of the estimate from the true value: the root of its mean "
            "squared prediction error (MSPE). Figures are rounded to about two digits of it.",
        ),
        (
            f"{options.coverage} limits",
            f"The ends of an interval that is made to hold the true value in {options.coverage} "
            "of the areas.",
        ),
    ]
    if not all(differences):
        terms.append(("CV", "The coefficient of variation: the standard error over the estimate."))
        terms.append(("Quality", _flags_in_words(options)))
    if any(differences):
        terms.append(("Differs from zero", "Whether both limits lie on one side of zero."))
    if any((own.sample_size > 0).any() for own in releases):
        text = "The survey's units in the area."
        if any(differences):
            text += " For a difference, it is the least of the samples that it compares."
        terms.append(("Sample size", text))
    if any(own.has_direct or own.direct_withheld.any() for own in releases):
        terms.append(("Direct estimate", "The figure from the area's own sample, with no model."))
    return terms
