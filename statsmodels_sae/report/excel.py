"""The report as an Excel workbook."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import require
from statsmodels_sae.report.content import Content, Section, gather
from statsmodels_sae.report.options import MIN_SAMPLE, Options
from statsmodels_sae.report.tables import Column, Rounding, Table
from statsmodels_sae.storage.state import write_bytes
from statsmodels_sae.summary.formats import Summary

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell

#: A spreadsheet keeps 15 digits, so a longer code must be text.
_LARGEST_CODE = 1e15
#: The characters that XML 1.0 does not allow.
_UNSTORABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: A sheet's name has at most this many characters, and none of those that follow.
_LONGEST_NAME = 31
_NOT_IN_A_NAME = re.compile(r"[\\/*?:\[\]']")
#: The widths of columns, in characters: the margin that a filter's button needs, and the limits.
_MARGIN = 4
_NARROWEST = 13
_WIDEST = 50
#: The height of a line of text, in points.
_LINE_HEIGHT = 15
_HEADING_FILL = "EEF2F6"
#: A workbook's default font. One without a name would be the reader's choice.
_FONT = "Calibri"
_FONT_SIZE = 11
_PRINTED_NUMBER = re.compile(r"-?\d+(?:\.(?P<decimals>\d+))?(?P<exponent>e[+-]\d+)?")


#: A worksheet's rows, less one for the header.
_MAX_ROWS = 1_048_575
#: The widths of the columns, in characters, on the sheets that hold more than one table.
_ABOUT_WIDTHS = (24, 110)
_TABLE_WIDTHS = (44, 26, *[17] * 6)
_TITLE_SIZE = 15


def sheet_name(text: str) -> str:
    """Return as much of a text as a sheet's name can hold."""
    allowed = _NOT_IN_A_NAME.sub("", _UNSTORABLE.sub("", text))
    # Excel counts in UTF-16, where an emoji or a rare Chinese character takes two places.
    kept = allowed.encode("utf-16-le")[: 2 * _LONGEST_NAME].decode("utf-16-le", errors="ignore")
    return kept.rstrip(" ,")


