"""The means of an adaptive unit-level fit, which also use each area's context."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.context import ContextModel, Surroundings, padded
from statsmodels_sae.adaptive.outlying import (
    EffectPosterior,
    with_outlying_areas,
)
from statsmodels_sae.adaptive.solution import CoreMoments, UnitSolution
from statsmodels_sae.covariance.terms import Factors
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.predictors.base import Posterior, Predictor
from statsmodels_sae.predictors.means.linear import PlainPredictor
from statsmodels_sae.predictors.means.targets import MeanFit, MeanTargets
from statsmodels_sae.predictors.population import Placement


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


def mean_posterior(targets: MeanTargets, fit: ReducedFit) -> Posterior:
    """Return the posterior of a population's means under an adaptive fit."""
    sums = fit.sums
    solution = cast(UnitSolution, fit.solution)
    constants = fit.options.constants
    sampled = targets.sampled
    listed = slice(targets.n_areas)
    tail = solution.tail
    clusters = _ClusterPart.of(solution.moments, targets)

    # The posterior also covers any sampled areas that the population lacks.
    everywhere = Placement(targets.n_places, sampled)
    surroundings = Surroundings(
        targets.whole_x, targets.population_size, sampled, targets.further_context
    )
    z = padded(targets.z[0] - clusters.z, sampled)
    x = padded(targets.x - clusters.x, sampled)
    core = ContextModel(solution.moments, surroundings, constants).posterior(x, z)
    spread = everywhere.place(solution.relative_spread, fill=1.0)
    tail_effect_var = everywhere.place(tail.effect_var, fill=tail.area_var)
    of_tail_effect = padded(targets.z[0], sampled) ** 2 * tail_effect_var
    regular = EffectPosterior(
        mean=z * (core.effects + everywhere.place(tail.effects)),
        var=spread * (solution.gain * core.var + of_tail_effect),
    )
    effects = with_outlying_areas(solution, core, sampled, regular, z, constants)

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
    return Posterior(mean, var, (of_core, Factors.of(on_basis, tail.beta_cov)))


class AdaptiveMeans(PlainPredictor):
    """The sample's true part, and the core with its context plus the tail for the rest."""

    def means(self, fit: ReducedFit) -> Array:
        return mean_posterior(self.targets, fit).mean

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        raise ValueError(
            "An adaptive fit takes no bias_correction: with outliers='real' it gives back all "
            "that it clips."
        )
