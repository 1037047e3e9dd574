"""Put time labels on a regular grid, so that a gap counts as elapsed time."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_text

#: A gap this many times the usual one is taken for a typing error, such as 2102 for 2012.
TYPO_RATIO = 30
#: An ordered categorical with more unused categories than this lists a long gap on purpose.
_DELIBERATE_CATEGORIES = TYPO_RATIO

_DAY = 86_400
_YEAR = 365.25 * _DAY
#: The shortest gaps in yearly and in monthly data, whose day of collection may wander.
_SHORTEST_YEAR = 330 * _DAY
_SHORTEST_MONTH = 25 * _DAY
#: How far, in years, yearly dates may be from whole years apart: under two months.
_YEAR_TOLERANCE = 0.15
#: The years that a code such as 20153 or 201511 can plausibly start with.
_FIRST_YEAR = 1900
_LAST_YEAR = 2100
#: The most years from the first to the last of a period such as "2015-2019": a census interval.
_LONGEST_SPAN = 10
_CENTURY = 100
#: In days: the mean month, the shortest one, and how far whole months may be from the mean's.
_MEAN_MONTH = 365.25 / 12
_FEBRUARY = 28
_MONTH_TOLERANCE = 3

_INTEGER_TEXT = r"-?\d+(\.0*)?"
_DATE_TEXT = r"\d{4}-\d\d-\d\d([ T][\d:]+)?"
_MONTH_TEXT = r"\d{4}-\d\d"
_QUARTER_TEXT = r"\d{4}[- ]?Q[1-4]"
_SPAN_TEXT = r"(\d{4}) ?[-/] ?(\d\d|\d{4})"
#: Other ways to write a date in which the day and the month cannot be confused.
_DATE_FORMATS = ("%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %Y", "%B %Y")
_NUMPY_UNITS = {"year": "datetime64[Y]", "month": "datetime64[M]", "second": "datetime64[s]"}
_REMEDY = "Use whole numbers, dates, pandas periods or an ordered categorical."


@dataclass(frozen=True)
class TimeGrid:
    """How time labels become whole numbers of periods.

    Attributes
    ----------
    unit : str
        What a label is counted in: "number", "category", "month", "year" or "second".
    origin, step : int
        The first period and the length of one, in that unit.
    categories : list, optional
        The order of an ordered categorical.
    """

    unit: str
    origin: int
    step: int
    categories: list[Hashable] | None = None

    def locate(self, column: pd.Series, rows: pd.Index) -> tuple[Array, pd.Index]:
        """Return the period and the label of each row."""
        codes, labels = encode_labels(column, rows)
        times = self.times(labels)
        if times is None:
            raise ValueError(f"{column.name!r} has {listing(labels)}, unlike the fitted periods.")
        periods, remainders = np.divmod(times - self.origin, self.step)
        off_grid = remainders != 0
        if off_grid.any():
            raise ValueError(
                f"{column.name!r} has {listing(labels[off_grid])}, between the fitted periods, "
                f"which are {self.step} apart. Add such periods to the data as rows without a "
                "response."
            )
        return periods[codes], labels[codes]

    def times(self, labels: pd.Index) -> Array | None:
        """Return the labels in the grid's unit; None if they are of another kind."""
        if self.categories is None:
            return _in_unit(_interpret(_respelled(labels, spans=self.unit == "number")), self.unit)
        known = pd.Index(self.categories, tupleize_cols=False)
        remedy = "Give the fitted time column every category, future ones included."
        return locate_labels(labels, known, "the fitted categories", remedy, "Periods")


