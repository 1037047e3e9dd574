"""The nested-error covariance: ``V_i = unit_var diag(1 / w) + area_var 1 1'``.

Its inverse, inverse root and determinant need only sums by area (Schoch 33 and 34).
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN, Covariance, Structure, WeightedSolver
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.parameters import Parameter, variance


class UnitStructure(Structure):
    """A structure of independent areas with a few effects each, and `unit_var` last.

    Attributes
    ----------
    groups : Groups
        The units, sorted by area.
    weights : ndarray
        The precision weights; a single one where there are none.
    """

    def __init__(
        self, parameters: list[Parameter], groups: Groups, weights: Array | None, width: int
    ) -> None:
        unit_var = variance("unit_var", positive=True)
        super().__init__([*parameters, unit_var], groups.codes, groups.size, groups.size * width)
        self.groups, self.width = groups, width
        self.weighted = weights is not None
        self.weights = np.ones(1) if weights is None else weights
        self.weight_sums = groups.sum(weights) if weights is not None else groups.counts * 1.0

    @abstractmethod
    def loadings(self) -> Array:
        """Return the units' rows of ``Z_i``, an effect a row."""

    @abstractmethod
    def effect_covariance(self, theta: Array) -> tuple[Array, Array]:
        """Return one area's ``G`` and its derivatives by all parameters."""

    def scale_bounds(self, resid: Array) -> tuple[float, float]:
        """Estimate `unit_var` at an infinite and at a zero variance ratio (Schoch 3.2)."""
        within = resid - self.groups.expand(self.groups.median(resid))
        squares = (within**2 * self.weights)[within != 0]
        pooled = float(np.median(resid**2 * self.weights)) / CHI2_MEDIAN
        pooled = pooled or float(np.mean(resid**2 * self.weights))
        return float(np.median(squares)) / CHI2_MEDIAN if len(squares) else pooled, pooled

    def start_variances(self, resid: Array) -> tuple[float, float]:
        """Return starting values for the variance between areas and for `unit_var`."""
        within, pooled = self.scale_bounds(resid)
        return max(pooled - within, within / 10) / float(np.median(self.weights)), within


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
        super().__init__([variance("area_var")], groups, weights, 1)
        self.all_random = random is None
        self.random = np.ones(groups.size) if random is None else random * 1.0

    def at(self, theta: Array) -> NestedCovariance:
        return NestedCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        return np.array(self.start_variances(resid))

    def inflation(self, theta: Array) -> tuple[Array, Array]:
        # Schoch's variance ratio, which gives `unit_var` an equation of its own.
        return np.array([1 / theta[1], 1.0]), np.array([[0.0, -1 / theta[1]], [0.0, 0.0]])

    def loadings(self) -> Array:
        return self.groups.expand(self.random)[None]

    def effect_covariance(self, theta: Array) -> tuple[Array, Array]:
        return theta[:1, None], np.array([[[1.0]], [[0.0]]])

    def weighted_mean(self, x: Array) -> Array:
        """Average the last axis by area, with the precision weights."""
        return self.groups.sum(x * self.weights if self.weighted else x) / self.weight_sums


class NestedCovariance(Covariance):
    """A `NestedStructure` at given variances."""

    structure: NestedStructure

    def __init__(self, structure: NestedStructure, theta: Array) -> None:
        self.structure, self.theta = structure, theta
        self._groups = structure.groups
        self.area_var = theta[0] * structure.random
        self.error_var = theta[1] / structure.weights
        between = theta[0] if structure.all_random else self._groups.expand(self.area_var)
        self.diagonal = self.error_var + between
        #: The regression's weight in each area's best linear predictor.
        self.one_minus_gamma = theta[1] / (theta[1] + self.area_var * structure.weight_sums)

    def _less_mean(self, x: Array, centre: Array) -> Array:
        out = self._groups.expand(centre)
        return np.subtract(x, out, out=out)

    def solve(self, x: Array) -> Array:
        out = self._less_mean(x, (1 - self.one_minus_gamma) * self.structure.weighted_mean(x))
        out *= 1 / self.error_var
        return out

    def whiten(self, x: Array, centre: Array | None = None) -> Array:
        """Return ``V^-1/2 x``, with `centre` in place of the areas' means if it is given."""
        centre = self.structure.weighted_mean(x) if centre is None else centre
        out = self._less_mean(x, (1 - np.sqrt(self.one_minus_gamma)) * centre)
        out *= self.error_var**-0.5
        return out

    def whitened_sums(self, z: Array) -> Array:
        """Return ``1' V_i^-1/2' z_i`` by area."""
        return np.sqrt(self.one_minus_gamma) * self._groups.sum(z * self.error_var**-0.5)

    def derivatives(self, x: Array) -> Array:
        between = self._groups.expand(self.structure.random * self._groups.sum(x))
        return np.stack([between, x / self.structure.weights])

    def quadratic(self, a: Array) -> Array:
        structure = self.structure
        sums = self._groups.sum(a)
        within = np.vdot(a, a / structure.weights if structure.weighted else a)
        return np.array([np.vdot(sums, structure.random * sums), within])

    def area_traces(self) -> Array:
        structure = self.structure
        between = structure.random * structure.weight_sums * self.one_minus_gamma
        return np.array([between, self._groups.counts - 1 + self.one_minus_gamma]) / self.theta[1]

    def area_information(self) -> Array:
        """Return each area's part of the information, with the areas along the last axis."""
        between = self.area_traces()[0]
        cross = between * self.one_minus_gamma / self.theta[1]
        within = (self._groups.counts - 1 + self.one_minus_gamma**2) / self.theta[1] ** 2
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
