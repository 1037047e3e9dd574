"""Find the values of a design column that lie far beyond its others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note

#: A value is far if its gap to the others is a multiple of their range, between these two. The
#: first is for a range of as many interquartile ranges, as in a small normal sample. The multiple
#: grows with the square of that ratio, since a long tail has long gaps.
_LEAST_MULTIPLE = 3.0
_MOST_MULTIPLE = 30.0
#: The share of the rows at either end among which a gap is sought.
_TAIL = 0.05
#: Quantiles come from about so many rows, evenly spread, so that a plain column needs no sort.
_GLANCE_ROWS = 2_000
#: Among fewer rows, wide gaps are usual.
_FEWEST_ROWS = 10
#: Far rows decide a slope if they hold more than this share of the column's sum of squares.
_DECISIVE_SHARE = 0.5
#: The range of a column of which only the mean and the standard deviation are left, in those.
_USUAL_REACH = 3.0
#: The values that are centred at a time, so that they fit the cache.
_CHUNK = 32_768


class _Bulk(NamedTuple):
    """Where a column's values lie, but for its two tails."""

    low: float
    high: float
    interquartile: float

    @classmethod
    def of(cls, column: Array) -> _Bulk:
        glance = np.sort(column[:: max(len(column) // _GLANCE_ROWS, 1)])
        tail = max(int(_TAIL * len(glance)), 2)
        quarter = len(glance) // 4
        return cls(glance[tail], glance[-1 - tail], glance[-1 - quarter] - glance[quarter])


def _allowed_gap(span: Array | float, interquartile: float) -> Array:
    """Return how far a value may lie beyond others that have the given range."""
    if interquartile == 0:
        return np.asarray(span * _MOST_MULTIPLE)
    multiple = (span / interquartile) ** 2 / _LEAST_MULTIPLE
    return span * np.clip(multiple, _LEAST_MULTIPLE, _MOST_MULTIPLE)


def _far_above(column: Array, bulk: _Bulk) -> Array:
    tail = np.sort(column[column >= bulk.high])
    gaps = np.flatnonzero(np.diff(tail) > _allowed_gap(tail[:-1] - bulk.low, bulk.interquartile))
    return column > (tail[gaps[0]] if len(gaps) else np.inf)


def _far_rows(column: Array) -> Array | None:
    """Mark the few values that a wide gap parts from all others, if there are any."""
    if len(column) < _FEWEST_ROWS:
        return None
    bulk = _Bulk.of(column)
    low, high, interquartile = bulk
    beyond = max(column.max() - high, low - column.min())
    if low == high or beyond <= _LEAST_MULTIPLE * (high - low):  # the first is a rare category
        return None
    far = _far_above(column, bulk) | _far_above(-column, _Bulk(-high, -low, interquartile))
    return far if far.any() else None


def note_leverage(exog: Array, names: list[str], named: pd.Index, explained: Array) -> Array:
    """Say so if a few rows decide a slope, and mark them. Those in `explained` need no note."""
    marked = np.zeros(len(exog), dtype=bool)
    for column, name in zip(exog.T, names, strict=True):
        far = _far_rows(column)
        if far is None or explained[far].all():
            continue
        others = column[~far]
        if len(others) * others.var() > (1 - _DECISIVE_SHARE) * len(column) * column.var():
            continue
        marked |= far
        note(
            f"{name!r} is {listing(column[far].tolist())} for {listing(named[far].tolist())}, "
            f"and from {others.min():.6g} to {others.max():.6g} elsewhere. Such leverage decides "
            "the slope, also in a robust fit. Correct those values, or transform the covariate."
        )
    return marked


class Outline(NamedTuple):
    """A fitted design column, as far as new values are compared with it."""

    mean: float
    sd: float
    low: float
    high: float
    interquartile: float

    @classmethod
    def of(cls, column: Array) -> Outline:
        """Outline a column from its values."""
        interquartile = _Bulk.of(column).interquartile if len(column) >= _FEWEST_ROWS else 0.0
        mean = column.mean()
        parts = (column[first : first + _CHUNK] - mean for first in range(0, len(column), _CHUNK))
        sd = np.sqrt(sum(part @ part for part in parts) / len(column))
        return cls(mean, sd, column.min(), column.max(), interquartile)

    @classmethod
    def of_moments(cls, mean: float, sd: float) -> Outline:
        """Outline a column whose values are gone. Its tails are taken to be long."""
        return cls(mean, sd, mean - _USUAL_REACH * sd, mean + _USUAL_REACH * sd, 0.0)

    def excludes(self, values: Array) -> Array:
        """Mark the values outside the column's range."""
        return (values < self.low) | (values > self.high)

    def is_far(self, values: Array) -> Array:
        """Mark the values that a wide gap parts from the column's range."""
        if self.low == self.high:
            return np.zeros(len(values), dtype=bool)
        gap = np.maximum(values - self.high, self.low - values)
        return gap > _allowed_gap(self.high - self.low, self.interquartile)
