"""M-quantile regression, and the areas' M-quantile coefficients (Chambers and Tzavidis)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from statsmodels_sae._util.arrays import TINY, Array, weighted_product
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.influence import Huber, Psi
from statsmodels_sae.solvers.linear.coefficients import (
    huber_regression,
    linear_residuals,
    mad_scale,
    solve_coefficients,
)
from statsmodels_sae.solvers.linear.collapse import ScaleFloor
from statsmodels_sae.solvers.options import Options, Target
from statsmodels_sae.solvers.roots.broyden import ROUNDING_LEVEL, Report
from statsmodels_sae.solvers.solution import Solution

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
#: Taking turns between the coefficients and the scale can crawl or cycle where a few units of
#: high leverage carry a surface. After this many turns the scale is sought on a bracket.
_BRACKET_AFTER = 30
#: The strides of the scale's logarithm in search of that bracket. They start short, to find the
#: nearest root, and are enough to reach rounding error.
_FIRST_STRIDE = 0.01
_STRIDE_GROWTH = 3
_LONGEST_STRIDE = 2.0
_MAX_STRIDES = 40
#: The relative tolerance of the scale, far below any `tol`.
_SCALE_TOLERANCE = 1e-13


class QuantileFit(NamedTuple):
    """The coefficients, and a row an iteration: those, the squared scale and the error."""

    beta: Array
    history: Array
    collapsed: bool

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


class _TiltedHuber(Psi):
    """Huber's function, times ``2 q`` above the surface and ``2 (1 - q)`` below."""

    def __init__(self, k: float, order: float) -> None:
        self._huber = Huber(k)
        self._order = order

    def _tilt(self, z: Array) -> Array:
        return np.where(z > 0, 2 * self._order, 2 - 2 * self._order)

    def psi(self, z: Array) -> Array:
        return self._tilt(z) * self._huber.psi(z)

    def slope(self, z: Array) -> Array:
        return self._tilt(z) * self._huber.slope(z)

    def weight(self, z: Array) -> Array:
        return self._tilt(z) * self._huber.weight(z)


class _Surface:
    """The equation ``X' psi(r / s) = 0`` at given coefficients, with ``s`` their MAD scale."""

    def __init__(self, x: Array, y: Array, psi: Psi, beta: Array) -> None:
        self.beta = beta
        resid = y - beta @ x
        self.scale = max(mad_scale(resid), TINY)
        self.z = resid / self.scale
        self.weights = psi.weight(self.z)
        clipped = self.weights * resid
        self.value = x @ clipped
        self.error = float(np.abs(self.value).max() / max(np.sqrt(clipped @ clipped), TINY))

    def history_row(self) -> list[float]:
        """Return the coefficients, the squared scale and the error."""
        return [*self.beta, self.scale**2, self.error]


