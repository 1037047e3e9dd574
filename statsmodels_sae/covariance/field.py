"""Gaussian fields with a sparse precision matrix, the building blocks of layered models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np

from statsmodels_sae._typing import Array


class Factor(Protocol):
    """A factorised symmetric matrix."""

    def solve(self, x: Array) -> Array:
        """Apply the inverse along the last axis."""

    def logdet(self) -> float:
        """Return the log-determinant."""

    def selected_inverse(self) -> tuple[Array, Array]:
        """Return the inverse's diagonal, and its entries in the layout of the field."""


class Field(ABC):
    """Effects with unit innovation variance and precision ``Q(rho) = B' B``."""

    @abstractmethod
    def multiply(self, x: Array) -> Array:
        """Return ``Q x``."""

    @abstractmethod
    def derivative(self, x: Array) -> Array:
        """Return ``dQ x``."""

    @abstractmethod
    def root(self, x: Array) -> Array:
        """Return ``B' x``."""

    @abstractmethod
    def factor(self, shift: Array | float) -> Factor:
        """Factorise ``Q + diag(shift)``."""

    @abstractmethod
    def derivative_rows(self, entries: Array) -> Array:
        """Split ``tr(M dQ)`` by row, given the selected entries of ``M``."""

    @cached_property
    def prior(self) -> Factor:
        """The factorisation of ``Q``."""
        return self.factor(0.0)

    @cached_property
    def prior_inverse(self) -> tuple[Array, Array]:
        """The selected entries of ``Q^-1``."""
        return self.prior.selected_inverse()


class DiagonalFactor:
    """A diagonal matrix, as a `Factor`."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def solve(self, x: Array) -> Array:
        return x / self.diagonal

    def logdet(self) -> float:
        return float(np.log(self.diagonal).sum())

    def selected_inverse(self) -> tuple[Array, Array]:
        return 1 / self.diagonal, 1 / self.diagonal


class IndependentField(Field):
    """Uncorrelated effects."""

    def __init__(self, size: int) -> None:
        self.size = size

    def multiply(self, x: Array) -> Array:
        return x

    def derivative(self, x: Array) -> Array:
        return np.zeros_like(x)

    def root(self, x: Array) -> Array:
        return x

    def factor(self, shift: Array | float) -> Factor:
        return DiagonalFactor(np.ones(self.size) + shift)

    def derivative_rows(self, entries: Array) -> Array:
        return np.zeros(self.size)


class Layer:
    """A field with variance `var`, observed with diagonal precision ``S``.

    Everything follows from ``C = Q + var S``, which stays well conditioned when `var` is
    zero, when an entry of ``S`` is zero and when one is huge.
    """

    def __init__(self, field: Field, var: float, precision: Array) -> None:
        self.field, self.var, self.precision = field, var, precision
        self.posterior = field.factor(var * precision) if var else field.prior

    def residual(self, x: Array) -> Array:
        """Return what the best predictor leaves of `x`; ``S`` times it is ``V^-1 x``."""
        return self.posterior.solve(self.field.multiply(x))

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return self.posterior.selected_inverse() if self.var else self.field.prior_inverse

    def marginal_var(self) -> Array:
        """Return ``diag(G)``."""
        return self.var * self.field.prior_inverse[0]

    def posterior_var(self) -> Array:
        """Return the effects' variances given the observations."""
        return self.var * self._inverse[0]

    def logdet(self) -> float:
        """Return ``log |I + G S|``."""
        return self.posterior.logdet() - self.field.prior.logdet()

    def traces(self, correlated: bool) -> list[Array]:
        """Return the derivatives of `logdet` by the variance and by rho, split by effect."""
        parts = [self.precision * self._inverse[0]]
        if correlated:
            change = self._inverse[1] - self.field.prior_inverse[1]
            parts.append(self.field.derivative_rows(change))
        return parts

    def multiply(self, x: Array) -> Array:
        """Return ``G x``."""
        return self.var * self.field.prior.solve(x)

    def derivatives(self, x: Array, correlated: bool) -> list[Array]:
        """Return ``dG x`` for the variance and for rho."""
        parts = [self.field.prior.solve(x)]
        if correlated:
            parts.append(-self.multiply(self.field.derivative(parts[0])))
        return parts

    def correlate(self, innovations: Array) -> Array:
        """Turn standard normal innovations into effects."""
        return np.sqrt(self.var) * self.field.prior.solve(self.field.root(innovations))
