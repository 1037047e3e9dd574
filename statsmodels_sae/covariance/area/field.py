"""Gaussian fields with a sparse precision matrix, the building blocks of layered models.

A new kind of correlated area effect is a subclass of `Field`, with a `Parameter` for each of its
arguments::

    effects = AreaEffects(partial(MyField, graph), (correlation("my_rho", owner=0),))
    structure = LayeredStructure(sites, effects)
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.sparse.multifrontal import SelectedInverse
from statsmodels_sae.covariance.terms import Term, row_blocks, row_sums


class Factor(Protocol):
    """A factorised symmetric matrix."""

    def solve(self, x: Array) -> Array:
        """Apply the inverse along the last axis."""

    def logdet(self) -> float:
        """Return the log-determinant."""

    def selected_inverse(self) -> SelectedInverse:
        """Return the inverse's diagonal, and its entries in the layout of the field."""


class Field(ABC):
    """Effects with unit innovation variance and precision ``Q = B' B``, at given parameters.

    ``B`` is square. Derivatives come as a list with an entry for each of the field's parameters.
    """

    @abstractmethod
    def multiply(self, x: Array) -> Array:
        """Return ``Q x``."""

    @abstractmethod
    def derivatives(self, x: Array) -> list[Array]:
        """Return ``dQ_l x``."""

    @abstractmethod
    def root(self, x: Array) -> Array:
        """Return ``B' x``."""

    @abstractmethod
    def factor(self, shift: Array | float) -> Factor:
        """Factorise ``Q + diag(shift)``."""

    @abstractmethod
    def derivative_rows(self, entries: Array) -> list[Array]:
        """Split ``tr(M dQ_l)`` by row, given the selected entries of ``M``."""

    def matrix(self, shift: Array | float = 0.0) -> sparse.csr_array | None:
        """Return ``Q + diag(shift)`` if it is at hand, which speeds up the robust effects."""
        return None

    @cached_property
    def prior(self) -> Factor:
        """The factorisation of ``Q``."""
        return self.factor(0.0)

    @cached_property
    def prior_inverse(self) -> SelectedInverse:
        """The selected entries of ``Q^-1``."""
        return self.prior.selected_inverse()


@dataclass(frozen=True)
class AreaEffects:
    """A kind of area effect: a `Field` over all the areas, with the parameters that it takes.

    Attributes
    ----------
    field : callable
        Makes the field from one value for each parameter. To reach worker processes it must
        pickle, as a class or a `functools.partial` of one does.
    parameters : tuple of Parameter
        Its correlations, without the variance. The structure sets their `owner` and `coupled`.
        They start at zero, or at the bound nearest to it.
    coupled : bool
        Whether the effects of different areas can be correlated.
    """

    field: Callable[..., Field]
    parameters: tuple[Parameter, ...] = ()
    coupled: bool = True


