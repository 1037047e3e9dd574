"""Statistics of each domain as functions of the weights, and their derivatives.

A domain without a usable record divides zero by zero, so the caller silences NumPy's warnings.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.survey.records import Records

#: A cumulative share this near a quantile's level has reached it, but for rounding.
_SHARE_ROUNDING = 1e-13


class Statistic(Protocol):
    """What a variance needs to know of a statistic."""

    def value(self, weights: Array) -> Array:
        """Return each domain's value under these weights; missing where it has none."""

    def scores(self) -> Array:
        """Return the derivative of the value by each record's weight, at the survey's weights."""

    def magnitude(self) -> Array:
        """Return the size of each domain's terms, against which to judge rounding."""


class Total:
    """The weighted total of the response."""

    def __init__(self, records: Records) -> None:
        self._records = records

    def value(self, weights: Array) -> Array:
        return self._records.sum(weights * self._records.y)

    def scores(self) -> Array:
        return self._records.y

    def magnitude(self) -> Array:
        return self._records.sum(self._records.weights * np.abs(self._records.y))


class Ratio:
    """The weighted total of y over that of x. With x of one, it is the mean."""

    def __init__(self, records: Records, y: Array, x: Array | float = 1.0) -> None:
        self._records = records
        self._y = y
        self._x = x
        self._x_total = records.sum(records.weights * x)

    def value(self, weights: Array) -> Array:
        y_total = self._records.sum(weights * self._y)
        x_total = self._records.sum(weights * self._x)
        return np.where(x_total != 0, y_total / x_total, np.nan)

    def scores(self) -> Array:
        domain = self._records.domain
        ratio = self.value(self._records.weights)
        return np.nan_to_num((self._y - ratio[domain] * self._x) / self._x_total[domain])

    def magnitude(self) -> Array:
        return self._records.sum(self._records.weights * np.abs(self._y)) / np.abs(self._x_total)


class Ranking:
    """The records in order of domain, and of the response within each.

    Attributes
    ----------
    order, domain, y : ndarray
        The records' positions, domains and responses in that order.
    starts : ndarray of int
        Where each domain begins.
    """

    def __init__(self, records: Records) -> None:
        # Unused records come last in their domain, where no quantile reaches them.
        self.order = np.lexsort((records.y, ~records.used, records.domain))
        self.domain = records.domain[self.order]
        self.y = records.y[self.order]
        self.starts = np.searchsorted(self.domain, np.arange(len(records.n)))
        self._groups = pd.Categorical.from_codes(self.domain, pd.RangeIndex(len(records.n)))

    def sum(self, values: Array) -> Array:
        """Add up ordered values by domain."""
        return np.add.reduceat(values, self.starts)

    def running_sum(self, values: Array) -> Array:
        """Cumulate ordered values within each domain, so that none takes another's rounding."""
        return pd.Series(values).groupby(self._groups, observed=False).cumsum().to_numpy()


class Gini:
    """The Gini coefficient, ``sum_jk w_j w_k |y_j - y_k| / (2 N Y)``, for a positive total Y."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._ranking = ranking = Ranking(records)
        # Differences are the same from any origin, and from this one equal values give zero.
        self._excess = ranking.y - ranking.y[ranking.starts][ranking.domain]

    def value(self, weights: Array) -> Array:
        ranking = self._ranking
        w = weights[ranking.order]
        size = ranking.sum(w)
        total = ranking.sum(w * ranking.y)
        below_less_above = 2 * ranking.running_sum(w) - w - size[ranking.domain]
        half_differences = ranking.sum(w * self._excess * below_less_above)
        return np.where(total > 0, half_differences / (size * total), np.nan)

    def scores(self) -> Array:
        ranking = self._ranking
        w = self._records.weights[ranking.order]
        gini = self.value(self._records.weights)[ranking.domain]
        size = ranking.sum(w)[ranking.domain]
        total = ranking.sum(w * ranking.y)[ranking.domain]

        # sum_k w_k |y_j - y_k|, from the records up to j and those after it.
        weight_balance = 2 * ranking.running_sum(w) - size
        excess_total = ranking.sum(w * self._excess)[ranking.domain]
        excess_balance = 2 * ranking.running_sum(w * self._excess) - excess_total
        distances = self._excess * weight_balance - excess_balance

        scores = np.empty(len(w))
        scores[ranking.order] = (distances - gini * (total + size * ranking.y)) / (size * total)
        return np.nan_to_num(scores)

    def magnitude(self) -> Array:
        return np.ones(len(self._records.n))


class Distribution:
    """Each domain's weighted distribution of the response."""

    def __init__(self, records: Records) -> None:
        self._ranking = ranking = Ranking(records)
        self._last_used = np.maximum(records.n.astype(np.intp) - 1, 0)
        cumulative = ranking.running_sum(records.weights[ranking.order])
        size = cumulative[ranking.starts + self._last_used]
        self._shares = cumulative / size[ranking.domain]

    def quantile(self, level: Array) -> Array:
        """Return the least response with each domain's `level` of the weight at or below it.

        It is missing for a level outside the range from 0 to 1.
        """
        ranking = self._ranking
        falls_short = self._shares < level[ranking.domain] - _SHARE_ROUNDING
        position = np.minimum(ranking.sum(falls_short.astype(np.intp)), self._last_used)
        return np.where((level >= 0) & (level <= 1), ranking.y[ranking.starts + position], np.nan)
