"""Outlier-resistant starting values for the coefficients."""

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.coefficients import weighted_product
from statsmodels_sae.solvers.influence import Huber

_HUBER = Huber(1.345)
_SAMPLE = 5_000


def mad_scale(resid: Array) -> float:
    """Return the normalised median of the non-zero absolute residuals."""
    squares = resid[resid != 0] ** 2
    return float(np.sqrt(np.median(squares) / CHI2_MEDIAN)) if len(squares) else 0.0


def _weighted_fit(x: Array, y: Array, weights: Array) -> Array:
    # Least squares allows for a column that the rows at hand do not determine.
    return np.linalg.lstsq(weighted_product(x, weights, x), x @ (weights * y), rcond=1e-12)[0]


def huber_regression(x: Array, y: Array, beta: Array) -> Array:
    """Move `beta` most of the way to Huber's regression estimate with a MAD scale."""
    stride = max(len(y) // (_SAMPLE + 200 * len(x)), 1)
    x, y = np.ascontiguousarray(x[:, ::stride]), y[::stride]
    for _ in range(30):
        resid = y - beta @ x
        scale = mad_scale(resid)
        if scale == 0:
            break
        step = _weighted_fit(x, resid, _HUBER.weight(resid / scale))
        beta = beta + step
        if np.abs(step).max() < 0.03 * scale:
            break
    return beta


def within_regression(groups: Groups, x: Array, y: Array, beta: Array) -> Array:
    """Improve `beta` on the variation within areas alone (Schoch 29, centred on medians).

    Centring stands in for a dummy an area. The directions that do not vary within areas, the
    intercept among them, are then fitted to what remains.
    """
    centred = x - groups.expand(groups.mean(x))
    spread, directions = np.linalg.eigh(centred @ centred.T / len(y))
    within, between = directions[:, spread > 1e-6], directions[:, spread <= 1e-6]
    if within.size:
        resid = y - beta @ x
        resid -= groups.expand(groups.median(resid))
        beta = beta + within @ huber_regression(
            within.T @ centred, resid, np.zeros(within.shape[1])
        )
    if between.size:
        rest = huber_regression(between.T @ x, y - beta @ x, np.zeros(between.shape[1]))
        beta = beta + between @ rest
    return beta


def trimmed_regression(x: Array, y: Array, rng: np.random.Generator) -> Array:
    """Return the least trimmed squares coefficients, by Rousseeuw and Van Driessen's search.

    Exact fits to random elemental subsets are improved by two concentration steps on a
    subsample, and the best is concentrated on all the rows.
    """
    p, n = x.shape

    def concentrate(x: Array, y: Array, beta: Array, steps: int) -> tuple[float, Array]:
        keep = (len(y) + p + 1) // 2
        loss = np.inf
        for _ in range(steps):
            squares = (y - beta @ x) ** 2
            best = np.argpartition(squares, keep - 1)[:keep]
            before, loss = loss, float(squares[best].sum())
            if loss >= before * (1 - 1e-6):
                break
            beta = _weighted_fit(x[:, best], y[best], np.ones(keep))
        return loss, beta

    rows = rng.choice(n, min(n, 600 + 20 * p), replace=False)
    some_x, some_y = x[:, rows], y[rows]
    subsets = (rng.choice(len(rows), p, replace=False) for _ in range(300))
    exact = (_weighted_fit(some_x[:, s], some_y[s], np.ones(p)) for s in subsets)
    found = sorted((concentrate(some_x, some_y, b, 3) for b in exact), key=lambda fit: fit[0])
    finalists = [concentrate(some_x, some_y, beta, 50) for _, beta in found[:10]]
    return concentrate(x, y, min(finalists, key=lambda fit: fit[0])[1], 20)[1]
