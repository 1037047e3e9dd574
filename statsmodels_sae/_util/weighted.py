"""Order statistics of weighted values. A value counts as if it were repeated by its weight."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array

#: Weighted values are replaced by this many times as many equally likely ones, so that those
#: with small weights stay apart.
_SLICES_PER_VALUE = 4


def equally_likely(values: Array, weights: Array) -> Array:
    """Return values without weights that have the same mean, and nearly the same distribution.

    They are the means of equal slices of that distribution.
    """
    order = np.argsort(values)
    centre = np.average(values, weights=weights)
    shares = weights[order] / weights.sum()
    below = np.append(0.0, np.cumsum(shares))
    partial_sums = np.append(0.0, np.cumsum(shares * (values[order] - centre)))
    count = _SLICES_PER_VALUE * len(values)
    edges = np.linspace(0.0, 1.0, count + 1)
    means = centre + count * np.diff(np.interp(edges, below, partial_sums))
    return means.clip(values.min(), values.max())


class Ranked:
    """Consecutive runs of values, none of them empty, each sorted.

    Parameters
    ----------
    values : ndarray
    counts : ndarray of int
        The length of each run.
    weights : ndarray, optional
    """

    def __init__(self, values: Array, counts: Array, weights: Array | None) -> None:
        self.values = values
        self.counts = counts
        self.weights = weights
        self.starts = np.cumsum(counts) - counts
        if weights is None:
            self.parts = values
            self.totals = counts.astype(float)
            self._before = self.starts.astype(float)
        else:
            self.parts = values * weights
            self.totals = np.add.reduceat(weights, self.starts)
            self._ends = np.cumsum(weights)
            self._before = self._ends[self.starts] - weights[self.starts]

    @classmethod
    def of_rows(cls, values: Array, weights: Array | None) -> Ranked:
        """Sort each row of a matrix, whose columns may have weights."""
        counts = np.full(len(values), values.shape[1])
        if weights is None:
            return cls(np.sort(values).ravel(), counts, None)
        order = np.argsort(values)
        return cls(
            np.take_along_axis(values, order, axis=1).ravel(), counts, weights[order.ravel()]
        )

    @classmethod
    def of_runs(cls, values: Array, counts: Array, weights: Array | None) -> Ranked:
        """Sort each run of a vector."""
        ends = np.cumsum(counts).tolist()
        runs = [slice(*run) for run in zip([0, *ends], ends, strict=False)]
        if weights is None:
            return cls(np.concatenate([np.sort(values[run]) for run in runs]), counts, None)
        order = np.concatenate([run.start + np.argsort(values[run]) for run in runs])
        return cls(values[order], counts, weights[order])

    def _locate(self, weight: Array) -> tuple[Array, Array]:
        """Return the value that each run has at a cumulated weight, and how much of it is below."""
        position = self._before + weight
        if self.weights is None:
            index = np.minimum(weight.astype(np.intp), self.counts - 1)
            return self.starts + index, weight - index
        index = np.searchsorted(self._ends, position).clip(
            self.starts, self.starts + self.counts - 1
        )
        return index, position - (self._ends[index] - self.weights[index])

    def sum_between(self, low: Array, high: Array) -> Array:
        """Add up each run between two cumulated weights; a value on an edge counts in part."""
        first, below_low = self._locate(low)
        last, below_high = self._locate(high)
        whole = np.where(last > first, self.parts[first], 0.0)
        if (last > first + 1).any():
            sums = np.add.reduceat(self.parts, np.column_stack([first, last]).ravel())[::2]
            whole = np.where(last > first, sums, 0.0)
        return whole - below_low * self.values[first] + below_high * self.values[last]

    def quantile(self, q: float) -> Array:
        """Return NumPy's default quantile of the repeated values.

        That is the mean over one unit of weight, or over the mean weight if that is less.
        """
        width = np.minimum(1.0, self.totals / self.counts)
        low = q * (self.totals - width)
        return self.sum_between(low, low + width) / width

    def gini(self) -> Array:
        """Return half the mean absolute difference of all pairs, over the mean."""
        if self.weights is None:
            middles = np.arange(len(self.values)) + 1 / 2
        else:
            middles = self._ends - self.weights / 2
        middles -= np.repeat(self._before + self.totals / 2, self.counts)
        spread = 2 * np.add.reduceat(self.parts * middles, self.starts)
        return spread / (self.totals * np.add.reduceat(self.parts, self.starts))

    def quintile_share(self) -> Array:
        """Return the sum of the highest fifth over that of the lowest."""
        fifth = self.totals / 5
        highest = self.sum_between(self.totals - fifth, self.totals)
        return highest / self.sum_between(np.zeros_like(fifth), fifth)
