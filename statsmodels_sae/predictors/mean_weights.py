"""The nested-error fit as weights on the observations, with its robustness weights held fixed."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.solvers.fellner import fellner_weights
from statsmodels_sae.solvers.schoch import decorrelated


def _whiten_transposed(fit: NestedFit, values: Array) -> Array:
    """Apply the transpose of Schoch's decorrelating map, with the medians' units held fixed."""
    structure = fit.problem.structure
    groups = fit.groups
    if fit.options.centering == "median":
        middle = np.concatenate(groups.middle_rows(fit.resid))
        share = np.bincount(middle, minlength=structure.nobs) / 2
    else:
        share = structure.weights / groups.expand(structure.weight_sums)
    scaled = values * fit.cov.error_var**-0.5
    centring = (1 - np.sqrt(fit.cov.one_minus_gamma)) * groups.sum(scaled)
    return scaled - share * groups.expand(centring)


def coefficient_weights(fit: NestedFit) -> Array:
    """Return ``A``, which turns the observations into the coefficients on the basis."""
    equations, point = fit.system
    if fit.options.method == "schoch":
        left = _whiten_transposed(fit, fit.cov.whiten(fit.x) * equations.weights(point))
    else:
        left = fit.cov.solve(fit.x) * equations.coefficient_weights(point)
    return np.linalg.solve(left @ fit.x.T, left)


def effect_weights(fit: NestedFit) -> Array:
    """Return the weight of each observation's residual in its area's effect."""
    cov = fit.cov
    influence = fit.options.effects_influence()
    if fit.solution.closed_form:
        # Schoch (39).
        z = decorrelated(cov, fit.resid, fit.options.centering == "median")
        weights = influence.weight(z) * cov.error_var**-0.5
        factor = cov.area_var * np.sqrt(cov.one_minus_gamma / influence.moments.square)
        return _whiten_transposed(fit, fit.groups.expand(factor) * weights)
    of_errors, of_effects = fellner_weights(cov, fit.resid, fit.solution.effects, influence)
    precision = of_errors / cov.error_var
    return precision * fit.groups.expand(cov.area_var / (cov.effects(precision) + of_effects))
