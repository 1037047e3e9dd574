"""The second-order MSPE of the EBLUP of an area mean (Hobza 3.2.2).

With ``F = Z' W Z / unit_var`` and ``K = (I + G F)^-1`` in each area, the effects' prediction
variance is ``K G``, and every term is a product of such small matrices.

A survey with clusters or weights goes another way. At known variances the estimate is a weighted
sum of the observations, whose error variance under the model is ``g1 + g2``, with a cross term if
the survey has weights. Prasad and Rao's ``g3`` and the term for the bias of ML come from
differences of its weights, by the variances.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array, principal_steps
from statsmodels_sae.covariance.terms import Factors, row_sums
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.expansion import corrected, estimator_moments
from statsmodels_sae.mspe.unit_pseudolinear import Variances, error_variance, local_variance
from statsmodels_sae.predictors.means.linear import ReblupMeans
from statsmodels_sae.predictors.means.targets import MeanTargets

#: The half-width of a central difference, as a share of the step that it differentiates along.
_STEP = 1e-4


def _quadratic_forms(vectors: Array, matrices: Array) -> Array:
    """Return ``v' M v`` for each area, the areas being along the first axis."""
    return np.einsum("aj,ajk,ak->a", vectors, matrices, vectors)


def _data_precision(fit: UnitFit, targets: MeanTargets) -> Array:
    """Return ``F`` for each area of the population; zero for an unsampled one."""
    structure = fit.problem.structure
    loadings = structure.loadings()
    gram = np.array([fit.groups.sum(loadings * row * structure.weights) for row in loadings])
    return targets.place(gram / fit.unit_var).transpose(2, 0, 1)


def _of_coefficients(fit: UnitFit, targets: MeanTargets) -> Factors:
    """Return the errors that come from estimating the coefficients; their variance is ``g2``."""
    left = fit.cov.solve(fit.x)
    by_term = fit.cov.effects(left).reshape(len(fit.x), len(targets.z), -1)
    through_effects = (targets.place(by_term) * targets.z).sum(axis=1)
    contrast = fit.problem.basis.project(targets.x.T) - through_effects
    return Factors.of(contrast, fit.beta_cov)


class UnitAnalytic(Estimator[UnitFit, ReblupMeans]):
    """``g1 + g2 + 2 g3 + g4``, less the term for the bias of ML."""

    name = "analytic"
    fit_type = UnitFit
    predictor_type = ReblupMeans

    def holds(self, fit: UnitFit, predictor: ReblupMeans) -> bool:
        return fit.gives_eblup and not fit.problem.structure.has_design

    def estimate(
        self, fit: UnitFit, predictor: ReblupMeans, estimates: Array, progress: bool | None
    ) -> Errors:
        targets = predictor.targets
        unit_var = fit.unit_var
        g, g_derivatives = fit.problem.structure.effect_covariance(fit.solution.theta)
        f = _data_precision(fit, targets)
        k = np.linalg.inv(np.eye(len(g)) + g @ f)
        z = targets.z.T
        zk = np.einsum("aj,ajk->ak", z, k)
        zkg = zk @ g

        g1 = (zkg * z).sum(axis=1)
        g4 = unit_var * targets.noise

        moments = estimator_moments(fit)
        g3 = np.zeros(targets.size)
        for step in principal_steps(moments.cov):
            # The predictor's weights depend on G and unit_var only through their ratio.
            *_, unit_var_step = step
            ratio_step = np.tensordot(step, g_derivatives, 1) - g * unit_var_step / unit_var
            g3 += _quadratic_forms(zk @ ratio_step, f @ k)

        # The bias of the parameters times the gradient of g1 + g4.
        *_, unit_var_bias = moments.bias
        through_g = (zk @ np.tensordot(moments.bias, g_derivatives, 1) * zk).sum(axis=1)
        through_unit_var = unit_var_bias * (_quadratic_forms(zkg, f) / unit_var + targets.noise)

        of_coefficients = _of_coefficients(fit, targets)
        g2 = row_sums(of_coefficients.loadings**2)
        mspe = corrected(g1 + g2 + g4, 2 * g3 - through_g - through_unit_var)
        return Errors(mspe, shared=(of_coefficients,)).times(targets.factor)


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

    def holds(self, fit: NestedFit, predictor: ReblupMeans) -> bool:
        return fit.gives_eblup and fit.problem.structure.has_design

    def estimate(
        self, fit: NestedFit, predictor: ReblupMeans, estimates: Array, progress: bool | None
    ) -> Errors:
        targets = predictor.targets
        theta = fit.solution.theta
        var = Variances(fit.cov.error_var, fit.cov.effect_var())
        first_order, shared = error_variance(fit, targets, predictor.pseudolinear(fit), var)
        first_order += _unsampled_variance(fit, targets, theta)

        moments = estimator_moments(fit)
        no_loadings = np.zeros_like(var.effects)
        correction = np.zeros_like(first_order)
        for step in _STEP * principal_steps(moments.cov):
            above = _local_weights(fit, targets, theta + step)
            below = _local_weights(fit, targets, theta - step)
            g3 = local_variance(fit, (above - below) / (2 * _STEP), no_loadings, var)
            correction += 2 * targets.place(g3)
        if moments.bias.any():
            step = _STEP * moments.bias
            rise = _g1(fit, targets, theta + step) - _g1(fit, targets, theta - step)
            correction -= rise / (2 * _STEP)
        return Errors(corrected(first_order, correction), shared=shared).times(targets.factor)
