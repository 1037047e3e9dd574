"""Block-diagonal matrices over a panel's sites, with one small dense block for each area.

The blocks are padded to the length of the longest series, so that one call serves all areas.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.sparse.multifrontal import SelectedInverse

#: The most entries that the blocks of one matrix may have. A fit holds about ten such matrices.
MAX_ENTRIES = 50_000_000


class Padding:
    """The way between values by site, and a table with a row for each area."""

    def __init__(self, groups: Groups) -> None:
        self.shape = (groups.size, int(groups.counts.max()))
        n_areas, longest = self.shape
        if n_areas * longest**2 > MAX_ENTRIES:
            raise ValueError(
                f"Correlated sampling errors in {n_areas:,} areas of up to {longest:,} periods are "
                f"past the limit of {MAX_ENTRIES:,} for the areas times the squared periods. Fit "
                "fewer periods at a time."
            )
        self._is_full = len(groups.codes) == n_areas * longest
        self._place = groups.codes * longest + groups.positions()

    def table(self, x: Array, fill: float = 0.0) -> Array:
        """Cut the last axis of `x` into rows; the places without a site get `fill`."""
        if not self._is_full:
            padded = np.full((*x.shape[:-1], np.prod(self.shape)), fill, dtype=x.dtype)
            padded[..., self._place] = x
            x = padded
        return x.reshape(*x.shape[:-1], *self.shape)

    def by_site(self, table: Array) -> Array:
        """Invert `table`."""
        flat = table.reshape(*table.shape[:-2], -1)
        return flat if self._is_full else flat[..., self._place]


@dataclass(frozen=True, eq=False)
class Blocks:
    """A block-diagonal matrix, whose `values` go by area, row and column."""

    padding: Padding
    values: Array

    def times(self, x: Array) -> Array:
        """Multiply along the last axis of `x`."""
        vectors = self.padding.table(x.reshape(-1, x.shape[-1]))
        by_area = vectors.swapaxes(0, 1) @ self.values.swapaxes(1, 2)
        return self.padding.by_site(by_area.swapaxes(0, 1)).reshape(x.shape)

    def scaled(self, rows: Array, columns: Array) -> Blocks:
        """Multiply each row and each column by its site's factor."""
        values = self.values * self.padding.table(rows)[:, :, None]
        values *= self.padding.table(columns)[:, None, :]
        return Blocks(self.padding, values)

    def plus_tridiagonal(self, main: Array, off: Array) -> Blocks:
        """Add a symmetric matrix. The padding gets ones, which keeps the sum invertible."""
        values = self.values.copy()
        place = np.arange(values.shape[-1])
        beside = self.padding.table(np.append(off, 0.0))[:, :-1]
        values[:, place, place] += self.padding.table(main, fill=1.0)
        values[:, place[:-1], place[1:]] += beside
        values[:, place[1:], place[:-1]] += beside
        return Blocks(self.padding, values)

    def diagonal_of_product(self, symmetric: Blocks) -> Array:
        """Return by site the diagonal of this matrix times a symmetric one."""
        return self.padding.by_site(np.einsum("aij,aij->ai", self.values, symmetric.values))


class BlockFactor:
    """A block-diagonal matrix as a `Factor`, with the selected entries of an AR(1) field."""

    def __init__(self, matrix: Blocks) -> None:
        self._matrix = matrix

    @cached_property
    def inverse(self) -> Blocks:
        """The inverse."""
        return Blocks(self._matrix.padding, np.linalg.inv(self._matrix.values))

    def solve(self, x: Array) -> Array:
        return self.inverse.times(x)

    def logdet(self) -> float:
        return float(np.linalg.slogdet(self._matrix.values)[1].sum())

    def selected_inverse(self) -> SelectedInverse:
        padding = self.inverse.padding
        values = self.inverse.values
        diagonal = padding.by_site(values.diagonal(0, 1, 2))
        # An area's last site has no next one.
        with_next = np.pad(values.diagonal(1, 1, 2), ((0, 0), (0, 1)))
        beside = padding.by_site(with_next)[:-1]
        return SelectedInverse(diagonal, np.concatenate([diagonal, beside]))
