"""The second-order MSPE of the EBLUP under area-level models.

The estimator is ``g1 + g2 + 2 g3 - g4 - b' grad(g1)``: Prasad and Rao's terms, the curvature
term of Singh, Shukla and Kundu where ``V`` is not linear in its parameters, and Datta and
Lahiri's term for the bias ``b`` of their estimates. ``g3 - g4`` is minus half the trace of
the Hessian of ``g1`` against the parameters' covariance, and is computed as that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.linalg import scaled_inverse
from statsmodels_sae.mspe.targets import AreaFit, CellTargets, probed_variance
from statsmodels_sae.solvers.equations import restricted_information

#: With a map, ``g3`` is exact up to this many rows. Beyond, it is a small part of the MSPE.
EXACT_ROWS = 1_500
#: A correlation with a larger standard error is treated as known: no expansion in it holds.
_WEAK_CORRELATION = 0.6


def estimator_moments(cov: Covariance, x: Array, method: str) -> tuple[Array, Array]:
    """Return the variance parameters' asymptotic covariance and their bias."""
    structure, theta = cov.structure, cov.theta
    if method == "moment":
        n, trace = structure.nobs, cov.traces()
        return 2 * n / trace[None] ** 2, 2 * (2 * n * cov.information[0] - trace**2) / trace**3
    correlation = structure.owner >= 0
    information = restricted_information(cov, x) if structure.coupled.any() else cov.information
    free = ~correlation | (theta[structure.owner] > 0) & (structure.lower < theta) & (
        theta < structure.upper
    )
    variance = scaled_inverse(information, free)
    weak = correlation & (structure.upper < 1) & (variance.diagonal() > _WEAK_CORRELATION**2)
    if weak.any():
        variance = scaled_inverse(information, free & ~weak)
    if method == "reml":
        return variance, np.zeros(len(theta))
    if method == "adjusted_reml":
        return variance, variance @ (1 / theta)
    left = cov.solve(x)
    return variance, -variance @ cov.quadratic(
        np.linalg.inv(np.linalg.cholesky(left @ x.T)) @ left
    ) / 2


def principal_steps(variance: Array) -> Array:
    """Return vectors, a row each, whose outer products add up to a covariance matrix."""
    sd = np.sqrt(np.maximum(variance.diagonal(), 0.0))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(variance / safe / safe[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T[values > 1e-12] * sd


def _differences(g1: Callable[[Array], Array], cov: Covariance, step: Array) -> tuple[Array, Array]:
    """Return the first and second derivative of `g1` along a step."""
    structure, theta = cov.structure, cov.theta
    # g1 extends smoothly to a slightly negative variance, as long as V stays definite.
    room = np.where(structure.owner >= 0, 1 - np.abs(theta), theta + np.min(cov.error_var) / 1e3)
    room = np.where(structure.coupled & (structure.owner < 0), room / 10, room)
    h = min(1e-3, 0.02 / max(np.abs(step / room).max(), 1e-300))
    low, mid, high = g1(theta - h * step), g1(theta), g1(theta + h * step)
    return (high - low) / (2 * h), (high - 2 * mid + low) / h**2


def analytic_mspe(fit: AreaFit, targets: CellTargets, method: str, progress: bool = False) -> Array:
    """Return the MSPE of the EBLUP, given the method that estimated the variances."""
    cov, structure = fit.cov, fit.cov.structure
    variance, bias = estimator_moments(cov, fit.x, method)
    steps, g1 = principal_steps(variance), cov.prediction_var()
    left = cov.solve(fit.x)
    contrast = targets.x - cov.cell_effects(cov.effects(left))[:, targets.cell]
    g2 = (contrast * np.linalg.solve(left @ fit.x.T, contrast)).sum(axis=0)

    def squares(innovations: Array) -> Array:
        a = cov.solve(cov.realize(innovations)[1])
        direct = np.tensordot(steps, cov.effect_derivatives(a), 1)
        moved = direct - cov.effects(cov.solve(cov.spread(direct)))
        return (cov.cell_effects(moved) ** 2).sum(axis=(0, 1))

    def g1_at(theta: Array) -> Array:
        return g1 if theta is cov.theta else structure.at(theta).prediction_var()  # type: ignore[attr-defined]

    g3 = probed_variance(structure, squares, EXACT_ROWS, progress)[0]
    correction = 2 * g3
    if (structure.owner >= 0).any():
        correction = g3 - sum(_differences(g1_at, cov, step)[1] for step in steps) / 2
    if bias.any():
        correction = correction - _differences(g1_at, cov, bias)[0]
    first_order = g1[targets.cell] + g2
    # Far from its asymptotic range the correction could cancel the whole.
    return np.maximum(first_order + correction[targets.cell], first_order / 2)
