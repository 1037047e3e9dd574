"""The pseudolinear MSPE of a unit-level predictor of area means (Warnholz 2.27).

With its robustness weights held fixed, an estimate gives each unit of its own area a local
weight, and every unit the weight ``d' A`` through the coefficients. All sums over units then
reduce to sums by area, and the cost is linear.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.nested import NestedCovariance
from statsmodels_sae.mspe.means import MeanTargets
from statsmodels_sae.solvers.equations import Equations, Point
from statsmodels_sae.solvers.fellner import fellner_weights
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.schoch import Schoch, decorrelated
from statsmodels_sae.solvers.solution import Solution


def _whiten_transposed(cov: NestedCovariance, values: Array, resid: Array, median: bool) -> Array:
    """Apply the transpose of the decorrelating map, with the medians' units held fixed."""
    structure, groups = cov.structure, cov.structure.groups
    share = structure.weights / groups.expand(structure.weight_sums)
    if median:
        share = np.bincount(np.concatenate(groups.middle_rows(resid)), minlength=len(resid)) / 2
    scaled = values * cov.error_var**-0.5
    return scaled - share * groups.expand((1 - np.sqrt(cov.one_minus_gamma)) * groups.sum(scaled))


class UnitPseudolinear:
    """The pseudolinear form of the nested-error predictors.

    Parameters
    ----------
    equations, point
        The fit's equations, whose response is the marginal residual, and their solution.
    target_x : ndarray
        The covariates of `targets` on the basis.
    """

    def __init__(
        self,
        equations: Equations,
        point: Point,
        solution: Solution,
        options: Options,
        targets: MeanTargets,
        target_x: Array,
    ) -> None:
        cov, x, resid = point.cov, equations.x, equations.y
        assert isinstance(cov, NestedCovariance)
        self.cov, self.x, self.resid, self.targets = cov, x, resid, targets
        groups, median = cov.structure.groups, options.centering == "median"
        if isinstance(equations, Schoch):
            left = _whiten_transposed(cov, cov.whiten(x) * equations.weights(point), resid, median)
        else:
            left = cov.solve(x) * equations.coefficient_weights(point)
        self.to_beta = np.linalg.solve(left @ x.T, left)

        influence = options.effects_influence()
        if solution.closed_form:
            weights = influence.weight(decorrelated(cov, resid, median)) * cov.error_var**-0.5
            factor = cov.area_var * np.sqrt(cov.one_minus_gamma / influence.moments.square)
            to_effect = _whiten_transposed(cov, groups.expand(factor) * weights, resid, median)
        else:
            errors, own = fellner_weights(cov, resid, solution.effects, influence)
            precision = errors / cov.error_var
            to_effect = precision * groups.expand(cov.area_var / (cov.effects(precision) + own))
        #: Each unit's weight in its area's unsampled part, given the coefficients.
        self.local = (
            to_effect * groups.expand(targets.z[0, targets.sampled]) * (not targets.synthetic)
        )
        if targets.correction is not None:
            extra = targets.correction_weights(groups, resid - groups.expand(solution.effects))
            self.local += extra - to_effect * groups.expand(groups.sum(extra))
        self.own = groups.expand(targets.fraction[targets.sampled] / groups.counts)
        if targets.synthetic:
            self.local -= self.own
        self.contrast = target_x - targets.place(groups.sum(x * self.local))

    def _unshrunk(self) -> tuple[Array, Array]:
        """Return the areas' mean residuals, and each unit's estimate of its error variance."""
        structure, groups, to_beta = self.cov.structure, self.cov.structure.groups, self.to_beta
        effects = structure.weighted_mean(self.resid)
        share = structure.weights / groups.expand(structure.weight_sums)
        within = self.x - groups.expand(structure.weighted_mean(self.x))
        # The squared length of each row of I - phi, where phi y is the unshrunk fit.
        scaling = 1 - 2 * share + groups.expand(groups.sum(share**2))
        scaling -= 2 * (within * (to_beta - groups.expand(groups.sum(to_beta * share)))).sum(axis=0)
        scaling += (within * (to_beta @ to_beta.T @ within)).sum(axis=0)
        # A unit that is fitted exactly, such as an area's only one, shows nothing of its variance.
        own = (self.resid - groups.expand(effects)) ** 2 / np.maximum(scaling, 1e-8)
        return effects * structure.random, np.where(scaling > 1e-8, own, self.cov.error_var)

    def mspe(self) -> Array:
        """Return the conditional prediction variance plus the squared bias."""
        structure, targets, contrast, to_beta = (
            self.cov.structure,
            self.targets,
            self.contrast,
            self.to_beta,
        )
        groups, area_var = structure.groups, self.cov.theta[0]
        effects, error_var = self._unshrunk()
        variance = targets.place(groups.sum(self.local**2 * error_var))
        cross = targets.place(groups.sum(to_beta * (self.local * error_var)))
        variance += (contrast * (2 * cross + (to_beta * error_var) @ to_beta.T @ contrast)).sum(
            axis=0
        )
        variance += targets.noise * np.mean(error_var * structure.weights)
        if targets.correction is not None:
            # Chambers et al. take the corrected estimate of a sampled area to be unbiased.
            effects = np.zeros_like(effects)
        missed = targets.place(groups.sum(self.local)) - targets.z[0]
        bias = missed * targets.place(effects) + (groups.sum(to_beta) @ effects) @ contrast
        unsampled = 1 - targets.place(np.ones(groups.size))
        return variance + bias**2 + unsampled * area_var

    def weights(self) -> Array:
        """Return the weights on the responses, a target a row."""
        out = self.contrast.T @ self.to_beta
        area = self.cov.structure.area
        out[self.targets.sampled[area], np.arange(len(area))] += self.local + self.own
        return out
