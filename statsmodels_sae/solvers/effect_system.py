"""Fellner's equation in standardised values, for any covariance structure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance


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
