"""Poverty and inequality indicators: their values in a population, and their expectations."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae._util.weighted import Ranked, equally_likely

#: The exponents of the Foster-Greer-Thorbecke measures.
FGT = {"poverty_rate": 0, "poverty_gap": 1, "poverty_severity": 2, "fgt0": 0, "fgt1": 1, "fgt2": 2}
NAMES = ("mean", "total", *FGT, "median", "quantile", "gini", "quintile_share")

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
#: The normal density is below rounding error beyond this many standard deviations.
_NORMAL_REACH = 8.5
#: A convex back-transformation moves the integrand's mass up by one sd, counted up to this.
_MOST_TILT = 4.0


def _takes_weights(function: Callable[..., float]) -> bool:
    try:
        return "weights" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # a built-in function may have no signature
        return False


def _call(function: Callable[..., float], y: Array, weights: Array | None) -> Array:
    """Apply a user's function to each row of `y`, with each value counted by its weight."""
    if weights is None:
        values = [function(row.copy()) for row in y]
    elif _takes_weights(function):
        values = [function(row.copy(), weights=weights.copy()) for row in y]
    elif (weights % 1 == 0).all():
        values = [function(np.repeat(row, weights.astype(np.intp))) for row in y]
    else:
        raise ValueError(
            "The population's weights are not whole numbers, so a function for an indicator or a "
            "line must take them: write it as f(y, weights)."
        )
    if np.shape(values) != y.shape[:1]:
        raise ValueError("An indicator function must return one number for an area's responses.")
    return np.array(values, dtype=float)


