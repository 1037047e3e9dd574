"""Solve Fellner's equation for the nested-error model under Huber's function (Schoch 38).

With ``clip`` at ``k`` of its argument's own standard deviations, an area's equation is::

    area_var sum_j clip(r_j - u) / error_var_j - clip(u) = 0

It is monotone and piecewise linear in the effect ``u``. Newton's step is exact once it stays on
one piece; a step that leaves the bracket is replaced by bisection. All areas are solved at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.intercepts import InterceptCovariance
from statsmodels_sae.covariance.nested import NestedCovariance
from statsmodels_sae.solvers.block_effects import effects_by_block

#: Enough for bisection alone to narrow any bracket to rounding error.
_MAX_STEPS = 200
#: An equation is solved when its value is this small beside its terms, which is rounding error,
#: or when its bracket is this narrow beside the effect, which is a few floats.
_VALUE_TOLERANCE = 1e-13
_CLOSED_BRACKET = 1e-15
#: The end of a flat stretch of solutions is found to this relative precision.
_FLAT_TOLERANCE = 1e-12
#: Dropping the solved areas costs a copy, which pays once they are more than this share.
_DROP_SHARE = 0.3


@dataclass
class _OpenAreas:
    """The areas that are still being solved, with their units and their brackets."""

    index: Array
    groups: Groups
    resid: Array
    error_sd: Array
    area_var: Array
    area_sd: Array
    start: Array
    effect: Array
    low: Array
    high: Array

    def equation(self, k: float) -> tuple[Array, Array]:
        """Return each area's equation at its effect, and minus the slope there."""
        z = (self.resid - self.groups.expand(self.effect)) / self.error_sd
        psi = z.clip(-k, k)
        limit = k * self.area_sd
        from_errors = self.area_var * self.groups.sum(psi / self.error_sd)
        value = from_errors - self.effect.clip(-limit, limit)
        unclipped_precision = self.groups.sum((psi == z) / self.error_sd**2)
        effect_slope = np.where(np.abs(self.effect) <= limit, 1.0, 0.0)
        return value, self.area_var * unclipped_precision + effect_slope

    def narrow(self, value: Array, slope: Array) -> Array:
        """Move an end of each bracket to the effect; return which areas are solved."""
        effect = self.effect
        size = np.abs(effect)
        self.low = np.where(value > 0, effect, self.low)
        self.high = np.where(value < 0, effect, self.high)
        width = self.high - self.low
        is_zero = np.abs(value) <= _VALUE_TOLERANCE * (self.area_sd + slope * size)
        is_root = is_zero | (width <= _CLOSED_BRACKET * size)

        # On a flat stretch of solutions, reweighting stops at the end nearest its start.
        on_flat = is_root & (slope == 0) & (effect != self.start)
        seeks_end = on_flat & (width > _FLAT_TOLERANCE * size)
        self.high = np.where(seeks_end & (effect > self.start), effect, self.high)
        self.low = np.where(seeks_end & (effect < self.start), effect, self.low)
        return is_root & ~seeks_end

    def step(self, value: Array, slope: Array, solved: Array) -> None:
        """Move the unsolved effects by Newton's method, or else by bisection."""
        newton = self.effect + value / np.where(slope > 0, slope, np.nan)
        in_bracket = (self.low < newton) & (newton < self.high)
        proposal = np.where(in_bracket, newton, (self.low + self.high) / 2)
        self.effect = np.where(solved, self.effect, proposal)

    def subset(self, areas: Array) -> _OpenAreas:
        """Return the areas of a mask."""
        units = self.groups.expand(areas)
        has_common_sd = len(self.error_sd) == 1
        return _OpenAreas(
            index=self.index[areas],
            groups=self.groups.subset(areas),
            resid=self.resid[units],
            error_sd=self.error_sd if has_common_sd else self.error_sd[units],
            area_var=self.area_var[areas],
            area_sd=self.area_sd[areas],
            start=self.start[areas],
            effect=self.effect[areas],
            low=self.low[areas],
            high=self.high[areas],
        )


def nested_effects(cov: NestedCovariance, resid: Array, k: float, start: Array) -> Array | None:
    """Solve every area's equation, from the one-step predictor `start`."""
    return effects_by_block(_solve_areas, cov, resid, k, start)


def _solve_areas(cov: InterceptCovariance, resid: Array, k: float, start: Array) -> Array:
    groups = cov.structure.groups
    # A root lies among zero and the area's residuals; the bracket takes in the start as well.
    areas = _OpenAreas(
        index=np.arange(groups.size),
        groups=groups,
        resid=resid,
        error_sd=np.sqrt(cov.error_var),
        area_var=cov.area_var,
        area_sd=np.sqrt(cov.area_var),
        start=start,
        effect=start,
        low=np.minimum(np.minimum.reduceat(resid, groups.starts), np.minimum(start, 0.0)),
        high=np.maximum(np.maximum.reduceat(resid, groups.starts), np.maximum(start, 0.0)),
    )
    effects = start.copy()
    for _ in range(_MAX_STEPS):
        value, slope = areas.equation(k)
        solved = areas.narrow(value, slope)
        effects[areas.index] = areas.effect
        if solved.all():
            break
        areas.step(value, slope, solved)
        if solved.mean() > _DROP_SHARE:
            areas = areas.subset(~solved)
    return effects
