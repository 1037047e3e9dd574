"""Solve a bounded equation for the coefficients at fixed variance parameters."""

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.influence import Influence, blended_slope

#: From coefficients to standardised residuals and minus their derivative.
Residuals = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 1e-11
_MAX_STEPS = 200
_CHUNK = 16_384


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """Return ``left diag(weights) right'`` without a temporary of the full size."""
    total = (left[:, :_CHUNK] * weights[:_CHUNK]) @ right[:, :_CHUNK].T
    for i in range(_CHUNK, len(weights), _CHUNK):
        part = slice(i, i + _CHUNK)
        total += (left[:, part] * weights[part]) @ right[:, part].T
    return total


def solve_coefficients(
    left: Array, residuals: Residuals, influence: Influence, beta: Array, sd: Array
) -> tuple[Array, Array, Array]:
    """Solve ``left psi(z(beta)) = 0``.

    Newton's method ends in a few steps, because Huber's function is piecewise linear. When a
    step fails to shrink the equation, the search goes back, takes a reweighted least squares
    step (Warnholz 3.6, Schoch 15) and carries on with primal-dual slopes, or at last with
    reweighting alone.

    Parameters
    ----------
    left : ndarray
        The equation's multipliers, a coefficient a row.
    residuals : callable
    influence : Influence
    beta : ndarray
        The starting value.
    sd : ndarray
        The equations' standard deviations.

    Returns
    -------
    beta, z, value : ndarray
        The solution, its standardised residuals and the equations' values there.
    """

    def evaluate(beta: Array) -> tuple[Array, Array, Array, float]:
        z, design = residuals(beta)
        value = left @ influence.psi(z)
        return z, design, value, float(np.abs(value / sd).max())

    z, design, value, size = evaluate(beta)
    guess = None
    for count in range(_MAX_STEPS):
        if size < _TOLERANCE:
            break
        if guess is None:
            slope = influence.slope(z)
        elif count < _MAX_STEPS // 2:
            slope = blended_slope(influence, z, guess)
        else:
            slope = blended_slope(influence, z, np.zeros_like(z))
        try:
            step = np.linalg.solve(weighted_product(left, slope, design), value)
        except np.linalg.LinAlgError:
            if guess is not None:
                break
            guess = np.zeros_like(z)
            continue
        trial = evaluate(beta + step)
        if size < 1e-8 and not trial[3] < size / 2:
            break  # rounding error
        if guess is not None:
            guess = influence.psi(z) - slope * (step @ design)
        elif not (trial[3] < size and value @ step > 0):
            guess = np.zeros_like(z)
            continue
        beta = beta + step
        z, design, value, size = trial
    return beta, z, value