@dataclass(frozen=True)
class Indicator:
    """A function of an area's responses.

    Attributes
    ----------
    name : str or callable
    line : float or ndarray
        The poverty line of a Foster-Greer-Thorbecke (FGT) measure, for all units or for each.
    q : float
        The level of a quantile.
    line_source : str or callable, optional
        The column, or the function of the whole population, that the line is still to come from.
    """

    name: str | Callable[[Array], float]
    line: float | Array = np.nan
    q: float = 0.5
    line_source: str | Callable[..., float] | None = None

    def with_line(self, line: float | Array) -> Indicator:
        """Return this measure at a known line."""
        return replace(self, line=line, line_source=None)

    def of_some(self, units: Array | slice) -> Indicator:
        """Return this measure for some of the units that have lines of their own."""
        return self.with_line(self.line[units]) if isinstance(self.line, np.ndarray) else self

    @property
    def is_ranked(self) -> bool:
        """Whether it is a function of the sorted responses."""
        return not (self.additive or callable(self.name))

    @property
    def power(self) -> int | None:
        """The exponent of an FGT measure."""
        return FGT.get(self.name) if isinstance(self.name, str) else None

    @property
    def is_total(self) -> bool:
        """Whether the indicator is the sum of the responses."""
        return self.name == "total"

    @property
    def is_linear(self) -> bool:
        """Whether the indicator is the mean or the sum of the responses."""
        return self.name in ("mean", "total")

    @property
    def additive(self) -> bool:
        """Whether the indicator adds up a function of each unit."""
        return self.is_linear or self.power is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the indicator. Negative incomes can take a poverty gap past one."""
        if self.power is None:
            return -np.inf, np.inf
        return 0.0, 1.0 if self.power == 0 else np.inf

    def of_units(self, y: Array) -> Array:
        """Return each unit's part in an additive indicator."""
        if self.power is None:
            return y
        if self.power == 0:
            return (y < self.line).astype(float)
        return np.maximum(1 - y / self.line, 0.0) ** self.power

    def of_area(self, y: Array, weights: Array | None = None) -> Array:
        """Return the indicator of each row of `y`, an area's responses; for a total, the mean."""
        if callable(self.name):
            return _call(self.name, y, weights)
        if self.additive:
            return np.average(self.of_units(y), axis=-1, weights=weights)
        return self.of_ranked(Ranked.of_rows(y, weights))

    def of_ranked(self, ranked: Ranked) -> Array:
        """Return a quantile or a measure of inequality."""
        if self.name in ("median", "quantile"):
            return ranked.quantile(self.q)
        return ranked.gini() if self.name == "gini" else ranked.quintile_share()

    def of_sample(self, y: Array, weights: Array | None) -> float:
        """Return the indicator of one area's sample, whose weights need not be whole numbers."""
        needs_whole = callable(self.name) and not _takes_weights(self.name)
        if needs_whole and weights is not None and (weights % 1 != 0).any():
            y = equally_likely(y, weights)
            weights = None
        with np.errstate(all="ignore"):
            return self.of_area(y[None], weights)[0]

    def expected(self, mean: Array, sd: Array, transform: ResponseTransform | None) -> Array:
        """Return the expectation of `of_units` for a normal variable on the model's scale."""
        if self.power is None:
            return self._expected_response(mean, sd, transform)
        line = self.line if transform is None else transform.forward(np.array(self.line))
        z_line = (line - mean) / sd
        if self.power == 0:
            return special.ndtr(z_line)
        if transform is None:
            return (sd / self.line) ** self.power * _normal_shortfall(z_line, self.power)
        if transform.power == 0:
            ceiling = self.line + transform.shift
            shortfall = _lognormal_shortfall(mean, sd, z_line, ceiling, self.power)
            return shortfall / self.line**self.power
        return self._integrated(mean, sd, transform, z_line)

    def _expected_response(
        self, mean: Array, sd: Array, transform: ResponseTransform | None
    ) -> Array:
        if transform is None:
            return mean
        if transform.power == 0:
            return transform.inverse(mean + sd**2 / 2)
        return self._integrated(mean, sd, transform, np.full(len(mean), np.inf))

    def _integrated(
        self, mean: Array, sd: Array, transform: ResponseTransform, z_top: Array
    ) -> Array:
        """Integrate between the floor of a Box-Cox transform and `z_top`, where all is smooth."""
        z_floor = (-1 / transform.power - mean) / sd
        low = np.maximum(z_floor, -_NORMAL_REACH)
        high = np.minimum(z_top, _NORMAL_REACH + np.minimum(sd, _MOST_TILT))
        half_width = np.maximum(high - low, 0.0) / 2
        # What falls below the floor lands on it.
        total = special.ndtr(z_floor) * self.of_units(np.array(-transform.shift))
        for node, weight in zip(_NODES, _WEIGHTS / np.sqrt(2 * np.pi), strict=True):
            z = low + half_width * (node + 1)
            parts = self.of_units(transform.inverse(mean + sd * z))
            total = total + weight * half_width * np.exp(-z * z / 2) * parts
        return total


def _normal_shortfall(line: Array, power: int) -> Array:
    """Return ``E max(line - z, 0)^power`` for a standard normal z and a power of 1 or 2."""
    below = special.ndtr(line)
    density = np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi)
    if power == 1:
        return line * below + density
    return (1 + line**2) * below + line * density


def _lognormal_shortfall(
    mean: Array, sd: Array, z_ceiling: Array, ceiling: float | Array, power: int
) -> Array:
    """Return ``E max(ceiling - exp(z), 0)^power``, from the partial moments of the lognormal."""
    total = ceiling**power * special.ndtr(z_ceiling)
    for j in range(1, power + 1):
        partial_moment = np.exp(j * mean + (j * sd) ** 2 / 2) * special.ndtr(z_ceiling - j * sd)
        total += special.comb(power, j) * (-1) ** j * ceiling ** (power - j) * partial_moment
    return np.maximum(total, 0.0)


def checked_line(line: float) -> float:
    """Return what a user's function gave for a poverty line, if it can be one."""
    if not 0 < line < np.inf:
        raise ValueError(f"The function poverty_line must return a positive number, not {line:g}.")
    return float(line)
