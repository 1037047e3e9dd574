"""Empirical best prediction of any indicator, from a nested-error fit and a census.

Given the sample, an unsampled unit lies on the model's scale about its fixed part plus the
predicted effect. It adds its own error, which is normal or one of the fit's residuals, and what
remains unknown of the effect, which is normal and common to the whole area.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.expectation import Units, empirical_parts, normal_parts
from statsmodels_sae.predictors.population import AreaTargets
from statsmodels_sae.replicates import progress_bar

#: The most simulated responses that are held at a time.
_RESPONSES_AT_A_TIME = BLOCK // 4


class Conditional(NamedTuple):
    """What is known of a population, and the distribution of the rest.

    Attributes
    ----------
    y : ndarray, optional
        The sampled responses, by observation; None to treat every unit as unsampled.
    effect, effect_var : ndarray
        The mean and the variance of each area's effect.
    errors : ndarray, optional
        The values that an error may take, if it is not normal.
    """

    y: Array | None
    params: Array
    effect: Array
    effect_var: Array
    errors: Array | None = None

    def expected_parts(self, fit: UnitFit, indicator: Indicator, units: Units) -> Array:
        """Return each unit's expected part in an additive indicator."""
        transform = fit.solution.transform
        if self.errors is None:
            return normal_parts(indicator, transform, units, fit.unit_var)
        return empirical_parts(indicator, transform, units, self.errors)


