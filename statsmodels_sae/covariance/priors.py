"""Spare a search the last factorisations of ``Q``, which depends on rho alone.

As a search closes in, each rho lies ever nearer to earlier ones. The polynomial through their
selected inverses soon gives the next one to far within the search's tolerance, and the latest
factorisation solves with ``Q`` after a few refinements.
"""

from __future__ import annotations

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import Factor, SelectedInverse
from statsmodels_sae.covariance.sar import Map, SARField

#: The polynomial goes through at least and at most this many earlier values of rho.
_LEAST_NODES = 3
_MOST_NODES = 5
#: Its last term, which exceeds its error, may move an equation by this share of the tolerance.
_TOLERANCE_SHARE = 0.3
#: A refinement gains about the digits that rho shares with its factorisation, relative to the
#: distance from one. It must gain three.
_NEAR = 1e-3
#: Refinement ends when its next correction would be this share of the solution, or after so many.
_NEXT_CORRECTION = 1e-13
_MAX_REFINEMENTS = 6


class _Node(NamedTuple):
    rho: float
    inverse: SelectedInverse


def _lagrange_weights(nodes: Array, at: float) -> Array:
    """Return the weights of values at the nodes in their polynomial's value."""
    apart = nodes[:, None] - nodes
    ratios = np.divide(at - nodes, apart, out=np.ones_like(apart), where=apart != 0)
    return ratios.prod(axis=1)


class SearchedFields:
    """Makes the SAR fields of one search, whose equations are solved to `tol`."""

    def __init__(self, area_map: Map, tol: float) -> None:
        self.map = area_map
        # A relative error in every area moves a standardised equation by the root of their number.
        self._allowed_error = _TOLERANCE_SHARE * tol / np.sqrt(area_map.size)
        self._nodes: deque[_Node] = deque(maxlen=_MOST_NODES)
        self._latest: SARField | None = None

    def __call__(self, rho: float) -> SARField:
        latest = self._latest
        if latest is not None:
            if rho == latest.rho:
                return latest
            if all(node.rho != latest.rho for node in self._nodes):
                self._nodes.appendleft(_Node(latest.rho, latest.prior_inverse))
            if abs(rho - latest.rho) < _NEAR * (1 - abs(rho)):
                inverse = self._interpolated(rho)
                if inverse is not None:
                    return _NearbyField(latest, rho, inverse)
        self._latest = SARField(self.map, rho)
        return self._latest

    def _interpolated(self, rho: float) -> SelectedInverse | None:
        """Return the selected entries of ``Q^-1``; None if the nodes do not determine them."""
        if len(self._nodes) < _LEAST_NODES:
            return None
        nodes = sorted(self._nodes, key=lambda node: abs(node.rho - rho))
        rhos = np.array([node.rho for node in nodes])
        weights = _lagrange_weights(rhos, rho)
        diagonals = np.array([node.inverse.diagonal for node in nodes])
        diagonal = weights @ diagonals
        without_farthest = _lagrange_weights(rhos[:-1], rho) @ diagonals[:-1]
        if not np.abs(without_farthest / diagonal - 1).mean() < self._allowed_error:
            return None
        return SelectedInverse(diagonal, weights @ [node.inverse.entries for node in nodes])


class _NearbyField(SARField):
    """SAR effects whose ``Q`` borrows the factorisation of a field with nearly the same rho."""

    def __init__(self, near: SARField, rho: float, inverse: SelectedInverse) -> None:
        super().__init__(near.map, rho)
        self._near = near.prior
        self._inverse = inverse

    @cached_property
    def prior(self) -> Factor:
        return _RefinedFactor(SARField(self.map, self.rho), self._near, self._inverse)


class _RefinedFactor(NamedTuple):
    """The ``Q`` of a field, from a nearby matrix's factorisation and its own known inverse."""

    field: SARField
    near: Factor
    inverse: SelectedInverse

    def solve(self, x: Array) -> Array:
        solution = self.near.solve(x)
        size = last = np.abs(solution).max()
        for _ in range(_MAX_REFINEMENTS):
            correction = self.near.solve(x - self.field.multiply(solution))
            solution = solution + correction
            latest = np.abs(correction).max()
            if latest**2 <= _NEXT_CORRECTION * size * last:  # they shrink by a constant factor
                return solution
            last = latest
        return self.field.prior.solve(x)

    def logdet(self) -> float:
        return self.field.prior.logdet()

    def selected_inverse(self) -> SelectedInverse:
        return self.inverse
