"""The report as an Excel workbook."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmodels_sae.checks import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import require
from statsmodels_sae.report.content import flattened, gather
from statsmodels_sae.storage.files import write_bytes

if TYPE_CHECKING:
    from openpyxl import Workbook

#: A worksheet's rows, less one for the header.
_MAX_ROWS = 1_048_575
#: A spreadsheet keeps 15 digits, so a longer code must be text.
_LARGEST_CODE = 1e15
#: The characters that XML 1.0 does not allow.
_UNSTORABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _is_number(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) < _LARGEST_CODE


class _Sheet:
    """A worksheet in which text stays text, whatever it starts with."""

    def __init__(self, book: Workbook, name: str, first_width: int) -> None:
        self.sheet = book.create_sheet(name)
        self.row = 0
        self.bold = require("openpyxl.styles", "excel").Font(bold=True)
        for letter in "ABCDEFGHIJK":
            self.sheet.column_dimensions[letter].width = first_width if letter == "A" else 15

    def add(self, values: Sequence[object], bold: bool = False) -> None:
        self.row += 1
        for column, value in enumerate(values, 1):
            if isinstance(value, float) and math.isnan(value):
                continue
            number = _is_number(value)
            text = value if number else _UNSTORABLE.sub("\ufffd", str(value))
            cell = self.sheet.cell(self.row, column, text)
            if not number:
                cell.data_type, cell.number_format = "s", "@"
            if bold:
                cell.font = self.bold

    def add_table(self, table: pd.DataFrame, unnamed: str = "") -> None:
        header, rows = flattened(table, unnamed)
        self.add(header, bold=True)
        for row in rows:
            self.add(row)
        self.add([])


@strict
def write_excel(
    results: Any,
    fname: Any,
    *,
    prediction: Any = None,
    title: str = "Small area estimates",
    alpha: float = 0.05,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] = LABELS,
) -> None:
    """Write the sheets Estimates, Model and Diagnostics to a workbook. It needs openpyxl.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction, title, alpha, thresholds, labels
        As in `write_html`.
    """
    book = require("openpyxl", "excel").Workbook()
    content = gather(results, prediction, alpha, thresholds, labels)
    if len(content.estimates) > _MAX_ROWS:
        raise ValueError(
            f"A worksheet holds {_MAX_ROWS:,} estimates, not {len(content.estimates):,}. Use CSV."
        )
    book.remove(book.active)
    estimates = _Sheet(book, "Estimates", 20)
    estimates.add_table(content.estimates, "area")
    estimates.sheet.freeze_panes = "A2"
    model = _Sheet(book, "Model", 28)
    model.add([title], bold=True)
    summary = content.summary.content
    for text in (summary.heading, content.about, *summary.notes):
        model.add([text])
    model.add([])
    for label, value in summary.fact_pairs():
        model.add([label, value])
    model.add([])
    for summary_table in summary.tables:
        model.add_table(summary_table.frame)
    checks = _Sheet(book, "Diagnostics", 28)
    for name, table in content.checks.items():
        checks.add([name], bold=True)
        checks.add_table(table)
    book.save(stream := io.BytesIO())
    write_bytes(fname, stream.getvalue())
