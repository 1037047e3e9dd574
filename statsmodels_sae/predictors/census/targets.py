"""Indicators of the domains of a census, and their true values in a bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.predictors.base import Draw
from statsmodels_sae.predictors.census.blocks import Blocks
from statsmodels_sae.predictors.census.cells import CensusCells, Conditional
from statsmodels_sae.predictors.census.jobs import ClusterDraws, Truth
from statsmodels_sae.predictors.census.parts import Units
from statsmodels_sae.predictors.indicators.definitions import Indicator, checked_line
from statsmodels_sae.predictors.indicators.records import Direct
from statsmodels_sae.predictors.population import DrawnSample, PopulationTargets, SampledDomains

#: A line that is a function of the whole population is found from about this many responses.
LINE_RESPONSES = 500_000


class Whole(NamedTuple):
    """A census as one domain, for a line that is a function of all of it.

    Attributes
    ----------
    cells : CensusCells
        Of a large census, evenly spread ones.
    is_one_block : bool
        Whether a replicate's whole population is drawn at once, and so gives its own line.
    """

    cells: CensusCells
    is_one_block: bool

    @classmethod
    def of(cls, blocks: Blocks) -> Whole:
        """Gather it from the blocks."""
        as_one = blocks.in_domains(np.zeros_like(blocks.groups.domain))
        return cls(as_one.with_whole_domains(LINE_RESPONSES).in_memory(), len(blocks.store) == 1)


@dataclass(frozen=True, eq=False)
class CensusTargets(PopulationTargets):
    """Some indicators of each domain of a census, which share all draws.

    Attributes
    ----------
    cells : CensusCells
        The census' outline.
    whole : Whole, optional
        If a line needs it.
    sample_numbers : dict of ndarray
        The observations' values of the cells' `numbers`.
    """

    indicators: Sequence[Indicator]
    cells: CensusCells
    blocks: Blocks
    whole: Whole | None
    domains: SampledDomains
    sample_numbers: Mapping[str, Array]

    @property
    def size(self) -> int:
        return len(self.indicators) * self.cells.n_domains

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
            exog=CodedMatrix.of(fit.x.T),
            error_scale=1 / structure.weights,
            cluster=None if clusters is None else clusters.codes,
        )
        return sample.units(given._replace(params=fit.problem.basis.from_params @ given.params))

    def sample_weights(self, fit: UnitFit) -> Array:
        """Return what each observation counts for in the population."""
        weights = np.ones(len(fit.y))
        for factor in (fit.problem.structure.survey_weights, self.domains.persons):
            if factor is not None:
                weights *= factor
        return weights

    def completed(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Draw:
        given = Conditional.under(
            generator,
            y=sample.true_y,
            params=generator.solution.params,
            effect=sample.area_effects[0],
            effect_var=np.zeros(self.n_areas),
            errors=None if generator.pool is None else generator.pool.population_errors,
        )
        clusters = ClusterDraws.of(generator, sample.cluster_effects)
        truth = Truth(given, clusters, self.indicators, root_seed(rng))
        if self.whole is not None and not self.whole.is_one_block:
            truth = _with_true_lines(truth, self.whole.cells)
        return Draw(sample.y, np.zeros(self.size), truth)


def _with_true_lines(truth: Truth, whole: CensusCells) -> Truth:
    """Find the lines that are functions of the whole population, which no block has."""

    @cache
    def line_of(function: Callable[..., float]) -> float:
        of_whole = replace(truth, indicators=[Indicator(function)])
        return checked_line(of_whole.values(whole, rows=[0], block=0).item())

    indicators = [
        one.with_line(line_of(one.line_source)) if callable(one.line_source) else one
        for one in truth.indicators
    ]
    return replace(truth, indicators=indicators)
