"""Schoch's equations for the nested-error model, which clip decorrelated residuals."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import (
    AREA_VAR,
    UNIT_VAR,
    InterceptCovariance,
    InterceptStructure,
)
from statsmodels_sae.covariance.unit.nested import NestedCovariance
from statsmodels_sae.solvers.deletion import NormalEquations
from statsmodels_sae.solvers.influence import Influence
from statsmodels_sae.solvers.linear.coefficients import (
    Residuals,
    linear_residuals,
    mad_scale,
    solve_coefficients,
)
from statsmodels_sae.solvers.linear.equations import Diagnosis, Equations, Point

#: A pull of no more standard errors than this may be chance.
_SIGNIFICANT_PULL = 3
#: A fit this many of the areas' standard deviations from their centre has left their bulk.
_BULK_WIDTH = 2
#: An `area_var` of this many times Schoch's bound on the total variance (3.2.1) has exploded.
_EXPLODED_VARIANCE = 10
#: At this many times the response's mean square, an `area_var` that grows never comes back.
_LOST_VARIANCE = 1e4


class Influences(NamedTuple):
    """The influence functions of equations (14), (18) and (20)."""

    coefficients: Influence
    unit_var: Influence
    variance_ratio: Influence


class Schoch(Equations):
    """Equations (14), (18) and (20), the last with its missing consistency constant.

    Parameters
    ----------
    structure : InterceptStructure
    x, y : ndarray
    influences : tuple of Influence
        For the coefficients, for `unit_var` and for the variance ratio.
    median : bool
        Whether to decorrelate about the areas' medians (40) and not their means.

    Notes
    -----
    With clusters, `cluster_var` gets an equation of the form of (20) too.
    """

    structure: InterceptStructure

    def __init__(
        self,
        structure: InterceptStructure,
        x: Array,
        y: Array,
        influences: tuple[Influence, Influence, Influence],
        median: bool = False,
    ) -> None:
        self.influences = Influences(*influences)
        self.median = median
        super().__init__(structure, x, y, self.influences.coefficients)

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov = self.structure.at(theta)
        white_x = cov.whiten(self.x)
        precision = white_x @ white_x.T
        residuals = (
            partial(self._residuals_about_medians, one_fold(cov))
            if self.median
            else linear_residuals(white_x, cov.whiten(self.y))
        )
        sd = np.sqrt(precision.diagonal())
        fit = solve_coefficients(white_x, residuals, self.influence, beta, sd)
        score = self._scores(cov, fit.residuals.z).sum(axis=1)
        return Point(cov, fit.beta, fit.value, precision, score, cov.information)

    def _residuals_about_medians(self, cov: NestedCovariance, beta: Array) -> Residuals:
        """Return (40); an area's median moves with the covariates of its middle units."""
        resid = self.resid(beta)
        low, high = self.structure.groups.middle_rows(resid)
        z = cov.whiten(resid, (resid[low] + resid[high]) / 2)
        design = cov.whiten(self.x, (self.x[:, low] + self.x[:, high]) / 2)
        return Residuals(z, design)

    def _scores(self, cov: InterceptCovariance, z: Array) -> Array:
        """Return (18) and (20) by area, as scores for the effects' variances and `unit_var`."""
        groups = self.structure.groups
        for_scale = self.influences.unit_var
        for_ratio = self.influences.variance_ratio
        equation_18 = groups.sum(for_scale.psi(z) ** 2) / for_scale.moments.square - groups.counts
        quadratics = cov.whitened_quadratics(for_ratio.psi(z))
        equation_20 = quadratics / for_ratio.moments.square - cov.area_traces()[:UNIT_VAR]
        # (18) is the sum of each variance times its score.
        for_unit_var = (equation_18 - cov.theta[:UNIT_VAR] @ equation_20) / cov.unit_var
        return np.vstack([equation_20, for_unit_var]) / 2

    def standardized(self, point: Point) -> Array:
        return decorrelated(self.structure.at(point.theta), self.resid(point.beta), self.median)

    def normal_equations(self, point: Point) -> NormalEquations:
        cov = self.structure.at(point.theta)
        white_x = cov.whiten(self.x)
        design = white_x
        if self.median:
            design = self._residuals_about_medians(one_fold(cov), point.beta).design
        return NormalEquations(white_x * self.weights(point), design, self.standardized(point))

    def area_scores(self, point: Point) -> Array:
        return self._scores(self.structure.at(point.theta), self.standardized(point))

    def psi_variance(self, z: Array) -> float:
        # The scale equation may have another psi, and then does not hold this mean at K.
        return np.mean(self.influence.psi(z) ** 2)

    def has_exploded(self, point: Point) -> bool:
        mean_square = self.y @ self.y / len(self.y)
        is_growing = point.score[AREA_VAR] > 0
        return bool(is_growing and point.theta[AREA_VAR] > _LOST_VARIANCE * mean_square)

    def diagnose(self, point: Point) -> Diagnosis:
        """Measure how far one-sided outliers have pushed a fit away from the data.

        Decorrelating spreads an outlier, with its sign reversed, over the rest of its area. The
        fit then lies beyond the areas' medians *and* their means, on the side away from the
        outliers, whereas a sound fit lies between the two.

        The *pull* is the distance from the nearer of those two centres, in standard errors. A
        fit has *run away* if it has also left the bulk of the areas, or `area_var` has exploded.
        """
        if self.has_exploded(point):
            return Diagnosis(runaway=True)
        groups = self.structure.groups
        is_random = self.structure.random > 0
        resid = self.resid(point.beta)
        medians = groups.median(resid)[is_random]
        median_centre = float(np.median(medians))
        mean_centre = float(groups.mean(resid)[is_random].mean())
        standard_error = mad_scale(medians - median_centre) / np.sqrt(len(medians))
        beyond_both = median_centre * mean_centre > 0
        if not beyond_both or standard_error == 0:
            return Diagnosis()
        pull = min(abs(median_centre), abs(mean_centre)) / standard_error
        if not pull > _SIGNIFICANT_PULL:
            return Diagnosis(pull=pull)
        left_bulk = pull > _BULK_WIDTH * np.sqrt(len(medians))
        total_var = mad_scale(resid - median_centre) ** 2
        exploded = point.theta[AREA_VAR] > _EXPLODED_VARIANCE * total_var
        return Diagnosis(pull=pull, runaway=bool(left_bulk or exploded))


def decorrelated(cov: InterceptCovariance, resid: Array, median: bool) -> Array:
    """Return ``V^-1/2 resid``, about the areas' means or medians."""
    if not median:
        return cov.whiten(resid)
    return one_fold(cov).whiten(resid, cov.groups.median(resid))


def one_fold(cov: InterceptCovariance) -> NestedCovariance:
    """Return a covariance that is decorrelated about medians, which only this kind can be."""
    assert isinstance(cov, NestedCovariance)
    return cov


def closed_form_effects(
    cov: NestedCovariance, resid: Array, influence: Influence, median: bool = False
) -> Array:
    """Return Schoch's predictor (39)."""
    psi = influence.psi(decorrelated(cov, resid, median))
    return cov.area_var * cov.whitened_sums(psi) / np.sqrt(influence.moments.square)
