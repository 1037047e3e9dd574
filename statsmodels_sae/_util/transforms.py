"""The scales on which a model may hold, and the way back to the original one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array

#: Gauss-Hermite nodes for the moments of a back-transformed normal variable.
_NODES = 61

_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(48)
#: The normal density is below rounding error beyond this many standard deviations.
_NORMAL_REACH = 8.5
#: A convex back-transformation moves the integrand's mass up by one sd, counted up to this.
_MOST_TILT = 4.0


@dataclass(frozen=True)
class ResponseTransform:
    """``boxcox(y + shift, power)`` of a unit-level response; a power of zero is the logarithm."""

    shift: float
    power: float

    def forward(self, y: Array) -> Array:
        """Transform a response; minus infinity below its range."""
        with np.errstate(invalid="ignore", divide="ignore"):
            z = special.boxcox(y + self.shift, self.power) if self.power else np.log(y + self.shift)
            return np.where(y > -self.shift, z, -np.inf)

    def inverse(self, z: Array) -> Array:
        """Return to the original scale; values below the transform's range go to its end."""
        if not self.power:
            return np.exp(z) - self.shift
        return np.maximum(1 + self.power * z, 0.0) ** (1 / self.power) - self.shift

    def mean(self, mean: Array, sd: Array) -> Array:
        """Return the expected response, for a normal variable on the model's scale."""
        if self.power == 0:
            return self.inverse(mean + sd**2 / 2)
        return self.integral(np.asarray, mean, sd, np.full(len(mean), np.inf))

    def integral(
        self, function: Callable[[Array], Array], mean: Array, sd: Array, z_top: Array
    ) -> Array:
        """Return the expectation of a function of the response, which is zero above `z_top`.

        It is for a positive power. Between the transform's floor and `z_top`, all is smooth.
        """
        z_floor = (-1 / self.power - mean) / sd
        low = np.maximum(z_floor, -_NORMAL_REACH)
        high = np.minimum(z_top, _NORMAL_REACH + np.minimum(sd, _MOST_TILT))
        half_width = np.maximum(high - low, 0.0) / 2
        # What falls below the floor lands on it.
        total = special.ndtr(z_floor) * function(np.array(-self.shift))
        weights = _LEGENDRE_WEIGHTS / np.sqrt(2 * np.pi)
        for node, weight in zip(_LEGENDRE_NODES, weights, strict=True):
            z = low + half_width * (node + 1)
            parts = function(self.inverse(mean + sd * z))
            total = total + weight * half_width * np.exp(-z * z / 2) * parts
        return total

    def log_jacobian(self, y: Array, weights: Array | None = None) -> float:
        """Return what turns the transformed response's log-likelihood into that of `y`."""
        logs = np.log(y + self.shift)
        return (self.power - 1) * float(logs.sum() if weights is None else logs @ weights)


@dataclass(frozen=True)
class TransformChoice:
    """A `ResponseTransform` as the user asked for it: at most one parameter is left open."""

    shift: float | None
    power: float | None

    @property
    def is_open(self) -> bool:
        """Whether a parameter is to be estimated."""
        return self.shift is None or self.power is None

    def completed(self, value: float = np.nan) -> ResponseTransform:
        """Return the transform that has `value` for its open parameter, if there is one."""
        shift = value if self.shift is None else self.shift
        power = value if self.power is None else self.power
        return ResponseTransform(shift, power)


@dataclass(frozen=True)
class Scale:
    """A monotone transformation of direct estimates, with its derivative, inverse and domain."""

    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    limits: tuple[float, float]

    def moments(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the inverse of a normal variable."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        centre = self.inverse(mean)
        sd = np.sqrt(var)
        first, second = np.zeros((2, len(mean)))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            change = self.inverse(mean + node * sd) - centre
            first += weight * change
            second += weight * change**2
        return (centre + first).clip(*self.limits), np.maximum(second - first**2, 0.0)


class _LogScale(Scale):
    def moments(self, mean: Array, var: Array) -> tuple[Array, Array]:
        level = np.exp(mean + var / 2)
        return level, level**2 * np.expm1(var)


def _logit_slope(rate: Array) -> Array:
    return 1 / (rate * (1 - rate))


def _logit(rate: Array) -> Array:
    return special.logit(rate)


def _expit(log_odds: Array) -> Array:
    return special.expit(log_odds)


def _arcsine(rate: Array) -> Array:
    return np.arcsin(np.sqrt(rate))


def _arcsine_slope(rate: Array) -> Array:
    return 0.5 / np.sqrt(rate * (1 - rate))


def _squared_sine(angle: Array) -> Array:
    return np.sin(angle.clip(0.0, np.pi / 2)) ** 2


SCALES = {
    "log": _LogScale(np.log, np.reciprocal, np.exp, (0.0, np.inf)),
    "logit": Scale(_logit, _logit_slope, _expit, (0.0, 1.0)),
    "arcsine": Scale(_arcsine, _arcsine_slope, _squared_sine, (0.0, 1.0)),
}