@dataclass(frozen=True, eq=False)
class CensusTargets(AreaTargets):
    """An indicator of each area of a census, which comes as cells of equal covariates.

    Attributes
    ----------
    area, exog : ndarray
        By cell.
    counts, unsampled : ndarray of int
        All the units of each cell, and those that are not in the sample.
    error_scale : ndarray
        Each cell's error variance over `unit_var`; a single value if all have the same.
    """

    population_size: Array
    area: Array
    exog: Array
    counts: Array
    unsampled: Array
    error_scale: Array

    def _unknown_counts(self, given: Conditional) -> Array:
        return self.counts if given.y is None else self.unsampled

    def _cell_means(self, given: Conditional) -> Array:
        return self.exog @ given.params + given.effect[self.area]

    def _expected_parts(self, fit: UnitFit, given: Conditional) -> Array:
        """Return the expected part of one unknown unit of each cell in an additive indicator."""
        units = Units(self._cell_means(given), given.effect_var[self.area], self.error_scale)
        return given.expected_parts(fit, self.indicator, units)

    def _added_up(self, fit: UnitFit, given: Conditional, unknown_parts: Array) -> Array:
        """Return an additive indicator, given each cell's total of its unknown units' parts."""
        total = np.bincount(self.area, unknown_parts, self.n_areas)
        if given.y is not None:
            total += self.place(fit.groups.sum(self.indicator.of_units(given.y)))
        return total if self.indicator.is_total else total / self.population_size

    def expectation(self, fit: UnitFit, given: Conditional) -> Array:
        """Return the expectation of an additive indicator, in closed form."""
        unknown_parts = self._unknown_counts(given) * self._expected_parts(fit, given)
        return self._added_up(fit, given, unknown_parts)

    def simulated(
        self,
        fit: UnitFit,
        given: Conditional,
        draws: int,
        rng: np.random.Generator,
        progress: bool = False,
    ) -> Array:
        """Return the mean of any indicator over simulated populations."""
        mean = self._cell_means(given)
        unit_var = fit.unit_var if given.errors is None else 1.0
        sd = np.broadcast_to(np.sqrt(unit_var * self.error_scale), len(mean))

        def draw(shape: tuple[int, int]) -> Array:
            if given.errors is None:
                return rng.standard_normal(shape)
            return rng.choice(given.errors, shape)

        counts = self._unknown_counts(given)
        order = np.argsort(self.area, kind="stable")
        cells_by_area = np.split(order, Groups(self.area[order], self.n_areas).starts[1:])
        samples = [np.zeros(0)] * self.n_areas
        if given.y is not None:
            for d, sample in zip(
                self.sampled, np.split(given.y, fit.groups.starts[1:]), strict=True
            ):
                samples[d] = sample

        values = np.empty(self.n_areas)
        with progress_bar(progress, self.n_areas, "area") as bar:
            for d, cells in enumerate(cells_by_area):
                units = np.repeat(cells, counts[cells])
                shifts = np.sqrt(given.effect_var[d]) * _antithetic_normals(draws, rng)
                values[d] = self._area_mean(fit, samples[d], mean[units], sd[units], shifts, draw)
                if bar is not None:
                    bar.update()
        return self.factor * values

    def _area_mean(
        self,
        fit: UnitFit,
        sample: Array,
        mean: Array,
        sd: Array,
        shifts: Array,
        draw_errors: Callable[[tuple[int, int]], Array],
    ) -> float:
        """Average one area's indicator over populations, one for each shift of its effect."""
        transform = fit.solution.transform
        step = max(_RESPONSES_AT_A_TIME // (len(mean) + len(sample)), 1)
        total = 0.0
        for first in range(0, len(shifts), step):
            shift = shifts[first : first + step, None]
            z = draw_errors((len(shift), len(mean)))
            z *= sd
            z += mean
            z += shift
            unsampled = z if transform is None else transform.inverse(z)
            sampled = np.broadcast_to(sample, (len(z), len(sample)))
            total += self.indicator.of_area(np.hstack([sampled, unsampled])).sum()
        return total / len(shifts)

    def truth(
        self, generator: UnitFit, y: Array, effects: Array, rng: np.random.Generator
    ) -> Array:
        errors = None if generator.pool is None else generator.pool.errors
        given = Conditional(
            y, generator.solution.params, effects[0], np.zeros(self.n_areas), errors
        )
        if self.indicator.power == 0:
            # The number of poor in a cell is binomial, so no response need be drawn.
            poor = rng.binomial(self.unsampled, self._expected_parts(generator, given).clip(0, 1))
            return self._added_up(generator, given, poor)
        return self.simulated(generator, given, 1, rng)


def _antithetic_normals(count: int, rng: np.random.Generator) -> Array:
    """Draw in pairs of opposite sign, which removes most of the Monte Carlo error."""
    half = rng.standard_normal((count + 1) // 2)
    return np.concatenate([half, -half])[:count]


@dataclass(frozen=True, eq=False)
class CensusPredictor(Predictor[NestedFit]):
    """The conditional expectation of an indicator.

    Attributes
    ----------
    draws : int
        The number of simulated populations, where there is no closed form.
    progress : bool
        Whether `estimates` shows a progress bar for those.
    empirical : bool
        Whether the errors are drawn from the fit's residuals, and not from the normal.
    """

    targets: CensusTargets
    draws: int
    progress: bool
    empirical: bool = False

    @abstractmethod
    def conditional(self, fit: NestedFit) -> Conditional:
        """Return what this predictor conditions on."""

    def _expect(self, fit: NestedFit, rng: np.random.Generator, progress: bool) -> Array:
        given = self.conditional(fit)
        if self.empirical:
            given = given._replace(errors=fit.true_errors(fit.location()))
        if self.targets.indicator.additive:
            return self.targets.expectation(fit, given)
        return self.targets.simulated(fit, given, self.draws, rng, progress)

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        return self._expect(fit, rng, progress=False)

    def estimates(self, fit: NestedFit, seed: int) -> Estimates:
        values = self._expect(fit, np.random.default_rng(seed), self.progress)
        return Estimates(values, self.targets.limits)

    def bias_corrected(self, constant: float | None) -> Predictor[NestedFit]:
        raise ValueError("bias_correction is for means and totals without a transform.")


class BestPredictor(CensusPredictor):
    """The expectation given the sample."""

    def conditional(self, fit: NestedFit) -> Conditional:
        place = self.targets.place
        unknown = fit.cov.area_var * fit.cov.one_minus_gamma
        effect = place(fit.solution.effects)
        return Conditional(fit.problem.y, fit.solution.params, effect, place(unknown, fit.area_var))


class SyntheticIndicator(CensusPredictor):
    """The expectation as if no area had a sample."""

    def conditional(self, fit: NestedFit) -> Conditional:
        effect_var = self.targets.place(fit.cov.area_var, fit.area_var)
        return Conditional(None, fit.location().params, np.zeros(self.targets.size), effect_var)
