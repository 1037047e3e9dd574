"""Indicators of the domains of a census, and their true values in a bootstrap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.predictors.census.cells import CensusCells, ClusterEffects, Conditional, Units
from statsmodels_sae.predictors.census.simulated import Simulator
from statsmodels_sae.predictors.indicators.definitions import Indicator, checked_line
from statsmodels_sae.predictors.indicators.records import Direct
from statsmodels_sae.predictors.population import DrawnSample, PopulationTargets, SampledDomains

#: The poor of a cell are drawn as a binomial count if cells have this many units on average.
_LARGE_CELLS = 4


def drawn_clusters(
    cells: CensusCells, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator
) -> ClusterEffects:
    """Draw the effects of all clusters that a census names."""
    if cells.cluster is None:
        return ClusterEffects(generator.cluster_var)
    unsampled = generator.draw_cluster_effects(cells.n_clusters - len(sample.cluster_effects), rng)
    return ClusterEffects(mean=np.append(sample.cluster_effects, unsampled))


@dataclass(frozen=True, eq=False)
class CensusTargets(PopulationTargets):
    """Some indicators of each domain of a census, which share all draws.

    Attributes
    ----------
    sample_numbers : dict of ndarray
        The observations' values of the cells' `numbers`.
    """

    indicators: Sequence[Indicator]
    cells: CensusCells
    domains: SampledDomains
    sample_numbers: Mapping[str, Array]

    @property
    def size(self) -> int:
        return len(self.indicators) * self.cells.n_domains

    def for_cells(self, indicator: Indicator) -> Indicator:
        """Return an indicator with the line of each cell, if a column holds those."""
        source = indicator.line_source
        if isinstance(source, str):
            return indicator.with_line(self.cells.numbers[source])
        return indicator

    def for_sample(self, fit: UnitFit | MQuantileFit, indicator: Indicator) -> Indicator:
        """Return an indicator with the lines that the sample has, or gives."""
        source = indicator.line_source
        if source is None:
            return indicator
        if isinstance(source, str):
            return indicator.with_line(self.sample_numbers[source])
        everyone = np.zeros(len(fit.units.y), dtype=np.intp)
        whole = SampledDomains(
            1, everyone, None, None, self.domains.persons, self.domains.expansion
        )
        [line] = whole.direct(fit, [Indicator(source)])
        return indicator.with_line(checked_line(line.estimate.item()))

    def direct(self, fit: UnitFit) -> list[Direct]:
        return self.domains.direct(fit, [self.for_sample(fit, one) for one in self.indicators])

    def sample_units(self, fit: UnitFit, given: Conditional) -> Units:
        """Return the distribution of an unknown unit in the place of each observation.

        `given` must cover the sampled areas that the census lacks.
        """
        structure = fit.problem.structure
        clusters = None if self.cells.cluster is None else structure.clusters
        sample = replace(
            self.cells,
            area=self.sampled[structure.area],
            exog=fit.x.T @ fit.problem.basis.from_params,
            error_scale=1 / structure.weights,
            cluster=None if clusters is None else clusters.codes,
        )
        return sample.units(given)

    def sample_weights(self, fit: UnitFit) -> Array:
        """Return what each observation counts for in the population."""
        weights = np.ones(len(fit.y))
        for factor in (fit.problem.structure.survey_weights, self.domains.persons):
            if factor is not None:
                weights *= factor
        return weights

    def truth(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Array:
        cells = self.cells
        given = Conditional(
            y=sample.true_y,
            params=generator.solution.params,
            effect=sample.area_effects[0],
            effect_var=np.zeros(self.n_areas),
            clusters=drawn_clusters(cells, generator, sample, rng),
            errors=None if generator.pool is None else generator.pool.population_errors,
        )
        first, *others = indicators = [self.for_cells(indicator) for indicator in self.indicators]
        is_one_rate = first.power == 0 and first.line_source is None and not others
        if not is_one_rate or cells.counts.mean() < _LARGE_CELLS:
            return Simulator(cells, generator, given, rng).true_values(indicators).ravel()

        known = cells.known.thinned(rng)
        chance = given.expected_parts(generator, first, cells.units(given)).clip(0, 1)
        poor = rng.binomial(cells.unknown_counts(known).astype(np.int64), chance)
        return cells.added_up(first, given, known, poor)
