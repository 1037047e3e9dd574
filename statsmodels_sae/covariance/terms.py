"""Covariance matrices of many errors, held as sums of terms that need no n by n array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array

#: The number of floats in one dense block of combinations.
_BLOCK = 2_000_000


def diagonal_matrix(values: Array) -> sparse.csr_array:
    """Return a sparse diagonal matrix."""
    return selection(np.arange(len(values)), len(values), values)


def selection(picks: Array, n_columns: int, values: Array | float = 1.0) -> sparse.csr_array:
    """Return the matrix whose rows pick one column each, times a value."""
    entries = np.broadcast_to(values, len(picks)).astype(float)
    return sparse.csr_array((entries, picks, np.arange(len(picks) + 1)), (len(picks), n_columns))


def row_sums(matrix: Array | sparse.csr_array) -> Array:
    """Return the sum of each row of a dense or a sparse matrix."""
    return matrix @ np.ones(matrix.shape[1])


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks that are small enough to be dense at the given width."""
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(first, first + step) for first in range(0, n_rows, step))


class Term(ABC):
    """A covariance matrix ``C`` of some errors, or a part of one."""

    @abstractmethod
    def variances(self, combinations: sparse.csr_array) -> Array:
        """Return ``l' C l`` for each row ``l``."""

    @abstractmethod
    def product(self, vectors: Array) -> Array:
        """Return ``C v`` for each row ``v``."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return normal errors with this covariance, one row for each draw."""


@dataclass(frozen=True, eq=False)
class Independent(Term):
    """A diagonal matrix."""

    var: Array

    def variances(self, combinations: sparse.csr_array) -> Array:
        return combinations.power(2) @ self.var

    def product(self, vectors: Array) -> Array:
        return vectors * self.var

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.sqrt(self.var) * rng.standard_normal((count, len(self.var)))


@dataclass(frozen=True, eq=False)
class Factors(Term):
    """``F F'``: the errors load on a few common factors, a column of ``F`` each."""

    loadings: Array | sparse.csr_array

    @classmethod
    def of(cls, contrast: Array, cov: Array) -> Factors:
        """Return the term of ``contrast' b``, where ``b`` has a covariance matrix."""
        sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
        return cls(contrast.T * sd @ (vectors * np.sqrt(values.clip(0))))

    def variances(self, combinations: sparse.csr_array) -> Array:
        return row_sums((combinations @ self.loadings) ** 2)

    def product(self, vectors: Array) -> Array:
        return (self.loadings @ (self.loadings.T @ vectors.T)).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return (self.loadings @ rng.standard_normal((self.loadings.shape[1], count))).T


@dataclass(frozen=True, eq=False)
class Bias(Factors):
    """The square of a known bias, which is a single factor that draws do not vary."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile(row_sums(self.loadings), (count, 1))


@dataclass(frozen=True, eq=False)
class Cross(Term):
    """``A' B + B' A``: the small covariance of two other terms, which draws leave out."""

    first: Array
    second: Array

    def variances(self, combinations: sparse.csr_array) -> Array:
        return 2 * row_sums((combinations @ self.first.T) * (combinations @ self.second.T))

    def product(self, vectors: Array) -> Array:
        return vectors @ self.first.T @ self.second + vectors @ self.second.T @ self.first

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((count, self.first.shape[1]))


@dataclass(frozen=True, eq=False)
class Mapped(Term):
    """``M C M'``: the term of linear combinations of another's errors."""

    term: Term
    matrix: sparse.csr_array

    def variances(self, combinations: sparse.csr_array) -> Array:
        return self.term.variances(combinations @ self.matrix)

    def product(self, vectors: Array) -> Array:
        return (self.matrix @ self.term.product((self.matrix.T @ vectors.T).T).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return (self.matrix @ self.term.draw(count, rng).T).T


@dataclass(frozen=True, eq=False)
class Sum(Term):
    """The sum of some terms."""

    terms: tuple[Term, ...]

    def variances(self, combinations: sparse.csr_array) -> Array:
        return np.sum([term.variances(combinations) for term in self.terms], axis=0)

    def product(self, vectors: Array) -> Array:
        return np.sum([term.product(vectors) for term in self.terms], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.sum([term.draw(count, rng) for term in self.terms], axis=0)


@dataclass(frozen=True, eq=False)
class Completed(Term):
    """Shared terms, made to have given variances. The work is put off until it is needed.

    What the terms leave of a variance belongs to that error alone. Where they exceed it, they are
    scaled down.
    """

    var: Array
    shared: tuple[Term, ...]

    @cached_property
    def _whole(self) -> Term:
        shared = Sum(self.shared)
        explained = shared.variances(diagonal_matrix(np.ones(len(self.var))))
        kept = np.divide(
            self.var, explained, out=np.ones(len(self.var)), where=explained > self.var
        )
        own = Independent(np.maximum(self.var - explained, 0.0))
        return Sum((Mapped(shared, diagonal_matrix(np.sqrt(kept))), own))

    def variances(self, combinations: sparse.csr_array) -> Array:
        return self._whole.variances(combinations)

    def product(self, vectors: Array) -> Array:
        return self._whole.product(vectors)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._whole.draw(count, rng)
