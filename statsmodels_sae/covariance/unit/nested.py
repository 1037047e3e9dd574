"""The nested-error covariance: ``V_i = unit_var diag(1 / w) + area_var 1 1'``.

Its inverse, inverse root and determinant need only sums by area (Schoch 33 and 34).
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import variance
from statsmodels_sae.covariance.base import WeightedSolver
from statsmodels_sae.covariance.groups import Groups, Span
from statsmodels_sae.covariance.unit.base import (
    AREA_VAR,
    CoefficientForms,
    InterceptCovariance,
    InterceptStructure,
    StartVariances,
)


class NestedStructure(InterceptStructure):
    """One random intercept for each area.

    Parameters
    ----------
    groups : Groups
    weights : ndarray, optional
    random : ndarray of bool, optional
        False for the areas that have no random effect.
    """

    def __init__(
        self, groups: Groups, weights: Array | None = None, random: Array | None = None
    ) -> None:
        super().__init__([variance("area_var")], groups, weights, random)

    def at(self, theta: Array) -> NestedCovariance:
        return NestedCovariance(self, theta)

    def start_from(self, variances: StartVariances) -> Array:
        return np.array(variances)

    def subset(self, areas: Array) -> NestedStructure:
        weights = self.weights[self.groups.expand(areas)] if self.weighted else None
        random = None if self.all_random else self.random[areas]
        return NestedStructure(self.groups.subset(areas), weights, random)

    def block(self, span: Span) -> NestedStructure:
        weights = self.weights[span.units] if self.weighted else None
        random = None if self.all_random else self.random[span.areas]
        return NestedStructure(self.groups.of_rows(span.units), weights, random)

    def gather(self, x: Array) -> Array:
        return self.groups.sum(x)

    def nest_mean(self, x: Array) -> Array:
        return self.weighted_mean(x)

    def within_squares(self, x: Array) -> tuple[Array, Array]:
        return self.groups.sum(self.weights * self.within(x) ** 2), self.effective_counts - 1


class NestedCovariance(InterceptCovariance):
    """A `NestedStructure` at given variances."""

    structure: NestedStructure

    def __init__(self, structure: NestedStructure, theta: Array) -> None:
        super().__init__(structure, theta)
        self.mean_precision = structure.weight_sums
        self.one_minus_gamma = self.unit_var / (
            self.unit_var + self.area_var * structure.weight_sums
        )

    def _less(self, x: Array, by_area: Array) -> Array:
        """Subtract from each unit its area's value, with a single new array."""
        by_unit = self.groups.expand(by_area)
        return np.subtract(x, by_unit, out=by_unit)

    def area_mean(self, x: Array) -> Array:
        return self.structure.weighted_mean(x)

    def within_areas(self, centred: Array) -> Array:
        return centred * self.structure.weights if self.structure.weighted else centred

    def leverage(self) -> Array:
        gamma = 1 - self.one_minus_gamma
        return self.structure.weights * self.groups.expand(gamma / self.mean_precision)

    def predicted(self, nest_mean: Array) -> Array:
        return (1 - self.one_minus_gamma) * nest_mean

    def solve(self, x: Array) -> Array:
        solved = self._less(x, self.predicted(self.area_mean(x)))
        solved *= 1 / self.error_var
        return solved

    def whiten(self, x: Array, centre: Array | None = None) -> Array:
        """Return ``V^-1/2 x``, with `centre` in place of the areas' means if it is given."""
        if centre is None:
            centre = self.area_mean(x)
        white = self._less(x, (1 - np.sqrt(self.one_minus_gamma)) * centre)
        white *= self.error_var**-0.5
        return white

    def whiten_transposed(self, z: Array, share: Array | None = None) -> Array:
        """Return ``L' z``; `share` is each unit's weight in a centre other than the mean."""
        if share is None:
            share = self.structure.weights / self.groups.expand(self.mean_precision)
        scaled = z * self.error_var**-0.5
        centring = (1 - np.sqrt(self.one_minus_gamma)) * self.groups.sum(scaled)
        return scaled - share * self.groups.expand(centring)

    def whitened_sums(self, z: Array) -> Array:
        """Return ``1' V_i^-1/2' z_i`` by area."""
        return np.sqrt(self.one_minus_gamma) * self.groups.sum(z * self.error_var**-0.5)

    def whitened_quadratics(self, z: Array) -> Array:
        return (self.structure.random * self.whitened_sums(z))[None] ** 2

    def derivatives(self, x: Array) -> Array:
        between = self.groups.expand(self.structure.random * self.groups.sum(x))
        within = x / self.structure.weights
        return np.stack([between, within])

    def quadratic(self, a: Array) -> Array:
        structure = self.structure
        sums = self.groups.sum(a)
        between = np.vdot(sums, structure.random * sums)
        within = np.vdot(a, a / structure.weights if structure.weighted else a)
        return np.array([between, within])

    def coefficient_forms(self, left: Array) -> CoefficientForms:
        structure = self.structure
        sums = self.groups.sum(left)
        between = (structure.random * sums) @ sums.T
        within = (left / structure.weights) @ left.T
        return CoefficientForms(np.array([between, within]))

    def area_traces(self) -> Array:
        structure = self.structure
        between = structure.random * structure.weight_sums * self.one_minus_gamma
        within = self.groups.counts - 1 + self.one_minus_gamma
        return np.array([between, within]) / self.unit_var

    def area_information(self) -> Array:
        between = self.area_traces()[AREA_VAR]
        cross = between * self.one_minus_gamma / self.unit_var
        within = (self.groups.counts - 1 + self.one_minus_gamma**2) / self.unit_var**2
        return np.array([[between**2, cross], [cross, within]]) / 2

    def effect_logdets(self) -> Array:
        return -np.log(self.one_minus_gamma)

    def effect_var(self) -> Array:
        return self.area_var

    def effects(self, a: Array) -> Array:
        return self.area_var * self.groups.sum(a)

    def spread(self, effects: Array) -> Array:
        return self.groups.expand(effects)

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        pivot = self.effects(precision) + slopes
        return lambda f, h: (self.effects(f) + h) / pivot
