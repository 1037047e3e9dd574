"""Solve Fellner's equation for any covariance structure.

Under Huber's function the equation is a linear complementarity problem: each standardised error
and effect is a clipped part plus an excess, and the excess is zero unless the clipped part is at
its limit. Newton's method on it meets singular faces, where an error and an effect are both
clipped, and reweighting crawls across them. Mehrotra's interior-point method stays off all faces
and needs a dozen steps whatever the size. Newton's method then lands on the exact solution.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.solvers.influence import Huber, Influence, blended_slope

_TOLERANCE = 1e-10


def inverse_effect_scale(cov: Covariance) -> Array:
    """Return the factors that standardise the effects; zero for those never clipped."""
    var = cov.effect_var()
    return np.divide(1.0, np.sqrt(var), out=np.zeros_like(var), where=var > 0)


class _System:
    """The equation in standardised values: the errors, followed by the clipped effects."""

    def __init__(self, cov: Covariance, resid: Array) -> None:
        self.cov, self.resid, self.n = cov, resid, len(resid)
        self.error_scale, scale = cov.error_var**-0.5, inverse_effect_scale(cov)
        self.clipped = slice(None) if scale.all() else np.flatnonzero(scale)
        self.effect_scale = scale[self.clipped]

    def change(self, effects: Array) -> Array:
        """Return how the values respond to a change of the effects."""
        errors = -self.cov.spread(effects) * self.error_scale
        return np.concatenate([errors, effects[self.clipped] * self.effect_scale])

    def values(self, effects: Array) -> Array:
        """Return the values at the given effects."""
        out = self.change(effects)
        out[: self.n] += self.resid * self.error_scale
        return out

    def linearised(self, effects: Array, slope: Array) -> Callable[[Array], Array]:
        """Return the solver of the equation with ``level + slope * change`` for clipped values."""
        slopes = np.ones(len(effects))
        slopes[self.clipped] = slope[self.n :]
        solve = self.cov.weighted(slope[: self.n] * self.error_scale**2, slopes)

        def step(level: Array) -> Array:
            own = effects.copy()
            own[self.clipped] = level[self.n :] / self.effect_scale
            return solve(level[: self.n] * self.error_scale, -own)

        return step


def _interior_point(system: _System, k: float, effects: Array) -> tuple[Array, Array] | None:
    """Follow the central path; return the effects and the clipped values near its end."""
    values, sides = system.values(effects), np.array([[1.0], [-1.0]])
    # For the upper and the lower limit: the room that is left to it, and the excess over it.
    room = np.full((2, len(values)), k)
    excess = np.maximum(sides * values, 0.0) + max(1.0, np.abs(values).max() / 10)
    unmet, crawled = 1.0, 0

    def direction(target: Array | float) -> tuple[Array, Array, Array, float]:
        drift = target / room - excess
        level = slope * (gap - drift[0] + drift[1])
        step = solve(inside + level)
        to_room = -sides * (level + slope * system.change(step))
        to_excess = drift - ratio * to_room
        return step, to_room, to_excess, -min((to_room / room).min(), (to_excess / excess).min())

    for _ in range(100):
        products, inside = room * excess, (room[1] - room[0]) / 2
        if unmet < 1e-6 and products.max() < 1e-7:
            return effects, inside
        ratio, gap = excess / room, system.values(effects) - inside - excess[0] + excess[1]
        slope = 1 / (1 + ratio[0] + ratio[1])
        solve = system.linearised(effects, slope)
        _, to_room, to_excess, strain = direction(0.0)
        length, mean = 1 / max(strain, 1.0), products.mean()
        reached = ((room + length * to_room) * (excess + length * to_excess)).mean()
        centring = min(max((reached / mean) ** 3, 0.5 * crawled), 1.0)
        step, to_room, to_excess, strain = direction(centring * mean - length * to_room * to_excess)
        length = 1 / max(strain / 0.99, 1.0)
        effects, room, excess = (
            effects + length * step,
            room + length * to_room,
            excess + length * to_excess,
        )
        unmet, crawled = unmet * (1 - length), crawled + 1 if length < 0.05 else 0
        if crawled > 8 or not np.isfinite(mean):
            break
    return None


def _newton(
    system: _System,
    influence: Influence,
    effects: Array,
    guess: Array,
    steps: int,
    reweightings: int = 0,
) -> Array | None:
    """Take some reweighting steps, then Newton steps with blended slopes."""
    size = np.inf
    for count in range(steps):
        values = system.values(effects)
        nerve = 1.0 if size < 1e-3 or not reweightings else 0.0 if count < reweightings else 0.8
        slope, psi = blended_slope(influence, values, nerve * guess), influence.psi(values)
        step = system.linearised(effects, slope)(psi)
        change, own = system.change(step), slice(system.n, None)
        size = float(np.max(np.abs(change[own]) / (1 + np.abs(values[own])), initial=0.0))
        effects, guess = effects + step, psi + slope * change
        if size < _TOLERANCE:
            return effects
        if not size < 1e6:
            break
    return None


def correlated_effects(
    cov: Covariance, resid: Array, influence: Influence, start: Array
) -> Array | None:
    """Solve the equation from the one-step predictor `start`; None if no solution is found."""
    system = _System(cov, resid)
    with np.errstate(all="ignore"):
        if isinstance(influence, Huber):
            with contextlib.suppress(np.linalg.LinAlgError):
                near = _interior_point(system, influence.k, start)
                effects = None if near is None else _newton(system, influence, *near, steps=12)
                if effects is not None:
                    return effects
        # Other norms have several solutions; reweighting picks the one next to the start.
        steps = 400 if len(resid) <= 2_000 or not isinstance(influence, Huber) else 60
        with contextlib.suppress(np.linalg.LinAlgError):
            return _newton(system, influence, start, 0 * system.values(start), steps, 20)
    return None
