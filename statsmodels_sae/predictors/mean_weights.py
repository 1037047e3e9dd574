"""The nested-error fit as weights on the observations, with its robustness weights held fixed."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.solvers.effects.fellner import fellner_weights
from statsmodels_sae.solvers.linear.schoch import decorrelated, one_fold


def _whiten_transposed(fit: NestedFit, values: Array) -> Array:
    """Apply the transpose of Schoch's decorrelating map, with the medians' units held fixed."""
    if fit.options.centering != "median":
        return fit.cov.whiten_transposed(values)
    middle = np.concatenate(fit.groups.middle_rows(fit.resid))
    share = np.bincount(middle, minlength=len(fit.resid)) / 2
    return one_fold(fit.cov).whiten_transposed(values, share)


def coefficient_weights(fit: NestedFit) -> Array:
    """Return ``A``, which turns the observations into the coefficients on the basis."""
    equations, point = fit.system
    if fit.options.method == "schoch":
        left = _whiten_transposed(fit, fit.cov.whiten(fit.x) * equations.weights(point))
    else:
        left = fit.cov.solve(fit.x) * equations.coefficient_weights(point)
    return np.linalg.solve(left @ fit.x.T, left)


def effect_weights(fit: NestedFit, loadings: Array) -> Array:
    """Return the weight of each observation's residual in its area's part of ``loadings' u``."""
    cov = fit.cov
    structure = fit.problem.structure
    influence = fit.options.effects_influence()
    scaled = cov.working_effect_var() * loadings
    if not fit.solution.closed_form:
        of_errors, of_effects = fellner_weights(cov, fit.resid, fit.solution.effects, influence)
        through = cov.weighted(of_errors / cov.error_var, of_effects)(np.zeros(len(fit.y)), scaled)
        return of_errors * structure.design_weights / cov.unit_var * cov.spread(through)
    if structure.has_design:
        # Warnholz (2.24).
        return influence.weight(fit.resid / np.sqrt(cov.diagonal)) * cov.solve(cov.spread(scaled))

    # Schoch (39).
    z = decorrelated(cov, fit.resid, fit.options.centering == "median")
    weights = influence.weight(z) / np.sqrt(influence.moments.square)
    return _whiten_transposed(fit, weights * cov.whiten(cov.spread(scaled)))
