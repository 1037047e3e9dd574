"""Influence functions and their moments under the standard normal distribution."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array

#: Huber's usual constant, which costs 5% of the efficiency on normal data.
DEFAULT_K = 1.345


class Moments(NamedTuple):
    """Expectations at a standard normal ``z``."""

    square: float  #: E psi^2, the consistency constant
    fourth: float  #: E psi^4
    slope: float  #: E z psi
    smooth_slope: float  #: E psi', which leaves out any jumps of psi
    scale_slope: float  #: E z psi psi', or how the mean of psi^2 responds to the variance


class Influence(ABC):
    """A function psi with unit slope at zero."""

    name: str
    linear = False

    @abstractmethod
    def psi(self, z: Array) -> Array:
        """Return ``psi(z)``."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """Return ``psi'(z)``."""

    @abstractmethod
    def weight(self, z: Array) -> Array:
        """Return ``psi(z) / z``."""

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """The moments under the standard normal distribution."""


class Huber(Influence):
    """Huber's function, which clips at `k`; the identity if `k` is infinite."""

    def __init__(self, k: float) -> None:
        self.k = k
        self.linear = math.isinf(k)
        self.name = f"Huber, k = {k:g}"

    def psi(self, z: Array) -> Array:
        return z if self.linear else z.clip(-self.k, self.k)

    def slope(self, z: Array) -> Array:
        return np.abs(z) <= self.k

    def weight(self, z: Array) -> Array:
        return np.ones_like(z) if self.linear else self.k / np.maximum(np.abs(z), self.k)

    @cached_property
    def moments(self) -> Moments:
        k = min(self.k, 40.0)
        # Truncated moments of z are chi-square probabilities.
        inside, second, fourth = special.chdtr([1, 3, 5], k * k) * [1, 1, 3]
        tail = special.chdtrc(1, k * k)
        return Moments(second + k**2 * tail, fourth + k**4 * tail, inside, inside, second)


IDENTITY = Huber(math.inf)


class Norm(Influence):
    """Any `statsmodels.robust.norms` norm, rescaled to unit slope at zero."""

    def __init__(self, norm: Any) -> None:
        self.norm = norm
        self.name = type(norm).__name__
        near = np.array([-1e-8, 1e-8])
        self._unit = float(np.mean(norm.psi(near) / near))

    def psi(self, z: Array) -> Array:
        return np.asarray(self.norm.psi(z), dtype=float) / self._unit

    def slope(self, z: Array) -> Array:
        return np.asarray(self.norm.psi_deriv(z), dtype=float) / self._unit

    def weight(self, z: Array) -> Array:
        return np.divide(self.psi(z), z, out=np.ones_like(z), where=z != 0)

    @cached_property
    def moments(self) -> Moments:
        # Gauss-Legendre panels that end wherever a tuning constant may put a corner.
        holders = [self.norm, getattr(self.norm, "base_norm", self.norm)]
        corners = [
            sign * factor * value
            for holder in holders
            for value in vars(holder).values()
            if isinstance(value, int | float)
            for factor in (1, math.pi)
            for sign in (-1, 1)
        ]
        edges = np.unique(np.clip([*np.linspace(-10, 10, 201), *corners], -10, 10))
        nodes, weights = np.polynomial.legendre.leggauss(10)
        half = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half * (nodes + 1)).ravel()
        mass = (half * weights).ravel() * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        psi = self.psi(z)
        terms = [psi**2, psi**4, z * psi, self.slope(z), (z * z - 1) * psi**2 / 2]
        return Moments(*(float(mass @ term) for term in terms))


def blended_slope(influence: Influence, z: Array, guess: Array) -> Array:
    """Return a slope between the reweighting one and Newton's, for a primal-dual step.

    `guess` is the last step's linear prediction of ``psi(z)``. Where it came true the slope is
    ``psi'``; where it fell short, the slope moves towards ``psi / z``, and the step no longer
    trusts that the point is clipped. This is the primal-dual Newton method of Chan, Golub
    and Mulet, which keeps the reach of reweighting and the final speed of Newton.
    """
    weight = influence.weight(z)
    psi = weight * z
    trust = np.divide(guess, psi, out=np.ones_like(z), where=psi != 0).clip(0.0, 1.0)
    return np.maximum(weight + trust * (influence.slope(z) - weight), 1e-9 * weight + 1e-14)
