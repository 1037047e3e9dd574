"""A report's tables, whose figures read the same on the page and in the workbook."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import level_names

#: A column's median error shows this many significant digits.
_ERROR_DIGITS = 2
#: So that its smallest error shows one digit, a column may get this many more decimals.
_SPARE_DECIMALS = 3
#: Figures without any error get this many significant digits.
_EXACT_DIGITS = 4
#: A spreadsheet keeps this many digits, and rounds a half away from zero.
_SPREADSHEET_DIGITS = 15
_SPREADSHEET_ROUNDING = Context(prec=MAX_PREC, rounding=ROUND_HALF_UP)


def _decimals_for(value: float, digits: int) -> int:
    """Return the decimals that show so many significant digits of a positive number."""
    return digits - 1 - math.floor(math.log10(value))


@dataclass(frozen=True)
class Rounding:
    """How a column's figures are shown.

    Attributes
    ----------
    decimals : int
        Of the figure as it is shown; -2 rounds to hundreds.
    percent : bool
        Whether the figures are shares that are shown in percent.
    """

    decimals: int
    percent: bool = False

    @classmethod
    def following(cls, errors: Array, estimates: Array, percent: bool = False) -> Rounding:
        """Return the rounding that leaves about two digits of the errors."""
        factor = 100 if percent else 1
        errors = factor * errors[np.isfinite(errors) & (errors > 0)]
        if len(errors) == 0:
            largest = factor * np.abs(estimates[np.isfinite(estimates)]).max(initial=0.0)
            return cls(_decimals_for(largest or 1.0, _EXACT_DIGITS), percent)
        usual = _decimals_for(float(np.median(errors)), _ERROR_DIGITS)
        for_smallest = _decimals_for(errors.min(), 1)
        decimals = min(max(usual, for_smallest), usual + _SPARE_DECIMALS)
        return cls(max(decimals, 0) if percent else decimals, percent)

    def _shown(self, value: float) -> Decimal:
        digits = Decimal(f"{value:.{_SPREADSHEET_DIGITS}g}").scaleb(2 if self.percent else 0)
        rounded = digits.quantize(Decimal(1).scaleb(-self.decimals), context=_SPREADSHEET_ROUNDING)
        return rounded if rounded else abs(rounded)  # no minus before a zero

    def text(self, value: float) -> str:
        """Return a figure as it is printed; nothing for one that is missing or infinite."""
        if not math.isfinite(value):
            return ""
        text = f"{self._shown(value):,.{max(self.decimals, 0)}f}"
        return f"{text}%" if self.percent else text

    def stored(self, value: float) -> float:
        """Return what a cell holds: every digit, unless no number format can round it."""
        return value if self.decimals >= 0 else float(self._shown(value))

    @property
    def number_format(self) -> str:
        """The spreadsheet format that shows a stored figure as `text` does."""
        whole = "#,##0"
        digits = f"{whole}.{'0' * self.decimals}" if self.decimals > 0 else whole
        return f"{digits}%" if self.percent else digits


COUNT = Rounding(0)
WHOLE_PERCENT = Rounding(0, percent=True)


@dataclass(frozen=True)
class Column:
    """A heading with its values, which are figures if it has a `rounding`, and else labels.

    A narrow screen hides a column that `is_minor`, until the reader asks for all.
    """

    heading: str
    values: Sequence[object]
    rounding: Rounding | None = None
    is_minor: bool = False

    @classmethod
    def of_figures(cls, heading: str, values: Iterable[float], rounding: Rounding) -> Column:
        """Return a column of numbers."""
        return cls(heading, [float(value) for value in values], rounding)

    def as_minor(self) -> Column:
        """Return the same column, as one that a narrow screen hides."""
        return replace(self, is_minor=True)

    def texts(self) -> list[str]:
        """Return the values as they are printed."""
        if self.rounding is None:
            return [str(value) for value in self.values]
        return [self.rounding.text(value) for value in np.asarray(self.values, float).tolist()]


@dataclass(frozen=True)
class Table:
    """Columns under a heading, with a sentence on how to read them."""

    heading: str
    columns: Sequence[Column]
    legend: str = ""

    @property
    def n_rows(self) -> int:
        """The number of its rows."""
        return len(self.columns[0].values)


def capitalised(text: object) -> str:
    """Return a name with its first letter in upper case, and the others as they are."""
    name = str(text)
    return name[:1].upper() + name[1:]


def label_columns(index: pd.Index) -> list[Column]:
    """Return a column for each level of an index."""
    columns = []
    for position, name in enumerate(level_names(index.names)):
        labels = index.get_level_values(position)
        if isinstance(labels, pd.DatetimeIndex):
            labels = labels.astype(str)  # which leaves out a time of midnight
        columns.append(Column(capitalised(name), labels.tolist()))
    return columns
