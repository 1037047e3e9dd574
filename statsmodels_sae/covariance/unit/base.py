"""What the unit-level structures share, and what those with only random intercepts add."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array, weighted_squares
from statsmodels_sae._util.parameters import Parameter, variance
from statsmodels_sae.covariance.base import (
    START_PARTS,
    Covariance,
    Inflation,
    Structure,
    median_variance,
)
from statsmodels_sae.covariance.groups import Groups, Span, spans

#: The position of `unit_var`, the last parameter of every `UnitStructure`.
UNIT_VAR = -1


#: The position of `area_var`.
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


class CoefficientForms(NamedTuple):
    """The sums over areas from which REML learns what the coefficients cost.

    With the working covariance ``W`` and ``L = X' W^-1``, they are as below. Without survey
    weights ``W`` is ``V``, and only the first is needed.

    Attributes
    ----------
    own : ndarray
        ``L dV_l L'``, a matrix for each parameter.
    crossed, spread : ndarray, optional
        ``L dV_l W^-1 V L'`` likewise, and ``L V L'``.
    """

    own: Array
    crossed: Array | None = None
    spread: Array | None = None

    @classmethod
    def total(cls, parts: list[CoefficientForms]) -> CoefficientForms:
        """Add up the forms of several sets of areas."""
        terms = zip(*parts, strict=True)
        return cls(*(np.sum(term, axis=0) for term in terms if term[0] is not None))

    def lost(self, precision: Array) -> Array:
        """Return `lost_to_coefficients`, given ``X' W^-1 X``."""
        inverse = np.linalg.inv(precision)
        forms = self.own
        if self.crossed is not None and self.spread is not None:
            forms = 2 * self.crossed - self.own @ inverse @ self.spread
        return np.sum(forms * inverse, axis=(1, 2))


class NestMoments(NamedTuple):
    """Covariates by nest: their weighted means and totals, and cross products about those means."""

    means: Array
    totals: Array
    within: Array


class InterceptStructure(UnitStructure):
    """A structure whose only effects are independent intercepts.

    Attributes
    ----------
    random : ndarray
        One for an area with a random effect, and else zero.
    effect_area : ndarray of int
        The area of each effect.
    nests : Groups
        The units by *nest*, which is their innermost group: their cluster, or else their area.
    mean_weights, weight_sums : ndarray
        Each unit's weight in its area's mean, and their sums. Without clusters, the error
        of that mean has the variance ``unit_var / weight_sums``.
    effective_counts : ndarray
        Kish's effective number of units in each area.
    """

    def __init__(
        self,
        parameters: list[Parameter],
        groups: Groups,
        weights: Array | None,
        random: Array | None,
    ) -> None:
        super().__init__(parameters, groups, weights, width=1)
        self.all_random = random is None
        self.random = np.ones(groups.size) if random is None else random.astype(float)
        self.effect_area = np.arange(groups.size)
        self.nests = groups
        self.mean_weights = self.weights
        self.effective_counts = groups.counts.astype(float)

    @abstractmethod
    def at(self, theta: Array) -> InterceptCovariance:
        """Return the covariance at the given parameters."""

    @abstractmethod
    def subset(self, areas: Array) -> InterceptStructure:
        """Return the structure of the areas of a mask."""

    @abstractmethod
    def block(self, span: Span) -> InterceptStructure:
        """Return the structure of some consecutive areas, whose terms add up to the whole's."""

    @cached_property
    def blocks(self) -> list[tuple[Span, InterceptStructure]]:
        """The parts in which a large sample is worked through; none for a small one."""
        return [(span, self.block(span)) for span in spans(self.groups)]

    @abstractmethod
    def gather(self, x: Array) -> Array:
        """Return ``Z' x``: the sums by area, and then by any cluster."""

    @abstractmethod
    def nest_mean(self, x: Array) -> Array:
        """Return the weighted mean of the last axis in each nest."""

    @abstractmethod
    def within_squares(self, x: Array) -> tuple[Array, Array]:
        """Return by area the weighted sum of squares of `within`, and its degrees of freedom."""

    def inflation(self, theta: Array) -> Inflation:
        # Schoch's variance ratio, which gives `unit_var` an equation of its own.
        inflation = super().inflation(theta)
        inflation.factors[:UNIT_VAR] = 1 / theta[UNIT_VAR]
        inflation.log_slopes[:UNIT_VAR, UNIT_VAR] = -1 / theta[UNIT_VAR]
        return inflation

    def loadings(self) -> Array:
        if self.all_random:
            return np.broadcast_to(1.0, (1, self.nobs))
        return self.groups.expand(self.random)[None]

    def effect_covariance(self, theta: Array) -> EffectCovariance:
        derivatives = np.zeros((len(theta), 1, 1))
        derivatives[AREA_VAR] = 1.0
        return EffectCovariance(np.array([[theta[AREA_VAR]]]), derivatives)

    def weighted_mean(self, x: Array) -> Array:
        """Average the last axis by area, with `mean_weights`."""
        weighted = x if len(self.mean_weights) == 1 else x * self.mean_weights
        return self.groups.sum(weighted) / self.weight_sums

    def within(self, x: Array) -> Array:
        """Return `x` less its weighted mean in each nest."""
        return x - self.nests.expand(self.nest_mean(x))

    def nest_moments(self, x: Array) -> NestMoments:
        """Return all that `InterceptCovariance.precision_from` needs of the covariates."""
        weights = np.broadcast_to(self.design_weights, self.nobs)
        means = self.nest_mean(x)
        within = weighted_squares(x - self.nests.expand(means), weights)
        return NestMoments(means, means * self.nests.sum(weights), within)

    def joined(self, by_area: Array, by_cluster: Array) -> Array:
        """Return values of the areas and of any clusters as values of the effects."""
        return by_area if self.clusters is None else np.concatenate([by_area, by_cluster], axis=-1)

    def sum_effects(self, values: Array) -> Array:
        """Add up a value of each effect by area."""
        return np.bincount(self.effect_area, values, self.n_areas)


