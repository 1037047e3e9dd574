"""Solve Fellner's equation for any covariance structure and any influence function.

Under Huber's function an interior-point method comes near the solution, and Newton's method
lands on it. Otherwise, or if that fails, reweighting leads into Newton's method.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.solvers.effect_system import EffectSystem
from statsmodels_sae.solvers.influence import Influence, blended_slope
from statsmodels_sae.solvers.interior import follow_central_path

#: A step's *size* is the largest change of a standardised effect, over one plus that effect.
#: The equation is solved at a size below the first of these, and running away above the second.
SOLVED_SIZE = 1e-10
_RUNAWAY_SIZE = 1e6
#: From the end of the central path, Newton's method lands within this many steps or not at all.
_LANDING_STEPS = 12

#: The steps of plain reweighting, which settle on the solution next to the start.
_REWEIGHTING_STEPS = 20
#: After those, the slopes go at most this share of the way to Newton's, which can be singular.
_CAUTIOUS_SHARE = 0.8
#: Below this size the solution is near, and the slopes may go all the way.
_NEAR_SIZE = 1e-3
#: Reweighting converges linearly, so it is allowed many steps.
_MAX_STEPS = 400
#: Once the interior-point method has failed there is seldom a solution, so a model with more
#: than `_LARGE_ROWS` rows gets fewer.
_MAX_STEPS_IF_LARGE = 60
_LARGE_ROWS = 2_000

#: From the number of steps so far and the last one's size, to the share of the way from
#: reweighting's slopes to Newton's that the next step may go.
Schedule = Callable[[int, float], float]


def _newton_throughout(count: int, last_size: float) -> float:
    return 1.0


def _reweighting_first(count: int, last_size: float) -> float:
    if last_size < _NEAR_SIZE:
        return 1.0
    if count < _REWEIGHTING_STEPS:
        return 0.0
    return _CAUTIOUS_SHARE


class Step(NamedTuple):
    """The effects after a step, its linear prediction of psi, and its size in each effect."""

    effects: Array
    predicted_psi: Array
    sizes: Array


def primal_dual_step(
    system: EffectSystem, influence: Influence, effects: Array, predicted_psi: Array
) -> Step:
    """Take one step; see `blended_slope`. The sizes are those of the clippable effects."""
    values = system.values(effects)
    psi = influence.psi(values)
    slope = blended_slope(influence, values, predicted_psi)
    step = system.linearised(effects, slope)(psi)
    change = system.change(step)
    part = system.effect_values
    sizes = np.abs(change[part]) / (1 + np.abs(values[part]))
    return Step(effects + step, psi + slope * change, sizes)


def _iterate(
    system: EffectSystem,
    influence: Influence,
    effects: Array,
    predicted_psi: Array,
    max_steps: int,
    newton_share: Schedule,
) -> Array | None:
    """Take primal-dual steps; None if they do not converge."""
    size = np.inf
    for count in range(max_steps):
        trusted_psi = newton_share(count, size) * predicted_psi
        effects, predicted_psi, sizes = primal_dual_step(system, influence, effects, trusted_psi)
        size = float(np.max(sizes, initial=0.0))
        if size < SOLVED_SIZE:
            return effects
        if not size < _RUNAWAY_SIZE:
            break
    return None


def _by_interior_point(
    system: EffectSystem, influence: Influence, k: float, start: Array
) -> Array | None:
    with contextlib.suppress(np.linalg.LinAlgError):
        near = follow_central_path(system, k, start)
        if near is not None:
            return _iterate(
                system, influence, near.effects, near.clipped, _LANDING_STEPS, _newton_throughout
            )
    return None


def _by_reweighting(
    system: EffectSystem, influence: Influence, start: Array, max_steps: int
) -> Array | None:
    no_prediction = np.zeros_like(system.values(start))
    with contextlib.suppress(np.linalg.LinAlgError):
        return _iterate(system, influence, start, no_prediction, max_steps, _reweighting_first)
    return None


def correlated_effects(
    cov: Covariance, resid: Array, influence: Influence, start: Array
) -> Array | None:
    """Solve the equation from the one-step predictor `start`; None if no solution is found."""
    system = EffectSystem(cov, resid)
    with np.errstate(all="ignore"):
        if influence.clips_at is None:
            # Other norms have several solutions; reweighting picks the one next to the start.
            return _by_reweighting(system, influence, start, _MAX_STEPS)
        effects = _by_interior_point(system, influence, influence.clips_at, start)
        if effects is not None:
            return effects
        max_steps = _MAX_STEPS_IF_LARGE if len(resid) > _LARGE_ROWS else _MAX_STEPS
        return _by_reweighting(system, influence, start, max_steps)
