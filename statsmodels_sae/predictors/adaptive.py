"""The predictors of an adaptive unit-level fit, which also use each area's context."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.adaptive.context import ContextModel, CorePosterior, Surroundings
from statsmodels_sae.adaptive.outlying import AreaMeans, outlying_areas
from statsmodels_sae.adaptive.solution import UnitSolution
from statsmodels_sae.fits.units import NestedFit, SampleSums
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.best import CensusPredictor, Conditional
from statsmodels_sae.predictors.means import MeanFit, PlainPredictor
from statsmodels_sae.solvers.solution import Solution


class MeanPosterior(NamedTuple):
    """The posterior mean and variance of each area's mean, or of its effect."""

    mean: Array
    var: Array


def _with_outlying_areas(
    solution: UnitSolution, core: CorePosterior, sampled: Array, regular: MeanPosterior, z: Array
) -> MeanPosterior:
    """Return the posterior of ``z u`` by area, given the one that holds if no area is outlying."""
    moments = solution.moments
    random = moments.random > 0
    change = moments.from_params @ core.params - moments.beta + solution.tail.beta
    resid = moments.means[-1] + solution.excess_means - change @ moments.means[:-1]
    place = sampled[random]
    outlying = outlying_areas(
        AreaMeans(
            resid=resid[random] - core.from_context[place],
            effect_var=solution.gain * core.remainder_var[place] + solution.tail.area_var,
            noise=(solution.own_error_var / moments.weight_sums)[random],
        )
    )
    chance = outlying.probability
    distance = z[place] * (core.from_context[place] + outlying.mean) - regular.mean[place]
    mean = regular.mean.copy()
    var = regular.var.copy()
    mean[place] += chance * distance
    within = (1 - chance) * regular.var[place] + chance * z[place] ** 2 * outlying.var
    between = chance * (1 - chance) * distance**2
    var[place] = within + between
    return MeanPosterior(mean, var)


class AdaptiveMeans(PlainPredictor):
    """The sample's true part, and the core with its context plus the tail for the rest."""

    def _surroundings(self, sums: SampleSums) -> Surroundings:
        targets = self.targets
        size = targets.population_size
        x = targets.x if size is None else targets.x + targets.place(sums.x) / size
        return Surroundings(x, size, targets.sampled)

    def posterior(self, sums: SampleSums, solution: Solution) -> MeanPosterior:
        """Return the estimated means with their variances."""
        assert isinstance(solution, UnitSolution)
        targets = self.targets
        tail = solution.tail
        [z] = targets.z
        core = ContextModel(solution.moments, self._surroundings(sums)).posterior(targets.x, z)

        spread = targets.place(solution.relative_spread, fill=1.0)
        of_tail_effect = z**2 * targets.place(tail.effect_var, fill=tail.area_var)
        regular = MeanPosterior(
            mean=z * (core.effects + targets.place(tail.effects)),
            var=spread * (solution.gain * core.var + of_tail_effect),
        )
        effects = _with_outlying_areas(solution, core, targets.sampled, regular, z)

        to_params = solution.moments.to_params
        sample_mean = (sums.y - solution.gross_sums) / sums.count
        mean = targets.means(sample_mean, core.params + to_params @ tail.beta, effects.mean)
        on_basis = to_params.T @ targets.x
        of_tail = (on_basis * (tail.beta_cov @ on_basis)).sum(axis=0)
        of_unsampled = spread * solution.error_var * targets.noise
        return MeanPosterior(mean, effects.var + of_tail + of_unsampled)

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        return self.posterior(sums, solution).mean

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        raise ValueError(
            "An adaptive fit takes no bias_correction: with outliers='real' it gives back all "
            "that it clips."
        )


class AdaptiveIndicator(CensusPredictor):
    """The expectation about the core with its context. The tail is among the units' errors."""

    def _surroundings(self) -> Surroundings:
        targets = self.targets
        sums = [
            np.bincount(targets.area, targets.counts * column, targets.size)
            for column in targets.exog.T
        ]
        size = targets.population_size
        return Surroundings(np.array(sums) / size, size, targets.sampled)

    def conditional(self, fit: NestedFit) -> Conditional:
        assert isinstance(fit.solution, UnitSolution)
        population = self._surroundings()
        model = ContextModel(fit.solution.moments, population)
        core = model.posterior(population.x, model.random)
        regular = MeanPosterior(core.effects, core.var)
        effects = _with_outlying_areas(
            fit.solution, core, population.sampled, regular, model.random
        )
        return Conditional(fit.true_y(), core.params, effects.mean, effects.var)
