"""Solve Fellner's equation under Huber's function for a survey with clusters or weights.

The areas are independent, and each one's equation is the gradient of a convex function. So
primal-dual Newton steps solve most areas within a few passes, and only the others go on.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.intercepts import InterceptCovariance
from statsmodels_sae.covariance.twofold import TwoFoldCovariance
from statsmodels_sae.solvers.block_effects import effects_by_block
from statsmodels_sae.solvers.correlated_effects import (
    SOLVED_SIZE,
    correlated_effects,
    primal_dual_step,
)
from statsmodels_sae.solvers.effect_system import EffectSystem
from statsmodels_sae.solvers.influence import Huber

#: An area that is still unsolved after so many steps gets the slower method that cannot cycle.
_MAX_STEPS = 30
#: Dropping the solved areas costs a copy, which pays once they have this share of the units.
_DROP_SHARE = 0.5
_FEWEST_DROPPED = 5_000


def _unsolved_areas(system: EffectSystem, cov: InterceptCovariance, sizes: Array) -> Array:
    moved = np.zeros(cov.structure.n_effects)
    moved[system.clippable] = ~(sizes < SOLVED_SIZE)
    return cov.structure.sum_effects(moved) > 0


def twofold_effects(
    cov: TwoFoldCovariance, resid: Array, k: float, start: Array, max_steps: int = _MAX_STEPS
) -> Array | None:
    """Solve every area's equations from the predictor `start`; None if no solution is found."""
    return effects_by_block(partial(_solve_areas, max_steps=max_steps), cov, resid, k, start)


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
