"""Means and totals of a finite population, which are linear in the covariates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import NestedFit, SampleSums, UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.mean_weights import coefficient_weights, effect_weights
from statsmodels_sae.predictors.population import AreaTargets
from statsmodels_sae.solvers.solution import Solution

#: The constant of the bias correction that Chambers et al. use.
USUAL_CORRECTION = 3.0
#: An area whose size is this close to its sample's is fully sampled.
_SIZE_ROUNDING = 1e-12

MeanFit = UnitFit | MQuantileFit


class PopulationMeans(NamedTuple):
    """A population's means by area, a column a row, and where the sampled areas are in it.

    Attributes
    ----------
    x, z : ndarray
        Of the covariates, and of those with random coefficients.
    error_scale : ndarray, optional
        Of one over the precision weights, if the population has them.
    """

    sampled: Array
    size: Array | None
    x: Array
    z: Array
    error_scale: Array | None


@dataclass(frozen=True, eq=False)
class MeanTargets(AreaTargets):
    """The means ``fraction ybar + x' beta + z' u + (mean error of the unsampled units)``.

    Attributes
    ----------
    fraction : ndarray
        The sampled share of each area; zero where sizes are unknown.
    x, z : ndarray
        The unsampled units' totals of the covariates, over the area's size; a column a row.
    noise : ndarray
        The variance of the last term, in units of `unit_var`.
    """

    fraction: Array
    x: Array
    z: Array
    noise: Array

    @classmethod
    def of(cls, indicator: Indicator, population: PopulationMeans, sums: SampleSums) -> MeanTargets:
        """Split the population's means into a sampled and an unsampled part."""
        sampled, size, x, z, error_scale = population
        n_areas = x.shape[1]
        nothing = np.zeros(n_areas)
        whole = cls(indicator, n_areas, sampled, size, fraction=nothing, x=x, z=z, noise=nothing)
        if size is None:
            return whole

        sample_size = whole.place(sums.count)
        if error_scale is None:
            error_total = (size - sample_size) * sums.error_scale.sum() / sample_size.sum()
        else:
            error_total = size * error_scale - whole.place(sums.error_scale)
        # A fully sampled area is known, whatever its stated means.
        has_rest = size > sample_size * (1 + _SIZE_ROUNDING)
        return replace(
            whole,
            fraction=sample_size / size,
            x=np.where(has_rest, x - whole.place(sums.x) / size, 0.0),
            z=np.where(has_rest, z - whole.place(sums.z) / size, 0.0),
            noise=np.where(has_rest, np.maximum(error_total, 0.0) / size**2, 0.0),
        )

    def means(self, sample_mean: Array, params: Array, from_effects: Array | float) -> Array:
        """Return the means without their last term, given ``z' u``."""
        return self.fraction * self.place(sample_mean) + params @ self.x + from_effects

    def truth(
        self, generator: UnitFit, y: Array, effects: Array, rng: np.random.Generator
    ) -> Array:
        from_effects = (self.z * effects).sum(axis=0)
        means = self.means(generator.groups.mean(y), generator.solution.params, from_effects)
        error_var = generator.unit_var
        if generator.pool is not None:
            errors = generator.pool.errors
            error_var = errors.var()
            typical_scale = np.mean(generator.problem.structure.weights**-0.5)
            means += (1 - self.fraction) * typical_scale * errors.mean()
        noise = np.sqrt(error_var * self.noise) * rng.standard_normal(self.size)
        return self.factor * (means + noise)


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
        return fit.groups.expand(self.targets.fraction[self.targets.sampled] / fit.groups.counts)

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
        weights[own_target, np.arange(len(own_target))] += form.local + self.sample_weights(fit)
        return self.targets.factor[:, None] * weights


class PlainPredictor(MeanPredictor):
    """A predictor that needs no more of the sample than its sums by area."""

    @abstractmethod
    def means(self, sums: SampleSums, solution: Solution) -> Array:
        """Return the estimated means."""

    def without_data(self, sums: SampleSums, solution: Solution) -> Array:
        return self.targets.factor * self.means(sums, solution)

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        return self.without_data(fit.units.sums, fit.solution)

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        return CorrectedMeans(
            self.targets, self, USUAL_CORRECTION if constant is None else constant
        )


class ReblupMeans(PlainPredictor, WeightedMeans):
    """The sample as it is, and the regression plus the effects for the rest."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        targets = self.targets
        effects = targets.place(solution.effects.reshape(-1, len(targets.sampled)))
        from_effects = (targets.z * effects).sum(axis=0)
        return targets.means(sums.y / sums.count, solution.params, from_effects)

    def local_weights(self, fit: NestedFit) -> Array:
        return effect_weights(fit) * fit.groups.expand(self.targets.z[0, self.targets.sampled])


class MQuantileMeans(PlainPredictor):
    """The sample as it is, and each area's own M-quantile surface for the rest."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        targets = self.targets
        changes = targets.place(solution.effects.reshape(-1, len(targets.sampled)))
        from_changes = (targets.x * changes).sum(axis=0)
        return targets.means(sums.y / sums.count, solution.params, from_changes)


class SyntheticMeans(PlainPredictor, WeightedMeans):
    """The regression alone, for sampled and unsampled units alike."""

    def means(self, sums: SampleSums, solution: Solution) -> Array:
        fitted_mean = solution.params @ sums.x / sums.count
        return self.targets.means(fitted_mean, solution.params, 0.0)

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
        return fit.groups.mean(self._clipping(fit) * fit.errors)

    def correction_weights(self, fit: MeanFit) -> Array:
        """Return the weight of each observation's error in its area's correction."""
        groups = fit.groups
        unsampled_share = 1 - self.targets.fraction[self.targets.sampled]
        return self._clipping(fit) * groups.expand(unsampled_share / groups.counts)

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        means = self.uncorrected.means(fit.units.sums, fit.solution)
        correction = fit.groups.sum(self.correction_weights(fit) * fit.errors)
        return self.targets.factor * (means + self.targets.place(correction))

    def local_weights(self, fit: NestedFit) -> Array:
        # An error is a residual less the effect, which is itself a weighted sum of residuals.
        on_errors = self.correction_weights(fit)
        through_effect = effect_weights(fit) * fit.groups.expand(fit.groups.sum(on_errors))
        return ReblupMeans(self.targets).local_weights(fit) + on_errors - through_effect
