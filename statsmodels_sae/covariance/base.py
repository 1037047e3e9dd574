"""The interface between the solvers and a covariance structure.

Every linear model is ``y = X beta + Z u + e`` with ``V = R + Z G Z'``. ``R`` is diagonal, but for
a panel with correlated sampling errors.

Arrays hold observations, or effects, along their *last* axis, so that one expression serves a
vector and a stack of vectors alike.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Kind, Parameter

#: The number of floats in one block of probe vectors.
BLOCK = 1_000_000
#: A block of long probe vectors still holds this many, so that they share a sparse solve's
#: overhead, unless that makes it more than `_LARGEST_BLOCK`.
PROBES_PER_BLOCK = 32
_LARGEST_BLOCK = 16 * BLOCK
#: A variance starts at no less than one part in this many of the noise beside it, because the
#: search must not begin at a boundary.
START_PARTS = 10
#: The median of a squared standard normal variable.
CHI2_MEDIAN = 0.454936423119572

WeightedSolver = Callable[[Array, Array], Array]


class Inflation(NamedTuple):
    """The factors that turn parameters into the root finder's coordinates."""

    factors: Array
    #: The Jacobian of the factors' logarithms, a row a factor.
    log_slopes: Array


class Reported(NamedTuple):
    """The parameters as users see them, and their Jacobian by the solver's own."""

    values: Array
    jacobian: Array


class Realization(NamedTuple):
    """Effects ``u``, and the residuals ``Z u + e`` that go with them."""

    effects: Array
    resid: Array


