"""The report as an Excel workbook."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from statsmodels_sae.checks import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import require
from statsmodels_sae.report.content import Content, Section, gather
from statsmodels_sae.report.options import MIN_SAMPLE, Options
from statsmodels_sae.report.sheets import Sheet, sheet_name, width_of
from statsmodels_sae.storage.files import write_bytes

if TYPE_CHECKING:
    from openpyxl import Workbook

#: A worksheet's rows, less one for the header.
_MAX_ROWS = 1_048_575
#: The widths of the columns, in characters, on the sheets that hold more than one table.
_ABOUT_WIDTHS = (24, 110)
_TABLE_WIDTHS = (44, 26, *[17] * 6)
_TITLE_SIZE = 15


def _sheet_names(sections: Sequence[Section]) -> list[str]:
    if len(sections) == 1:
        return ["Estimates"]
    return [sheet_name(f"{n} {own.table.heading}") for n, own in enumerate(sections, 1)]


def _add_estimates(book: Workbook, name: str, section: Section) -> None:
    table = section.table
    if table.n_rows > _MAX_ROWS:
        raise ValueError(
            f"A worksheet holds {_MAX_ROWS:,} estimates, not {table.n_rows:,}. Use CSV."
        )
    sheet = Sheet(book, name, [width_of(column) for column in table.columns])
    sheet.add_table(table)
    sheet.make_browsable([column.rounding is None for column in table.columns].index(False))


def _add_about(book: Workbook, content: Content, sheet_names: Sequence[str]) -> None:
    sheet = Sheet(book, "About", _ABOUT_WIDTHS)
    sheet.add_heading(content.options.title, _TITLE_SIZE)
    for note in content.notes:
        sheet.add_fact("Note", note)
    blocks = []
    for name, section in zip(sheet_names, content.sections, strict=True):
        notes = [("Note", note) for note in section.notes]
        blocks.append((section.table.heading, [("Sheet", name), *section.facts, *notes]))
    blocks += [("The model", content.facts), ("Glossary", content.glossary)]
    for heading, facts in blocks:
        sheet.skip()
        sheet.add_heading(heading)
        for label, text in facts:
            sheet.add_fact(label, text)


def _add_model(book: Workbook, content: Content) -> None:
    summary = content.summary.content
    sheet = Sheet(book, "Model", _TABLE_WIDTHS)
    sheet.add_heading(summary.heading)
    for pair in summary.fact_pairs():
        sheet.add_row(pair)
    for table in summary.tables:
        sheet.skip()
        headings, *rows = table.block().lines()
        sheet.add_printed(headings, rows)


def _add_checks(book: Workbook, content: Content) -> None:
    sheet = Sheet(book, "Diagnostics", _TABLE_WIDTHS)
    for table in content.checks:
        sheet.add_heading(table.heading)
        if table.legend:
            sheet.add_row([table.legend])
        if table.n_rows:
            sheet.add_table(table)
        sheet.skip()


@strict
def write_excel(
    results: Any,
    fname: Any,
    *,
    prediction: Any = None,
    title: str = "Small area estimates",
    label: str | None = None,
    unit: str | None = None,
    per: float | None = None,
    names: Any = None,
    sample_size: Any = None,
    min_sample: int = MIN_SAMPLE,
    withhold: bool = False,
    alpha: float = 0.05,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] = LABELS,
) -> None:
    """Write a report as a workbook, with the figures of `write_html`. It needs openpyxl.

    The first sheet is "Estimates", or there is a numbered one for each of several tables. Then
    come "About", which says what was estimated and how, "Model" and "Diagnostics". A figure's
    cell keeps every digit behind its number format, unless it is rounded to tens or more.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction, title, label, unit, per, names, sample_size, min_sample, withhold
        As in `write_html`.
    alpha, thresholds, labels
        As in `write_html`.
    """
    book = require("openpyxl", "excel").Workbook()
    options = Options(
        title=title,
        label=label,
        unit=unit,
        per=per,
        names=names,
        sample_size=sample_size,
        min_sample=min_sample,
        withhold=withhold,
        alpha=alpha,
        thresholds=thresholds,
        labels=labels,
    )
    content = gather(results, prediction, options)
    book.remove(book.active)
    sheet_names = _sheet_names(content.sections)
    for name, section in zip(sheet_names, content.sections, strict=True):
        _add_estimates(book, name, section)
    _add_about(book, content, sheet_names)
    _add_model(book, content)
    _add_checks(book, content)
    book.save(stream := io.BytesIO())
    write_bytes(fname, stream.getvalue())
