"""Means and totals of domains that cut through areas, such as each district's women.

An area's own estimate says what its unknown units average. They share that out by their fitted
values, so the domains' estimates add up to the areas', whatever the predictor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import Draw, Estimates, Predictor
from statsmodels_sae.predictors.census.cells import CensusCells, KnownUnits
from statsmodels_sae.predictors.census.jobs import ClusterDraws
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import Direct
from statsmodels_sae.predictors.means.linear import MeanPredictor
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.predictors.population import DrawnSample, PopulationTargets, SampledDomains


def _known_total(cells: CensusCells, known: KnownUnits, y: Array) -> Array:
    return cells.total(known.share * y[known.observation], known.cell)


@dataclass(frozen=True, eq=False)
class DomainTargets(PopulationTargets):
    """The mean or the total of each domain of a census.

    Attributes
    ----------
    slopes : ndarray, optional
        The cells' covariates with random coefficients, if those are not intercepts.
    squares : ndarray
        The sum of the squared persons of each cell's unknown units.
    """

    indicator: Indicator
    cells: CensusCells
    domains: SampledDomains
    slopes: Array | None
    squares: Array

    @property
    def size(self) -> int:
        return self.cells.n_domains

    def direct(self, fit: UnitFit) -> list[Direct]:
        return self.domains.direct(fit, [self.indicator])

    def fitted(
        self, params: Array, by_area: Array, by_cluster: Array, slopes: Array | None
    ) -> Array:
        """Return each cell's expected response, given the effects by term and area."""
        cells = self.cells
        effects = by_area.T[cells.area]
        of_areas = effects[:, 0] if slopes is None else (slopes * effects).sum(axis=1)
        return cells.exog @ params + of_areas + cells.by_cell(by_cluster)

    def from_totals(self, totals: Array) -> Array:
        """Return the targets, given the domains' totals."""
        return totals if self.indicator.is_total else totals / self.cells.sizes

    def completed(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Draw:
        cells = self.cells
        clusters = ClusterDraws.of(generator, sample.cluster_effects).completed(cells, rng)
        params = generator.solution.params
        mean = self.fitted(params, sample.area_effects, clusters.mean, self.slopes)
        error_var = generator.unit_var
        if generator.pool is not None:
            errors = generator.pool.population_errors
            error_var = errors.var()
            mean += np.sqrt(cells.error_scale) * errors.mean()

        unknown = cells.unknown_counts(cells.known)
        unit_var = error_var * cells.error_scale + clusters.variance
        noise_var = np.bincount(cells.domain, self.squares * unit_var, self.size).clip(0.0)
        total = _known_total(cells, cells.known, sample.true_y) + cells.total(unknown * mean)
        total += np.sqrt(noise_var) * rng.standard_normal(self.size)
        return Draw(sample.y, self.from_totals(total))


@dataclass(frozen=True, eq=False)
class DomainMeans(Predictor[MeanFit]):
    """The predictor of domains that goes with one of the areas' means."""

    targets: DomainTargets
    of_areas: MeanPredictor

    @property
    def correction(self) -> float | None:
        return self.of_areas.correction

    def balances(self, fit: MeanFit, estimates: list[Estimates]) -> list[list[Balance]]:
        of_areas = self.of_areas
        return of_areas.balances(fit, estimates) if of_areas.uses_sample else [[]]

    def _fitted(self, fit: MeanFit) -> Array:
        targets = self.targets
        params = fit.solution.params
        if not self.of_areas.uses_sample:
            return targets.cells.exog @ params
        by_area, by_cluster = fit.split_effects()
        slopes = targets.cells.exog.dense() if fit.effects_are_coefficients else targets.slopes
        return targets.fitted(params, targets.place(by_area), by_cluster, slopes)

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        cells = self.targets.cells
        areas = cells.by_area
        known = cells.known if self.of_areas.uses_sample else KnownUnits.none()
        unknown = cells.unknown_counts(known)
        y = fit.true_y()
        fitted = self._fitted(fit)

        area_totals = self.of_areas.predict(fit, rng)
        if not self.targets.indicator.is_total:
            area_totals = area_totals * areas.sizes
        left_over = area_totals - _known_total(areas, known, y) - areas.total(unknown * fitted)
        n_unknown = areas.total(unknown)
        shift = np.divide(left_over, n_unknown, out=np.zeros(len(left_over)), where=n_unknown > 0)
        total = _known_total(cells, known, y) + cells.total(unknown * (fitted + shift[cells.area]))
        return self.targets.from_totals(total)
