"""The two things that are found for a block: its expected indicators, and their true values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.predictors.census import gridded
from statsmodels_sae.predictors.census.blocks import Job, block_rng
from statsmodels_sae.predictors.census.cells import CensusCells, ClusterEffects, Conditional
from statsmodels_sae.predictors.census.simulated import Simulator
from statsmodels_sae.predictors.indicators.definitions import Indicator

#: The poor of a cell are drawn as a binomial count if cells have this many units on average.
_LARGE_CELLS = 4


class ClusterDraws(NamedTuple):
    """The sampled clusters' effects, and the variance and any `pool` of the others'."""

    sampled: Array
    variance: float
    pool: Array | None

    @classmethod
    def of(cls, generator: UnitFit, sampled: Array) -> ClusterDraws:
        """Take the distribution from a fit."""
        pool = None if generator.pool is None else generator.pool.cluster_effects
        return cls(sampled, generator.cluster_var, pool)

    def completed(self, cells: CensusCells, rng: np.random.Generator) -> ClusterEffects:
        """Draw the effects of the other clusters that some cells name."""
        if cells.cluster is None:
            return ClusterEffects(self.variance)
        count = cells.n_clusters - len(self.sampled)
        if self.pool is None:
            others = np.sqrt(self.variance) * rng.standard_normal(count)
        else:
            others = rng.choice(self.pool, count)
        return ClusterEffects(mean=np.append(self.sampled, others))


@dataclass(frozen=True, eq=False)
class Expectation(Job):
    """The conditional expectations of some indicators, from one set of draws.

    Attributes
    ----------
    indicators : sequence of Indicator
        Their lines are numbers, or the names of columns.
    shifts : sequence of float
        How far the unknown units are moved for each, on the model's scale.
    draws : int
        The number of simulated populations, where there is no closed form.
    on_grid : bool
        Whether to take from `gridded` whatever that can give.
    """

    given: Conditional
    indicators: Sequence[Indicator]
    shifts: Sequence[float]
    seed: int
    draws: int
    on_grid: bool = False
    progress: bool | None = False

    def values(self, cells: CensusCells, rows: Sequence[int], block: int) -> Array:
        given = self.given
        indicators = [self.indicators[j] for j in rows]
        on_grid = [self.on_grid and gridded.covers(one, given.transform) for one in indicators]
        grids = gridded.Grids(cells, given)

        values = np.empty((len(rows), cells.n_domains))
        for row, j, indicator, has_grid in zip(values, rows, indicators, on_grid, strict=True):
            if has_grid and indicator.additive:
                row[:] = grids.additive(indicator, self.shifts[j])
            elif has_grid:
                row[:] = grids.plain.ranked(indicator)
            elif indicator.additive:
                row[:] = cells.expectation(given, cells.with_lines(indicator), self.shifts[j])

        # What has no closed form is simulated: in every domain, or in those too small for a grid.
        for has_grid in (False, True):
            chosen = [
                j for j, one in enumerate(indicators) if not one.additive and on_grid[j] == has_grid
            ]
            if not chosen:
                continue
            domains = gridded.small_domains(cells) if has_grid else np.arange(cells.n_domains)
            if len(domains):
                simulator = Simulator(cells, given, block_rng(self.seed, block))
                values[np.ix_(np.array(chosen), domains)] = simulator.expectations(
                    [indicators[j] for j in chosen], domains.tolist(), self.draws, self.progress
                )
        return values


@dataclass(frozen=True, eq=False)
class Truth(Job):
    """Some indicators of one simulated population, whose area effects are `given` exactly."""

    given: Conditional
    clusters: ClusterDraws
    indicators: Sequence[Indicator]
    seed: int

    def values(self, cells: CensusCells, rows: Sequence[int], block: int) -> Array:
        rng = block_rng(self.seed, block)
        given = self.given._replace(clusters=self.clusters.completed(cells, rng))
        first, *others = indicators = [cells.with_lines(self.indicators[j]) for j in rows]
        is_one_rate = first.power == 0 and first.line_source is None and not others
        if not is_one_rate or cells.counts.mean() < _LARGE_CELLS:
            return Simulator(cells, given, rng).true_values(indicators)

        known = cells.known.thinned(rng)
        chance = given.expected_parts(first, cells.units(given)).clip(0, 1)
        poor = rng.binomial(cells.unknown_counts(known).astype(np.int64), chance)
        return cells.added_up(first, given, known, cells.total(poor))[None]


@dataclass(frozen=True, eq=False)
class Error(Job):
    """A replicate's estimates, less its true values."""

    estimates: Expectation
    truth: Truth

    def values(self, cells: CensusCells, rows: Sequence[int], block: int) -> Array:
        return self.estimates.values(cells, rows, block) - self.truth.values(cells, rows, block)
