"""What a report says, whatever its format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

from statsmodels_sae._util.display import Fact
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.protocols import Results, as_results, fit_of
from statsmodels_sae.report import public
from statsmodels_sae.report.checks import checks
from statsmodels_sae.report.findings import findings
from statsmodels_sae.report.options import ByLevel, Options
from statsmodels_sae.report.parts import read_parts
from statsmodels_sae.report.release import Release, as_table, release
from statsmodels_sae.report.tables import Table
from statsmodels_sae.report.words import glossary, model_facts, part_facts
from statsmodels_sae.summary.content import HELD_OUT, LEARNED_TERMS, LEAST_WEIGHTS
from statsmodels_sae.summary.formats import Note, Summary

#: The first may name a withheld area, and the others are among the diagnostics.
_NOT_IN_SUMMARY = (LEAST_WEIGHTS, HELD_OUT, LEARNED_TERMS)
_NOTES_WITH_VALUES = (
    "The checks of the data found values that are unlikely to be meant. Their warnings quote "
    "single records, and so are left out here; the model's summary() has them."
)


class Notes(NamedTuple):
    """The notes on the whole report, and the further ones on each of its predictions."""

    general: list[str]
    by_prediction: list[list[str]]


def _on_data(results: Results, options: Options) -> list[str]:
    rows = results.rows
    quotes_units = rows.doubted is not None and not fit_of(results).rows_are_domains
    return [_NOTES_WITH_VALUES] if quotes_units and options.protects_units else list(rows.notes)


def _said_once(general: list[str], by_prediction: list[list[str]]) -> Notes:
    """Move a note that each of several predictions has to those on the whole report."""
    first, *others = by_prediction
    shared = [text for text in first if others and all(text in own for own in others)]
    remaining = [[text for text in own if text not in shared] for own in by_prediction]
    return Notes([*general, *shared], remaining)


def applicable_notes(
    results: Results, of_fit: Sequence[Note], predictions: Sequence[Prediction], options: Options
) -> Notes:
    """Sort the notes on the data, the fit and the predictions by what they apply to."""
    general = _on_data(results, options)
    by_prediction = [list(prediction.notes) for prediction in predictions]
    for note in of_fit:
        caveat = note.caveat
        concerned = [caveat is None or caveat.concerns(own) for own in predictions]
        general.append(note.text if all(concerned) else note.general)
        if all(concerned):
            continue
        for own, is_concerned in zip(by_prediction, concerned, strict=True):
            if is_concerned:
                own.append(note.text)
    return _said_once([text for text in general if text], by_prediction)


@dataclass(frozen=True)
class Section:
    """One table of estimates, with what is to be said of it."""

    release: Release
    table: Table
    facts: list[Fact]
    notes: list[str]


@dataclass(frozen=True)
class Content:
    """A whole report.

    Attributes
    ----------
    notes : list of str
        Those that apply to every section.
    facts : list of (str, str)
        On the model and its data.
    findings : list of (str, str)
        For the public, who get no `summary` and no `checks`.
    summary : Summary, optional
        Without its notes, of which not all need apply, and without its list of areas, of which not
        all may be named.
    """

    results: Results
    options: Options
    notes: list[str]
    sections: list[Section]
    facts: list[Fact]
    glossary: list[Fact]
    findings: list[Fact] = field(default_factory=list)
    summary: Summary | None = None
    checks: list[Table] = field(default_factory=list)


def _for_the_public(
    results: Results, releases: list[Release], of_fit: Sequence[Note], options: Options
) -> Content:
    cautions = [public.cautions_on(own.part.prediction, of_fit) for own in releases]
    sections = [
        Section(own, as_table(own, options), public.part_facts(own, options), own_cautions)
        for own, own_cautions in zip(releases, cautions, strict=True)
    ]
    # A reader of the findings alone must see every caution, so all are said there.
    notes = public.cautions_on_data(results)
    for text in dict.fromkeys(text for own in cautions for text in own):
        concerned = [section.table.heading for section in sections if text in section.notes]
        notes.append(
            text
            if len(concerned) == len(sections)
            else f"{text} This concerns: {'; '.join(concerned)}."
        )
    sections = [
        replace(own, notes=[text for text in own.notes if text not in notes]) for own in sections
    ]
    facts = public.method_facts(results, releases, options)
    terms = public.glossary(releases, options)
    return Content(results, options, notes, sections, facts, terms, findings(releases, options))


def gather(results: Any, prediction: Any, options: Options) -> Content:
    """Compute everything that goes into a report."""
    results = as_results(results)
    parts = read_parts(results, prediction, options)
    names = ByLevel(results, options.names, "names")
    sample_sizes = ByLevel(results, options.sample_size, "sample_size")
    releases = [release(part, options, names, sample_sizes) for part in parts]
    names.check_all_used()
    sample_sizes.check_all_used()

    summary = cast(Summary, results.summary(alpha=options.alpha)).content
    if options.is_public:
        return _for_the_public(results, releases, summary.of_fit, options)
    predictions = [part.prediction for part in parts]
    notes = applicable_notes(results, summary.of_fit, predictions, options)
    sections = [
        Section(own, as_table(own, options), part_facts(own, options), own_notes)
        for own, own_notes in zip(releases, notes.by_prediction, strict=True)
    ]
    tables = [table for table in summary.tables if table.frame.index.name not in _NOT_IN_SUMMARY]
    return Content(
        results,
        options,
        notes.general,
        sections,
        model_facts(results, summary),
        glossary(releases, options),
        summary=Summary(replace(summary, tables=tables, notes=[])),
        checks=checks(results, releases, options),
    )
