"""Solve Fellner's equation under Huber's function, by Mehrotra's interior-point method.

The equation is then a linear complementarity problem. Each standardised error and effect is a
clipped part plus an excess, and the excess is zero unless the clipped part is at its limit::

    value = clipped + excess_upper - excess_lower
    room_upper = k - clipped >= 0,   excess_upper >= 0,   room_upper excess_upper = 0
    room_lower = k + clipped >= 0,   excess_lower >= 0,   room_lower excess_lower = 0

and Fellner's equation is linear in the clipped parts. Newton's method meets singular faces,
where an error and an effect are both clipped, and reweighting crawls across them. The
interior-point method stays off all faces, by asking of each product of room and excess only that
it meet a target, which it lowers step by step. It needs a dozen steps whatever the size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.effect_system import EffectSystem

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
_MAX_STEPS = 100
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
    for _ in range(_MAX_STEPS):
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
