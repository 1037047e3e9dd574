"""The predictors of an adaptive unit-level fit, which also use each area's context."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.context import ContextModel, CorePosterior, Surroundings, padded
from statsmodels_sae.adaptive.moments import CoreMoments
from statsmodels_sae.adaptive.outlying import AreaMeans, outlying_areas
from statsmodels_sae.adaptive.solution import UnitSolution
from statsmodels_sae.covariance.terms import Factors, Term
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.best import CensusPredictor
from statsmodels_sae.predictors.calibration import calibrating_shift
from statsmodels_sae.predictors.census import ClusterEffects, Conditional
from statsmodels_sae.predictors.mean_targets import MeanFit, MeanTargets
from statsmodels_sae.predictors.means import PlainPredictor
from statsmodels_sae.predictors.population import Placement
from statsmodels_sae.solvers.solution import Solution


class MeanPosterior(NamedTuple):
    """The posterior mean and variance of each area's mean, or of its effect.

    `shared` has the parts of the variances that come from the coefficients.
    """

    mean: Array
    var: Array
    shared: tuple[Term, ...] = ()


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


class _ClusterPart(NamedTuple):
    """The part of some means that the sampled clusters' effects make up.

    Its posterior mean is ``constant - x' beta - z u``, and `var` is its variance given those.
    """

    constant: Array
    x: Array
    z: Array
    var: Array

    @classmethod
    def of(cls, moments: CoreMoments, targets: MeanTargets) -> _ClusterPart:
        clusters = moments.clusters
        if clusters is None:
            nothing = np.zeros(1)
            return cls(nothing, np.zeros((len(moments.beta), 1)), nothing, nothing)

        def total(values: Array) -> Array:
            return targets.of_clusters(values, clusters.area)

        weights = targets.cluster_z * clusters.gamma
        means = total(weights * clusters.means)
        unexplained = total(targets.cluster_z**2 * (1 - clusters.gamma))
        return cls(
            constant=means[-1] + moments.beta @ means[:-1],
            x=moments.from_params.T @ means[:-1],
            z=total(weights),
            var=clusters.variance * (unexplained + targets.cluster_noise),
        )


class AdaptiveMeans(PlainPredictor):
    """The sample's true part, and the core with its context plus the tail for the rest."""

    def posterior(self, sums: SampleSums, solution: Solution) -> MeanPosterior:
        """Return the estimated means with their variances."""
        assert isinstance(solution, UnitSolution)
        targets = self.targets
        sampled = targets.sampled
        listed = slice(targets.n_areas)
        tail = solution.tail
        clusters = _ClusterPart.of(solution.moments, targets)

        # The posterior also covers any sampled areas that the population lacks.
        everywhere = Placement(targets.n_places, sampled)
        surroundings = Surroundings(targets.whole_x, targets.population_size, sampled)
        z = padded(targets.z[0] - clusters.z, sampled)
        x = padded(targets.x - clusters.x, sampled)
        core = ContextModel(solution.moments, surroundings).posterior(x, z)
        spread = everywhere.place(solution.relative_spread, fill=1.0)
        tail_effect_var = everywhere.place(tail.effect_var, fill=tail.area_var)
        of_tail_effect = padded(targets.z[0], sampled) ** 2 * tail_effect_var
        regular = MeanPosterior(
            mean=z * (core.effects + everywhere.place(tail.effects)),
            var=spread * (solution.gain * core.var + of_tail_effect),
        )
        effects = _with_outlying_areas(solution, core, sampled, regular, z)

        # The clusters' effects are the core's, so they take back nothing of the tail's.
        of_clusters = clusters.constant - core.params @ clusters.x
        of_clusters = of_clusters + clusters.z * targets.place(tail.effects)
        to_params = solution.moments.to_params
        params = core.params + to_params @ tail.beta
        mean = targets.means(sums.y, sums, params, effects.mean[listed] + of_clusters)

        on_basis = to_params.T @ targets.x
        of_tail = (on_basis * (tail.beta_cov @ on_basis)).sum(axis=0)
        of_unknown = solution.error_var * targets.noise + solution.gain * clusters.var
        var = effects.var[listed] + of_tail + spread[listed] * of_unknown
        of_core = Factors.of(core.contrast[:, listed], solution.gain * core.coefficient_cov)
        return MeanPosterior(mean, var, (of_core, Factors.of(on_basis, tail.beta_cov)))

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        return self.posterior(sums, solution).mean

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        raise ValueError(
            "An adaptive fit takes no bias_correction: with outliers='real' it gives back all "
            "that it clips."
        )


class AdaptiveIndicator(CensusPredictor):
    """The expectation about the core with its context. The tail is among the units' errors.

    A poverty measure is calibrated to the sample's share below its line.
    """

    def conditional(self, fit: NestedFit) -> Conditional:
        assert isinstance(fit.solution, UnitSolution)
        moments = fit.solution.moments
        cells = self.targets.cells.by_area
        sampled = self.targets.sampled
        model = ContextModel(moments, Surroundings(cells.design_means, cells.sizes, sampled))
        core = model.posterior(model.population.x, model.random)
        regular = MeanPosterior(core.effects, core.var)
        effects = _with_outlying_areas(fit.solution, core, sampled, regular, model.random)

        by_cluster = moments.cluster_effects(core.params, effects.mean[sampled])
        clusters = ClusterEffects(fit.cov.cluster_var, by_cluster, fit.cov.cluster_gamma)
        return Conditional(fit.true_y(), core.params, effects.mean, effects.var, clusters)

    def shift(self, fit: NestedFit, given: Conditional, line: float | Array) -> float:
        sample = self.targets.sample_units(fit, given)
        return calibrating_shift(fit, given, line, sample, self.targets.sample_weights(fit))
