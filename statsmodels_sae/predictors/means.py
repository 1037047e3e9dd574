"""The predictors of means and totals."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.mean_targets import MeanFit, MeanTargets
from statsmodels_sae.predictors.mean_weights import coefficient_weights, effect_weights
from statsmodels_sae.solvers.solution import Solution

#: The constant of the bias correction that Chambers et al. use.
USUAL_CORRECTION = 3.0


@dataclass(frozen=True, eq=False)
class MeanPredictor(Predictor[MeanFit]):
    """A predictor of means or totals."""

    #: Whether an area's own sample and effects enter its estimate.
    uses_sample: ClassVar[bool] = True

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
        ``d``, one column for each target.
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

    uses_sample: ClassVar[bool] = False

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
