"""The variance of the error of a weighted sum of a nested-error model's observations."""

from __future__ import annotations

from typing import NamedTuple

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Cross, Factors, Term
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.mean_targets import MeanTargets
from statsmodels_sae.predictors.means import Pseudolinear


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
