"""Means and totals of a finite population, which are linear in the covariates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.mean_weights import coefficient_weights, effect_weights
from statsmodels_sae.predictors.population import AreaTargets, DrawnSample
from statsmodels_sae.solvers.solution import Solution

#: The constant of the bias correction that Chambers et al. use.
USUAL_CORRECTION = 3.0
#: An area whose size is this close to its sample's is fully sampled.
_SIZE_ROUNDING = 1e-12

MeanFit = UnitFit | MQuantileFit


class PopulationClusters(NamedTuple):
    """The clusters that a census names, the sampled ones first: their areas and their sizes."""

    area: Array
    size: Array


class PopulationMeans(NamedTuple):
    """A population's means by area, a column a row, and where the sampled areas are in it.

    If it has weights, its sizes and its means count persons.

    Attributes
    ----------
    x, z : ndarray
        Of the covariates, and of those with random coefficients.
    error_scale : ndarray, optional
        Of the persons over the precision weight, if the population has precision weights.
    n_units : ndarray, optional
        The number of units.
    squares : ndarray
        The sum of the units' squared persons.
    linked : bool
        Whether the sampled units count as a known part of it.
    """

    sampled: Array
    size: Array | None
    x: Array
    z: Array
    error_scale: Array | None
    n_units: Array | None
    squares: Array
    clusters: PopulationClusters | None
    linked: bool


@dataclass(frozen=True, eq=False)
class MeanTargets(AreaTargets):
    """The means ``fraction ybar + x' beta + z' u + cluster_z' v + (the unsampled noise)``.

    Attributes
    ----------
    fraction : ndarray
        The known share of each area; zero where sizes are unknown.
    x, z : ndarray
        The unknown units' totals of the covariates, over the area's size; a column a row.
    whole_x : ndarray
        The means of the covariates over all units.
    cluster_z : ndarray
        The share of its area that the unknown units of each sampled cluster have.
    noise, cluster_noise : ndarray
        The variance of the last term is these times `unit_var` and `cluster_var`.
    """

    fraction: Array
    x: Array
    z: Array
    whole_x: Array
    cluster_z: Array
    noise: Array
    cluster_noise: Array

    @classmethod
    def of(
        cls,
        indicator: Indicator,
        population: PopulationMeans,
        sums: SampleSums,
        persons: Array | None = None,
    ) -> MeanTargets:
        """Split the population's means into a known and an unknown part."""
        size = population.size
        n_areas = population.x.shape[1]
        nothing = np.zeros(n_areas)
        whole = cls(
            n_areas=n_areas,
            sampled=population.sampled,
            indicator=indicator,
            population_size=size,
            n_units=population.n_units if population.linked else None,
            persons=persons,
            fraction=nothing,
            x=population.x,
            z=population.z,
            whole_x=population.x,
            cluster_z=np.zeros(0 if sums.by_cluster is None else len(sums.by_cluster)),
            noise=nothing,
            cluster_noise=nothing,
        )
        return whole if size is None else whole._less_sample(population, size, sums)

    def _less_sample(
        self, population: PopulationMeans, size: Array, sums: SampleSums
    ) -> MeanTargets:
        def known(values: Array) -> Array:
            return self.place(values if population.linked else np.zeros_like(values))

        # A fully sampled area is known, whatever its stated means.
        has_rest = size > known(sums.size) * (1 + _SIZE_ROUNDING)

        def variance_share(total: Array) -> Array:
            return np.where(has_rest, np.maximum(total, 0.0) / size**2, 0.0)

        sample_squares = sums.count if sums.squares is None else sums.squares
        squares = population.squares - known(sample_squares)
        if population.error_scale is None:
            error_total = squares * sums.error_scale.sum() / sample_squares.sum()
        else:
            error_total = size * population.error_scale - known(sums.error_scale)

        # Where the census names no clusters, each unknown unit counts as one of its own.
        cluster_z = self.cluster_z
        cluster_squares = squares
        if population.clusters is not None and sums.by_cluster is not None:
            area, cluster_size = population.clusters
            sampled = slice(len(cluster_z))
            unsampled = slice(len(cluster_z), None)
            rest = cluster_size[sampled] - (sums.by_cluster if population.linked else 0.0)
            cluster_z = np.maximum(rest, 0.0) / size[area[sampled]]
            cluster_squares = np.bincount(area[unsampled], cluster_size[unsampled] ** 2, len(size))

        return replace(
            self,
            fraction=known(sums.size) / size,
            x=np.where(has_rest, population.x - known(sums.x) / size, 0.0),
            z=np.where(has_rest, population.z - known(sums.z) / size, 0.0),
            cluster_z=cluster_z,
            noise=variance_share(error_total),
            cluster_noise=variance_share(cluster_squares),
        )

    def sums(self, fit: MeanFit) -> SampleSums:
        """Return the sums of a fit's true responses, as they count in this population."""
        return fit.units.sums(fit.true_y(), self.persons)

    def means(self, sample_sum: Array, sums: SampleSums, params: Array, effects: Array) -> Array:
        """Return the means without their last term, given the part of the effects."""
        return self.fraction * self.place(sample_sum / sums.size) + params @ self.x + effects

    def of_clusters(self, values: Array, cluster_area: Array) -> Array:
        """Add up values of the sampled clusters, along the last axis, by the population's areas."""
        return self.place(Groups(cluster_area, len(self.sampled)).sum(values))

    def loadings(self, fit: NestedFit) -> Array:
        """Return the weight of each of a fit's effects in the mean of its own area."""
        return fit.problem.structure.joined(self.at_sample(self.z[0]), self.cluster_z)

    def truth(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Array:
        sums = generator.units.sums(sample.true_y, self.persons)
        effects = (self.z * sample.area_effects).sum(axis=0)
        if sums.cluster_area is not None:
            effects += self.of_clusters(self.cluster_z * sample.cluster_effects, sums.cluster_area)
        means = self.means(sums.y, sums, generator.solution.params, effects)
        error_var = generator.unit_var
        if generator.pool is not None:
            errors = generator.pool.population_errors
            error_var = errors.var()
            typical_scale = np.mean(generator.problem.structure.weights**-0.5)
            means += (1 - self.fraction) * typical_scale * errors.mean()
        noise_var = error_var * self.noise + generator.cluster_var * self.cluster_noise
        return self.factor * (means + np.sqrt(noise_var) * rng.standard_normal(self.size))


@dataclass(frozen=True, eq=False)
class MeanPredictor(Predictor[MeanFit]):
    """A predictor of means or totals."""

    targets: MeanTargets


class Pseudolinear(NamedTuple):
    """The pseudolinear form of a predictor of means (Warnholz 2.27).

    With its robustness weights held fixed, an estimate gives each unit of its own area a local
    weight, and every unit the weight ``d' A`` through the coefficients.

    Attributes
    ----------
    to_beta : ndarray
        ``A``.
    local : ndarray
        Each observation's weight in its area's unsampled part, given the coefficients.
    contrast : ndarray
        ``d``, a target a column.
    """

    to_beta: Array
    local: Array
    contrast: Array


class WeightedMeans(MeanPredictor):
    """A predictor that has a pseudolinear form at a nested-error fit."""

    #: Whether its MSPE takes the estimate of a sampled area to be unbiased.
    unbiased: ClassVar[bool] = False

    @abstractmethod
    def local_weights(self, fit: NestedFit) -> Array:
        """Return `Pseudolinear.local`."""

    def sample_weights(self, fit: NestedFit) -> Array:
        """Return each observation's weight as a known part of its area."""
        counted = np.ones(len(fit.y))
        for factor in (fit.problem.known_share, self.targets.persons):
            if factor is not None:
                counted *= factor
        fraction = self.targets.at_sample(self.targets.fraction)
        return counted * fit.groups.expand(fraction / fit.groups.sum(counted))

    def pseudolinear(self, fit: NestedFit) -> Pseudolinear:
        """Return the pseudolinear form at a fit."""
        local = self.local_weights(fit)
        target_x = fit.problem.basis.project(self.targets.x.T)
        contrast = target_x - self.targets.place(fit.groups.sum(fit.x * local))
        return Pseudolinear(coefficient_weights(fit), local, contrast)

    def response_weights(self, fit: MeanFit) -> Array:
        if not (isinstance(fit, NestedFit) and fit.has_pseudolinear_form):
            return super().response_weights(fit)
        form = self.pseudolinear(fit)
        weights = form.contrast.T @ form.to_beta
        own_target = self.targets.sampled[fit.groups.codes]
        own = np.flatnonzero(own_target < self.targets.size)
        weights[own_target[own], own] += (form.local + self.sample_weights(fit))[own]
        return self.targets.factor[:, None] * weights


class PlainPredictor(MeanPredictor):
    """A predictor that needs no more of the sample than its sums by area."""

    @abstractmethod
    def means(self, sums: SampleSums, solution: Solution) -> Array:
        """Return the estimated means."""

    def without_data(self, sums: SampleSums, solution: Solution) -> Array:
        return self.targets.factor * self.means(sums, solution)

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        return self.without_data(self.targets.sums(fit), fit.solution)

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        return CorrectedMeans(
            self.targets, self, USUAL_CORRECTION if constant is None else constant
        )


class ReblupMeans(PlainPredictor, WeightedMeans):
    """The sample as it is, and the regression plus the effects for the rest."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        targets = self.targets
        by_area, by_cluster = np.split(solution.effects, [sums.z.size])
        effects = (targets.z * targets.place(by_area.reshape(sums.z.shape))).sum(axis=0)
        if sums.cluster_area is not None:
            effects += targets.of_clusters(targets.cluster_z * by_cluster, sums.cluster_area)
        return targets.means(sums.y, sums, solution.params, effects)

    def local_weights(self, fit: NestedFit) -> Array:
        return effect_weights(fit, self.targets.loadings(fit))


class MQuantileMeans(PlainPredictor):
    """The sample as it is, and each area's own M-quantile surface for the rest."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        targets = self.targets
        changes = targets.place(solution.effects.reshape(-1, len(targets.sampled)))
        from_changes = (targets.x * changes).sum(axis=0)
        return targets.means(sums.y, sums, solution.params, from_changes)


class SyntheticMeans(PlainPredictor, WeightedMeans):
    """The regression alone, for sampled and unsampled units alike."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        fitted_sum = solution.params @ sums.x
        return self.targets.means(fitted_sum, sums, solution.params, np.zeros(1))

    def local_weights(self, fit: NestedFit) -> Array:
        # The sampled units' responses give way to their fitted values.
        return -self.sample_weights(fit)

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        raise ValueError("A synthetic estimate takes no bias_correction.")


@dataclass(frozen=True, eq=False)
class CorrectedMeans(WeightedMeans):
    """Another predictor, plus the mean of the area's clipped errors (Warnholz 2.26).

    An error is clipped at `constant` times its area's normalised median absolute error.
    """

    unbiased: ClassVar[bool] = True  # as in Chambers et al.

    uncorrected: PlainPredictor
    constant: float

    @property
    def correction(self) -> float:
        return self.constant

    def _clipping(self, fit: MeanFit) -> Array:
        """Return the share of each observation's error that is kept."""
        groups = fit.groups
        size = np.abs(fit.errors)
        limit = self.constant * groups.expand(groups.median(size)) / np.sqrt(CHI2_MEDIAN)
        return np.divide(limit, size, out=np.ones_like(size), where=size > limit)

    def mean_clipped_error(self, fit: MeanFit) -> Array:
        """Return the correction of each sampled area's unsampled units."""
        return fit.units.sample_mean(self._clipping(fit) * fit.errors)

    def correction_weights(self, fit: MeanFit) -> Array:
        """Return the weight of each observation's error in its area's correction."""
        groups = fit.groups
        weights = fit.units.structure.survey_weights
        if weights is None:
            weights = np.ones(len(groups.codes))
        unknown_share = 1 - self.targets.at_sample(self.targets.fraction)
        return self._clipping(fit) * weights * groups.expand(unknown_share / groups.sum(weights))

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        means = self.uncorrected.means(self.targets.sums(fit), fit.solution)
        correction = fit.groups.sum(self.correction_weights(fit) * fit.errors)
        return self.targets.factor * (means + self.targets.place(correction))

    def local_weights(self, fit: NestedFit) -> Array:
        # An error is a residual less the effects, which are themselves weighted sums of residuals.
        on_errors = self.correction_weights(fit)
        through_effect = effect_weights(fit, fit.problem.structure.gather(on_errors))
        return ReblupMeans(self.targets).local_weights(fit) + on_errors - through_effect