class InterceptCovariance(Covariance):
    """An `InterceptStructure` at given variances.

    Attributes
    ----------
    random_area_var, cluster_var, unit_var : float
        The parameters; `cluster_var` is zero without clusters.
    area_var : ndarray
        By area; zero for one that has no random effect.
    mean_precision : ndarray
        By area, `unit_var` over the variance of `area_mean` about the area's effect.
    one_minus_gamma : ndarray
        The regression's weight in each area's best linear predictor.
    cluster_gamma : ndarray
        The weight of each cluster's own mean in its effect, given its area's.
    area_weights : ndarray, optional
        Under survey weights, each area's weight in the equation of the coefficients.
    effective_nobs : float
        The number of units that the variances' equations count.
    """

    structure: InterceptStructure
    mean_precision: Array
    one_minus_gamma: Array
    cluster_var: float = 0.0
    cluster_gamma: Array = np.zeros(0)
    area_weights: Array | None = None

    def __init__(self, structure: InterceptStructure, theta: Array) -> None:
        self.structure = structure
        self.theta = theta
        self.groups = structure.groups
        self.effective_nobs: float = structure.nobs
        self.random_area_var = theta[AREA_VAR]
        self.unit_var = theta[UNIT_VAR]
        self.area_var = self.random_area_var * structure.random
        self.error_var = self.unit_var / structure.weights
        if structure.all_random:
            self.diagonal = self.error_var + self.random_area_var
        else:
            self.diagonal = self.error_var + self.groups.expand(self.area_var)

    @abstractmethod
    def area_mean(self, x: Array) -> Array:
        """Return the generalised least squares mean of the last axis in each area."""

    @abstractmethod
    def within_areas(self, centred: Array) -> Array:
        """Return ``unit_var V_i^-1 x_i``, without `area_weights`, where `area_mean` is zero."""

    @abstractmethod
    def predicted(self, nest_mean: Array) -> Array:
        """Return each nest's summed effects, as the best linear function of the nests' means."""

    def precision_from(self, moments: NestMoments) -> Array:
        """Return ``solve(x) x'``, without a pass over the units."""
        between = moments.totals @ (moments.means - self.predicted(moments.means)).T
        return (moments.within + between) / self.unit_var

    @abstractmethod
    def coefficient_forms(self, left: Array) -> CoefficientForms:
        """Return the forms of ``left = solve(x)``."""

    @abstractmethod
    def leverage(self) -> Array:
        """Return each unit's weight in the best linear predictor of its own effects."""

    @abstractmethod
    def whiten(self, x: Array) -> Array:
        """Return ``L x``, where ``L V L'`` is the identity."""

    @abstractmethod
    def whiten_transposed(self, z: Array) -> Array:
        """Return ``L' z``."""

    @abstractmethod
    def whitened_quadratics(self, z: Array) -> Array:
        """Return ``z' L dV_l L' z`` by area, a row for each variance but `unit_var`."""

    @abstractmethod
    def area_information(self) -> Array:
        """Return each area's part of the information, with the areas along the last axis."""

    @abstractmethod
    def effect_logdets(self) -> Array:
        """Return ``log |V_i| - log |R_i|``."""

    def _information(self) -> Array:
        return self.area_information().sum(axis=-1)

    def area_logdets(self) -> Array:
        """Return ``log |V_i|``."""
        errors = np.broadcast_to(np.log(self.error_var), self.structure.nobs)
        return self.groups.sum(errors) + self.effect_logdets()

    def logdet(self) -> float:
        return float(self.area_logdets().sum())

    def working_effect_var(self) -> Array:
        """Return the diagonal matrix by which `effects` multiplies ``Z' a``."""
        return self.effect_var()

    def correlate(self, innovations: Array) -> Array:
        return np.sqrt(self.effect_var()) * innovations

    def product(self, x: Array) -> Array:
        """Return ``V x``."""
        return self.error_var * x + self.spread(self.effect_var() * self.structure.gather(x))
