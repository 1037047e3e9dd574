"""Solve Fellner's equation for any covariance structure and any influence function.

Under Huber's function an interior-point method comes near the solution, and Newton's method
lands on it. Otherwise, or if that fails, reweighting leads into Newton's method.

The method is Mehrotra's, for a linear complementarity problem. Each standardised error and effect
is a clipped part plus an excess, and the excess is zero unless the clipped part is at its limit::

    value = clipped + excess_upper - excess_lower
    room_upper = k - clipped >= 0,   excess_upper >= 0,   room_upper excess_upper = 0
    room_lower = k + clipped >= 0,   excess_lower >= 0,   room_lower excess_lower = 0

and Fellner's equation is linear in the clipped parts. Newton's method meets singular faces,
where an error and an effect are both clipped, and reweighting crawls across them. The
interior-point method stays off all faces, by asking of each product of room and excess only that
it meet a target, which it lowers step by step. It needs a dozen steps whatever the size.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.solvers.influence import Influence, blended_slope

#: Arrays of room and of excess have a row for each limit; these are the rows and their signs.
_UPPER = 0
_LOWER = 1
_SIGNS = np.array([[1.0], [-1.0]])
#: Every excess starts above zero by the largest value over this, and by at least one, so that
#: the products start of a similar size even with gross outliers.
_MARGIN_DIVISOR = 10
#: The path ends when this share of the start's violation of the linear equations is left, and no
#: product exceeds `_END_PRODUCT`. It is then plain which values are clipped.
_END_VIOLATION = 1e-6
_END_PRODUCT = 1e-7
#: Only a safeguard, far above the usual dozen.
_MAX_PATH_STEPS = 100
#: Mehrotra's rule: the target is the mean product times this power of its predicted reduction.
_CENTRING_POWER = 3
#: A step goes at most this share of the way to the nearest face, so that it stays inside.
_SHARE_TO_FACE = 0.99
#: A step cut below this share of its length is *short*: the point is too close to a face.
_SHORT_STEP = 0.05
#: Each short step in a row raises the next target by this share of the mean product, which leads
#: away from the faces.
_CENTRING_PER_SHORT_STEP = 0.5
#: After more short steps in a row than this, the equation is taken to have no solution.
_MAX_SHORT_STEPS = 8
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


def inverse_effect_scale(cov: Covariance) -> Array:
    """Return the factors that standardise the effects; zero for those never clipped."""
    var = cov.effect_var()
    return np.divide(1.0, np.sqrt(var), out=np.zeros_like(var), where=var > 0)


class EffectSystem:
    """The equation ``clip(u) = G Z' R^-1 clip(r - Z u)`` (Warnholz 3.3, times ``G``).

    Its *values* are the arguments of psi: the standardised errors, followed by the standardised
    effects that are subject to clipping.

    Attributes
    ----------
    error_values, effect_values : slice
        Those two parts of the values.
    clippable : slice or ndarray of int
        The effects that have a value.
    """

    def __init__(self, cov: Covariance, resid: Array) -> None:
        self.cov = cov
        self.resid = resid
        self.error_values = slice(None, len(resid))
        self.effect_values = slice(len(resid), None)
        self.error_scale = cov.error_var**-0.5
        scale = inverse_effect_scale(cov)
        self.clippable = slice(None) if scale.all() else np.flatnonzero(scale)
        self.effect_scale = scale[self.clippable]

    def change(self, effects: Array) -> Array:
        """Return how the values respond to a change of the effects."""
        errors = -self.cov.spread(effects) * self.error_scale
        return np.concatenate([errors, effects[self.clippable] * self.effect_scale])

    def values(self, effects: Array) -> Array:
        """Return the values at the given effects."""
        values = self.change(effects)
        values[self.error_values] += self.resid * self.error_scale
        return values

    def linearised(self, effects: Array, slope: Array) -> Callable[[Array], Array]:
        """Factorise the equation with ``level + slope * change`` in place of ``psi(values)``.

        The function that is returned takes `level`, and gives the step in the effects.
        """
        effect_slopes = np.ones(len(effects))
        effect_slopes[self.clippable] = slope[self.effect_values]
        error_precision = slope[self.error_values] * self.error_scale**2
        solve = self.cov.weighted(error_precision, effect_slopes)

        def step(level: Array) -> Array:
            clipped_effects = effects.copy()
            clipped_effects[self.clippable] = level[self.effect_values] / self.effect_scale
            return solve(level[self.error_values] * self.error_scale, -clipped_effects)

        return step


class PathEnd(NamedTuple):
    """Effects near the solution, and the clipped parts of the values there."""

    effects: Array
    clipped: Array


class _Variables(NamedTuple):
    """The unknowns of the complementarity problem, or a step in them."""

    effects: Array
    room: Array
    excess: Array

    def clipped(self) -> Array:
        """Return the clipped part of each value."""
        return (self.room[_LOWER] - self.room[_UPPER]) / 2

    def products(self) -> Array:
        """Return the products that are zero at a solution."""
        return self.room * self.excess

    def moved(self, step: _Variables, length: float) -> _Variables:
        """Return the variables after `length` times a step."""
        return _Variables(
            self.effects + length * step.effects,
            self.room + length * step.room,
            self.excess + length * step.excess,
        )

    def allowed_length(self, step: _Variables, share_to_face: float) -> float:
        """Return how much of a step, at most all, goes the given share of the way to a face."""
        fastest_fall = -min((step.room / self.room).min(), (step.excess / self.excess).min())
        return 1 / max(fastest_fall / share_to_face, 1.0)


class _NewtonSystem:
    """The problem linearised at one point, factorised once for the predictor and the corrector.

    With room and excess eliminated, a clipped part moves by `slope` times the change of its
    value, plus a constant. That leaves weighted mixed model equations for the effects.
    """

    def __init__(self, system: EffectSystem, at: _Variables) -> None:
        self.system = system
        self.at = at
        self.clipped = at.clipped()
        self.excess_per_room = at.excess / at.room
        self.slope = 1 / (1 + self.excess_per_room[_UPPER] + self.excess_per_room[_LOWER])
        values = system.values(at.effects)
        self.mismatch = values - self.clipped - at.excess[_UPPER] + at.excess[_LOWER]
        self.solve = system.linearised(at.effects, self.slope)

    def step(self, target: Array | float) -> _Variables:
        """Return Newton's step to where the products equal `target`."""
        # The change of excess that would meet the target if the room stayed as it is.
        wanted = target / self.at.room - self.at.excess
        constant = self.slope * (self.mismatch - wanted[_UPPER] + wanted[_LOWER])
        effects = self.solve(self.clipped + constant)
        clipped_change = constant + self.slope * self.system.change(effects)
        room = -_SIGNS * clipped_change
        return _Variables(effects, room, wanted - self.excess_per_room * room)


