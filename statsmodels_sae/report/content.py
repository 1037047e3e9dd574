"""What a report says, whatever its format."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

from statsmodels_sae.display import Fact
from statsmodels_sae.protocols import Results, as_results
from statsmodels_sae.report.checks import checks
from statsmodels_sae.report.notes import applicable_notes
from statsmodels_sae.report.options import ByLevel, Options
from statsmodels_sae.report.parts import read_parts
from statsmodels_sae.report.release import Release, as_table, release
from statsmodels_sae.report.tables import Table
from statsmodels_sae.report.words import glossary, model_facts, part_facts
from statsmodels_sae.summary.content import LEAST_WEIGHTS
from statsmodels_sae.summary.formats import Summary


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
    summary : Summary
        Without its notes, of which not all need apply, and without its list of areas, of which not
        all may be named.
    """

    results: Results
    options: Options
    notes: list[str]
    sections: list[Section]
    facts: list[Fact]
    glossary: list[Fact]
    summary: Summary
    checks: list[Table]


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
    predictions = [part.prediction for part in parts]
    notes = applicable_notes(results, summary.of_fit, predictions, options)
    sections = [
        Section(own, as_table(own, options), part_facts(own, options), own_notes)
        for own, own_notes in zip(releases, notes.by_prediction, strict=True)
    ]
    tables = [table for table in summary.tables if table.frame.index.name != LEAST_WEIGHTS]
    return Content(
        results,
        options,
        notes.general,
        sections,
        model_facts(results, summary),
        glossary(releases, options),
        Summary(replace(summary, tables=tables, notes=[])),
        checks(results, releases, options),
    )
