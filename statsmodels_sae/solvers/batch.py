"""Fit the plain Fay-Herriot model to many responses at once, for the bootstrap."""

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.influence import Huber


def fit_batch(
    x: Array, y: Array, sampling_var: Array, k: float, restricted: bool, start: float, tol: float
) -> tuple[Array, Array, Array]:
    """Solve Warnholz (3.1) and (3.2) for each row of `y` by Newton's method.

    There is no line search: a response that is not solved within a few steps is reported as
    such, and left to the general root finder.

    Parameters
    ----------
    x : ndarray
        The basis of the covariates.
    y : ndarray
        A response a row, less its expectation, so that the coefficients start at zero.
    sampling_var : ndarray
    k : float
        Huber's constant.
    restricted : bool
        Whether to solve the REML equation; `k` must then be infinite.
    start : float
        The starting area variance.
    tol : float

    Returns
    -------
    beta, area_var, solved : ndarray
    """
    p, moments = len(x), Huber(k).moments
    square, spread = moments.square, np.sqrt(moments.fourth / moments.square**2 - 1)
    pairs = (x[:, None] * x).reshape(p * p, -1).T
    betas, variances = np.zeros((len(y), p)), np.full(len(y), start)
    solved, active = np.zeros(len(y), dtype=bool), np.arange(len(y))
    for _ in range(20):
        beta, var = betas[active], variances[active]
        precision = 1 / (var[:, None] + sampling_var)
        root = np.sqrt(precision)
        z = (y[active] - beta @ x) * root
        psi = z.clip(-k, k)
        inside = (psi == z) * precision
        excess = (psi * psi / square - 1) * precision
        value = np.column_stack([(psi * root) @ x.T, excess.sum(axis=1)])
        gram = (precision @ pairs).reshape(-1, p, p)
        if restricted:
            twice = (precision**2 @ pairs).reshape(-1, p, p)
            value[:, p] += np.einsum("bjj->b", np.linalg.solve(gram, twice))
        curvature = np.einsum("bn,bn->b", precision, precision)
        sd = np.sqrt(np.column_stack([np.einsum("bjj->bj", gram), spread**2 * curvature]))
        held = (var == 0) & (value[:, p] <= 0)
        value[held, p] = 0.0
        done = np.abs(value / sd).max(axis=1) <= tol
        solved[active[done]] = True
        if done.all():
            break

        slope = np.empty((len(active), p + 1, p + 1))
        slope[:, :p, :p] = (inside @ pairs).reshape(-1, p, p) + 1e-9 * gram
        inside *= psi
        cross = (inside * root) @ x.T
        slope[:, p, :p] = 2 * cross / square
        slope[:, :p, p] = (cross + (psi * root * precision) @ x.T) / 2
        own = np.einsum("bn,bn->b", inside * psi / square + excess, precision)
        slope[:, p, p] = np.maximum(own, 0.3 * moments.scale_slope / square * curvature)
        slope[held, p, :p] = 0.0
        step = np.linalg.solve(slope, value[..., None])[..., 0]
        # As in the general search, a variance drops to zero only from nearby.
        floor = np.where(var < 0.5 * np.sqrt(2 / curvature), 0.0, var / 8)
        change = np.maximum(step[:, p], floor - var)
        cut = change != step[:, p]
        rest = value[cut, :p] - slope[cut, :p, p] * change[cut, None]
        step[cut, :p] = np.linalg.solve(slope[cut, :p, :p], rest[..., None])[..., 0]
        active = active[~done]
        betas[active] += step[~done, :p]
        variances[active] = np.maximum(var + change, 0.0)[~done]
    return betas, variances, solved
