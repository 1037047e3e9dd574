"""Poverty and inequality indicators: their values in a population, and their expectations."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array, equally_likely
from statsmodels_sae._util.transforms import ResponseTransform

#: The exponents of the Foster-Greer-Thorbecke measures.
FGT = {"poverty_rate": 0, "poverty_gap": 1, "poverty_severity": 2, "fgt0": 0, "fgt1": 1, "fgt2": 2}
#: The total of the first.
FGT["number_of_poor"] = 0
#: The measures of generalised entropy. They take logarithms, and so are of the positive responses.
ENTROPIES = ("theil", "mean_log_deviation")
NAMES = ("mean", "total", *FGT, "median", "quantile", "gini", "quintile_share", *ENTROPIES)


class Ranked:
    """Consecutive runs of values, none of them empty, each sorted.

    A value counts as if it were repeated by its weight.

    Parameters
    ----------
    values : ndarray
    counts : ndarray of int
        The length of each run.
    weights : ndarray, optional
    """

    def __init__(self, values: Array, counts: Array, weights: Array | None) -> None:
        self.values = values
        self.counts = counts
        self.weights = weights
        self.starts = np.cumsum(counts) - counts
        self.parts = values if weights is None else values * weights
        self.totals = counts.astype(float) if weights is None else self.sum(weights)

    @classmethod
    def of_rows(cls, values: Array, weights: Array | None) -> Ranked:
        """Sort each row of a matrix, whose columns may have weights."""
        counts = np.full(len(values), values.shape[1])
        if weights is None:
            return cls(np.sort(values).ravel(), counts, None)
        order = np.argsort(values)
        return cls(
            np.take_along_axis(values, order, axis=1).ravel(), counts, weights[order.ravel()]
        )

    @classmethod
    def of_runs(cls, values: Array, counts: Array, weights: Array | None) -> Ranked:
        """Sort each run of a vector."""
        ends = np.cumsum(counts).tolist()
        runs = [slice(*run) for run in zip([0, *ends], ends, strict=False)]
        if weights is None:
            return cls(np.concatenate([np.sort(values[run]) for run in runs]), counts, None)
        order = np.concatenate([run.start + np.argsort(values[run]) for run in runs])
        return cls(values[order], counts, weights[order])

    def sum(self, values: Array) -> Array:
        """Add up ordered values by run."""
        return np.add.reduceat(values, self.starts)

    def expand(self, by_run: Array) -> Array:
        """Give each value that of its run."""
        return np.repeat(by_run, self.counts)

    def running_sum(self, values: Array) -> Array:
        """Cumulate ordered values within each run, so that none takes another's rounding."""
        # Each run is scaled by a power of two, which is exact, to a total size of about one.
        _, exponent = np.frexp(self.sum(np.abs(values)))
        scale = self.expand(np.ldexp(1.0, exponent))
        steps = values / scale
        first = steps[self.starts]
        steps[self.starts[1:]] -= self.sum(steps)[:-1]
        running = np.cumsum(steps)
        return (running + self.expand(first - running[self.starts])) * scale

    @cached_property
    def cumulated(self) -> Array:
        """The weight of each value and of those before it in its run."""
        if self.weights is None:
            return np.arange(1.0, len(self.values) + 1) - self.expand(self.starts)
        return self.running_sum(self.weights)

    @cached_property
    def excess(self) -> Array:
        """Each value less the least of its run. From that origin, equal values are exact zeros."""
        return self.values - self.expand(self.values[self.starts])

    @cached_property
    def _ends(self) -> Array:
        """The weight of each value and of all before it, in every run."""
        return np.cumsum(np.asarray(self.weights))

    def _locate(self, weight: Array) -> tuple[Array, Array]:
        """Return the value that each run has at a cumulated weight, and how much of it is below."""
        if self.weights is None:
            index = np.minimum(weight.astype(np.intp), self.counts - 1)
            return self.starts + index, weight - index
        position = self._ends[self.starts] - self.weights[self.starts] + weight
        last = self.starts + self.counts - 1
        index = np.searchsorted(self._ends, position).clip(self.starts, last)
        return index, position - (self._ends[index] - self.weights[index])

    def sum_between(self, low: Array, high: Array) -> Array:
        """Add up each run between two cumulated weights; a value on an edge counts in part."""
        first, below_low = self._locate(low)
        last, below_high = self._locate(high)
        whole = np.where(last > first, self.parts[first], 0.0)
        if (last > first + 1).any():
            sums = np.add.reduceat(self.parts, np.column_stack([first, last]).ravel())[::2]
            whole = np.where(last > first, sums, 0.0)
        return whole - below_low * self.values[first] + below_high * self.values[last]

    def quantile(self, q: float) -> Array:
        """Return NumPy's default quantile of the repeated values.

        That is the mean over one unit of weight, or over the mean weight if that is less.
        """
        width = np.minimum(1.0, self.totals / self.counts)
        low = q * (self.totals - width)
        return self.sum_between(low, low + width) / width

    def gini(self) -> Array:
        """Return half the mean absolute difference of all pairs, over the mean."""
        weights = 1.0 if self.weights is None else self.weights
        below_less_above = 2 * self.cumulated - weights - self.expand(self.totals)
        half_differences = self.sum(weights * self.excess * below_less_above)
        return half_differences / (self.totals * self.sum(self.parts))

    def quintile_share(self) -> Array:
        """Return the sum of the highest fifth over that of the lowest."""
        fifth = self.totals / 5
        highest = self.sum_between(self.totals - fifth, self.totals)
        return highest / self.sum_between(np.zeros_like(fifth), fifth)