class DiagonalFactor:
    """A diagonal matrix, as a `Factor`."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def solve(self, x: Array) -> Array:
        return x / self.diagonal

    def logdet(self) -> float:
        return float(np.log(self.diagonal).sum())

    def selected_inverse(self) -> SelectedInverse:
        inverse = 1 / self.diagonal
        return SelectedInverse(diagonal=inverse, entries=inverse)


class IndependentField(Field):
    """Uncorrelated effects."""

    def __init__(self, size: int) -> None:
        self.size = size

    def multiply(self, x: Array) -> Array:
        return x

    def derivatives(self, x: Array) -> list[Array]:
        return []

    def root(self, x: Array) -> Array:
        return x

    def factor(self, shift: Array | float) -> Factor:
        return DiagonalFactor(np.ones(self.size) + shift)

    def derivative_rows(self, entries: Array) -> list[Array]:
        return []


def uncorrelated_effects(n_areas: int) -> AreaEffects:
    """Return area effects that are independent of each other."""
    return AreaEffects(partial(IndependentField, n_areas), coupled=False)


class Layer:
    """A field with covariance ``G = var Q^-1``, observed with diagonal precision ``S``.

    Everything follows from ``C = Q + var S``, which stays well conditioned when `var` is
    zero, when an entry of ``S`` is zero and when one is huge. Derivatives come as a list: by
    `var`, and then by the field's parameters.
    """

    def __init__(self, field: Field, var: float, precision: Array) -> None:
        self.field = field
        self.var = var
        self.precision = precision

    @cached_property
    def posterior(self) -> Factor:
        """The factorisation of ``C``."""
        if self.var == 0:
            return self.field.prior
        return self.field.factor(self.var * self.precision)

    def weigh(self, x: Array) -> Array:
        """Return ``S x``."""
        return self.precision * x

    def weigh_noise(self, innovations: Array) -> Array:
        """Turn standard normal innovations into a vector with the covariance ``S``."""
        return np.sqrt(self.precision) * innovations

    def decorrelate(self, pulls: Array) -> Array:
        """Turn errors over their own variances into ``S`` times those errors."""
        return pulls

    def residual(self, x: Array) -> Array:
        """Return what the best predictor leaves of `x`; ``S`` times it is ``V^-1 x``."""
        return self.posterior.solve(self.field.multiply(x))

    @cached_property
    def _posterior_inverse(self) -> SelectedInverse:
        if self.var == 0:
            return self.field.prior_inverse
        return self.posterior.selected_inverse()

    def marginal_var(self) -> Array:
        """Return ``diag(G)``."""
        return self.var * self.field.prior_inverse.diagonal

    def posterior_var(self) -> Array:
        """Return the effects' variances given the observations, ``var diag(C^-1)``."""
        return self.var * self._posterior_inverse.diagonal

    def logdet(self) -> float:
        """Return ``log |I + G S| = log |C| - log |Q|``."""
        return self.posterior.logdet() - self.field.prior.logdet()

    def traces(self) -> list[Array]:
        """Split by effect the derivatives of `logdet`: ``tr(C^-1 S)``, ``tr((C^-1 - Q^-1) dQ)``."""
        difference = self._posterior_inverse.entries - self.field.prior_inverse.entries
        return [self._trace_by_var(), *self.field.derivative_rows(difference)]

    def _trace_by_var(self) -> Array:
        return self.precision * self._posterior_inverse.diagonal

    def multiply(self, x: Array) -> Array:
        """Return ``G x``."""
        return self.var * self.field.prior.solve(x)

    def derivatives(self, x: Array) -> list[Array]:
        """Return ``dG x``: that is ``Q^-1 x``, and then ``-G dQ Q^-1 x``."""
        by_var = self.field.prior.solve(x)
        return [by_var, *(-self.multiply(dq_x) for dq_x in self.field.derivatives(by_var))]

    def quadratic(self, x: Array) -> list[float]:
        """Return ``x' dG x``, summed over the vectors in `x`, from a single solve."""
        solved = self.field.prior.solve(x)
        of_field = [-self.var * np.vdot(solved, dq) for dq in self.field.derivatives(solved)]
        return [float(np.vdot(solved, x)), *of_field]

    def correlate(self, innovations: Array) -> Array:
        """Turn standard normal innovations into effects."""
        return np.sqrt(self.var) * self.field.prior.solve(self.field.root(innovations))

    def weighted(self, precision: Array, slopes: Array) -> Callable[[Array, Array], Array]:
        """Return the map from ``(f, h)`` to ``u = (G E + D)^-1 (G f + h)``.

        ``E`` and ``D`` have `precision` and `slopes` on their diagonals. Multiplied by ``Q``,
        the equation is ``(Q + var E / D) (D u) = var f + Q h``, whose matrix is symmetric.
        """
        factor = self.field.factor(self.var * precision / slopes)
        return lambda f, h: factor.solve(self.var * f + self.field.multiply(h)) / slopes


@dataclass(frozen=True, eq=False)
class LayerErrors(Term):
    """That of any layer. A combination of several effects costs one sparse solve."""

    layer: Layer

    def product(self, vectors: Array) -> Array:
        return self.layer.var * self.layer.posterior.solve(vectors)

    def variances(self, combinations: sparse.csr_array) -> Array:
        var = combinations.power(2) @ self.layer.posterior_var()
        several = np.flatnonzero(np.diff(combinations.indptr) > 1)
        for block in row_blocks(len(several), combinations.shape[1]):
            rows = combinations[several[block]].toarray()
            var[several[block]] = (rows * self.product(rows)).sum(axis=1)
        return var

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        # With C = B' B + var S, the right side has the covariance C.
        layer = self.layer
        of_prior, of_data = rng.standard_normal((2, count, len(layer.precision)))
        right_side = layer.field.root(of_prior) + np.sqrt(layer.var) * layer.weigh_noise(of_data)
        return np.sqrt(layer.var) * layer.posterior.solve(right_side)


@dataclass(frozen=True, eq=False)
class SeriesErrors(LayerErrors):
    """That of independent series. One solve gives a column of every series' small matrix."""

    groups: Groups

    @cached_property
    def _blocks(self) -> sparse.csr_array:
        groups = self.groups
        periods = np.arange(groups.counts.max())[:, None]
        columns = self.product((groups.positions() == periods).astype(float))
        period, row = np.nonzero(periods < groups.expand(groups.counts))
        column = groups.expand(groups.starts)[row] + period
        return sparse.csr_array((columns[period, row], (row, column)))

    def variances(self, combinations: sparse.csr_array) -> Array:
        var = combinations.power(2) @ self.layer.posterior_var()
        several = np.flatnonzero(np.diff(combinations.indptr) > 1)
        if len(several):
            rows = combinations[several]
            var[several] = row_sums((rows @ self._blocks).multiply(rows))
        return var
