"""What the covariance structures of all unit-level models share."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import START_PARTS, Structure, median_variance
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.parameters import Parameter, variance

#: The position of `unit_var`, the last parameter of every `UnitStructure`.
UNIT_VAR = -1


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
        How many effects an area has. They come first, by term, and any clusters' effects after.
    clusters : Groups, optional
        The units by cluster, if clusters have effects.
    survey_weights : ndarray, optional
        With a mean of one.
    """

    clusters: Groups | None = None
    survey_weights: Array | None = None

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

    @property
    def has_design(self) -> bool:
        """Whether the sample has clusters or survey weights."""
        return self.clusters is not None or self.survey_weights is not None

    @cached_property
    def design_weights(self) -> Array:
        """Each unit's survey weight times its precision weight; a single one without either."""
        return self.weights if self.survey_weights is None else self.weights * self.survey_weights

    def split(self, effects: Array) -> tuple[Array, Array]:
        """Return the areas' effects by term and area, and the clusters' effects."""
        by_area, by_cluster = np.split(effects, [self.width * self.n_areas])
        return by_area.reshape(self.width, -1), by_cluster

    @abstractmethod
    def loadings(self) -> Array:
        """Return the units' rows of ``Z_i``, one row for each effect."""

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
