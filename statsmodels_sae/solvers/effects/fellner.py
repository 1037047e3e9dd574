"""Predict the random effects from Fellner's robust mixed model equation.

Multiplied by ``G``, Warnholz (3.3) says that the clipped effects are the best linear function
of the clipped errors: ``clip(u) = G Z' R^-1 clip(r - Z u)``. An effect that no observation
has is not clipped.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.diagonal import DiagonalCovariance
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.covariance.unit.base import InterceptCovariance
from statsmodels_sae.solvers.effects.by_area import effects_by_area
from statsmodels_sae.solvers.effects.system import correlated_effects, inverse_effect_scale
from statsmodels_sae.solvers.influence import Huber, Influence

#: The weighted equations divide by an effect's weight, which a redescending norm can make zero.
_LEAST_EFFECT_WEIGHT = 1e-14


class FellnerWeights(NamedTuple):
    """``psi(z) / z`` of the standardised errors, and of the standardised effects."""

    errors: Array
    effects: Array


def one_step_effects(cov: Covariance, resid: Array, influence: Influence) -> Array:
    """Return the closed-form predictor (Warnholz 2.24); for the identity, the BLUP."""
    sd = np.sqrt(cov.diagonal)
    return cov.effects(cov.solve(sd * influence.psi(resid / sd)))


def fellner_weights(
    cov: Covariance, resid: Array, effects: Array, influence: Influence
) -> FellnerWeights:
    """Return the weights of the errors and of the effects at a solution."""
    errors = (resid - cov.spread(effects)) / np.sqrt(cov.error_var)
    effect_weights = influence.weight(effects * inverse_effect_scale(cov))
    return FellnerWeights(
        influence.weight(errors), np.maximum(effect_weights, _LEAST_EFFECT_WEIGHT)
    )


def fellner_effects(cov: Covariance, resid: Array, influence: Influence) -> Array | None:
    """Solve Fellner's equation; None if no solution is found."""
    start = one_step_effects(cov, resid, influence)
    if influence.linear:
        return start
    if influence.clips_at is None:
        return correlated_effects(cov, resid, influence, start)
    return _huber_effects(cov, resid, influence.clips_at, start)


def independent_effects(resid: Array, area_var: Array, error_var: Array, k: float) -> Array:
    """Solve the equation in closed form, for one observation an effect.

    Of the effect and the error, the one with the larger variance is clipped first, and from
    there on it takes up all the rest of the residual. With equal variances both are clipped
    at once and the equation is flat; reweighting from (2.24) then stops at the smallest effect.
    """
    effect_sd = np.sqrt(area_var)
    error_sd = np.sqrt(error_var)
    limit = k * (area_var + error_var) / np.maximum(effect_sd, error_sd)
    inside = resid.clip(-limit, limit)
    shrunk = inside * area_var / (area_var + error_var)
    return np.where(effect_sd > error_sd, shrunk + (resid - inside), shrunk)


@singledispatch
def _huber_effects(cov: Covariance, resid: Array, k: float, start: Array) -> Array | None:
    """Solve the equation under Huber's function; a structure may register a faster way."""
    return correlated_effects(cov, resid, Huber(k), start)


def _diagonal_effects(cov: DiagonalCovariance, resid: Array, k: float, start: Array) -> Array:
    effects = start.copy()
    effects[cov.structure.observed] = independent_effects(resid, cov.area_var, cov.error_var, k)
    return effects


_huber_effects.register(DiagonalCovariance, _diagonal_effects)
_huber_effects.register(InterceptCovariance, effects_by_area)
