"""Simultaneously autoregressive (SAR) effects on a map: ``Q = (I - rho W)' (I - rho W)``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import Factor, Field
from statsmodels_sae.covariance.multifrontal import MultifrontalFactor
from statsmodels_sae.covariance.symbolic import Plan

#: The most entries that ``Q`` may have: 5,000 areas that all neighbour each other.
MAX_ENTRIES = 25_000_000


def check_density(degrees: Array) -> None:
    """Refuse a map whose precision matrix would be too large, given the neighbour counts."""
    n = len(degrees)
    if min(float(n) ** 2, float((degrees.astype(float) ** 2).sum())) > MAX_ENTRIES:
        raise ValueError(
            f"The map is too dense: {n:,} areas with up to {int(degrees.max()):,} neighbors each. "
            f"The limit is {MAX_ENTRIES:,} pairs of areas that share a neighbor. Keep only "
            "adjacent areas, or each area's few nearest."
        )


class Map:
    """A row-standardised neighbour matrix, with all the work that does not depend on rho."""

    def __init__(self, weights: sparse.csr_array) -> None:
        n = self.size = weights.shape[0]
        check_density(np.diff(weights.indptr))
        self.weights = weights
        if weights.nnz > n * n / 20:
            square = sparse.csr_array(weights.toarray().T @ weights.toarray())
        else:
            square = sparse.csr_array(weights.T @ weights)
        # One complex matrix keeps the linear and the quadratic term on a common pattern.
        packed = sparse.csr_array(weights + weights.T + sparse.identity(n) + 1j * square)
        packed.sort_indices()
        self.pattern = sparse.csr_array(
            (np.ones(packed.nnz), packed.indices.astype(np.int32), packed.indptr.astype(np.int32)),
            shape=(n, n),
        )
        self.plan = Plan(self.pattern)
        self.linear, self.square = packed.data.real.copy(), packed.data.imag.copy()
        self.linear[self.plan.diagonal] = 0.0
        self.forward = weights.toarray() if self.plan.dense else weights
        self.backward = self.forward.T if self.plan.dense else sparse.csr_array(weights.T)

    @cached_property
    def colours(self) -> Array:
        """Colours that differ for any two areas within six borders of each other."""
        near = self.pattern
        for _ in range(2):
            if float(near.nnz) * self.pattern.nnz / self.size < 20 * MAX_ENTRIES:
                near = near @ self.pattern
        colours = np.full(self.size, -1)
        for i in range(self.size):
            taken = colours[near.indices[near.indptr[i] : near.indptr[i + 1]]]
            colours[i] = np.bincount(taken + 1, minlength=taken.max() + 3)[1:].argmin()
        return colours


class IndefiniteFactor:
    """A sparse LU factorisation, for the rare weighted system that is not definite."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        try:
            self._lu = splu(sparse.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, x: Array) -> Array:
        return self._lu.solve(x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)

    def logdet(self) -> float:
        raise np.linalg.LinAlgError("The SAR precision is not positive definite.")

    def selected_inverse(self) -> tuple[Array, Array]:
        raise np.linalg.LinAlgError("The SAR precision is not positive definite.")


def _apply(matrix: sparse.csr_array | Array, x: Array) -> Array:
    return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)


class SARField(Field):
    """SAR effects with unit innovation variance."""

    def __init__(self, area_map: Map, rho: float) -> None:
        self.map, self.rho = area_map, rho
        self._values = rho * (rho * area_map.square - area_map.linear)
        self._values[area_map.plan.diagonal] += 1.0

    def multiply(self, x: Array) -> Array:
        return self.root(x - self.rho * _apply(self.map.forward, x))

    def derivative(self, x: Array) -> Array:
        lagged = _apply(self.map.forward, x)
        return _apply(self.map.backward, 2 * self.rho * lagged - x) - lagged

    def root(self, x: Array) -> Array:
        return x - self.rho * _apply(self.map.backward, x)

    def factor(self, shift: Array | float) -> Factor:
        values = self._values.copy()
        values[self.map.plan.diagonal] += shift
        try:
            return MultifrontalFactor(self.map.plan, values)
        except np.linalg.LinAlgError:
            pattern = self.map.pattern
            return IndefiniteFactor(sparse.csr_array((values, pattern.indices, pattern.indptr)))

    def derivative_rows(self, entries: Array) -> Array:
        derivative = 2 * self.rho * self.map.square - self.map.linear
        return np.add.reduceat(entries * derivative, self.map.pattern.indptr[:-1])
