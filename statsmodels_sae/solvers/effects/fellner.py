"""Predict the random effects from Fellner's robust mixed model equation.

Multiplied by ``G``, Warnholz (3.3) says that the clipped effects are the best linear function
of the clipped errors: ``clip(u) = G Z' R^-1 clip(r - Z u)``. An effect that no observation
has is not clipped.

In the nested-error model the areas are independent, and each one's equation is the gradient of a
convex function. So primal-dual Newton steps solve most areas within a few passes, and only the
others go on. A large sample is worked through a block of areas at a time.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.diagonal import DiagonalCovariance
from statsmodels_sae.covariance.area.layered import LayeredCovariance
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.covariance.unit.base import InterceptCovariance
from statsmodels_sae.solvers.effects.field import field_effects
from statsmodels_sae.solvers.effects.system import (
    SOLVED_SIZE,
    EffectSystem,
    correlated_effects,
    inverse_effect_scale,
    primal_dual_step,
)
from statsmodels_sae.solvers.influence import Huber, Influence

#: An area that is still unsolved after so many steps gets the slower method that cannot cycle.
_MAX_STEPS = 30
#: Dropping the solved areas costs a copy, which pays once they have this share of the units.
_DROP_SHARE = 0.5
_FEWEST_DROPPED = 5_000


#: The weighted equations divide by an effect's weight, which a redescending norm can make zero.
_LEAST_EFFECT_WEIGHT = 1e-14


def effects_by_area(
    cov: InterceptCovariance, resid: Array, k: float, start: Array, max_steps: int = _MAX_STEPS
) -> Array | None:
    """Solve every area's equations from the predictor `start`; None if no solution is found."""
    structure = cov.structure
    if not structure.blocks:
        return _solve_areas(cov, resid, k, start, max_steps)
    effects = np.empty_like(start)
    # The effects of any clusters follow those of all the areas.
    first_cluster = structure.n_areas
    for span, block in structure.blocks:
        clusters = first_cluster + np.arange(block.n_effects - block.n_areas)
        first_cluster += len(clusters)
        own = np.r_[span.areas, clusters]
        solved = _solve_areas(block.at(cov.theta), resid[span.units], k, start[own], max_steps)
        if solved is None:
            return None
        effects[own] = solved
    return effects


def _unsolved_areas(system: EffectSystem, cov: InterceptCovariance, sizes: Array) -> Array:
    moved = np.zeros(cov.structure.n_effects)
    moved[system.clippable] = ~(sizes < SOLVED_SIZE)
    return cov.structure.sum_effects(moved) > 0


def _solve_areas(
    cov: InterceptCovariance, resid: Array, k: float, start: Array, max_steps: int
) -> Array | None:
    influence = Huber(k)
    if max_steps == 0:
        return correlated_effects(cov, resid, influence, start)

    structure = cov.structure
    system = EffectSystem(cov, resid)
    effects = start
    predicted_psi = np.zeros_like(system.values(start))
    while max_steps > 0:
        max_steps -= 1
        effects, predicted_psi, sizes = primal_dual_step(system, influence, effects, predicted_psi)
        unsolved = _unsolved_areas(system, cov, sizes)
        if not unsolved.any():
            return effects
        if structure.groups.counts @ ~unsolved > max(_DROP_SHARE * len(resid), _FEWEST_DROPPED):
            break

    open_effects = unsolved[structure.effect_area]
    rest = _solve_areas(
        structure.subset(unsolved).at(cov.theta),
        resid[structure.groups.expand(unsolved)],
        k,
        (effects if max_steps else start)[open_effects],
        max_steps,
    )
    if rest is None:
        return None
    effects[open_effects] = rest
    return effects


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
_huber_effects.register(LayeredCovariance, field_effects)
