"""A census' indicators from its distribution on a grid, without simulating its units.

On the model's scale, a domain's unknown responses are its units' means plus an error. So their
distribution is the histogram of those means, convolved with that of the error. Every indicator then
follows from a few hundred numbers a domain, however many units it has.

This is the indicator of the expected distribution, and not the expected indicator. The two differ
by about one over the number of units, which hardly changes between a bootstrap's replicates.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import fft

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.predictors.census.cells import CensusCells, Conditional
from statsmodels_sae.predictors.census.parts import OneLine
from statsmodels_sae.predictors.indicators.definitions import Indicator, Ranked

#: The grid has this many points to a standard deviation of the error, within these limits.
_POINTS_PER_SD = 16
_FEWEST_POINTS = 128
_MOST_POINTS = 4_096
#: It reaches this many standard deviations past the extreme means.
_REACH = 6.0
#: Sharing a value between its two nearest points adds this multiple of the squared step to its
#: variance, on average.
_BINNING_VAR = 1 / 6
#: A grid pays only if the domains have this many units on average.
_LARGE_DOMAINS = 50
#: A domain's quantiles and inequality are still simulated if it has fewer unknown units.
_FEWEST_UNKNOWN = 20


def suits(cells: CensusCells) -> bool:
    """Whether a census has one distribution of errors, and domains that are worth a grid."""
    return len(cells.error_scale) == 1 and cells.counts.sum() >= _LARGE_DOMAINS * cells.n_domains


def covers(indicator: Indicator, transform: ResponseTransform | None) -> bool:
    """Whether an indicator is a function of a domain's distribution that the grid can give."""
    if isinstance(indicator.line_source, str):
        return OneLine.exists(indicator, transform)
    return not callable(indicator.name)


def small_domains(cells: CensusCells) -> Array:
    """Return the domains that have too few unknown units for a smooth distribution."""
    return np.flatnonzero(cells.n_unknown < _FEWEST_UNKNOWN)


