"""The nested-error covariance: ``V_i = unit_var diag(1 / w) + area_var 1 1'``.

Its inverse, inverse root and determinant need only sums by area (Schoch 33 and 34).
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import (
    START_PARTS,
    Covariance,
    Inflation,
    Structure,
    WeightedSolver,
    median_variance,
)
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.parameters import Parameter, variance

#: The position of `unit_var`, the last parameter of every `UnitStructure`.
UNIT_VAR = -1
#: The position of `area_var` in a `NestedStructure`.
AREA_VAR = 0


class EffectCovariance(NamedTuple):
    """One area's ``G``, and its derivatives with the parameters along the first axis."""

    matrix: Array
    derivatives: Array


class StartVariances(NamedTuple):
    """Starting values for the variance between areas, and for `unit_var`."""

    between: float
    within: float


class UnitStructure(Structure):
    """A structure of independent areas with a few effects each, and `unit_var` last.

    Attributes
    ----------
    groups : Groups
        The units, sorted by area.
    weights : ndarray
        The precision weights; a single one where there are none.
    width : int
        The number of effects an area.
    """

    def __init__(
        self, parameters: list[Parameter], groups: Groups, weights: Array | None, width: int
    ) -> None:
        unit_var = variance("unit_var", positive=True)
        super().__init__([*parameters, unit_var], groups.codes, groups.size, groups.size * width)
        self.groups = groups
        self.width = width
        self.weighted = weights is not None
        if weights is None:
            self.weights = np.ones(1)
            self.weight_sums = groups.counts.astype(float)
        else:
            self.weights = weights
            self.weight_sums = groups.sum(weights)

    @abstractmethod
    def loadings(self) -> Array:
        """Return the units' rows of ``Z_i``, an effect a row."""

    @abstractmethod
    def effect_covariance(self, theta: Array) -> EffectCovariance:
        """Return one area's ``G`` and its derivatives by all parameters."""

    @abstractmethod
    def start_from(self, variances: StartVariances) -> Array:
        """Return the parameters that stand for the two starting variances."""

    def start(self, resid: Array) -> Array:
        return self.start_from(self.start_variances(resid))

    def moment_variances(self, resid: Array) -> StartVariances:
        """Start from mean squares, which outliers inflate but ties cannot bring to zero."""
        means = self.groups.mean(resid)
        centred = resid - self.groups.expand(means)
        degrees_of_freedom = max(self.nobs - self.n_areas, 1)
        within = float(centred @ (centred * self.weights)) / degrees_of_freedom
        least = within / START_PARTS / self.typical_weight
        return StartVariances(max(float(np.mean(means**2)), least), within)

    @cached_property
    def typical_weight(self) -> float:
        """The median precision weight."""
        return float(np.median(self.weights))

    def start_variances(self, resid: Array) -> StartVariances:
        """Start from `unit_var` at a zero and at an infinite variance ratio (Schoch 3.2)."""
        squares = resid**2 * self.weights
        pooled = median_variance(squares)
        if pooled == 0:  # half of the units are fitted exactly
            pooled = float(np.mean(squares))
        # A unit that is its area's median says nothing of the spread about it.
        centred = resid - self.groups.expand(self.groups.median(resid))
        centred_squares = (centred**2 * self.weights)[centred != 0]
        within = median_variance(centred_squares) if len(centred_squares) else pooled
        between = max(pooled - within, within / START_PARTS) / self.typical_weight
        return StartVariances(between, within)


