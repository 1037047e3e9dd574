"""The coefficients alone: outlier-resistant starting values, and a bounded equation for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array, weighted_product, weighted_squares
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.influence import DEFAULT_K, Huber, Psi, blended_slope

_HUBER = Huber(DEFAULT_K)
#: A direction with less than this share of the largest weighted sum of squares is undetermined.
_RANK_TOLERANCE = 1e-12
#: Huber's regression is only a start. It reads about this many rows, plus some for each
#: coefficient, and stops at a step below this share of the scale.
_HUBER_ROWS = 5_000
_HUBER_ROWS_PER_COEFFICIENT = 200
_HUBER_TOLERANCE = 0.03
_HUBER_STEPS = 30
#: A direction of the basis has a mean square of one; with less than this within areas, it is
#: constant there but for rounding.
_LEAST_WITHIN_VARIANCE = 1e-6

#: Least trimmed squares searches a subsample of this many rows, plus some for each coefficient.
_LTS_ROWS = 600
_LTS_ROWS_PER_COEFFICIENT = 20
#: Enough elemental subsets for some to be free of outliers, with a handful of coefficients.
_LTS_SUBSETS = 300
#: A few rounds tell the promising subsets from the rest. Only the best of them go on to
#: convergence, and the winner alone sees all the rows.
_LTS_SCREENING_ROUNDS = 3
_LTS_FINALISTS = 10
_LTS_FINALIST_ROUNDS = 50
_LTS_WINNER_ROUNDS = 20
#: Concentration has converged when it lowers the loss by less than this share.
_LTS_TOLERANCE = 1e-6


#: The largest standardised equation that counts as solved. It is well below a fit's tolerance,
#: because the variance equations are differenced at these solutions.
COEFFICIENT_TOLERANCE = 1e-11
#: Below this error, a step that does not halve it has met rounding error.
ROUNDING_ERROR = 1e-8
#: The primal-dual slopes get this many steps; then reweighting, slow but sure, gets the rest.
_PRIMAL_DUAL_STEPS = 100
_MAX_STEPS = 200


def mad_scale(resid: Array) -> float:
    """Return the normalised median of the non-zero absolute residuals."""
    squares = resid[resid != 0] ** 2
    if len(squares) == 0:
        return 0.0
    return float(np.sqrt(np.median(squares) / CHI2_MEDIAN))


def _weighted_fit(x: Array, y: Array, weights: Array) -> Array:
    # Least squares allows for a column that the rows at hand do not determine.
    gram = weighted_squares(x, weights)
    beta, *_ = np.linalg.lstsq(gram, x @ (weights * y), rcond=_RANK_TOLERANCE)
    return beta


def huber_regression(x: Array, y: Array, beta: Array) -> Array:
    """Move `beta` most of the way to Huber's regression estimate with a MAD scale."""
    wanted_rows = _HUBER_ROWS + _HUBER_ROWS_PER_COEFFICIENT * len(x)
    stride = max(len(y) // wanted_rows, 1)
    x = np.ascontiguousarray(x[:, ::stride])
    y = y[::stride]
    for _ in range(_HUBER_STEPS):
        resid = y - beta @ x
        scale = mad_scale(resid)
        if scale == 0:
            break
        step = _weighted_fit(x, resid, _HUBER.weight(resid / scale))
        beta = beta + step
        if np.abs(step).max() < _HUBER_TOLERANCE * scale:
            break
    return beta


def _huber_along(directions: Array, x: Array, resid: Array) -> Array:
    """Return the change of the coefficients, within the given columns' span, that fits `resid`."""
    start = np.zeros(directions.shape[1])
    return directions @ huber_regression(directions.T @ x, resid, start)


def within_regression(groups: Groups, x: Array, y: Array, beta: Array) -> Array:
    """Improve `beta` on the variation within areas alone (Schoch 29, centred on medians).

    Centring stands in for a dummy for each area. The directions that do not vary within areas, the
    intercept among them, are then fitted to what remains.
    """
    centred_x = x - groups.expand(groups.mean(x))
    within_var, directions = np.linalg.eigh(centred_x @ centred_x.T / len(y))
    varies_within = within_var > _LEAST_WITHIN_VARIANCE
    if varies_within.any():
        resid = y - beta @ x
        resid -= groups.expand(groups.median(resid))
        beta = beta + _huber_along(directions[:, varies_within], centred_x, resid)
    if not varies_within.all():
        beta = beta + _huber_along(directions[:, ~varies_within], x, y - beta @ x)
    return beta


class _TrimmedFit(NamedTuple):
    """Coefficients, and the trimmed sum of squares that was last measured on the way to them."""

    beta: Array
    loss: float


def _concentrate(x: Array, y: Array, beta: Array, rounds: int) -> _TrimmedFit:
    """Refit to the better-fitting half of the rows, which never raises the trimmed loss."""
    half = (len(y) + len(x) + 1) // 2
    loss = np.inf
    for _ in range(rounds):
        squares = (y - beta @ x) ** 2
        best_rows = np.argpartition(squares, half - 1)[:half]
        last_loss = loss
        loss = float(squares[best_rows].sum())
        if loss >= last_loss * (1 - _LTS_TOLERANCE):
            break
        beta = _weighted_fit(x[:, best_rows], y[best_rows], np.ones(half))
    return _TrimmedFit(beta, loss)


def trimmed_regression(x: Array, y: Array, rng: np.random.Generator) -> Array:
    """Return the least trimmed squares coefficients, by Rousseeuw and Van Driessen's search.

    Exact fits to random elemental subsets are improved by a few concentration steps on a
    subsample, and the best is concentrated on all the rows.
    """
    p, n = x.shape
    rows = rng.choice(n, min(n, _LTS_ROWS + _LTS_ROWS_PER_COEFFICIENT * p), replace=False)
    sample_x = x[:, rows]
    sample_y = y[rows]
    screened = []
    for _ in range(_LTS_SUBSETS):
        subset = rng.choice(len(rows), p, replace=False)
        exact = _weighted_fit(sample_x[:, subset], sample_y[subset], np.ones(p))
        screened.append(_concentrate(sample_x, sample_y, exact, _LTS_SCREENING_ROUNDS))
    screened.sort(key=lambda fit: fit.loss)
    finalists = [
        _concentrate(sample_x, sample_y, fit.beta, _LTS_FINALIST_ROUNDS)
        for fit in screened[:_LTS_FINALISTS]
    ]
    winner = min(finalists, key=lambda fit: fit.loss)
    return _concentrate(x, y, winner.beta, _LTS_WINNER_ROUNDS).beta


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