def _is_number(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and not isinstance(value, bool) and abs(value) < _LARGEST_CODE


def _format_of(text: str) -> str | None:
    """Return the number format that shows a printed figure as it is; nothing for other text."""
    number = _PRINTED_NUMBER.fullmatch(text)
    if number is None:
        return None
    digits = "0." + "0" * len(number["decimals"]) if number["decimals"] else "0"
    return f"{digits}E+00" if number["exponent"] else digits


def width_of(column: Column) -> int:
    """Return the width in which a column's values, and each word of its heading, fit."""
    longest = max(map(len, [*column.texts(), *column.heading.split()]), default=0)
    return min(max(longest + _MARGIN, _NARROWEST), _WIDEST)


class Sheet:
    """A worksheet that is filled from the top. Text stays text, whatever it starts with."""

    def __init__(self, book: Workbook, name: str, widths: Sequence[int]) -> None:
        self.sheet = book.create_sheet(name)
        self.row = 0
        self._widths = widths
        self._styles = require("openpyxl.styles", "excel")
        self._letter = require("openpyxl.utils", "excel").get_column_letter
        for position, width in enumerate(widths, 1):
            self.sheet.column_dimensions[self._letter(position)].width = width
        # On paper, every column is to be on one page.
        self.sheet.page_setup.orientation = "landscape"
        self.sheet.page_setup.fitToHeight = 0
        self.sheet.sheet_properties.pageSetUpPr.fitToPage = True

    def _put(self, position: int, value: object, rounding: Rounding | None = None) -> Cell | None:
        """Fill a cell of the current row, unless there is nothing to show."""
        if (isinstance(value, float) and not math.isfinite(value)) or str(value) == "":
            return None
        if rounding is not None and isinstance(value, float):
            cell = self.sheet.cell(self.row, position, rounding.stored(value))
            cell.number_format = rounding.number_format
        elif _is_number(value):
            cell = self.sheet.cell(self.row, position, value)
        else:
            cell = self.sheet.cell(self.row, position, _UNSTORABLE.sub("\ufffd", str(value)))
            cell.data_type = "s"
            cell.number_format = "@"
        return cell

    def _make_room(self, texts: Sequence[str], widths: Sequence[int]) -> None:
        """Give the current row the height of its wrapped texts."""
        lines = (
            len(text) // (width - _MARGIN) + 1 for text, width in zip(texts, widths, strict=False)
        )
        self.sheet.row_dimensions[self.row].height = _LINE_HEIGHT * max(lines)

    def skip(self) -> None:
        """Leave a row empty."""
        self.row += 1

    def add_heading(self, text: str, size: int = 12) -> None:
        """Add a line in bold."""
        self.row += 1
        if (cell := self._put(1, text)) is not None:
            cell.font = self._styles.Font(_FONT, size, bold=True)

    def add_row(self, values: Sequence[object]) -> None:
        """Add some values side by side."""
        self.row += 1
        for position, value in enumerate(values, 1):
            self._put(position, value)

    def add_fact(self, label: str, text: str) -> None:
        """Add a label, and beside it a text that is wrapped."""
        self.row += 1
        for position, value in enumerate((label, text), 1):
            if (cell := self._put(position, value)) is not None:
                cell.alignment = self._styles.Alignment(vertical="top", wrap_text=True)
        self._make_room((label, text), self._widths[:2])

    def _add_headings(self, headings: Sequence[str], of_labels: Sequence[bool]) -> None:
        """Add a table's headings: those of labels to the left, those of figures to the right."""
        self.row += 1
        to_the_left = self._styles.Alignment("left", "top", wrap_text=True, indent=1)
        to_the_right = self._styles.Alignment("right", "top", wrap_text=True)
        for position, (heading, is_label) in enumerate(zip(headings, of_labels, strict=True), 1):
            self._put(position, heading)
            cell = self.sheet.cell(self.row, position)
            cell.font = self._styles.Font(_FONT, _FONT_SIZE, bold=True)
            cell.fill = self._styles.PatternFill("solid", start_color=_HEADING_FILL)
            cell.alignment = to_the_left if is_label else to_the_right
        self._make_room(headings, self._widths)

    def add_printed(self, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Add a table of texts, a label first in each row. Its figures become numbers."""
        self._add_headings(headings, [True] + [False] * (len(headings) - 1))
        for label, *texts in rows:
            self.row += 1
            if (cell := self._put(1, label)) is not None:
                cell.alignment = self._styles.Alignment("left", indent=1)
            for position, text in enumerate(texts, 2):
                number_format = _format_of(text)
                cell = self._put(position, text if number_format is None else float(text))
                if cell is not None:
                    cell.alignment = self._styles.Alignment("right")
                    cell.number_format = number_format or cell.number_format

    def add_table(self, table: Table) -> None:
        """Add the headings of a table's columns, and its rows."""
        headings = [column.heading for column in table.columns]
        self._add_headings(headings, [column.rounding is None for column in table.columns])
        to_the_left = self._styles.Alignment("left", indent=1)
        for values in zip(*(column.values for column in table.columns), strict=True):
            self.row += 1
            for position, (column, value) in enumerate(zip(table.columns, values, strict=True), 1):
                cell = self._put(position, value, column.rounding)
                if cell is not None and column.rounding is None:
                    cell.alignment = to_the_left

    def make_browsable(self, n_label_columns: int) -> None:
        """Give a sheet that holds one table a filter, and keep its headings and labels in view."""
        self.sheet.auto_filter.ref = self.sheet.dimensions
        self.sheet.freeze_panes = f"{self._letter(n_label_columns + 1)}2"
        self.sheet.print_title_rows = "1:1"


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
    blocks = [("Main findings", content.findings)] if content.findings else []
    for name, section in zip(sheet_names, content.sections, strict=True):
        notes = [("Note", note) for note in section.notes]
        blocks.append((section.table.heading, [("Sheet", name), *section.facts, *notes]))
    blocks += [
        ("How the figures were made" if content.options.is_public else "The model", content.facts),
        ("Glossary", content.glossary),
    ]
    for heading, facts in blocks:
        sheet.skip()
        sheet.add_heading(heading)
        for label, text in facts:
            sheet.add_fact(label, text)


def _add_model(book: Workbook, whole: Summary) -> None:
    summary = whole.content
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
    audience: str = "analyst",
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
    come "About", which says what was estimated and how, "Model" and "Diagnostics". For the
    public, "About" comes first and has the main findings, and the last two are left out. A figure's
    cell keeps every digit behind its number format, unless it is rounded to tens or more.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction, audience, title, label, unit, per, names, sample_size, min_sample, withhold
        As in `write_html`.
    alpha, thresholds, labels
        As in `write_html`.
    """
    book = require("openpyxl", "excel").Workbook()
    options = Options(
        audience=audience,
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
    if content.summary is None:
        book.move_sheet("About", -len(sheet_names))
    else:
        _add_model(book, content.summary)
        _add_checks(book, content)
    book.save(stream := io.BytesIO())
    write_bytes(fname, stream.getvalue())