def infer_grid(column: pd.Series, rows: pd.Index) -> TimeGrid:
    """Find the grid of a time column: its step is the largest that fits every gap."""
    labels = encode_labels(column, rows).labels
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        categories = pd.Index(column.cat.categories.tolist(), tupleize_cols=False)
        n_unused = len(categories) - len(labels)
        if _interpret(labels) is None or n_unused > _DELIBERATE_CATEGORIES:
            return TimeGrid("category", origin=0, step=1, categories=categories.tolist())

    values = _interpret(_respelled(labels))
    unit = _date_unit(values) if isinstance(values, pd.DatetimeIndex) else "number"
    times = _in_unit(values, unit)
    if times is None:
        raise ValueError(
            f"{column.name!r} has no evident order: {listing(labels)}. {_REMEDY} Convert dates "
            "held as text with `pandas.to_datetime(..., format=)`."
        )
    _check_times(times, labels, unit)
    if unit == "number" and _are_dates_as_numbers(np.sort(times)):
        note(
            f"{column.name!r} seems to hold dates as numbers, as in {listing(labels, 2)}. Their "
            "plain differences are taken for the periods that have elapsed, which distorts "
            "time_rho. Convert them with `pandas.to_datetime`: a spreadsheet's days need "
            '`unit="D", origin="1899-12-30"`, and 20210131 needs `format="%Y%m%d"`.'
        )
    origin = int(times.min())
    step = int(np.gcd.reduce(times - origin))  # zero if there is one period
    return TimeGrid(unit, origin, max(step, 1))


def period_order(labels: pd.Index) -> Array:
    """Return the positions that sort periods by time; by label if they have no evident order."""
    values = _interpret(_respelled(labels))
    return labels.argsort() if values is None else values.argsort()


def _respelled(labels: pd.Index, spans: bool = True) -> pd.Index:
    """Bring text that can be read in only one way to whole numbers, dates or ISO text.

    `spans` says whether "2011-12" may be two years, and not only a month.
    """
    if labels.inferred_type != "string":
        return labels
    texts = [plain_text(label).upper() for label in labels.tolist()]
    first_years = _first_years(labels) if spans else None
    if first_years is not None:
        return first_years
    if all(re.fullmatch(_INTEGER_TEXT, text) for text in texts):
        return pd.Index(texts)
    for date_format in _DATE_FORMATS:
        dates = pd.to_datetime(texts, format=date_format, errors="coerce")
        if not dates.hasnans:
            return dates
    return pd.Index(texts)


