"""Solve Fellner's equation under Huber's function, for the nested-error model.

The areas are independent, and each one's equation is the gradient of a convex function. So
primal-dual Newton steps solve most areas within a few passes, and only the others go on. A large
sample is worked through a block of areas at a time.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import InterceptCovariance
from statsmodels_sae.solvers.effects.system import (
    SOLVED_SIZE,
    EffectSystem,
    correlated_effects,
    primal_dual_step,
)
from statsmodels_sae.solvers.influence import Huber

#: An area that is still unsolved after so many steps gets the slower method that cannot cycle.
_MAX_STEPS = 30
#: Dropping the solved areas costs a copy, which pays once they have this share of the units.
_DROP_SHARE = 0.5
_FEWEST_DROPPED = 5_000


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
