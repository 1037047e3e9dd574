"""What a report says to the public: its cautions, its method and its terms, in plain words.

It names no column, option or estimator, and gives no advice that only the analyst could take.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from statsmodels_sae._util.display import Fact
from statsmodels_sae._util.wording import in_full
from statsmodels_sae.diagnostics.estimates import compare_direct
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.prediction.with_misfit import WithMisfit
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release
from statsmodels_sae.summary.formats import Note

#: The comparison with the direct estimates has failed below this p-value.
_CLEAR_BIAS = 0.01
_UNLIKELY_VALUES = (
    "Some values in the data look like mistakes, and may have affected the estimates."
)
_OTHER_DATA_NOTES = (
    "The checks of the input data found gaps or oddities, which may affect the estimates."
)
_MISFIT = (
    "The survey differs from the estimates by more than chance explains, so the method does not "
    "suit these data well. The ranges have been widened to allow for that."
)
_BIASED = (
    "Across the areas, the estimates depart from the survey's own results in a systematic way."
)


def cautions_on_data(results: Results) -> list[str]:
    """Say that the checks of the data had something to remark."""
    rows = results.rows
    if not rows.notes:
        return []
    return [_OTHER_DATA_NOTES if rows.doubted is None else _UNLIKELY_VALUES]


def cautions_on(prediction: Prediction, of_fit: Sequence[Note]) -> list[str]:
    """Return a sentence or two on each check that some estimates have failed."""
    return list(dict.fromkeys(_cautions_on(prediction, of_fit)))


def _cautions_on(prediction: Prediction, of_fit: Sequence[Note]) -> Iterator[str]:
    for note in of_fit:
        if note.plain and (note.caveat is None or note.caveat.concerns(prediction)):
            yield note.plain
    if failed := [balance for balance in prediction.balances if not balance.adds_up]:
        worst = max(failed, key=lambda balance: abs(balance.gap_in_se))
        side = "higher" if worst.model > worst.sample else "lower"
        if worst.relative_gap is not None:
            side = f"{abs(worst.relative_gap):.1%} {side}"
        yield (
            f"In a check over all areas together, the method's result is {side} than the survey's "
            "own. That is more than chance explains."
        )
    if isinstance(prediction.stated, WithMisfit) and prediction.stated.notes():
        yield _MISFIT
    with contextlib.suppress(ValueError):  # too few direct estimates have a variance
        if compare_direct(prediction)["bias_pvalue"] < _CLEAR_BIAS:
            yield _BIASED
    if prediction.doubted.any() and not prediction.doubted.all():
        yield f"{prediction.doubted.sum():,} of the estimates rest on data that look wrong."
    elif prediction.doubted.all():
        yield "All of these estimates are in doubt."


def part_facts(own: Release, options: Options) -> list[Fact]:
    """Say what one table estimates."""
    quantity = own.part.prediction.description.quantity
    line = quantity.line
    if isinstance(line, float):
        line = f"{in_full(line)} {options.unit or ''}".strip()
    elif line is not None:
        line = "Not one fixed amount: it depends on the household, or on the whole population."
    withheld = own.withheld.sum()
    why = "they are too uncertain, or would" if options.withhold else "they would"
    facts = {
        "What it is": quantity.definition if quantity.is_plain else None,
        "Poverty line": line,
        "Withheld": withheld
        and f"{withheld:,} of the estimates, since {why} reveal too much of a few answers.",
    }
    return [(label, text) for label, text in facts.items() if text]


def _sources(results: Results) -> str:
    fit = fit_of(results)
    n_areas = np.count_nonzero(np.bincount(fit.area))
    if fit.rows_are_domains:
        return f"A survey's results for {n_areas:,} areas, and other facts about each area."
    return (
        f"{results.nobs:,} survey records from {n_areas:,} areas, and a census or register that "
        "covers everyone but lacks the survey's question."
    )


def method_facts(results: Results, releases: Sequence[Release], options: Options) -> list[Fact]:
    """Return a short note on how the figures were made."""
    descriptions = [own.part.prediction.description for own in releases]
    method = (
        "The survey alone is too small to give reliable figures for each area. So a statistical "
        "model learns how its results go with what is known of all areas, and combines that with "
        "each area's own answers. An area without any gets the model's figure alone. This is known "
        "as small area estimation."
    )
    facts = [("Sources", _sources(results)), ("Method", method)]
    if results.options.traits.clips or results.options.traits.adaptive:
        facts.append(
            (
                "Unusual answers",
                "The method keeps a few extreme answers from distorting the other areas' figures.",
            )
        )
    if any(description.benchmarked for description in descriptions):
        facts.append(
            ("Totals", "Estimates were adjusted to agree with figures for larger regions.")
        )
    limits = (
        "These are estimates, not counts. The ranges allow for chance in the survey and for what "
        "the model leaves unexplained, but not for faults in the sources. Two areas whose ranges "
        "overlap widely may not really differ."
    )
    return [*facts, ("Limits", limits)]


def glossary(releases: Sequence[Release], options: Options) -> list[Fact]:
    """Explain the headings that the tables have."""
    differences = [own.part.prediction.description.is_difference for own in releases]
    likely = (
        f"The range that is made to hold the true value in {options.coverage} of the areas. In the "
        "findings and on the maps it stands in brackets."
    )
    terms = [("Likely from, up to", likely)]
    if not all(differences):
        *better, worst = options.flag_words
        limits = ", ".join(
            f"'{label}' up to {100 * limit:.0f}%"
            for label, limit in zip(better, np.atleast_1d(options.thresholds), strict=True)
        )
        quality = (
            f"By the typical error, as a share of the estimate: {limits}, and '{worst}' beyond."
        )
        terms.append(("Quality", f"{quality} A failed check can lower it."))
    if any(differences):
        terms.append(("Differs from zero", "Whether the whole range lies on one side of zero."))
    return terms