def _start(system: EffectSystem, k: float, effects: Array) -> _Variables:
    """Return a point well inside, with every clipped part midway between its limits."""
    values = system.values(effects)
    margin = max(1.0, np.abs(values).max() / _MARGIN_DIVISOR)
    excess = np.maximum(_SIGNS * values, 0.0) + margin
    return _Variables(effects, np.full(excess.shape, k), excess)


def _predictor_corrector(
    system: EffectSystem, at: _Variables, mean_product: float, least_centring: float
) -> _Variables:
    """Return Mehrotra's step.

    The predictor aims at products of zero. How far it gets sets the corrector's target, which
    also makes up for the second-order term that the predictor left out.
    """
    newton = _NewtonSystem(system, at)
    predictor = newton.step(0.0)
    length = at.allowed_length(predictor, 1.0)
    reduction = at.moved(predictor, length).products().mean() / mean_product
    centring = min(max(reduction**_CENTRING_POWER, least_centring), 1.0)
    second_order = length * predictor.room * predictor.excess
    return newton.step(centring * mean_product - second_order)


def follow_central_path(system: EffectSystem, k: float, effects: Array) -> PathEnd | None:
    """Approach the solution from the given effects; None if the path cannot be followed."""
    at = _start(system, k, effects)
    violation_left = 1.0
    short_steps = 0
    for _ in range(_MAX_PATH_STEPS):
        products = at.products()
        if violation_left < _END_VIOLATION and products.max() < _END_PRODUCT:
            return PathEnd(at.effects, at.clipped())
        mean_product = products.mean()
        least_centring = _CENTRING_PER_SHORT_STEP * short_steps
        step = _predictor_corrector(system, at, mean_product, least_centring)
        length = at.allowed_length(step, _SHARE_TO_FACE)
        at = at.moved(step, length)
        violation_left *= 1 - length  # a full step would satisfy the linear equations
        short_steps = short_steps + 1 if length < _SHORT_STEP else 0
        if short_steps > _MAX_SHORT_STEPS or not np.isfinite(mean_product):
            break
    return None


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
