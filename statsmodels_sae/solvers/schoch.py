"""Schoch's equations for the nested-error model, which clip decorrelated residuals."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.nested import NestedCovariance, NestedStructure
from statsmodels_sae.solvers.coefficients import solve_coefficients
from statsmodels_sae.solvers.equations import Equations, Point
from statsmodels_sae.solvers.influence import Influence
from statsmodels_sae.solvers.start import mad_scale


class Schoch(Equations):
    """Equations (14), (18) and (20), the last with its missing consistency constant.

    Parameters
    ----------
    structure : NestedStructure
    x, y : ndarray
    influences : tuple of Influence
        For the coefficients, for `unit_var` and for the variance ratio.
    median : bool
        Whether to decorrelate about the areas' medians (40) and not their means.
    """

    structure: NestedStructure

    def __init__(
        self,
        structure: NestedStructure,
        x: Array,
        y: Array,
        influences: tuple[Influence, Influence, Influence],
        median: bool = False,
    ) -> None:
        super().__init__(structure, x, y, influences[0])
        self.influences, self.median = influences, median

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov = self.structure.at(theta)
        x, y = cov.whiten(self.x), cov.whiten(self.y)
        precision = x @ x.T

        def residuals(b: Array) -> tuple[Array, Array]:
            if not self.median:
                z = b @ x
                return np.subtract(y, z, out=z), x
            resid = self.resid(b)
            low, high = self.structure.groups.middle_rows(resid)
            z = cov.whiten(resid, (resid[low] + resid[high]) / 2)
            return z, cov.whiten(self.x, (self.x[:, low] + self.x[:, high]) / 2)

        sd = np.sqrt(precision.diagonal())
        beta, z, value = solve_coefficients(x, residuals, self.influence, beta, sd)
        return Point(cov, beta, value, precision, self._scores(cov, z).sum(axis=1), cov.information)

    def _scores(self, cov: NestedCovariance, z: Array) -> Array:
        _, for_scale, for_ratio = self.influences
        groups = self.structure.groups
        scale = groups.sum(for_scale.psi(z) ** 2) / for_scale.moments.square - groups.counts
        sums = self.structure.random * cov.whitened_sums(for_ratio.psi(z))
        ratio = sums**2 / for_ratio.moments.square - cov.area_traces()[0]
        # (18) is area_var times the first score plus unit_var times the second.
        return np.array([ratio, (scale - cov.theta[0] * ratio) / cov.theta[1]]) / 2

    def standardized(self, point: Point) -> Array:
        return decorrelated(self.structure.at(point.theta), self.resid(point.beta), self.median)

    def area_scores(self, point: Point) -> Array:
        return self._scores(self.structure.at(point.theta), self.standardized(point))


def decorrelated(cov: NestedCovariance, resid: Array, median: bool) -> Array:
    """Return ``V^-1/2 resid``, about the areas' means or medians."""
    return cov.whiten(resid, cov.structure.groups.median(resid) if median else None)


def closed_form_effects(
    cov: NestedCovariance, resid: Array, influence: Influence, median: bool = False
) -> Array:
    """Return Schoch's predictor (39)."""
    psi = influence.psi(decorrelated(cov, resid, median))
    return cov.area_var * cov.whitened_sums(psi) / np.sqrt(influence.moments.square)


def pull(cov: NestedCovariance, resid: Array) -> tuple[float, bool]:
    """Measure how far one-sided outliers have pushed a fit away from the data.

    Decorrelating spreads an outlier, with its sign reversed, over the rest of its area. The fit
    then lies beyond the areas' medians *and* their means, on the side away from the outliers,
    whereas a sound fit lies between the two.

    Returns
    -------
    shift : float
        The distance from the nearer of the two centres, in standard errors.
    runaway : bool
        Whether the fit has also left the bulk of the areas, by two of their standard
        deviations, or `area_var` exceeds ten times Schoch's bound on the total (3.2.1).
    """
    groups, random = cov.structure.groups, cov.structure.random > 0
    medians = groups.median(resid)[random]
    centre, mean = float(np.median(medians)), float(groups.mean(resid)[random].mean())
    spread = mad_scale(medians - centre) / np.sqrt(len(medians))
    shift = min(abs(centre), abs(mean)) / spread if centre * mean > 0 and spread else 0.0
    outside = shift > 2 * np.sqrt(len(medians))
    return shift, bool(
        shift > 3 and (outside or cov.theta[0] > 10 * mad_scale(resid - centre) ** 2)
    )