class Gridded:
    """The distribution of each domain's responses, given the sample.

    Each cell's unknown units have a `mean`, and count `factor` times.
    """

    def __init__(
        self, cells: CensusCells, given: Conditional, mean: Array, factor: Array | float = 1.0
    ) -> None:
        self.cells = cells
        self.given = given
        self.transform = given.transform
        self.known = cells.known_given(given)
        self.known_y = np.zeros(0) if given.y is None else given.y[self.known.observation]

        # An error is one of these values, plus a normal variable with this variance.
        [scale] = cells.error_scale
        self.errors = np.zeros(1) if given.errors is None else np.sqrt(scale) * given.errors
        self.normal_var = scale * given.unit_var if given.errors is None else 0.0
        self.effect_var, self.common_var = cells.groups.variances(given)

        reach = _REACH * np.sqrt(self.normal_var + self.effect_var.max())
        self.known_z = self._forward(self.known_y)
        low = self.known_z.min(initial=mean.min() + min(self.errors.min(), 0.0) - reach)
        high = self.known_z.max(initial=mean.max() + max(self.errors.max(), 0.0) + reach)
        wanted = _POINTS_PER_SD * (high - low) / np.sqrt(self.normal_var + self.errors.var())
        self.size = fft.next_fast_len(int(np.clip(wanted, _FEWEST_POINTS, _MOST_POINTS)), real=True)
        # Two spare points at either end take up what binning spreads beyond the range.
        self.step = (high - low) / (self.size - 5)
        self.z = low + self.step * (np.arange(self.size) - 2)

        weights = cells.unknown_persons if given.y is not None else cells.all_persons
        self.of_means = fft.rfft(self._binned(mean - self.z[0], factor * weights, cells.domain))

    def _forward(self, y: Array) -> Array:
        if self.transform is None:
            return y
        # A replicate's response may lie on the floor of a Box-Cox transform.
        z = self.transform.forward(y)
        return z if self.transform.power == 0 else np.maximum(z, -1 / self.transform.power)

    def _inverse(self, z: Array) -> Array:
        return z if self.transform is None else self.transform.inverse(z)

    def _binned(self, distance: Array, weights: Array, domain: Array) -> Array:
        """Share weights between the two nearest points, given distances from the first point."""
        position = distance / self.step
        below = position.astype(np.intp)
        position -= below
        below += domain * self.size
        length = self.cells.n_domains * self.size
        moved_up = np.bincount(below, position * weights, length)
        masses = np.bincount(below, weights, length) - moved_up
        masses[1:] += moved_up[:-1]
        return masses.reshape(-1, self.size)

    @cached_property
    def _with_errors(self) -> Array:
        """The Fourier transform of the means plus the errors' discrete part."""
        if self.given.errors is None:
            return self.of_means
        # On a circle, a negative error is a long step forwards.
        position = self.errors / self.step
        below = np.floor(position)
        points = below.astype(np.intp) % self.size
        moved_up = np.bincount(points, position - below, self.size)
        masses = np.bincount(points, minlength=self.size) - moved_up + np.roll(moved_up, 1)
        return self.of_means * fft.rfft(masses / len(self.errors))

    def _unknown_masses(self, effect_var: Array) -> Array:
        """Return the weight of each domain's unknown units at each point."""
        n_binnings = 1 if self.given.errors is None else 2
        var = np.maximum(self.normal_var + effect_var - n_binnings * _BINNING_VAR * self.step**2, 0)
        frequencies = 2 * np.pi * fft.rfftfreq(self.size, self.step)
        smoothed = self._with_errors * np.exp(-var[:, None] * frequencies**2 / 2)
        return fft.irfft(smoothed, self.size)

    @cached_property
    def _expected_masses(self) -> Array:
        return self._unknown_masses(self.effect_var)

    def unknown_total(self, indicator: Indicator, shift: float) -> Array:
        """Return the parts of each domain's unknown units, if those are moved by `shift`."""
        z = self.z + shift
        if indicator.power == 0:
            # A point stands for the step around it.
            line = self._forward(np.asarray(indicator.line))
            parts = np.clip((line - z) / self.step + 1 / 2, 0.0, 1.0)
        else:
            parts = indicator.of_units(self._inverse(z))
        return self._expected_masses @ parts

    @cached_property
    def _shares(self) -> Array:
        """The share of each domain at each point. What moves all its units together is left out."""
        cells = self.cells
        known = self.known
        masses = np.maximum(self._unknown_masses(self.effect_var - self.common_var), 0.0)
        weights = known.share if cells.persons is None else known.share * cells.persons[known.cell]
        masses += self._binned(self.known_z - self.z[0], weights, cells.domain[known.cell])
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def _cumulated(self) -> Array:
        return np.cumsum(self._shares, axis=1)

    def ranked(self, indicator: Indicator) -> Array:
        """Return a quantile or a measure of inequality."""
        shares = self._shares
        if indicator.is_quantile:
            point = (self._cumulated < indicator.q).sum(axis=1)
            at_point = np.arange(len(point)), point
            beyond = (self._cumulated[at_point] - indicator.q) / shares[at_point]
            return self._inverse(self.z[point] + self.step * (1 / 2 - beyond))
        y = self._inverse(self.z)
        counts = np.full(len(shares), self.size)
        return indicator.of_ranked(Ranked(np.tile(y, len(shares)), counts, shares.ravel()))


class Grids:
    """The grids of one block under one fit. Each is made when an indicator first needs it."""

    def __init__(self, cells: CensusCells, given: Conditional) -> None:
        self._cells = cells
        self._given = given
        self._by_line: dict[tuple[str, int | None], tuple[Gridded, float | Array]] = {}

    @cached_property
    def _mean(self) -> Array:
        return self._cells.means(self._given)

    @cached_property
    def plain(self) -> Gridded:
        """That of the responses as they are."""
        return Gridded(self._cells, self._given, self._mean)

    def _at_one_line(self, indicator: Indicator, column: str) -> tuple[Gridded, Indicator]:
        """Return the grid on which all units have one line, and the measure at that line."""
        transform = self._given.transform
        # On the plain log scale every `OneLine.factor` is one, and so all measures share a grid.
        key = column, None if transform == ResponseTransform(0.0, 0.0) else indicator.power
        if key not in self._by_line:
            at_one, shift, factor = OneLine.of(self._cells.with_lines(indicator), transform)
            grid = Gridded(self._cells, self._given, self._mean + shift, factor)
            self._by_line[key] = grid, at_one.line
        grid, line = self._by_line[key]
        return grid, indicator.with_line(line)

    def additive(self, indicator: Indicator, shift: float) -> Array:
        """Return an additive indicator, with the unknown units moved by `shift`."""
        cells = self._cells
        if isinstance(indicator.line_source, str):
            grid, on_grid = self._at_one_line(indicator, indicator.line_source)
        else:
            grid, on_grid = self.plain, indicator
        unknown_total = grid.unknown_total(on_grid, shift)
        return cells.added_up(cells.with_lines(indicator), self._given, grid.known, unknown_total)
