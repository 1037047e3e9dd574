"""M-quantile regression, and the areas' M-quantile coefficients (Chambers and Tzavidis)."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.coefficients import weighted_product
from statsmodels_sae.solvers.influence import Huber
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.start import huber_regression, mad_scale

#: The orders at which the regression is fitted to find each unit's own.
ORDERS = np.concatenate([[0.001, 0.005], np.arange(1, 100) / 100, [0.995, 0.999]])
#: Past this many units times areas, an area's coefficients are interpolated between orders.
EXACT_WORK = 50_000_000


def quantile_weights(resid: Array, order: float, huber: Huber) -> tuple[Array, Array, float]:
    """Return the weights of the asymmetric Huber function, its slopes, and the MAD scale."""
    scale = mad_scale(resid)
    side = np.where(resid > 0, 2 * order, 2 - 2 * order)
    return side * huber.weight(resid / scale), side * huber.slope(resid / scale), scale


def fit_quantile(
    x: Array, y: Array, order: float, beta: Array, options: Options
) -> tuple[Array, Array]:
    """Return the coefficients of one M-quantile, and each iterate with its error."""
    huber, path, last = Huber(options.k[0]), [], np.inf
    patient = False
    for _ in range(options.maxiter + 1):
        resid = y - beta @ x
        weights, slopes, scale = quantile_weights(resid, order, huber)
        clipped = weights * resid
        value = x @ clipped
        error = float(np.abs(value).max() / np.sqrt(clipped @ clipped))
        path.append([*beta, scale**2, error])
        if error <= options.tol:
            break
        # Newton's slopes, until a step fails; reweighting from then on.
        patient, last = patient or error > last, error
        slopes = weights if patient or error > 3 else slopes + 0.02 * weights
        beta = beta + np.linalg.solve(weighted_product(x, slopes, x), value)
    return beta, np.array(path)


def fit_mquantile(groups: Groups, basis: Basis, y: Array, options: Options) -> Solution:
    """Fit the M-quantile model; the effects are each area's coefficients less the median's."""
    x, origin = basis.rows, basis.least_squares(y)
    y = y - origin @ x
    middle, history = fit_quantile(x, y, 0.5, huber_regression(x, y, np.zeros(len(x))), options)
    errors, centre = [history[-1, -1]], len(ORDERS) // 2
    betas = np.tile(middle, (len(ORDERS), 1))
    unit_order = np.full(len(y), 0.5)
    for side in (1, -1):
        # Walking outwards, a unit takes its order from the first surface that passes it.
        before = y - middle @ x
        waiting = side * before > 0
        for j in range(centre + side, len(ORDERS) if side > 0 else -1, side):
            betas[j], path = fit_quantile(x, y, ORDERS[j], betas[j - side], options)
            errors.append(path[-1, -1])
            resid = y - betas[j] @ x
            share = np.divide(
                before, before - resid, out=np.ones(len(y)), where=waiting & (side * resid <= 0)
            )
            unit_order[waiting] = (ORDERS[j - side] + share * (ORDERS[j] - ORDERS[j - side]))[
                waiting
            ]
            waiting, before = waiting & (side * resid > 0), resid
    orders = groups.mean(unit_order)
    own = np.array([np.interp(orders, ORDERS, column) for column in betas.T]).T
    if len(y) * groups.size <= EXACT_WORK:
        for i, order in enumerate(orders):
            own[i], path = fit_quantile(x, y, order, own[i], options)
            errors.append(path[-1, -1])
    history[:, : len(x)] = (history[:, : len(x)] + origin) @ basis.to_params.T
    return Solution(
        params=basis.to_params @ (middle + origin),
        theta=history[-1, -2:-1].copy(),
        effects=(basis.to_params @ (own - middle).T).ravel(),
        converged=bool(max(errors) <= max(options.tol, 1e-7)),
        at_boundary=np.zeros(1, dtype=bool),
        history=history,
        closed_form=False,
        orders=orders,
    )
