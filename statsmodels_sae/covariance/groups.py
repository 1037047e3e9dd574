"""Sums, medians and expansions over rows that are sorted by group."""

from functools import cached_property

import numpy as np

from statsmodels_sae._typing import Array


class Groups:
    """Consecutive runs of rows; a run may be empty.

    Parameters
    ----------
    codes : ndarray of int
        The group of each row, in ascending order.
    size : int
        The number of groups.
    """

    def __init__(self, codes: Array, size: int) -> None:
        self.codes = codes
        self.size = size
        self.counts = np.bincount(codes, minlength=size)
        self.starts = np.cumsum(self.counts) - self.counts
        self._filled = None if self.counts.all() else np.flatnonzero(self.counts)

    def sum(self, x: Array) -> Array:
        """Add up the last axis of `x` by group."""
        if self._filled is None:
            return np.add.reduceat(x, self.starts, axis=-1)
        total = np.zeros((*x.shape[:-1], self.size))
        total[..., self._filled] = np.add.reduceat(x, self.starts[self._filled], axis=-1)
        return total

    def mean(self, x: Array) -> Array:
        """Average the last axis of `x` by group; zero for an empty group."""
        return self.sum(x) / np.maximum(self.counts, 1)

    def expand(self, x: Array) -> Array:
        """Give each row its group's value."""
        return np.repeat(x, self.counts, axis=-1)

    def positions(self) -> Array:
        """Return each row's position within its group."""
        return np.arange(len(self.codes)) - self.expand(self.starts)

    @cached_property
    def _by_count(self) -> list[tuple[Array, int]]:
        order = np.argsort(self.counts, kind="stable")
        counts, first = np.unique(self.counts[order], return_index=True)
        return [(m, int(n)) for m, n in zip(np.split(order, first[1:]), counts, strict=True) if n]

    def middle_rows(self, x: Array) -> tuple[Array, Array]:
        """Return the two rows of each group whose values average to its median."""
        low, high = np.zeros((2, self.size), dtype=np.intp)
        # Groups of one size are sorted together; there are at most sqrt(2 n) sizes.
        for members, n in self._by_count:
            first = self.starts[members]
            order = np.argsort(x[first[:, None] + np.arange(n)], axis=1)
            low[members], high[members] = first + order[:, (n - 1) // 2], first + order[:, n // 2]
        return low, high

    def median(self, x: Array) -> Array:
        """Return the median of a vector by group; arbitrary for an empty group."""
        low, high = self.middle_rows(x)
        return (x[low] + x[high]) / 2


def sort_order(codes: Array) -> Array | None:
    """Return the stable order that sorts non-negative codes; None if they are sorted."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    if codes.max() < 2**16:
        return np.argsort(codes.astype(np.uint16), kind="stable")  # radix sort
    n = len(codes)
    return np.sort(codes.astype(np.int64) * n + np.arange(n)) % n
