"""Poverty and inequality indicators: their values in a population, and their expectations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, check_number
from statsmodels_sae.transforms import ResponseTransform

_FGT = {"poverty_rate": 0, "poverty_gap": 1, "poverty_severity": 2, "fgt0": 0, "fgt1": 1, "fgt2": 2}
NAMES = ("mean", "total", *_FGT, "median", "quantile", "gini", "quintile_share")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_REACH = 8.5


def _gini(y: Array) -> Array:
    n = y.shape[-1]
    return np.sort(y) @ (2.0 * np.arange(1, n + 1) - n - 1) / (n * y.sum(axis=-1))


def _quintile_share(y: Array) -> Array:
    # A unit on the edge of a fifth counts with the part of it that lies inside.
    n, ordered = y.shape[-1], np.sort(y)
    lowest = np.clip(n / 5 - np.arange(n), 0.0, 1.0)
    return ordered @ lowest[::-1] / (ordered @ lowest)


@dataclass(frozen=True)
class Indicator:
    """A function of an area's responses.

    Attributes
    ----------
    name : str or callable
    line : float, optional
        The poverty line of a Foster-Greer-Thorbecke measure.
    q : float, optional
        The level of a quantile.
    """

    name: str | Callable[[Array], float]
    line: float | None = None
    q: float | None = None

    @property
    def power(self) -> int | None:
        """The exponent of an FGT measure."""
        return _FGT.get(self.name) if isinstance(self.name, str) else None

    @property
    def additive(self) -> bool:
        """Whether the indicator is the mean of a function of each unit."""
        return self.name in ("mean", "total") or self.power is not None

    def of_units(self, y: Array) -> Array:
        """Return each unit's part in an additive indicator."""
        if self.power is None or self.line is None:
            return y
        return (
            (y < self.line) * 1.0
            if self.power == 0
            else np.maximum(1 - y / self.line, 0.0) ** self.power
        )

    def of_area(self, y: Array) -> Array:
        """Return the indicator of each row of `y`, which holds an area's responses."""
        if callable(self.name):
            values = np.array([self.name(row.copy()) for row in y], dtype=float)
            if values.shape != y.shape[:1]:
                raise ValueError(
                    "An indicator function must return one number for an area's responses."
                )
            return values
        if self.name in ("median", "quantile"):
            return np.quantile(y, 0.5 if self.q is None else self.q, axis=-1)
        return _gini(y) if self.name == "gini" else _quintile_share(y)

    def expected(self, mean: Array, sd: Array, transform: ResponseTransform | None) -> Array:
        """Return the expectation of `of_units` for a normal variable on the model's scale."""
        power = self.power
        if power is None or self.line is None:
            if transform is None:
                return mean
            if transform.power == 0:
                return transform.inverse(mean + sd**2 / 2)
            return self._integrated(mean, sd, transform, np.full(len(mean), np.inf))
        line = self.line if transform is None else transform.forward(np.array(self.line))
        edge = (line - mean) / sd
        share = special.ndtr(edge)
        if power == 0:
            return share
        if transform is None:
            density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
            moment = (
                edge * share + density if power == 1 else (1 + edge**2) * share + edge * density
            )
            return (sd / self.line) ** power * moment
        if transform.power != 0:
            return self._integrated(mean, sd, transform, edge)
        # Expand (line + shift - exp(z))^power into partial moments of the lognormal.
        top = self.line + (transform.shift or 0.0)
        total = top**power * share
        for j in range(1, power + 1):
            partial = np.exp(j * mean + (j * sd) ** 2 / 2) * special.ndtr(edge - j * sd)
            total += special.comb(power, j) * (-1) ** j * top ** (power - j) * partial
        return np.maximum(total, 0.0) / self.line**power

    def _integrated(
        self, mean: Array, sd: Array, transform: ResponseTransform, edge: Array
    ) -> Array:
        """Integrate between the floor of a Box-Cox transform and `edge`, where all is smooth."""
        floor = (-1 / (transform.power or 1.0) - mean) / sd
        low = np.maximum(floor, -_REACH)
        half = np.maximum(np.minimum(edge, _REACH + np.minimum(sd, 4.0)) - low, 0.0) / 2
        total = special.ndtr(floor) * self.of_units(np.array(-(transform.shift or 0.0)))
        for node, weight in zip(_NODES, _WEIGHTS / np.sqrt(2 * np.pi), strict=True):
            z = low + half * (node + 1)
            total = total + weight * half * np.exp(-z * z / 2) * self.of_units(
                transform.inverse(mean + sd * z)
            )
        return total


def read_indicator(name: Any, poverty_line: Any, q: Any) -> Indicator:
    """Check the keywords that define an indicator."""
    if not callable(name):
        check_choice("indicator", name, NAMES)
    needs_line = isinstance(name, str) and name in _FGT
    if needs_line != (poverty_line is not None):
        raise ValueError(
            f"poverty_line goes with the indicators {', '.join(_FGT)}, and they need it."
        )
    if (name == "quantile") != (q is not None):
        raise ValueError("q goes with indicator='quantile', which needs it.")
    line = check_number("poverty_line", poverty_line, 0, np.inf) if needs_line else None
    return Indicator(name, line, None if q is None else check_number("q", q, 0, 1))
