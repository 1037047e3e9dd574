"""Predict the random effects from Fellner's robust mixed model equation.

Multiplied by ``G``, Warnholz (3.3) says that the clipped effects are the best linear function
of the clipped errors: ``clip(u) = G Z' R^-1 clip(r - Z u)``. An effect that no observation
has is not clipped.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.covariance.diagonal import DiagonalCovariance
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.nested import NestedCovariance
from statsmodels_sae.solvers.influence import Huber, Influence
from statsmodels_sae.solvers.interior import correlated_effects, inverse_effect_scale


def one_step_effects(cov: Covariance, resid: Array, influence: Influence) -> Array:
    """Return the closed-form predictor (Warnholz 2.24); for the identity, the BLUP."""
    root = np.sqrt(cov.diagonal)
    return cov.effects(cov.solve(root * influence.psi(resid / root)))


def fellner_weights(
    cov: Covariance, resid: Array, effects: Array, influence: Influence
) -> tuple[Array, Array]:
    """Return the weights of the errors and of the effects at a solution."""
    errors = (resid - cov.spread(effects)) / np.sqrt(cov.error_var)
    own = influence.weight(effects * inverse_effect_scale(cov))
    return influence.weight(errors), np.maximum(own, 1e-14)


def fellner_effects(cov: Covariance, resid: Array, influence: Influence) -> Array | None:
    """Solve Fellner's equation; None if no solution is found."""
    start = one_step_effects(cov, resid, influence)
    if influence.linear:
        return start
    if isinstance(influence, Huber) and isinstance(cov, DiagonalCovariance):
        start[cov.structure.observed] = independent_effects(
            resid, cov.area_var, cov.error_var, influence.k
        )
        return start
    if isinstance(influence, Huber) and isinstance(cov, NestedCovariance):
        return _nested_effects(cov, resid, influence.k, start)
    return correlated_effects(cov, resid, influence, start)


def independent_effects(resid: Array, area_var: Array, error_var: Array, k: float) -> Array:
    """Solve the equation in closed form, for one observation an effect.

    Of the effect and the error, the one with the larger variance is clipped first, and from
    there on it takes up all the rest of the residual. With equal variances both are clipped
    at once and the equation is flat; reweighting from (2.24) then stops at the smallest effect.
    """
    effect_sd, error_sd = np.sqrt(area_var), np.sqrt(error_var)
    effect_larger = effect_sd > error_sd
    limit = k * (area_var + error_var) / np.maximum(effect_sd, error_sd)
    inside = resid.clip(-limit, limit)
    return inside * area_var / (area_var + error_var) + effect_larger * (resid - inside)


def _nested_effects(cov: NestedCovariance, resid: Array, k: float, start: Array) -> Array:
    """Solve Schoch's (38) for all areas at once.

    Each area's equation is monotone and piecewise linear in its effect. Newton's step is exact
    once it stays on one piece; a step that leaves the bracket is replaced by bisection. Solved
    areas drop out.
    """
    effects, groups = start.copy(), cov.structure.groups
    active = np.arange(groups.size)
    u, var = start, cov.area_var
    sd, error_sd = np.sqrt(var), np.sqrt(cov.error_var)
    low = np.minimum(np.minimum.reduceat(resid, groups.starts), np.minimum(u, 0.0))
    high = np.maximum(np.maximum.reduceat(resid, groups.starts), np.maximum(u, 0.0))
    for _ in range(200):
        z = (resid - groups.expand(u)) / error_sd
        psi = z.clip(-k, k)
        value = var * groups.sum(psi / error_sd) - u.clip(-k * sd, k * sd)
        slope = var * groups.sum((psi == z) / error_sd**2) + (np.abs(u) <= k * sd)
        low, high = np.where(value > 0, u, low), np.where(value < 0, u, high)
        solved = np.abs(value) <= 1e-13 * (sd + slope * np.abs(u))
        solved |= high - low <= 1e-15 * np.abs(u)
        # On a flat stretch of solutions, reweighting stops at the end nearest its start.
        flat = solved & (slope == 0) & (u != start[active]) & (high - low > 1e-12 * np.abs(u))
        high = np.where(flat & (u > start[active]), u, high)
        low = np.where(flat & (u < start[active]), u, low)
        solved &= ~flat
        effects[active] = u
        if solved.all():
            break
        newton = u + value / np.where(slope > 0, slope, np.nan)
        u = np.where(
            solved, u, np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        )
        if solved.mean() > 0.3:
            keep, rows = ~solved, groups.expand(~solved)
            active, u, var, sd, low, high = (a[keep] for a in (active, u, var, sd, low, high))
            resid, error_sd = resid[rows], error_sd if len(error_sd) == 1 else error_sd[rows]
            groups = Groups(np.repeat(np.arange(len(u)), groups.counts[keep]), len(u))
    return effects
