"""Empirical best prediction of any indicator, from a nested-error fit and a census."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.census import CensusCells, ClusterEffects, Conditional
from statsmodels_sae.predictors.expectation import Units
from statsmodels_sae.predictors.population import AreaTargets, DrawnSample
from statsmodels_sae.predictors.simulated import Simulator


@dataclass(frozen=True, eq=False)
class CensusTargets(AreaTargets):
    """An indicator of each area of a census."""

    cells: CensusCells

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
        for factor in (fit.problem.structure.survey_weights, self.persons):
            if factor is not None:
                weights *= factor
        return weights

    def truth(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Array:
        cells = self.cells
        clusters = ClusterEffects(generator.cluster_var)
        if cells.cluster is not None:
            n_unsampled = cells.n_clusters - len(sample.cluster_effects)
            unsampled = generator.draw_cluster_effects(n_unsampled, rng)
            clusters = ClusterEffects(mean=np.append(sample.cluster_effects, unsampled))
        given = Conditional(
            y=sample.true_y,
            params=generator.solution.params,
            effect=sample.area_effects[0],
            effect_var=np.zeros(self.n_areas),
            clusters=clusters,
            errors=None if generator.pool is None else generator.pool.population_errors,
        )
        if self.indicator.power != 0:
            return Simulator(cells, generator, given, rng).expectation(self.indicator, draws=1)

        # The number of poor in a cell is binomial, so no response need be drawn.
        known = cells.known.thinned(rng)
        chance = given.expected_parts(generator, self.indicator, cells.units(given)).clip(0, 1)
        poor = rng.binomial(cells.unknown_counts(known).astype(np.int64), chance)
        return cells.added_up(self.indicator, given, known, poor)


@dataclass(frozen=True, eq=False)
class CensusPredictor(Predictor[NestedFit]):
    """The conditional expectation of an indicator.

    Attributes
    ----------
    draws : int
        The number of simulated populations, where there is no closed form.
    progress : bool
        Whether `estimates` shows a progress bar for those.
    empirical : bool
        Whether the errors are drawn from the fit's residuals, and not from the normal.
    """

    targets: CensusTargets
    draws: int
    progress: bool
    empirical: bool = False

    @abstractmethod
    def conditional(self, fit: NestedFit) -> Conditional:
        """Return what this predictor conditions on."""

    def calibrated(self, fit: NestedFit, given: Conditional) -> Conditional:
        """Return what the closed form of an additive indicator starts from."""
        return given

    def distribution(self, fit: NestedFit) -> Conditional:
        """Return `conditional` with the distribution of the errors."""
        given = self.conditional(fit)
        if not self.empirical:
            return given
        return given._replace(errors=fit.as_population(fit.true_errors(fit.location())))

    def _expect(self, fit: NestedFit, rng: np.random.Generator, progress: bool) -> Array:
        given = self.distribution(fit)
        cells = self.targets.cells
        indicator = self.targets.indicator
        if indicator.additive:
            given = self.calibrated(fit, given)
            return cells.expectation(fit, given, indicator)
        return Simulator(cells, fit, given, rng).expectation(indicator, self.draws, progress)

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        return self._expect(fit, rng, progress=False)

    def estimates(self, fit: NestedFit, seed: int) -> Estimates:
        values = self._expect(fit, np.random.default_rng(seed), self.progress)
        return Estimates(values, self.targets.limits)

    def bias_corrected(self, constant: float | None) -> Predictor[NestedFit]:
        raise ValueError("bias_correction is for means and totals without a transform.")


class BestPredictor(CensusPredictor):
    """The expectation given the sample."""

    def conditional(self, fit: NestedFit) -> Conditional:
        place = self.targets.place
        unknown = fit.cov.area_var * fit.cov.one_minus_gamma
        [by_area], by_cluster = fit.problem.structure.split(fit.solution.effects)
        return Conditional(
            y=fit.problem.y,
            params=fit.solution.params,
            effect=place(by_area),
            effect_var=place(unknown, fit.area_var),
            clusters=ClusterEffects(fit.cov.cluster_var, by_cluster, fit.cov.cluster_gamma),
        )


class SyntheticIndicator(CensusPredictor):
    """The expectation as if no area had a sample."""

    def conditional(self, fit: NestedFit) -> Conditional:
        effect_var = self.targets.place(fit.cov.area_var, fit.area_var)
        effect = np.zeros(self.targets.n_areas)
        clusters = ClusterEffects(fit.cov.cluster_var)
        return Conditional(None, fit.location().params, effect, effect_var, clusters)