class QuantileRegression:
    """The M-quantile regressions of `y` on the basis `x`.

    A search ends at a squared scale of which `collapsed` is true.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        options: Options,
        collapsed: Callable[[float], bool],
        report: Report | None = None,
    ) -> None:
        self.x = x
        self.y = y
        self.options = options
        self.collapsed = collapsed
        self.report = report

    def fit(self, order: float, beta: Array) -> QuantileFit:
        """Solve the equation of one order from the start `beta`."""
        psi = _TiltedHuber(self.options.k[Target.COEFFICIENTS], order)
        history = []
        last_error = np.inf
        newton_failed = False
        for iteration in range(self.options.maxiter + 1):
            here = _Surface(self.x, self.y, psi, beta)
            history.append(here.history_row())
            if self.report is not None:
                self.report(here.error)
            collapsed = self.collapsed(here.scale**2)
            if collapsed or here.error <= self.options.tol:
                break
            if iteration == _BRACKET_AFTER:
                beta = self._bracketed(psi, here)
                continue
            if here.error > last_error:
                newton_failed = True
            last_error = here.error
            if newton_failed or here.error > _NEWTON_ERROR:
                slopes = here.weights
            else:
                slopes = psi.slope(here.z) + _WEIGHT_SHARE * here.weights
            beta = beta + np.linalg.solve(weighted_product(self.x, slopes, self.x), here.value)
        return QuantileFit(beta, np.array(history), collapsed)

    def fit_all_orders(self, median: QuantileFit) -> list[QuantileFit]:
        """Fit each of `ORDERS`, walking outwards from the median."""
        upwards = self._walk(median, ORDERS[_MEDIAN_PLACE + 1 :])
        downwards = self._walk(median, ORDERS[:_MEDIAN_PLACE][::-1])
        return [*reversed(downwards), median, *upwards]

    def _walk(self, last: QuantileFit, orders: Array) -> list[QuantileFit]:
        """Fit each order from the one before; a collapsed fit stands for all that follow."""
        fits = []
        for order in orders:
            if not last.collapsed:
                last = self.fit(order, last.beta)
            fits.append(last)
        return fits

    def _bracketed(self, psi: Psi, start: _Surface) -> Array:
        """Find the scale that is the MAD of its own fit by Brent's method, and return that fit.

        At a fixed scale the coefficients minimise a convex loss, and are solved outright.
        Strides from the start seek a change of sign, and end if the scale collapses.
        """
        beta = start.beta
        sd = np.full(len(beta), np.linalg.norm(psi.psi(start.z)))

        @cache
        def solved(log_scale: float) -> Array:
            scale = np.exp(log_scale)
            residuals = linear_residuals(self.x, self.y / scale)
            return solve_coefficients(self.x, residuals, psi, beta / scale, sd).beta * scale

        def excess(log_scale: float) -> float:
            return mad_scale(self.y - solved(log_scale) @ self.x) / np.exp(log_scale) - 1

        near = float(np.log(start.scale))
        direction = np.sign(excess(near))
        stride = _FIRST_STRIDE
        for _ in range(_MAX_STRIDES):
            beta = solved(near)
            if self.collapsed(np.exp(2 * near)):
                break
            far = near + direction * stride
            if direction * excess(far) <= 0:
                return solved(brentq(excess, near, far, xtol=_SCALE_TOLERANCE, disp=False))
            near = far
            stride = min(_STRIDE_GROWTH * stride, _LONGEST_STRIDE)
        return beta


def fit_quantile(x: Array, y: Array, order: float, beta: Array, options: Options) -> QuantileFit:
    """Fit a single surface; if most rows lie exactly on one, it is found to rounding error."""
    one_area = Groups(np.zeros(len(y), dtype=np.intp), 1)
    floor = ScaleFloor(one_area, y, y - beta @ x)
    return QuantileRegression(x, y, options, floor.is_rounding).fit(order, beta)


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


def fit_mquantile(
    groups: Groups, basis: Basis, y: Array, options: Options, report: Report | None = None
) -> Solution:
    """Fit the M-quantile model; the effects are each area's coefficients less the median's."""
    x = basis.rows
    origin = basis.least_squares(y)
    resid = y - origin @ x
    floor = ScaleFloor(groups, y, resid)
    regression = QuantileRegression(x, resid, options, floor.is_above, report)
    median = regression.fit(_MEDIAN, huber_regression(x, resid, np.zeros(len(x))))
    fits = regression.fit_all_orders(median)
    betas = np.array([fit.beta for fit in fits])

    area_orders = groups.mean(_unit_orders(x, resid, betas))
    area_betas = np.array([np.interp(area_orders, ORDERS, column) for column in betas.T]).T
    if len(y) * groups.size <= EXACT_WORK and not any(fit.collapsed for fit in fits):
        for area, order in enumerate(area_orders):
            fit = regression.fit(order, area_betas[area])
            area_betas[area] = fit.beta
            fits.append(fit)
    collapsed = any(fit.collapsed for fit in fits)
    solved = all(fit.error <= max(options.tol, ROUNDING_LEVEL) for fit in fits)
    converged = solved and not collapsed
    return Solution(
        params=basis.to_params @ (median.beta + origin),
        theta=np.array([median.scale_var]),
        effects=(basis.to_params @ (area_betas - median.beta).T).ravel(),
        converged=converged,
        at_boundary=np.zeros(1, dtype=bool),
        history=basis.history_to_params(median.history, origin),
        orders=area_orders,
        collapsed=collapsed,
        tied_share=0.0 if converged else floor.tied_share,
    )
