"""A design matrix that keeps its categorical terms as codes, and looks their columns up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array


class Lookup(NamedTuple):
    """Some `columns` of a matrix, whose row ``i`` is ``table[codes[i]]``."""

    codes: Array
    table: Array
    columns: Array

    def sums(self, group: Array, weights: Array, n_groups: int) -> Array:
        """Return the weighted sums of the columns, a row for each group."""
        shape = (n_groups, len(self.table))
        if n_groups * len(self.table) > len(group):
            return sparse.coo_array((weights, (group, self.codes)), shape) @ self.table
        by_code = np.bincount(group * len(self.table) + self.codes, weights, np.prod(shape))
        return by_code.reshape(shape) @ self.table


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """A matrix with a row for each cell of a census.

    Attributes
    ----------
    numbers : ndarray
        The columns that are kept as they are, one in each *row*.
    columns : ndarray of int
        Their positions.
    lookups : tuple of Lookup
        All the others.
    """

    numbers: Array
    columns: Array
    lookups: tuple[Lookup, ...] = ()

    @classmethod
    def of(cls, matrix: Array) -> CodedMatrix:
        """Keep all columns as they are."""
        return cls(matrix.T, np.arange(matrix.shape[1]))

    @classmethod
    def of_rows(cls, table: Array, codes: Array) -> CodedMatrix:
        """Return ``table[codes]``."""
        return cls.of(np.zeros((len(codes), 0))).followed_by(table, codes)

    @classmethod
    def stacked(cls, parts: Sequence[CodedMatrix]) -> CodedMatrix:
        """Join the rows of some matrices that have the same tables."""
        lookups = (
            same[0]._replace(codes=np.concatenate([own.codes for own in same]))
            for same in zip(*(part.lookups for part in parts), strict=True)
        )
        return cls(np.hstack([part.numbers for part in parts]), parts[0].columns, tuple(lookups))

    def __len__(self) -> int:
        return self.numbers.shape[1]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.columns) + sum(len(own.columns) for own in self.lookups)

    def by_row(self) -> list[Array]:
        """Return the vectors in which the rows differ."""
        return [*self.numbers, *(own.codes for own in self.lookups)]

    def followed_by(self, table: Array, codes: Array) -> CodedMatrix:
        """Append the columns of ``table[codes]``."""
        columns = self.width + np.arange(table.shape[1])
        return replace(self, lookups=(*self.lookups, Lookup(codes, table, columns)))

    def above(self, rows: Array) -> CodedMatrix:
        """Append some rows of a plain matrix."""
        lookups = tuple(
            own._replace(
                codes=np.append(own.codes, len(own.table) + np.arange(len(rows))),
                table=np.vstack([own.table, rows[:, own.columns]]),
            )
            for own in self.lookups
        )
        return CodedMatrix(np.hstack([self.numbers, rows.T[self.columns]]), self.columns, lookups)

    def for_products(self) -> CodedMatrix:
        """Return the same matrix with codes of the type that NumPy looks up fastest."""
        lookups = tuple(own._replace(codes=own.codes.astype(np.intp)) for own in self.lookups)
        return replace(self, lookups=lookups)

    def take(self, rows: Array) -> CodedMatrix:
        """Return the rows at some positions."""
        lookups = tuple(own._replace(codes=own.codes.take(rows)) for own in self.lookups)
        return CodedMatrix(self.numbers.take(rows, axis=1), self.columns, lookups)

    def __matmul__(self, coefficients: Array) -> Array:
        product = coefficients[self.columns] @ self.numbers
        for own in self.lookups:
            product += (own.table @ coefficients[own.columns]).take(own.codes)
        return product

    def sums(self, group: Array, weights: Array, n_groups: int) -> Array:
        """Return the weighted sums of the columns, a row for each group."""
        sums = np.empty((n_groups, self.width))
        for j, values in zip(self.columns, self.numbers, strict=True):
            sums[:, j] = np.bincount(group, weights * values, n_groups)
        for own in self.lookups:
            sums[:, own.columns] = own.sums(group, weights, n_groups)
        return sums

    def dense(self, rows: slice = slice(None)) -> Array:
        """Return some rows as a plain matrix."""
        numbers = self.numbers[:, rows]
        matrix = np.empty((self.width, numbers.shape[1]))
        matrix[self.columns] = numbers
        for own in self.lookups:
            matrix[own.columns] = own.table.T.take(own.codes[rows], axis=1)
        return matrix.T
