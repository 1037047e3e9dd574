"""The second-order MSPE of an area mean's EBLUP, in a survey with clusters or weights.

At known variances the estimate is a weighted sum of the observations, whose error variance under
the model is ``g1 + g2``, with a cross term if the survey has weights. Prasad and Rao's ``g3``
and the term for the bias of ML come from differences of its weights, by the variances.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.expansion import corrected, estimator_moments
from statsmodels_sae.mspe.unit_linear import Variances, error_variance, local_variance
from statsmodels_sae.predictors.mean_targets import MeanTargets
from statsmodels_sae.predictors.means import ReblupMeans

#: The half-width of a central difference, as a share of the step that it differentiates along.
_STEP = 1e-4


def _local_weights(fit: NestedFit, targets: MeanTargets, theta: Array) -> Array:
    """Return each residual's weight in its area's best linear predictor, at any variances."""
    cov = fit.problem.structure.at(theta)
    return cov.solve(cov.spread(cov.working_effect_var() * targets.loadings(fit)))


def _unsampled_variance(fit: NestedFit, targets: MeanTargets, theta: Array) -> Array:
    """Return the variance of the units, clusters and areas that the sample says nothing of."""
    cov = fit.problem.structure.at(theta)
    of_areas = targets.place(np.zeros_like(cov.area_var), fill=cov.random_area_var)
    return of_areas + cov.cluster_var * targets.cluster_noise + cov.unit_var * targets.noise


def _g1(fit: NestedFit, targets: MeanTargets, theta: Array) -> Array:
    cov = fit.problem.structure.at(theta)
    var = Variances(cov.error_var, cov.effect_var())
    local = local_variance(fit, _local_weights(fit, targets, theta), targets.loadings(fit), var)
    return targets.place(local) + _unsampled_variance(fit, targets, theta)


class DesignAnalytic(Estimator[NestedFit, ReblupMeans]):
    """``g1 + g2 + 2 g3``, less the term for the bias of ML."""

    name = "analytic"
    fit_type = NestedFit
    predictor_type = ReblupMeans

    def holds(self, fit: NestedFit) -> bool:
        return fit.gives_eblup and fit.problem.structure.has_design

    def estimate(self, fit: NestedFit, predictor: ReblupMeans, progress: bool | None) -> Errors:
        targets = predictor.targets
        theta = fit.solution.theta
        var = Variances(fit.cov.error_var, fit.cov.effect_var())
        first_order, shared = error_variance(fit, targets, predictor.pseudolinear(fit), var)
        first_order += _unsampled_variance(fit, targets, theta)

        moments = estimator_moments(fit)
        no_loadings = np.zeros_like(var.effects)
        correction = np.zeros_like(first_order)
        for step in _STEP * moments.principal_steps():
            above = _local_weights(fit, targets, theta + step)
            below = _local_weights(fit, targets, theta - step)
            g3 = local_variance(fit, (above - below) / (2 * _STEP), no_loadings, var)
            correction += 2 * targets.place(g3)
        if moments.bias.any():
            step = _STEP * moments.bias
            rise = _g1(fit, targets, theta + step) - _g1(fit, targets, theta - step)
            correction -= rise / (2 * _STEP)
        return Errors(corrected(first_order, correction), shared=shared).times(targets.factor)