def _interpret(labels: pd.Index) -> pd.Index | None:
    """Return the labels as integers or dates; None if they have no evident order."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    if labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    if labels.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(labels.tolist()).tz_localize(None)
    return _interpret_text([str(label).strip() for label in labels.tolist()])


class YearSpans(NamedTuple):
    """The first and the last year of some periods."""

    first: Array
    last: Array


def year_spans(labels: pd.Index) -> YearSpans | None:
    """Read labels such as "2015-2019" or "2015/16"; None unless all are of that kind."""
    found = [re.fullmatch(_SPAN_TEXT, plain_text(str(label))) for label in labels.tolist()]
    years = [span.groups() for span in found if span is not None]
    if not years or len(years) < len(found):
        return None
    first, written = np.array(years, dtype=np.int64).T
    length = np.where(written < _CENTURY, (written - first) % _CENTURY, written - first)
    if length.min() < 1 or length.max() > _LONGEST_SPAN:
        return None
    return YearSpans(first, first + length)


def _first_years(labels: pd.Index) -> pd.Index | None:
    """Return the years in which periods such as "2015/16" start, if all are equally long."""
    spans = year_spans(labels)
    if spans is None or np.ptp(spans.last - spans.first) > 0:
        return None
    return pd.Index(spans.first)


def _interpret_text(texts: list[str]) -> pd.Index | None:
    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text) for text in texts)

    if all_match(_INTEGER_TEXT):
        return pd.Index([int(float(text)) for text in texts])
    try:
        if all_match(_DATE_TEXT):
            return pd.DatetimeIndex(texts)
        if all_match(_MONTH_TEXT):
            return pd.PeriodIndex(texts, freq="M").to_timestamp()
        if all_match(_QUARTER_TEXT):
            quarters = [text.replace(" ", "") for text in texts]
            return pd.PeriodIndex(quarters, freq="Q").to_timestamp()
    except ValueError:  # it has the shape of a date and is none, as "2020-13"
        return None
    return None


def _in_unit(values: pd.Index | None, unit: str) -> Array | None:
    """Count integers or dates in a unit; None if the unit is for the other kind."""
    if values is None:
        return None
    are_dates = isinstance(values, pd.DatetimeIndex)
    if unit == "number":
        return None if are_dates else values.to_numpy(np.int64)
    return _count_dates(values, unit) if are_dates else None


def _count_dates(dates: pd.DatetimeIndex, unit: str) -> Array:
    return dates.to_numpy().astype(_NUMPY_UNITS[unit]).astype(np.int64)


def _date_unit(dates: pd.DatetimeIndex) -> str:
    """Choose the calendar unit in which dates are evenly spaced, though months differ in length."""
    dates = dates.sort_values()
    gaps = np.diff(_count_dates(dates, "second"))
    if len(gaps) == 0:
        return "year"
    # Dates that all fall in one month of the year are evenly spaced in months already.
    if dates.month.nunique() > 1 and gaps.min() >= _SHORTEST_YEAR:
        drift = np.abs(gaps / _YEAR - np.diff(dates.year))
        if (drift < _YEAR_TOLERANCE).all():
            return "year"
    months = pd.Index(dates.year * 12 + dates.month)
    if months.is_unique and gaps.min() >= _SHORTEST_MONTH:
        return "month"
    return "second"


def _check_times(times: Array, labels: pd.Index, unit: str) -> None:
    """Refuse labels whose differences are not the time that has elapsed."""
    order = np.argsort(times)
    gaps = np.diff(times[order])

    def ends_of(gap: np.intp) -> pd.Index:
        return labels[order[gap : gap + 2]]

    if (gaps == 0).any():
        twins = ends_of(np.flatnonzero(gaps == 0)[0])
        raise ValueError(f"{labels.name!r} spells one period in two ways: {listing(twins)}.")
    if unit == "number" and _joins_year_and_part(times):
        raise ValueError(
            f"{labels.name!r} seems to join a year and a quarter or month, as in "
            f"{listing(labels, 2)}; such codes do not measure elapsed time. {_REMEDY}"
        )
    if len(gaps) > 1 and gaps.max() > TYPO_RATIO * _lower_median(gaps):
        before, after = ends_of(gaps.argmax()).tolist()
        raise ValueError(
            f"{labels.name!r} jumps from {before!r} to {after!r}, over {TYPO_RATIO} times its "
            "usual gap. Correct the typing error; if the gap is real, pass an ordered "
            "categorical whose categories are all the periods."
        )


def _lower_median(gaps: Array) -> np.int64:
    """Return the usual gap. The ordinary median of two gaps would take in half of a typo."""
    return np.sort(gaps)[(len(gaps) - 1) // 2]


def _are_dates_as_numbers(numbers: Array) -> bool:
    """Whether sorted numbers are dates whose differences are out of step with the calendar."""
    gaps = np.diff(numbers)
    if len(gaps) == 0:
        return False
    steps = gaps // np.gcd.reduce(gaps)
    years = numbers // 10**4  # of codes such as 20210131
    if years.min() >= _FIRST_YEAR and years.max() <= _LAST_YEAR:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            elapsed = np.diff(_count_dates(dates, _date_unit(dates)))
            return not np.array_equal(steps, elapsed // np.gcd.reduce(elapsed))
    # The first are days as they stand, and the second are days if the numbers count seconds.
    return bool(steps.min() > 1) and (_are_whole_months(gaps) or _are_whole_months(steps))


def _are_whole_months(days: Array) -> bool:
    off_by = days - _MEAN_MONTH * np.round(days / _MEAN_MONTH)
    return bool(days.min() >= _FEBRUARY and np.abs(off_by).max() <= _MONTH_TOLERANCE)


def _joins_year_and_part(numbers: Array) -> bool:
    """Whether numbers are codes such as 20153 or 201511, from more than one year."""

    def are_codes(digits: int, parts_in_year: int) -> bool:
        year, part = np.divmod(numbers, 10**digits)
        valid_year = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
        valid_part = (part >= 1) & (part <= parts_in_year)
        return bool((valid_year & valid_part).all() and np.ptp(year) > 0)

    return are_codes(digits=1, parts_in_year=4) or are_codes(digits=2, parts_in_year=12)
