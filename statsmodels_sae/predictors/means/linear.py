"""The predictors of means and totals, and their weights on the observations."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.balances import Balance, mean_balance
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.means.targets import MeanFit, MeanTargets
from statsmodels_sae.solvers.effects.fellner import fellner_weights
from statsmodels_sae.solvers.linear.schoch import decorrelated, one_fold

#: The constant of the bias correction that Chambers et al. use.
USUAL_CORRECTION = 3.0


def _whiten_transposed(fit: NestedFit, values: Array) -> Array:
    """Apply the transpose of Schoch's decorrelating map, with the medians' units held fixed."""
    if fit.options.centering != "median":
        return fit.cov.whiten_transposed(values)
    middle = np.concatenate(fit.groups.middle_rows(fit.resid))
    share = np.bincount(middle, minlength=len(fit.resid)) / 2
    return one_fold(fit.cov).whiten_transposed(values, share)


def coefficient_weights(fit: NestedFit) -> Array:
    """Return ``A``, which turns the observations into the coefficients on the basis."""
    equations, point = fit.system
    if fit.options.traits.decorrelates:
        left = _whiten_transposed(fit, fit.cov.whiten(fit.x) * equations.weights(point))
    else:
        left = fit.cov.solve(fit.x) * equations.coefficient_weights(point)
    return np.linalg.solve(left @ fit.x.T, left)


def effect_weights(fit: NestedFit, loadings: Array) -> Array:
    """Return the weight of each observation's residual in its area's part of ``loadings' u``."""
    cov = fit.cov
    structure = fit.problem.structure
    influence = fit.options.effects_influence()
    scaled = cov.working_effect_var() * loadings
    if not fit.solution.closed_form:
        of_errors, of_effects = fellner_weights(cov, fit.resid, fit.solution.effects, influence)
        through = cov.weighted(of_errors / cov.error_var, of_effects)(np.zeros(len(fit.y)), scaled)
        return of_errors * structure.design_weights / cov.unit_var * cov.spread(through)
    if structure.has_design:
        # Warnholz (2.24).
        return influence.weight(fit.resid / np.sqrt(cov.diagonal)) * cov.solve(cov.spread(scaled))

    # Schoch (39).
    z = decorrelated(cov, fit.resid, fit.options.centering == "median")
    weights = influence.weight(z) / np.sqrt(influence.moments.square)
    return _whiten_transposed(fit, weights * cov.whiten(cov.spread(scaled)))


@dataclass(frozen=True, eq=False)
class MeanPredictor(Predictor[MeanFit]):
    """A predictor of means or totals."""

    targets: MeanTargets

    def balances(self, fit: MeanFit, estimates: list[Estimates]) -> list[list[Balance]]:
        return [mean_balance(fit, fit.errors)]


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
        if not fit.has_pseudolinear_form:
            return super().response_weights(fit)
        fit = cast(NestedFit, fit)
        form = self.pseudolinear(fit)
        weights = form.contrast.T @ form.to_beta
        own_target = self.targets.sampled[fit.groups.codes]
        own = np.flatnonzero(own_target < self.targets.size)
        weights[own_target[own], own] += (form.local + self.sample_weights(fit))[own]
        return self.targets.factor[:, None] * weights


class PlainPredictor(MeanPredictor):
    """A predictor that needs no more of the sample than its sums by area."""

    @abstractmethod
    def means(self, fit: ReducedFit) -> Array:
        """Return the estimated means."""

    def without_data(self, fit: ReducedFit) -> Array:
        return self.targets.factor * self.means(fit)

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        return self.without_data(self.targets.reduced(fit))

    def bias_corrected(self, constant: float | None) -> Predictor[MeanFit]:
        return CorrectedMeans(
            self.targets, self, USUAL_CORRECTION if constant is None else constant
        )


class ReblupMeans(PlainPredictor, WeightedMeans):
    """The sample as it is, and the regression plus the effects for the rest."""

    def means(self, fit: ReducedFit) -> Array:
        sums, solution, _ = fit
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

    def means(self, fit: ReducedFit) -> Array:
        sums, solution, _ = fit
        targets = self.targets
        changes = targets.place(solution.effects.reshape(-1, len(targets.sampled)))
        from_changes = (targets.x * changes).sum(axis=0)
        return targets.means(sums.y, sums, solution.params, from_changes)


class SyntheticMeans(PlainPredictor, WeightedMeans):
    """The regression alone, for sampled and unsampled units alike."""

    uses_sample: ClassVar[bool] = False

    def means(self, fit: ReducedFit) -> Array:
        sums, solution, _ = fit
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

    def balances(self, fit: MeanFit, estimates: list[Estimates]) -> list[list[Balance]]:
        correction = fit.units.sample_mean(self._clipping(fit) * fit.errors)
        return [mean_balance(fit, fit.errors - fit.groups.expand(correction))]

    def correction_weights(self, fit: MeanFit) -> Array:
        """Return the weight of each observation's error in its area's correction."""
        groups = fit.groups
        weights = fit.units.structure.survey_weights
        if weights is None:
            weights = np.ones(len(groups.codes))
        unknown_share = 1 - self.targets.at_sample(self.targets.fraction)
        return self._clipping(fit) * weights * groups.expand(unknown_share / groups.sum(weights))

    def predict(self, fit: MeanFit, rng: np.random.Generator) -> Array:
        means = self.uncorrected.means(self.targets.reduced(fit))
        correction = fit.groups.sum(self.correction_weights(fit) * fit.errors)
        return self.targets.factor * (means + self.targets.place(correction))

    def local_weights(self, fit: NestedFit) -> Array:
        # An error is a residual less the effects, which are themselves weighted sums of residuals.
        on_errors = self.correction_weights(fit)
        through_effect = effect_weights(fit, fit.problem.structure.gather(on_errors))
        return ReblupMeans(self.targets).local_weights(fit) + on_errors - through_effect
