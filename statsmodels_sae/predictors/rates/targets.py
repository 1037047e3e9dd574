"""The rates, or the numbers of successes, of a finite population under a binary model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae.covariance.terms import diagonal_matrix, selection
from statsmodels_sae.fits.binary import BinaryData, BinaryFit, EffectNodes, Grid
from statsmodels_sae.predictors.base import Draw, Range, Targets
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import Direct, DirectRecords


@dataclass(frozen=True, eq=False)
class Trials:
    """Rows of trials with equal covariates, each in one piece of a population.

    A trial counts `persons` times, which is a single one in a population without weights.
    """

    target: Array
    exog: Array | CodedMatrix
    counts: Array
    n_targets: int
    persons: Array

    def total(self, per_trial: Array | float = 1.0) -> Array:
        """Add up a value of each trial by target."""
        return np.bincount(self.target, self.counts * self.persons * per_trial, self.n_targets)

    def expected_successes(self, fit: BinaryFit, effects: EffectNodes) -> Array:
        """Return each target's expected successes, over a distribution of its effect."""
        eta = self.exog @ fit.solution.params
        chance = np.zeros(len(eta))
        for values, probabilities in zip(*effects, strict=True):
            chance += probabilities[self.target] * fit.problem.probability(
                eta + values[self.target]
            )
        return self.total(chance)

    def success_moments(self, fit: BinaryFit, effects: Array) -> Array:
        """Return the mean, and below it the variance, of each target's successes."""
        chance = fit.chance(self.exog, effects[self.target])
        return np.array([self.total(chance), self.total(self.persons * chance * (1 - chance))])


