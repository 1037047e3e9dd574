"""Influence functions and their moments under the standard normal distribution."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.robust.norms import RobustNorm

from statsmodels_sae._util.arrays import Array

#: Huber's usual constant, which costs 5% of the efficiency on normal data.
DEFAULT_K = 1.345

#: The normal distribution has no mass beyond this in floating point, so it stands in for infinity.
_NO_MASS_BEYOND = 40.0
#: A norm's slope at zero is measured over this distance, within which any norm is linear.
_NEAR_ZERO = 1e-8
#: A norm's moments are integrated to this distance, beyond which the mass is under 1e-22, on
#: panels of Gauss-Legendre nodes that are enough for a smooth piece to be exact to rounding.
_INTEGRATION_LIMIT = 10.0
_PANELS = 200
_PANEL_NODES = 10
#: A norm's two sides are compared at these distances, which avoid the round numbers at which it
#: may jump, and may differ by this share of its largest value for rounding.
_SYMMETRY_POINTS = np.pi * np.geomspace(1e-3, 30, 100)
_SYMMETRY_TOLERANCE = 1e-9
#: A blended slope is at least this share of the weight, plus a constant for where the weight is
#: zero too, so that the equations of a step are never singular.
_LEAST_SLOPE_SHARE = 1e-9
_LEAST_SLOPE = 1e-14


class Moments(NamedTuple):
    """Expectations at a standard normal ``z``."""

    square: float  #: E psi^2, the consistency constant
    fourth: float  #: E psi^4
    slope: float  #: E z psi
    smooth_slope: float  #: E psi', which leaves out any jumps of psi
    scale_slope: float  #: E z psi psi', or how the mean of psi^2 responds to the variance

    @property
    def square_variation(self) -> float:
        """The variance of ``psi^2`` over its squared mean; two for the identity."""
        return self.fourth / self.square**2 - 1


class Psi(ABC):
    """A function of the standardised residuals, with what is needed to solve its equation."""

    @abstractmethod
    def psi(self, z: Array) -> Array:
        """Return ``psi(z)``."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """Return ``psi'(z)``."""

    @abstractmethod
    def weight(self, z: Array) -> Array:
        """Return ``psi(z) / z``."""


class Influence(Psi):
    """An odd function psi with unit slope at zero.

    Attributes
    ----------
    linear : bool
        Whether it is the identity.
    clips_at : float, optional
        ``k`` if it is Huber's function, whose straight pieces allow exact solvers.
    """

    name: str
    linear = False
    clips_at: float | None = None

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """The moments under the standard normal distribution."""


def huber_moments(k: Array | float) -> Moments:
    """Return the moments of Huber's function, or of one for each of several cut-offs."""
    k = np.minimum(k, _NO_MASS_BEYOND)
    # The moments of z over (-k, k) are chi-square probabilities.
    mass_inside = special.chdtr(1, k * k)
    mass_outside = special.chdtrc(1, k * k)
    square_inside = special.chdtr(3, k * k)
    fourth_inside = 3 * special.chdtr(5, k * k)
    return Moments(
        square=square_inside + k**2 * mass_outside,
        fourth=fourth_inside + k**4 * mass_outside,
        slope=mass_inside,
        smooth_slope=mass_inside,
        scale_slope=square_inside,
    )


class Huber(Influence):
    """Huber's function, which clips at `k`; the identity if `k` is infinite."""

    def __init__(self, k: float) -> None:
        self.k = k
        self.clips_at = k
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
        return huber_moments(self.k)


IDENTITY = Huber(math.inf)


class Norm(Influence):
    """Any `statsmodels.robust.norms` norm, rescaled to unit slope at zero."""

    def __init__(self, norm: RobustNorm) -> None:
        self.norm = norm
        self.name = type(norm).__name__
        either_side = np.array([-_NEAR_ZERO, _NEAR_ZERO])
        self._slope_at_zero = float(np.mean(norm.psi(either_side) / either_side))

    def psi(self, z: Array) -> Array:
        return np.asarray(self.norm.psi(z), dtype=float) / self._slope_at_zero

    def slope(self, z: Array) -> Array:
        return np.asarray(self.norm.psi_deriv(z), dtype=float) / self._slope_at_zero

    def weight(self, z: Array) -> Array:
        return np.divide(self.psi(z), z, out=np.ones_like(z), where=z != 0)

    @cached_property
    def moments(self) -> Moments:
        z, mass = _normal_rule(self._possible_corners())
        psi = self.psi(z)
        return Moments(
            square=float(mass @ psi**2),
            fourth=float(mass @ psi**4),
            slope=float(mass @ (z * psi)),
            smooth_slope=float(mass @ self.slope(z)),
            # Integrated by parts, so that it takes in any jumps of psi.
            scale_slope=float(mass @ ((z * z - 1) * psi**2 / 2)),
        )

    def _possible_corners(self) -> list[float]:
        """Return the points at which a tuning constant may put a corner or a jump."""
        corners: list[float] = []
        for norm in (self.norm, getattr(self.norm, "base_norm", self.norm)):
            for constant in vars(norm).values():
                if isinstance(constant, int | float):
                    # Andrews' wave ends at pi times its constant.
                    corners += [-constant, constant, -math.pi * constant, math.pi * constant]
        return corners


def check_symmetry(norm: RobustNorm) -> None:
    """Refuse a norm whose psi is not odd: its equations do not have a mean of zero."""
    above = np.asarray(norm.psi(_SYMMETRY_POINTS), dtype=float)
    below = np.asarray(norm.psi(-_SYMMETRY_POINTS), dtype=float)
    if np.abs(above + below).max() > _SYMMETRY_TOLERANCE * np.abs(above).max():
        raise ValueError(
            f"M={type(norm).__name__} weighs positive and negative residuals differently, so the "
            "fit would estimate neither the means nor the variances. Use a symmetric norm, such "
            "as HuberT or TukeyBiweight; for M-quantiles, use the MQuantile model."
        )


def _normal_rule(corners: list[float]) -> tuple[Array, Array]:
    """Return nodes and their standard normal mass, on panels that end at all the corners."""
    limit = _INTEGRATION_LIMIT
    even_edges = np.linspace(-limit, limit, _PANELS + 1)
    edges = np.unique(np.clip([*even_edges, *corners], -limit, limit))
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
    half_widths = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half_widths * (nodes + 1)).ravel()
    mass = (half_widths * weights).ravel() * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return z, mass


def blended_slope(influence: Psi, z: Array, predicted_psi: Array) -> Array:
    """Return a slope between the reweighting one and Newton's, for a primal-dual step.

    `predicted_psi` is the last step's linear prediction of ``psi(z)``. Where it came true the
    slope is ``psi'``; where it fell short, the slope moves towards ``psi / z``, and the step no
    longer trusts that the point is clipped. This is the primal-dual Newton method of Chan, Golub
    and Mulet, which keeps the reach of reweighting and the final speed of Newton.
    """
    weight = influence.weight(z)
    psi = weight * z
    trust = np.divide(predicted_psi, psi, out=np.ones_like(z), where=psi != 0).clip(0.0, 1.0)
    slope = weight + trust * (influence.slope(z) - weight)
    return np.maximum(slope, _LEAST_SLOPE_SHARE * weight + _LEAST_SLOPE)