class EntropySums(NamedTuple):
    """The weighted sums of 1, y, log y and y log y, over each domain's positive responses."""

    size: Array
    total: Array
    logs: Array
    weighted_logs: Array

    @classmethod
    def of(cls, y: Array, weights: Array | float, add_up: Callable[[Array], Array]) -> EntropySums:
        """Sum with a function that adds up values by domain."""
        counted = np.where(y > 0, weights, 0.0)
        logs = np.log(np.where(y > 0, y, 1.0))
        return cls(*map(add_up, (counted, counted * y, counted * logs, counted * y * logs)))

    @property
    def theil(self) -> Array:
        """The mean of ``(y / mean) log(y / mean)``."""
        return np.maximum(self.weighted_logs / self.total - np.log(self.total / self.size), 0.0)

    @property
    def mean_log_deviation(self) -> Array:
        """The mean of ``log(mean / y)``."""
        return np.maximum(np.log(self.total / self.size) - self.logs / self.size, 0.0)


def _weights_argument(function: Callable[..., float]) -> inspect.Parameter | None:
    try:
        return inspect.signature(function).parameters.get("weights")
    except (TypeError, ValueError):  # a built-in function may have no signature
        return None


def _call(function: Callable[..., float], y: Array, weights: Array | None) -> Array:
    """Apply a user's function to each row of `y`, with each value counted by its weight."""
    argument = _weights_argument(function)
    if weights is None and argument is not None and argument.default is argument.empty:
        weights = np.ones(y.shape[1])
    if weights is None:
        values = [function(row.copy()) for row in y]
    elif argument is not None:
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
    def is_quantile(self) -> bool:
        """Whether it is the quantile at the level `q`."""
        return self.name in ("median", "quantile")

    @property
    def power(self) -> int | None:
        """The exponent of an FGT measure."""
        return FGT.get(self.name) if isinstance(self.name, str) else None

    @property
    def is_total(self) -> bool:
        """Whether the indicator is the sum of the units' parts, and not their mean."""
        return self.name in ("total", "number_of_poor")

    @property
    def is_linear(self) -> bool:
        """Whether the indicator is the mean or the sum of the responses."""
        return self.name in ("mean", "total")

    @property
    def additive(self) -> bool:
        """Whether the indicator adds up a function of each unit."""
        return self.is_linear or self.power is not None

    @property
    def is_spread(self) -> bool:
        """Whether it is taken to compare units with each other, as a Gini coefficient does."""
        return not (self.additive or self.is_quantile)

    def limits(
        self, never_negative: bool, transform: ResponseTransform | None
    ) -> tuple[float, float]:
        """Return the range of the indicator.

        Negative responses can take a poverty gap or a Gini past one, and a quintile share below.
        """
        if self.name in ENTROPIES or self.name == "number_of_poor":
            return 0.0, np.inf
        if self.power is not None or self.name == "gini":
            return 0.0, 1.0 if never_negative or self.power == 0 else np.inf
        if self.name == "quintile_share" and never_negative:
            return 1.0, np.inf
        if transform is None or not (self.is_linear or self.is_quantile):
            return -np.inf, np.inf
        if never_negative:
            return 0.0, np.inf
        return -np.inf if self.is_total else -transform.shift, np.inf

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
        if self.is_quantile:
            return ranked.quantile(self.q)
        if self.name in ENTROPIES:
            weights = 1.0 if ranked.weights is None else ranked.weights
            sums = EntropySums.of(ranked.values, weights, ranked.sum)
            return sums.theil if self.name == "theil" else sums.mean_log_deviation
        return ranked.gini() if self.name == "gini" else ranked.quintile_share()

    def of_sample(self, y: Array, weights: Array) -> float:
        """Return the indicator of one area's sample, whose weights need not be whole numbers."""
        needs_whole = callable(self.name) and _weights_argument(self.name) is None
        if (weights == 1).all():
            return self.of_area(y[None])[0]
        if needs_whole and (weights % 1 != 0).any():
            return self.of_area(equally_likely(y, weights)[None])[0]
        return self.of_area(y[None], weights)[0]

    def expected(self, mean: Array, sd: Array, transform: ResponseTransform | None) -> Array:
        """Return the expectation of `of_units` for a normal variable on the model's scale."""
        if self.power is None:
            return mean if transform is None else transform.mean(mean, sd)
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
        return transform.integral(self.of_units, mean, sd, z_line)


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
