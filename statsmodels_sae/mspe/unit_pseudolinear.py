"""The pseudolinear MSPE of a unit-level predictor of area means (Warnholz 2.27).

This is the conditional estimator of Chambers, Chandra and Tzavidis: the variance of the weighted
sum, with each unit's variance taken from its own residual, plus its squared bias given the
areas' effects. All sums over units reduce to sums by area, so the cost is linear.
Clusters' effects are not conditioned on, and count with their fitted variance.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Factors, Term
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.unit_linear import Variances, error_variance
from statsmodels_sae.predictors.mean_targets import MeanTargets
from statsmodels_sae.predictors.means import Pseudolinear, WeightedMeans

#: A residual with less than this share of its error's variance is fitted exactly.
_EXACT_FIT = 1e-8


def _unit_variances(fit: NestedFit, to_beta: Array) -> Array:
    """Estimate each unit's error variance from its residual about its cluster's or area's mean."""
    structure = fit.problem.structure
    groups = structure.cells
    weights = np.broadcast_to(structure.design_weights, structure.nobs)
    share = weights / groups.expand(groups.sum(weights))
    within_x = structure.within(fit.x)
    within_resid = structure.within(fit.resid)

    # The squared length of each row of I - phi, where phi y is the fit with unshrunk effects.
    from_centring = 1 - 2 * share + groups.expand(groups.sum(share**2))
    centred_to_beta = to_beta - groups.expand(groups.sum(to_beta * share))
    from_both = -2 * (within_x * centred_to_beta).sum(axis=0)
    from_beta = (within_x * (to_beta @ to_beta.T @ within_x)).sum(axis=0)
    scaling = from_centring + from_both + from_beta

    # A unit that is fitted exactly, such as an area's only one, shows nothing of its variance.
    own = within_resid**2 / np.maximum(scaling, _EXACT_FIT)
    return np.where(scaling > _EXACT_FIT, own, fit.cov.error_var)


def _conditional_variance(
    fit: NestedFit, targets: MeanTargets, form: Pseudolinear
) -> tuple[Array, tuple[Term, ...]]:
    structure = fit.problem.structure
    error_var = _unit_variances(fit, form.to_beta)
    effect_var = fit.cov.effect_var().copy()
    effect_var[: structure.n_areas] = 0.0
    unit_var = np.average(error_var * structure.weights, weights=structure.survey_weights)
    of_unsampled = targets.noise * unit_var + targets.cluster_noise * fit.cluster_var
    of_sampled, shared = error_variance(fit, targets, form, Variances(error_var, effect_var))
    return of_sampled + of_unsampled, shared


def _conditional_bias(fit: NestedFit, targets: MeanTargets, form: Pseudolinear) -> Array:
    structure = fit.problem.structure
    unshrunk_effects = fit.cov.area_mean(fit.resid) * structure.random
    excess_weight = targets.place(fit.groups.sum(form.local)) - targets.z[0]
    through_beta = (fit.groups.sum(form.to_beta) @ unshrunk_effects) @ form.contrast
    return excess_weight * targets.place(unshrunk_effects) + through_beta


class UnitPseudolinear(Estimator[NestedFit, WeightedMeans]):
    """The conditional prediction variance plus the squared bias."""

    name = "pseudolinear"
    fit_type = NestedFit
    predictor_type = WeightedMeans

    def holds(self, fit: NestedFit) -> bool:
        return fit.has_pseudolinear_form

    def estimate(self, fit: NestedFit, predictor: WeightedMeans, progress: bool | None) -> Errors:
        targets = predictor.targets
        form = predictor.pseudolinear(fit)
        mspe, shared = _conditional_variance(fit, targets, form)
        if not predictor.unbiased:
            bias = _conditional_bias(fit, targets, form)
            mspe += bias**2
            shared = (*shared, Factors(bias[:, None]))
        # An area without a sample misses its whole effect.
        mspe += targets.place(np.zeros(fit.groups.size), fill=fit.area_var)
        return Errors(mspe, shared=shared).times(targets.factor)
