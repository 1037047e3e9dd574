"""Simultaneously autoregressive (SAR) effects on a map: ``Q = (I - rho W)' (I - rho W)``."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import correlation
from statsmodels_sae.covariance.area.field import AreaEffects, DiagonalFactor, Factor, Field
from statsmodels_sae.covariance.sparse.multifrontal import MultifrontalFactor, SelectedInverse
from statsmodels_sae.covariance.sparse.symbolic import Plan

#: The most entries that ``Q`` may have: 5,000 areas that all neighbour each other.
MAX_ENTRIES = 25_000_000
#: If more than one pair of areas in this many are neighbours, ``W' W`` is faster to form densely.
_DENSE_PRODUCT_ONE_IN = 20
#: The pattern of ``Q`` reaches over two borders, and each product with it over two more. Six
#: borders apart, areas hardly interact and may share a probe.
_COLOUR_PRODUCTS = 2
#: A product that would take more multiplications than this is left out, for its memory.
_MAX_COLOUR_WORK = 20 * MAX_ENTRIES
_NO_COLOUR = -1


def check_density(degrees: Array) -> None:
    """Refuse a map whose precision matrix would be too large, given the neighbour counts."""
    n = len(degrees)
    pairs_sharing_a_neighbour = float((degrees.astype(float) ** 2).sum())
    if min(float(n) ** 2, pairs_sharing_a_neighbour) > MAX_ENTRIES:
        raise ValueError(
            f"The map is too dense: {n:,} areas with up to {int(degrees.max()):,} neighbors each. "
            f"The limit is {MAX_ENTRIES:,} pairs of areas that share a neighbor. Keep only "
            "adjacent areas, or each area's few nearest."
        )


class Map:
    """A row-standardised neighbour matrix, with all the work that does not depend on rho.

    Attributes
    ----------
    pattern : csr_array
        Ones where ``Q = I - rho (W + W') + rho^2 W' W`` has entries.
    linear, square : ndarray
        The entries of ``W + W'`` and of ``W' W`` on that pattern.
    plan : Plan
        How a matrix with that pattern is factorised.
    forward, backward : csr_array or ndarray
        ``W`` and ``W'``, in the form that multiplies fastest.
    """

    def __init__(self, weights: sparse.csr_array) -> None:
        n = self.size = weights.shape[0]
        check_density(np.diff(weights.indptr))
        self.weights = weights
        # As the parts of one complex matrix, both terms get one pattern, with a full diagonal.
        terms = sparse.csr_array(weights + weights.T + sparse.identity(n) + 1j * _gram(weights))
        terms.sort_indices()
        self.pattern = sparse.csr_array(
            (np.ones(terms.nnz), terms.indices.astype(np.int32), terms.indptr.astype(np.int32)),
            shape=(n, n),
        )
        self.plan = Plan(self.pattern)
        self.linear = terms.data.real.copy()
        self.linear[self.plan.diagonal] = 0.0
        self.square = terms.data.imag.copy()
        if self.plan.dense:
            self.forward = weights.toarray()
            self.backward = self.forward.T
        else:
            self.forward = weights
            self.backward = sparse.csr_array(weights.T)

    @cached_property
    def colours(self) -> Array:
        """Colours that differ for any two areas within six borders of each other."""
        near = self.pattern
        for _ in range(_COLOUR_PRODUCTS):
            if float(near.nnz) * self.pattern.nnz / self.size < _MAX_COLOUR_WORK:
                near = near @ self.pattern
        colours = np.full(self.size, _NO_COLOUR)
        for area in range(self.size):
            nearby = near.indices[near.indptr[area] : near.indptr[area + 1]]
            colours[area] = _first_unused(colours[nearby])
        return colours


def _gram(weights: sparse.csr_array) -> sparse.csr_array:
    """Return ``W' W``."""
    n = weights.shape[0]
    if weights.nnz > n * n / _DENSE_PRODUCT_ONE_IN:
        return sparse.csr_array(weights.toarray().T @ weights.toarray())
    return sparse.csr_array(weights.T @ weights)


def _first_unused(colours: Array) -> int:
    """Return the least colour that is not among the given ones."""
    # One place is for a new colour, and the last one takes the marks of `_NO_COLOUR`.
    used = np.zeros(colours.max() + 3, dtype=bool)
    used[colours] = True
    return int(used.argmin())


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

    def selected_inverse(self) -> SelectedInverse:
        raise np.linalg.LinAlgError("The SAR precision is not positive definite.")


class _UncorrelatedFactor(DiagonalFactor):
    """A diagonal matrix, with its inverse's entries on the pattern of a map."""

    def __init__(self, plan: Plan, diagonal: Array) -> None:
        super().__init__(diagonal)
        self.plan = plan

    def selected_inverse(self) -> SelectedInverse:
        entries = np.zeros(self.plan.nnz)
        entries[self.plan.diagonal] = 1 / self.diagonal
        return SelectedInverse(1 / self.diagonal, entries)


def _apply(matrix: sparse.csr_array | Array, x: Array) -> Array:
    """Multiply along the last axis of `x`."""
    return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)


class SARField(Field):
    """SAR effects with unit innovation variance."""

    def __init__(self, area_map: Map, rho: float) -> None:
        self.map = area_map
        self.rho = rho
        self._values = rho * (rho * area_map.square - area_map.linear)
        self._values[area_map.plan.diagonal] += 1.0

    def multiply(self, x: Array) -> Array:
        return self.root(x - self.rho * _apply(self.map.forward, x))

    def derivatives(self, x: Array) -> list[Array]:
        # dQ = 2 rho W' W - W' - W
        lagged = _apply(self.map.forward, x)
        return [_apply(self.map.backward, 2 * self.rho * lagged - x) - lagged]

    def root(self, x: Array) -> Array:
        return x - self.rho * _apply(self.map.backward, x)

    def _shifted(self, shift: Array | float) -> Array:
        values = self._values.copy()
        values[self.map.plan.diagonal] += shift
        return values

    def matrix(self, shift: Array | float = 0.0) -> sparse.csr_array:
        pattern = self.map.pattern
        entries = self._shifted(shift), pattern.indices, pattern.indptr
        return sparse.csr_array(entries, shape=pattern.shape)

    def factor(self, shift: Array | float) -> Factor:
        plan = self.map.plan
        values = self._shifted(shift)
        if self.rho == 0 and (values[plan.diagonal] > 0).all():  # where every search starts
            return _UncorrelatedFactor(plan, values[plan.diagonal])
        try:
            return MultifrontalFactor(plan, values)
        except np.linalg.LinAlgError:
            return IndefiniteFactor(self.matrix(shift))

    def derivative_rows(self, entries: Array) -> list[Array]:
        derivative = 2 * self.rho * self.map.square - self.map.linear
        row_starts = self.map.pattern.indptr[:-1]
        return [np.add.reduceat(entries * derivative, row_starts)]


def sar_effects(area_map: Map) -> AreaEffects:
    """Return SAR area effects on a map."""
    return AreaEffects(partial(SARField, area_map), (correlation("spatial_rho", owner=0),))