class Structure(ABC):
    """The part of a covariance model that depends on neither parameters nor responses.

    Attributes
    ----------
    parameters : tuple of Parameter
        The variance parameters.
    area : ndarray of int
        The area of each observation.
    lower, upper, positive, coupled, owner : ndarray
        Those fields of the parameters, as arrays; `owner` is -1 where there is none.
    is_variance, is_correlation : ndarray of bool
        The parameters of those kinds. The rest are covariances.
    """

    def __init__(
        self, parameters: Sequence[Parameter], area: Array, n_areas: int, n_effects: int
    ) -> None:
        self.parameters = tuple(parameters)
        self.area = area
        self.nobs = len(area)
        self.n_areas = n_areas
        self.n_effects = n_effects
        self.lower = np.array([p.lower for p in parameters])
        self.upper = np.array([p.upper for p in parameters])
        self.positive = np.array([p.positive for p in parameters])
        self.coupled = np.array([p.coupled for p in parameters])
        self.owner = np.array([-1 if p.owner is None else p.owner for p in parameters])
        self.is_variance = np.array([p.kind is Kind.VARIANCE for p in parameters])
        self.is_correlation = np.array([p.kind is Kind.CORRELATION for p in parameters])

    @cached_property
    def has_owner(self) -> Array:
        """For each parameter, whether it needs a certain variance to have a meaning."""
        return np.array([p.owner is not None for p in self.parameters])

    def unidentified(self, theta: Array) -> Array:
        """Return for each parameter whether the variance that it needs is zero."""
        return self.has_owner & (theta[self.owner] == 0)

    @abstractmethod
    def at(self, theta: Array) -> Covariance:
        """Return the covariance at the given parameters."""

    @abstractmethod
    def start(self, resid: Array) -> Array:
        """Return outlier-resistant starting values, given marginal residuals."""

    def inflation(self, theta: Array) -> Inflation:
        """Return the factors that turn parameters into the root finder's coordinates.

        A factor may depend only on parameters whose own factor is one.
        """
        q = len(theta)
        return Inflation(np.ones(q), np.zeros((q, q)))

    def report(self, theta: Array) -> Reported:
        """Return the parameters as users see them, with the Jacobian of that map."""
        return Reported(theta, np.eye(len(theta)))

    def from_report(self, values: Array) -> Array:
        """Invert `report`."""
        return values

    def colours(self, exact: bool = True) -> Array:
        """Group the innovations (effects, then errors) so that no two in a group interact.

        With ``exact=False`` a structure may also group innovations that interact weakly.
        """
        return np.arange(self.n_effects + self.nobs)

    def probes(self, rng: np.random.Generator | None = None) -> Iterator[Array]:
        """Yield blocks of innovation vectors, one vector a colour.

        Summing the product of two linear functions of the innovations over all the vectors
        gives their covariance under the model: exactly without `rng`, and with it without
        bias, from the coarser colouring with random signs.
        """
        colours = self.colours(exact=rng is None)
        size = len(colours)
        signs = np.ones(size) if rng is None else rng.choice([-1.0, 1.0], size)
        used = np.unique(colours)
        wanted = min(PROBES_PER_BLOCK, _LARGEST_BLOCK // size)
        per_block = max(BLOCK // size, wanted, 1)
        for first in range(0, len(used), per_block):
            has_colour = colours == used[first : first + per_block, None]
            yield np.where(has_colour, signs, 0.0)


class Covariance(ABC):
    """``V`` and its derivatives at one value of the parameters.

    Attributes
    ----------
    error_var : ndarray
        ``diag(R)``; of length one where it is constant.
    """

    structure: Structure
    theta: Array
    error_var: Array

    @cached_property
    def diagonal(self) -> Array:
        """``diag(V)``; of length one where it is constant.

        A subclass assigns it, or overrides this property to put off the work.
        """
        raise NotImplementedError(f"{type(self).__name__} must provide `diagonal`.")

    @abstractmethod
    def solve(self, x: Array) -> Array:
        """Return ``V^-1 x``."""

    @abstractmethod
    def derivatives(self, x: Array) -> Array:
        """Return ``dV_l x``, with the parameters along a new first axis."""

    @abstractmethod
    def area_traces(self) -> Array:
        """Return each area's part of ``tr(V^-1 dV_l)``, a row a parameter."""

    @abstractmethod
    def logdet(self) -> float:
        """Return ``log |V|``."""

    @abstractmethod
    def effect_var(self) -> Array:
        """Return ``diag(G)``, with zero for the effects that no observation has."""

    @abstractmethod
    def effects(self, a: Array) -> Array:
        """Return ``G Z' a``."""

    @abstractmethod
    def spread(self, effects: Array) -> Array:
        """Return ``Z u``."""

    @abstractmethod
    def correlate(self, innovations: Array) -> Array:
        """Turn standard normal innovations into effects with covariance ``G``."""

    @abstractmethod
    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        """Return the map from ``(f, h)`` to ``(G Z' E Z + D)^-1 (G Z' f + h)``.

        ``E`` and ``D`` are diagonal, with `precision` and `slopes` on their diagonals. These
        are the mixed model equations with weights, in a form that allows a singular ``G``.
        If the errors are correlated, ``Z' R^-1 diag(R)`` stands for ``Z'`` (Warnholz 3.3).
        """

    def traces(self) -> Array:
        """Return ``tr(V^-1 dV_l)``."""
        return self.area_traces().sum(axis=1)

    def quadratic(self, a: Array) -> Array:
        """Return ``a' dV_l a``, summed over the vectors in `a`."""
        return self.derivatives(a).reshape(len(self.theta), -1) @ a.ravel()

    def lost_to_coefficients(self, h: Array) -> Array:
        """Return what estimating the coefficients takes from the expectation of `quadratic`.

        `h` is ``H`` of REML's projection ``P = V^-1 - H' H``.
        """
        return self.quadratic(h)

    def coefficient_cov(self, x: Array, precision: Array) -> Array:
        """Return the covariance of the least squares coefficients, given ``X' V^-1 X``."""
        return np.linalg.inv(precision)

    def realize(self, innovations: Array) -> Realization:
        """Turn standard normal innovations into effects ``u`` and residuals ``Z u + e``."""
        n_effects = self.structure.n_effects
        effects = self.correlate(innovations[..., :n_effects])
        errors = self.errors(innovations[..., n_effects:])
        return Realization(effects, self.spread(effects) + errors)

    def errors(self, innovations: Array) -> Array:
        """Turn standard normal innovations into errors with covariance ``R``."""
        return np.sqrt(self.error_var) * innovations

    @cached_property
    def information(self) -> Array:
        """The Fisher information of the parameters, ``tr(V^-1 dV_k V^-1 dV_l) / 2``."""
        return self._information()

    def _information(self) -> Array:
        return np.sum([self.probed_information(z) for z in self.structure.probes()], axis=0)

    def rough_information(self) -> Array:
        """Return a cheap, smooth approximation of `information` that steers the solver."""
        return self.information

    def for_small_terms(self) -> Covariance:
        """Return this covariance, or a copy with a cheaper `information`, good to a few percent.

        That serves the terms of an MSPE that vanish as the areas grow in number.
        """
        return self

    def probed_information(self, innovations: Array) -> Array:
        """Return the sum of ``a' dV_k V^-1 dV_l a / 2`` over ``a = V^-1 (Z u + e)``."""
        dv_a = self.derivatives(self.solve(self.realize(innovations).resid))
        q = len(self.theta)
        product = dv_a.reshape(q, -1) @ self.solve(dv_a).reshape(q, -1).T
        symmetric = (product + product.T) / 2
        return symmetric / 2


def median_variance(squares: Array) -> float:
    """Estimate a normal variance from the median of squared deviations."""
    return float(np.median(squares)) / CHI2_MEDIAN