@dataclass(frozen=True, eq=False)
class RateTargets(Targets[BinaryFit]):
    """The rates of a population's areas, or of its areas by periods.

    A sum over the unsampled part of the population is the census' sum less the sample's.

    Attributes
    ----------
    place : ndarray of int
        The place in the grid, and so the effect, of each *piece*: an area, or its part in a
        domain, in one period. The pieces of all periods follow each other.
    census, sample : Trials
        The sample is empty if its rows have no areas. Its counts are its known trials.
    known_share : ndarray
        The share of each of its rows' trials that counts as a known part of the population.
    direct_persons : ndarray
        What the rows' survey weights are multiplied by in a direct estimate.
    totals : bool
        Whether the targets are numbers of successes, and not rates.
    change : tuple of int, optional
        Two periods, if the targets are each area's change from the first to the second.
    unknown : ndarray of bool, optional
        The targets of which it is not known which sampled rows they have.
    """

    grid: Grid
    place: Array
    census: Trials
    sample: Trials
    known_share: Array
    direct_persons: Array
    totals: bool
    change: tuple[int, int] | None
    unknown: Array | None = None

    @cached_property
    def population_size(self) -> Array:
        """The trials of each piece; NaN for a period that the census lacks."""
        size = self.census.total()
        return np.where(size > 0, size, np.nan)

    @property
    def present(self) -> Array:
        """The pieces that the census has."""
        return ~np.isnan(self.population_size)

    @property
    def size(self) -> int:
        return len(self.from_successes(np.zeros(len(self.place))))

    @property
    def share_periods(self) -> bool:
        """Whether several targets have the effect of one period in one area."""
        places = self.place[self.present]
        return self.grid.n_periods > 1 and len(np.unique(places)) < len(places)

    @property
    def limits(self) -> Range:
        if not self.totals:
            return 0.0 if self.change is None else -1.0, 1.0
        if self.change is None:
            return 0.0, self.population_size[self.present]
        first, second = self._both_periods(self.population_size, self.change)
        return -first, second

    @property
    def _per_success(self) -> Array | float:
        return 1.0 if self.totals else 1 / self.population_size

    def _both_periods(self, by_piece: Array, periods: tuple[int, int]) -> Array:
        in_census = self.present.reshape(-1, self.grid.n_periods).any(axis=1)
        return by_piece.reshape(-1, self.grid.n_periods)[in_census][:, periods].T

    def by_piece(self, effects: EffectNodes) -> EffectNodes:
        """Give each piece the distribution of its effect."""
        return EffectNodes(effects.values[:, self.place], effects.probabilities[:, self.place])

    @property
    def target_area(self) -> Array:
        """The area of each target."""
        area = self.place // self.grid.n_periods
        return (
            area[self.present] if self.change is None else self._both_periods(area, self.change)[0]
        )

    def from_successes(self, successes: Array) -> Array:
        """Return the targets, given the successes of each piece."""
        values = self._per_success * successes
        if self.change is None:
            return values[self.present]
        first, second = self._both_periods(values, self.change)
        return second - first

    def independent_var(self, success_var: Array) -> Array:
        """Return the targets' variances, given those of independent successes by piece."""
        var = self._per_success**2 * success_var
        if self.change is None:
            return var[self.present]
        return self._both_periods(var, self.change).sum(axis=0)

    def unsampled_moments(self, fit: BinaryFit, effects: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each piece's unsampled successes, given effects."""
        in_census = self.census.success_moments(fit, effects)
        mean, var = in_census - self.sample.success_moments(fit, effects)
        return mean, np.maximum(var, 0.0)

    def observed(self, y: Array) -> Array:
        """Return the known successes of each piece."""
        target = self.sample.target
        counted = self.known_share * self.sample.persons * y[: len(target)]
        return np.bincount(target, counted, len(self.place))

    def records(self, data: BinaryData, domain: Array, n_domains: int) -> DirectRecords:
        """Return the sample in some domains, given each row's.

        A row is two records, of its successes and of its failures. Each trial is a sampled unit.
        """
        trials = np.broadcast_to(data.trials, len(data.y))
        repeats = np.append(data.y, trials - data.y)
        kept = repeats > 0
        weights = np.broadcast_to(data.row_weights, len(data.y)) * self.direct_persons
        return DirectRecords(
            y=np.repeat([1.0, 0.0], len(data.y))[kept],
            design_weights=(np.tile(weights, 2) * repeats)[kept],
            domain=np.tile(domain, 2)[kept],
            n_domains=n_domains,
            repeats=repeats[kept],
        )

    @property
    def row_piece(self) -> Array:
        """Each sampled row's position among the `present` pieces; their number for any other."""
        position = np.where(self.present, np.cumsum(self.present) - 1, self.present.sum())
        return position[self.sample.target]

    def differences(self) -> sparse.csr_array:
        """Return the map to the targets from those without `change`."""
        count = int(self.present.sum())
        if self.change is None:
            return diagonal_matrix(np.ones(count))
        first, second = self._both_periods(np.cumsum(self.present) - 1, self.change)
        return selection(second, count) - selection(first, count)

    def direct(self, fit: BinaryFit) -> list[Direct]:
        if len(self.sample.target) == 0:
            nothing = np.full(self.size, np.nan)
            return [Direct(nothing, nothing, np.zeros(self.size, dtype=bool), np.zeros(self.size))]
        size = self.population_size[self.present]
        records = self.records(fit.problem.data, self.row_piece, len(size))
        if self.known_share.any():
            n_units = np.bincount(self.census.target, self.census.counts, len(self.place))
            records = replace(records, n_units=n_units[self.present])
        [direct] = records.direct([Indicator("total" if self.totals else "mean")], size)
        if self.change is not None:
            direct = direct.of_differences(self.differences())
            direct = direct._replace(in_sample=~np.isnan(direct.estimate))
        return [direct.without(self.unknown)]

    def draw(self, generator: BinaryFit, rng: np.random.Generator) -> Draw:
        data = generator.problem.data
        effects = generator.draw_effects(self.grid, rng)
        in_grid = self.grid.sample_target
        row_effects = effects[in_grid] if len(in_grid) else 0.0
        chance = generator.chance(data.exog, row_effects)
        y = rng.binomial(data.trials.astype(np.int64), chance).astype(float)

        # The unsampled successes are drawn as a normal variable with their mean and variance.
        mean, var = self.unsampled_moments(generator, effects[self.place])
        unsampled = mean + np.sqrt(var) * rng.standard_normal(len(self.place))
        return Draw(y, self.from_successes(self.observed(y) + unsampled))