class NestedStructure(UnitStructure):
    """One random intercept an area.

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
        super().__init__([variance("area_var")], groups, weights, width=1)
        self.all_random = random is None
        self.random = np.ones(groups.size) if random is None else random.astype(float)

    def at(self, theta: Array) -> NestedCovariance:
        return NestedCovariance(self, theta)

    def start_from(self, variances: StartVariances) -> Array:
        return np.array(variances)

    def inflation(self, theta: Array) -> Inflation:
        # Schoch's variance ratio, which gives `unit_var` an equation of its own.
        inflation = super().inflation(theta)
        inflation.factors[AREA_VAR] = 1 / theta[UNIT_VAR]
        inflation.log_slopes[AREA_VAR, UNIT_VAR] = -1 / theta[UNIT_VAR]
        return inflation

    def loadings(self) -> Array:
        return self.groups.expand(self.random)[None]

    def effect_covariance(self, theta: Array) -> EffectCovariance:
        derivatives = np.zeros((len(theta), 1, 1))
        derivatives[AREA_VAR] = 1.0
        return EffectCovariance(np.array([[theta[AREA_VAR]]]), derivatives)

    def weighted_mean(self, x: Array) -> Array:
        """Average the last axis by area, with the precision weights."""
        return self.groups.sum(x * self.weights if self.weighted else x) / self.weight_sums


class NestedCovariance(Covariance):
    """A `NestedStructure` at given variances.

    Attributes
    ----------
    random_area_var, unit_var : float
        The two parameters.
    area_var : ndarray
        By area; zero for one that has no random effect.
    one_minus_gamma : ndarray
        The regression's weight in each area's best linear predictor.
    """

    structure: NestedStructure

    def __init__(self, structure: NestedStructure, theta: Array) -> None:
        self.structure = structure
        self.theta = theta
        self._groups = structure.groups
        self.random_area_var = theta[AREA_VAR]
        self.unit_var = theta[UNIT_VAR]
        self.area_var = self.random_area_var * structure.random
        self.error_var = self.unit_var / structure.weights
        if structure.all_random:
            self.diagonal = self.error_var + self.random_area_var
        else:
            self.diagonal = self.error_var + self._groups.expand(self.area_var)
        self.one_minus_gamma = self.unit_var / (
            self.unit_var + self.area_var * structure.weight_sums
        )

    def _less(self, x: Array, by_area: Array) -> Array:
        """Subtract from each unit its area's value, with a single new array."""
        by_unit = self._groups.expand(by_area)
        return np.subtract(x, by_unit, out=by_unit)

    def solve(self, x: Array) -> Array:
        gamma = 1 - self.one_minus_gamma
        solved = self._less(x, gamma * self.structure.weighted_mean(x))
        solved *= 1 / self.error_var
        return solved

    def whiten(self, x: Array, centre: Array | None = None) -> Array:
        """Return ``V^-1/2 x``, with `centre` in place of the areas' means if it is given."""
        if centre is None:
            centre = self.structure.weighted_mean(x)
        white = self._less(x, (1 - np.sqrt(self.one_minus_gamma)) * centre)
        white *= self.error_var**-0.5
        return white

    def whitened_sums(self, z: Array) -> Array:
        """Return ``1' V_i^-1/2' z_i`` by area."""
        return np.sqrt(self.one_minus_gamma) * self._groups.sum(z * self.error_var**-0.5)

    def derivatives(self, x: Array) -> Array:
        between = self._groups.expand(self.structure.random * self._groups.sum(x))
        within = x / self.structure.weights
        return np.stack([between, within])

    def quadratic(self, a: Array) -> Array:
        structure = self.structure
        sums = self._groups.sum(a)
        between = np.vdot(sums, structure.random * sums)
        within = np.vdot(a, a / structure.weights if structure.weighted else a)
        return np.array([between, within])

    def area_traces(self) -> Array:
        structure = self.structure
        between = structure.random * structure.weight_sums * self.one_minus_gamma
        within = self._groups.counts - 1 + self.one_minus_gamma
        return np.array([between, within]) / self.unit_var

    def area_information(self) -> Array:
        """Return each area's part of the information, with the areas along the last axis."""
        between = self.area_traces()[AREA_VAR]
        cross = between * self.one_minus_gamma / self.unit_var
        within = (self._groups.counts - 1 + self.one_minus_gamma**2) / self.unit_var**2
        return np.array([[between**2, cross], [cross, within]]) / 2

    def _information(self) -> Array:
        return self.area_information().sum(axis=-1)

    def area_logdets(self) -> Array:
        """Return ``log |V_i|``."""
        errors = np.broadcast_to(np.log(self.error_var), self.structure.nobs)
        return self._groups.sum(errors) - np.log(self.one_minus_gamma)

    def logdet(self) -> float:
        return float(self.area_logdets().sum())

    def effect_var(self) -> Array:
        return self.area_var

    def effects(self, a: Array) -> Array:
        return self.area_var * self._groups.sum(a)

    def spread(self, effects: Array) -> Array:
        return self._groups.expand(effects)

    def correlate(self, innovations: Array) -> Array:
        return np.sqrt(self.area_var) * innovations

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        pivot = self.effects(precision) + slopes
        return lambda f, h: (self.effects(f) + h) / pivot
