"""Order statistics of weighted values. A value counts as if it were repeated by its weight."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array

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
    """The rows of a matrix, each sorted, with the weight of each column if there is one."""

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        if weights is None:
            self.values = np.sort(values)
            self.weights = np.ones(values.shape[-1])
        else:
            order = np.argsort(values)
            self.values = np.take_along_axis(values, order, axis=-1)
            self.weights = weights[order]
        self.total = float(values.shape[-1] if weights is None else weights.sum())
        #: The weight up to and including each value.
        self.ends = np.cumsum(self.weights, axis=-1)

    def _weighted_sum(self, factors: Array) -> Array:
        if factors.ndim == 1:
            return self.values @ factors
        return np.einsum("ij,ij->i", self.values, factors)

    def sum_between(self, low: float, high: float) -> Array:
        """Add up the values between two cumulated weights; one on an edge counts in part."""
        inside = np.minimum(self.ends, high) - np.maximum(self.ends - self.weights, low)
        return self._weighted_sum(np.maximum(inside, 0.0))

    def quantile(self, q: float) -> Array:
        """Return NumPy's default quantile of the repeated values.

        That is the mean over one unit of weight, or over the mean weight if that is less.
        """
        width = min(1.0, self.total / self.values.shape[-1])
        low = q * (self.total - width)
        return self.sum_between(low, low + width) / width

    def gini(self) -> Array:
        """Return half the mean absolute difference of all pairs, over the mean."""
        centred_ranks = 2 * self.ends - self.weights - self.total
        spread = self._weighted_sum(self.weights * centred_ranks)
        return spread / (self.total * self._weighted_sum(self.weights))

    def quintile_share(self) -> Array:
        """Return the sum of the highest fifth over that of the lowest."""
        fifth = self.total / 5
        return self.sum_between(self.total - fifth, self.total) / self.sum_between(0.0, fifth)
