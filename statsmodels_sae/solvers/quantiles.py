"""M-quantile regression, and the areas' M-quantile coefficients (Chambers and Tzavidis)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.broyden import ROUNDING_LEVEL
from statsmodels_sae.solvers.coefficients import weighted_product
from statsmodels_sae.solvers.influence import Huber
from statsmodels_sae.solvers.options import Options, Target
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.start import huber_regression, mad_scale

#: The orders at which the regression is fitted to find each unit's own.
ORDERS = np.concatenate([[0.001, 0.005], np.arange(1, 100) / 100, [0.995, 0.999]])
#: The order of the median surface, and its place in `ORDERS`.
_MEDIAN = 0.5
_MEDIAN_PLACE = len(ORDERS) // 2
#: Past this many units times areas, an area's coefficients are interpolated between orders.
EXACT_WORK = 50_000_000

#: Newton's step is tried only within this many standard deviations of the root.
_NEWTON_ERROR = 3
#: This share of the weights is added to Newton's slopes, which are zero for every clipped unit.
_WEIGHT_SHARE = 0.02


class QuantileFit(NamedTuple):
    """The coefficients, and a row an iteration: those, the squared scale and the error."""

    beta: Array
    history: Array

    @property
    def scale_var(self) -> float:
        """The square of the last MAD scale."""
        *_, scale_var, _ = self.history[-1]
        return scale_var

    @property
    def error(self) -> float:
        """The largest standardised equation at the last iteration."""
        *_, error = self.history[-1]
        return error


def fit_quantile(x: Array, y: Array, order: float, beta: Array, options: Options) -> QuantileFit:
    """Solve ``X' psi_q(r / s) = 0`` from the start `beta`, with ``s`` the MAD scale.

    ``psi_q`` is Huber's function, times ``2 q`` above the surface and ``2 (1 - q)`` below.
    """
    huber = Huber(options.k[Target.COEFFICIENTS])
    history = []
    last_error = np.inf
    newton_failed = False
    for _ in range(options.maxiter + 1):
        resid = y - beta @ x
        scale = mad_scale(resid)
        z = resid / scale
        asymmetry = np.where(resid > 0, 2 * order, 2 - 2 * order)
        weights = asymmetry * huber.weight(z)
        clipped = weights * resid
        value = x @ clipped
        error = float(np.abs(value).max() / np.sqrt(clipped @ clipped))
        history.append([*beta, scale**2, error])
        if error <= options.tol:
            break
        if error > last_error:
            newton_failed = True
        last_error = error
        if newton_failed or error > _NEWTON_ERROR:
            slopes = weights
        else:
            slopes = asymmetry * huber.slope(z) + _WEIGHT_SHARE * weights
        beta = beta + np.linalg.solve(weighted_product(x, slopes, x), value)
    return QuantileFit(beta, np.array(history))


def _fit_all_orders(x: Array, y: Array, median: QuantileFit, options: Options) -> list[QuantileFit]:
    """Fit each of `ORDERS`, walking outwards from the median, each from its neighbour."""
    upwards = [median]
    for order in ORDERS[_MEDIAN_PLACE + 1 :]:
        upwards.append(fit_quantile(x, y, order, upwards[-1].beta, options))
    downwards = [median]
    for order in reversed(ORDERS[:_MEDIAN_PLACE]):
        downwards.append(fit_quantile(x, y, order, downwards[-1].beta, options))
    return [*reversed(downwards[1:]), *upwards]


def _unit_orders(x: Array, y: Array, betas: Array) -> Array:
    """Return the order of the surface through each unit, given the coefficients at `ORDERS`.

    Surfaces can cross. Walking outwards from the median, a unit is placed between the first
    surface that passes it and the one before; if none does, at the outermost.
    """
    unit_orders = np.full(len(y), _MEDIAN)
    for direction, end in ((1, len(ORDERS)), (-1, -1)):
        inner_resid = y - betas[_MEDIAN_PLACE] @ x
        beyond = direction * inner_resid > 0
        for j in range(_MEDIAN_PLACE + direction, end, direction):
            resid = y - betas[j] @ x
            passed = beyond & (direction * resid <= 0)
            share = np.divide(inner_resid, inner_resid - resid, out=np.ones(len(y)), where=passed)
            inner_order = ORDERS[j - direction]
            unit_orders[beyond] = inner_order + share[beyond] * (ORDERS[j] - inner_order)
            beyond &= direction * resid > 0
            inner_resid = resid
    return unit_orders


def fit_mquantile(groups: Groups, basis: Basis, y: Array, options: Options) -> Solution:
    """Fit the M-quantile model; the effects are each area's coefficients less the median's."""
    x = basis.rows
    origin = basis.least_squares(y)
    y = y - origin @ x
    median = fit_quantile(x, y, _MEDIAN, huber_regression(x, y, np.zeros(len(x))), options)
    fits = _fit_all_orders(x, y, median, options)
    betas = np.array([fit.beta for fit in fits])
    errors = [median.error, *(fit.error for fit in fits)]

    area_orders = groups.mean(_unit_orders(x, y, betas))
    area_betas = np.array([np.interp(area_orders, ORDERS, column) for column in betas.T]).T
    if len(y) * groups.size <= EXACT_WORK:
        for area, order in enumerate(area_orders):
            fit = fit_quantile(x, y, order, area_betas[area], options)
            area_betas[area] = fit.beta
            errors.append(fit.error)
    return Solution(
        params=basis.to_params @ (median.beta + origin),
        theta=np.array([median.scale_var]),
        effects=(basis.to_params @ (area_betas - median.beta).T).ravel(),
        converged=bool(max(errors) <= max(options.tol, ROUNDING_LEVEL)),
        at_boundary=np.zeros(1, dtype=bool),
        history=basis.history_to_params(median.history, origin),
        orders=area_orders,
    )
