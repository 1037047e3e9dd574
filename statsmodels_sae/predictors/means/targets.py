"""Means and totals of a finite population's areas, which are linear in the covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import ReducedFit, SampleSums
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.predictors.base import Draw
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import Direct
from statsmodels_sae.predictors.population import DrawnSample, PopulationTargets, SampledDomains

#: An area whose size is this close to its sample's is fully sampled.
_SIZE_ROUNDING = 1e-12

MeanFit = UnitFit | MQuantileFit


class PopulationClusters(NamedTuple):
    """The clusters that a census names, the sampled ones first: their areas and their sizes."""

    area: Array
    size: Array


class PopulationMeans(NamedTuple):
    """A population's means by area, and where the sampled areas are in it.

    The means have one row for each covariate. If it has weights, its sizes and its means count
    persons.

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
class MeanTargets(PopulationTargets):
    """The means ``fraction ybar + x' beta + z' u + cluster_z' v + (the unsampled noise)``.

    Attributes
    ----------
    population_size : ndarray, optional
        In persons, if the population has weights.
    n_units : ndarray, optional
        The same in units; None if the sample is no part of the population.
    fraction : ndarray
        The known share of each area; zero where sizes are unknown.
    x, z : ndarray
        The unknown units' totals of the covariates, over the area's size; one row for each
        covariate.
    whole_x : ndarray
        The means of the covariates over all units.
    cluster_z : ndarray
        The share of its area that the unknown units of each sampled cluster have.
    noise, cluster_noise : ndarray
        The variance of the last term is these times `unit_var` and `cluster_var`.
    direct_persons, expansion : ndarray, optional
        The `persons` and the `expansion` of `SampledDomains`.
    further_context : ndarray, optional
        `Surroundings.further`.
    """

    indicator: Indicator
    population_size: Array | None
    n_units: Array | None
    fraction: Array
    x: Array
    z: Array
    whole_x: Array
    cluster_z: Array
    noise: Array
    cluster_noise: Array
    direct_persons: Array | None = None
    expansion: Array | None = None
    further_context: Array | None = None

    @property
    def size(self) -> int:
        return self.n_areas

    @property
    def factor(self) -> Array:
        """What turns an area's mean into its target: one, or for a total its size."""
        if self.indicator.is_total and self.population_size is not None:
            return self.population_size
        return np.ones(1)

    def areas(self, fit: MeanFit) -> SampledDomains:
        """Return the areas with the sampled units in them."""
        return SampledDomains(
            count=self.n_areas,
            of_sample=np.minimum(self.sampled, self.n_areas)[fit.groups.codes],
            sizes=self.population_size,
            n_units=self.n_units,
            persons=self.direct_persons,
            expansion=self.expansion,
        )

    def direct(self, fit: MeanFit) -> list[Direct]:
        return self.areas(fit).direct(fit, [self.indicator])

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

    def reduced(self, fit: MeanFit) -> ReducedFit:
        """Return a fit with the sums of its true responses, as they count in this population."""
        return ReducedFit(fit.units.sums(fit.true_y(), self.persons), fit.solution, fit.options)

    def means(self, sample_sum: Array, sums: SampleSums, params: Array, effects: Array) -> Array:
        """Return the means without their last term, given the part of the effects."""
        return self.fraction * self.place(sample_sum / sums.size) + params @ self.x + effects

    def of_clusters(self, values: Array, cluster_area: Array) -> Array:
        """Add up values of the sampled clusters, along the last axis, by the population's areas."""
        return self.place(Groups(cluster_area, len(self.sampled)).sum(values))

    def loadings(self, fit: NestedFit) -> Array:
        """Return the weight of each of a fit's effects in the mean of its own area."""
        return fit.problem.structure.joined(self.at_sample(self.z[0]), self.cluster_z)

    def completed(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Draw:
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
        noise = np.sqrt(noise_var) * self.in_turn(rng.standard_normal(self.size))
        return Draw(sample.y, self.factor * (means + noise))
