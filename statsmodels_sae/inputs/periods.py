"""Put time labels on a regular grid, so that a gap counts as elapsed time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.wording import listing

#: A gap this many times the usual one is taken for a typing error.
TYPO_RATIO = 30
_DAY = 86_400
_TEXT_PERIODS = {
    r"\d{4}-\d\d-\d\d([ T][\d:]+)?": None,
    r"\d{4}-\d\d": "M",
    r"\d{4}[- ]?Q[1-4]": "Q",
}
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
    categories: list[Any] | None = None

    def locate(self, column: pd.Series, rows: pd.Index) -> tuple[Array, pd.Index]:
        """Return the period and the label of each row."""
        codes, labels = encode_labels(column, rows)
        counts: Array | None
        if self.categories is not None:
            known = pd.Index(self.categories, tupleize_cols=False)
            remedy = "Give the fitted time column every category, future ones included."
            counts = locate_labels(labels, known, "the fitted categories", remedy, "Periods")
        else:
            counts = _count(_interpret(labels), self.unit)
        if counts is None:
            raise ValueError(f"{column.name!r} has {listing(labels)}, unlike the fitted periods.")
        if (off := (counts - self.origin) % self.step != 0).any():
            raise ValueError(
                f"{column.name!r} has {listing(labels[off])}, between the fitted periods, which "
                f"are {self.step} apart. Add such periods to the data as rows without a response."
            )
        return ((counts - self.origin) // self.step)[codes], labels[codes]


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
    texts = [str(label).strip() for label in labels.tolist()]
    if all(re.fullmatch(r"-?\d+(\.0*)?", text) for text in texts):
        return pd.Index([int(float(text)) for text in texts])
    for pattern, frequency in _TEXT_PERIODS.items():
        if all(re.fullmatch(pattern, text) for text in texts):
            try:
                if frequency is None:
                    return pd.DatetimeIndex(texts)
                return pd.PeriodIndex(
                    [t.replace(" ", "") for t in texts], freq=frequency
                ).to_timestamp()
            except ValueError:
                return None
    return None


def _count(values: pd.Index | None, unit: str) -> Array | None:
    if values is None or isinstance(values, pd.DatetimeIndex) == (unit == "number"):
        return None
    if unit == "number":
        return values.to_numpy(np.int64)
    code = {"year": "Y", "month": "M", "second": "s"}[unit]
    return values.to_numpy().astype(f"datetime64[{code}]").astype(np.int64)


def _date_unit(dates: pd.DatetimeIndex) -> str:
    dates = dates.sort_values()
    gaps = np.diff(dates.to_numpy().astype("datetime64[s]").astype(np.int64))
    if len(gaps) == 0 or (dates.month.nunique() > 1 and gaps.min() >= 330 * _DAY):
        whole_years = np.abs(gaps / (365.25 * _DAY) - np.diff(dates.year)) < 0.15
        if whole_years.all():
            return "year"
    own_month = not pd.Index(dates.year * 12 + dates.month).has_duplicates
    return "month" if own_month and (len(gaps) == 0 or gaps.min() >= 25 * _DAY) else "second"


def _check_gaps(counts: Array, labels: pd.Index, unit: str) -> None:
    order = np.argsort(counts)
    gaps = np.diff(counts[order])
    if (gaps == 0).any():
        twins = order[np.flatnonzero(gaps == 0)[0] + np.arange(2)]
        raise ValueError(
            f"{labels.name!r} spells one period in two ways: {listing(labels[twins])}."
        )
    if unit == "number":
        for base, most in ((10, 4), (100, 12)):
            year, part = np.divmod(counts, base)
            coded = (year >= 1900) & (year <= 2100) & (part >= 1) & (part <= most)
            if coded.all() and np.ptp(year) > 0:
                raise ValueError(
                    f"{labels.name!r} seems to join a year and a quarter or month, as in "
                    f"{listing(labels, 2)}; such codes do not measure elapsed time. {_REMEDY}"
                )
    if len(gaps) > 1 and gaps.max() > TYPO_RATIO * np.sort(gaps)[(len(gaps) - 1) // 2]:
        ends = labels[order[gaps.argmax() + np.arange(2)]].tolist()
        raise ValueError(
            f"{labels.name!r} jumps from {ends[0]!r} to {ends[1]!r}, over {TYPO_RATIO} times its "
            "usual gap. Correct the typing error; if the gap is real, pass an ordered "
            "categorical whose categories are all the periods."
        )


def infer_grid(column: pd.Series, rows: pd.Index) -> TimeGrid:
    """Find the grid of a time column: its step is the largest that fits every gap."""
    labels = encode_labels(column, rows)[1]
    values = _interpret(labels)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        categories = pd.Index(column.cat.categories.tolist(), tupleize_cols=False)
        spelled_out = values is not None and len(categories) > len(labels) + TYPO_RATIO
        if values is None or spelled_out:
            return TimeGrid("category", 0, 1, categories.tolist())
    unit = _date_unit(values) if isinstance(values, pd.DatetimeIndex) else "number"
    counts = _count(values, unit)
    if counts is None:
        raise ValueError(f"{column.name!r} has no evident order: {listing(labels)}. {_REMEDY}")
    _check_gaps(counts, labels, unit)
    step = int(np.gcd.reduce(counts - counts.min()))
    return TimeGrid(unit, int(counts.min()), step or 1)
