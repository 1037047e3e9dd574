"""Sums, medians and expansions over rows that are sorted by group, and blocks of such rows."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array

#: NumPy's stable sort is a radix sort, in linear time, for integers of up to 16 bits.
_RADIX_SORT_BELOW = 2**16
#: `reduceat` pays for each group, and `bincount` for each row and each call. The second is faster
#: from so many groups on, if they average fewer than so many rows.
_MANY_GROUPS = 500
_TINY_GROUP = 6


#: About so many units make a block. With fewer, the calls cost more than the cache saves.
BLOCK_UNITS = 32_768
#: A sample of fewer blocks than this fits the cache as it is.
_FEWEST_BLOCKS = 4


class MiddleRows(NamedTuple):
    """The two rows of each group whose values average to its median; equal for an odd count."""

    low: Array
    high: Array


class WeightedSum(NamedTuple):
    """Weighted sums by group in one pass, which is the faster way for many small groups."""

    matrix: sparse.csr_array

    def __call__(self, x: Array) -> Array:
        """Add up the last axis of a vector or of a matrix."""
        return self.matrix @ x if x.ndim == 1 else np.array([self(row) for row in x])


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
        self._are_tiny = _MANY_GROUPS <= size <= len(codes) < _TINY_GROUP * size

    def sum(self, x: Array) -> Array:
        """Add up the last axis of `x` by group."""
        if self._are_tiny and x.dtype == np.float64:
            rows = x.reshape(-1, len(self.codes))
            sums = np.array([np.bincount(self.codes, row, self.size) for row in rows])
            return sums.reshape(*x.shape[:-1], self.size)
        if self._filled is None:
            return np.add.reduceat(x, self.starts, axis=-1)
        total = np.zeros((*x.shape[:-1], self.size))
        total[..., self._filled] = np.add.reduceat(x, self.starts[self._filled], axis=-1)
        return total

    def weighted_sum(self, weights: Array) -> WeightedSum:
        """Return the map from values to their weighted sums by group."""
        ends = np.append(self.starts, len(self.codes))
        columns = np.arange(len(self.codes))
        return WeightedSum(sparse.csr_array((weights, columns, ends), (self.size, len(columns))))

    def mean(self, x: Array) -> Array:
        """Average the last axis of `x` by group; zero for an empty group."""
        return self.sum(x) / np.maximum(self.counts, 1)

    def expand(self, x: Array) -> Array:
        """Give each row its group's value."""
        return np.repeat(x, self.counts, axis=-1)

    def positions(self) -> Array:
        """Return each row's position within its group."""
        return np.arange(len(self.codes)) - self.expand(self.starts)

    def subset(self, chosen: Array) -> Groups:
        """Return the groups of a mask, numbered anew, for the rows ``expand(chosen)``."""
        counts = self.counts[chosen]
        return Groups(np.repeat(np.arange(len(counts)), counts), len(counts))

    def of_rows(self, rows: slice) -> Groups:
        """Return the groups of some consecutive rows, numbered anew."""
        codes = self.codes[rows]
        return Groups(codes - codes[0], int(codes[-1] - codes[0]) + 1)

    @cached_property
    def _members_by_count(self) -> dict[int, Array]:
        """The groups that have each number of rows, other than none."""
        order = np.argsort(self.counts, kind="stable")
        counts, firsts = np.unique(self.counts[order], return_index=True)
        members = dict(zip(counts.tolist(), np.split(order, firsts[1:]), strict=True))
        members.pop(0, None)
        return members

    def middle_rows(self, x: Array) -> MiddleRows:
        """Return the two rows of each group whose values average to its median."""
        low = np.zeros(self.size, dtype=np.intp)
        high = np.zeros(self.size, dtype=np.intp)
        # Groups of one size are sorted together; there are at most sqrt(2 n) sizes.
        for count, members in self._members_by_count.items():
            first = self.starts[members]
            order = np.argsort(x[first[:, None] + np.arange(count)], axis=1)
            low[members] = first + order[:, (count - 1) // 2]
            high[members] = first + order[:, count // 2]
        return MiddleRows(low, high)

    def median(self, x: Array) -> Array:
        """Return the median of a vector by group; arbitrary for an empty group."""
        low, high = self.middle_rows(x)
        return (x[low] + x[high]) / 2


def sort_order(codes: Array) -> Array | None:
    """Return the stable order that sorts non-negative codes; None if they are sorted."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    if codes.max() < _RADIX_SORT_BELOW:
        return np.argsort(codes.astype(np.uint16), kind="stable")
    # Sorting keys that end in the row number is stable too, and much faster than a merge sort.
    n = len(codes)
    keys = codes.astype(np.int64) * n + np.arange(n)
    return np.sort(keys) % n


class Span(NamedTuple):
    """Consecutive areas, and their units."""

    areas: slice
    units: slice


def spans(groups: Groups) -> list[Span]:
    """Return the blocks of a large sample; none for a small one, or for one with an empty area."""
    nobs = len(groups.codes)
    if nobs < _FEWEST_BLOCKS * BLOCK_UNITS or not groups.counts.all():
        return []
    firsts = np.unique(groups.codes[::BLOCK_UNITS])
    areas = pairwise([*firsts.tolist(), groups.size])
    units = pairwise([*groups.starts[firsts].tolist(), nobs])
    return [Span(slice(*a), slice(*u)) for a, u in zip(areas, units, strict=True)]
