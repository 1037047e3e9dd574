"""The pseudolinear MSPE of a unit-level predictor of area means (Warnholz 2.27).

This is the conditional estimator of Chambers, Chandra and Tzavidis: the variance of the weighted
sum, with each unit's variance taken from its own residual, plus its squared bias given the
areas' effects. All sums over units reduce to sums by area, so the cost is linear.
Clusters' effects are not conditioned on, and count with their fitted variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Cross, Factors, Term
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.predictors.means.linear import Pseudolinear, WeightedMeans
from statsmodels_sae.predictors.means.targets import MeanTargets

#: A residual with less than this share of its error's variance is fitted exactly.
_EXACT_FIT = 1e-8


class Variances(NamedTuple):
    """The variance of each observation's error, and of each effect."""

    errors: Array
    effects: Array


def local_variance(fit: NestedFit, local: Array, loadings: Array, var: Variances) -> Array:
    """Return by sampled area the variance of ``local' (Z u + e) - loadings' u``."""
    structure = fit.problem.structure
    missed = structure.gather(local) - loadings
    return fit.groups.sum(local**2 * var.errors) + structure.sum_effects(missed**2 * var.effects)


def error_variance(
    fit: NestedFit, targets: MeanTargets, form: Pseudolinear, var: Variances
) -> tuple[Array, tuple[Term, ...]]:
    """Return the variance that the sampled units and effects give each estimate's error.

    With it come the terms that the areas share, through the coefficients.
    """
    structure = fit.problem.structure
    to_beta, local, contrast = form
    loadings = targets.loadings(fit)
    of_local = targets.place(local_variance(fit, local, loadings, var))

    # The covariance of each observation with its own area's local error, and so of the latter
    # with the coefficients.
    missed = structure.gather(local) - loadings
    with_local = var.errors * local + fit.cov.spread(var.effects * missed)
    local_with_beta = targets.place(fit.groups.sum(to_beta * with_local))
    on_effects = structure.gather(to_beta)
    beta_cov = (to_beta * var.errors) @ to_beta.T + (on_effects * var.effects) @ on_effects.T
    through_beta = (contrast * (2 * local_with_beta + beta_cov @ contrast)).sum(axis=0)
    shared = (Factors.of(contrast, beta_cov), Cross(contrast, local_with_beta))
    return of_local + through_beta, shared


def _unit_variances(fit: NestedFit, to_beta: Array) -> Array:
    """Estimate each unit's error variance from its residual about its cluster's or area's mean."""
    structure = fit.problem.structure
    groups = structure.nests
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

    def holds(self, fit: NestedFit, predictor: WeightedMeans) -> bool:
        return fit.has_pseudolinear_form

    def estimate(
        self, fit: NestedFit, predictor: WeightedMeans, estimates: Array, progress: bool | None
    ) -> Errors:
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
