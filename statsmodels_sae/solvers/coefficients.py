"""Solve a bounded equation for the coefficients at fixed variance parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import weighted_product
from statsmodels_sae.solvers.influence import Psi, blended_slope

#: The largest standardised equation that counts as solved. It is well below a fit's tolerance,
#: because the variance equations are differenced at these solutions.
COEFFICIENT_TOLERANCE = 1e-11
#: Below this error, a step that does not halve it has met rounding error.
ROUNDING_ERROR = 1e-8
#: The primal-dual slopes get this many steps; then reweighting, slow but sure, gets the rest.
_PRIMAL_DUAL_STEPS = 100
_MAX_STEPS = 200


class Residuals(NamedTuple):
    """Standardised residuals, and minus their derivatives with one row for each coefficient."""

    z: Array
    design: Array


class CoefficientFit(NamedTuple):
    """Coefficients, with the residuals, the equations and the largest standardised one there."""

    beta: Array
    residuals: Residuals
    value: Array
    error: float


def linear_residuals(x: Array, y: Array) -> Callable[[Array], Residuals]:
    """Return the function from ``beta`` to ``y - X beta``, for standardised `x` and `y`."""

    def residuals(beta: Array) -> Residuals:
        fitted = beta @ x
        return Residuals(np.subtract(y, fitted, out=fitted), x)

    return residuals


def solve_coefficients(
    left: Array,
    residuals: Callable[[Array], Residuals],
    influence: Psi,
    beta: Array,
    sd: Array,
) -> CoefficientFit:
    """Solve ``left psi(z(beta)) = 0``.

    Newton's method ends in a few steps, because Huber's function is piecewise linear. When a
    step fails to shrink the equation, the search goes back, takes a reweighted least squares
    step (Warnholz 3.6, Schoch 15) and carries on with primal-dual slopes, or at last with
    reweighting alone.

    Parameters
    ----------
    left : ndarray
        The equation's multipliers, one row for each coefficient.
    residuals : callable
        From coefficients to their `Residuals`.
    influence : Psi
    beta : ndarray
        The starting value.
    sd : ndarray
        The equations' standard deviations.

    Returns
    -------
    CoefficientFit
    """

    def evaluate(beta: Array) -> CoefficientFit:
        at_beta = residuals(beta)
        value = left @ influence.psi(at_beta.z)
        return CoefficientFit(beta, at_beta, value, float(np.abs(value / sd).max()))

    here = evaluate(beta)
    # None for as long as Newton's own steps succeed. A prediction of zero asks for reweighting.
    predicted_psi = None
    for count in range(_MAX_STEPS):
        if here.error < COEFFICIENT_TOLERANCE:
            break
        z, design = here.residuals
        slope = _slope(influence, z, predicted_psi, count)
        try:
            step = np.linalg.solve(weighted_product(left, slope, design), here.value)
        except np.linalg.LinAlgError:
            if predicted_psi is not None:
                break
            predicted_psi = np.zeros_like(z)
            continue
        there = evaluate(here.beta + step)
        if here.error < ROUNDING_ERROR and not there.error < here.error / 2:
            break
        if predicted_psi is not None:
            predicted_psi = influence.psi(z) - slope * (step @ design)
            here = there
        elif there.error < here.error and here.value @ step > 0:
            here = there
        else:
            predicted_psi = np.zeros_like(z)
    return here


def _slope(influence: Psi, z: Array, predicted_psi: Array | None, count: int) -> Array:
    """Return Newton's, the primal-dual or reweighting's slope, as the search has fared."""
    if predicted_psi is None:
        return influence.slope(z)
    if count < _PRIMAL_DUAL_STEPS:
        return blended_slope(influence, z, predicted_psi)
    return blended_slope(influence, z, np.zeros_like(z))
