"""Area means of a finite population, as the unit-level models predict them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.solution import Solution


@dataclass(frozen=True)
class MeanTargets:
    """The means ``fraction ybar + x' beta + z' u + (mean error of the unsampled units)``.

    Attributes
    ----------
    sampled : ndarray of int
        Where each of the sample's areas is among the targets.
    fraction : ndarray
        The sampled share of each area; zero where sizes are unknown.
    x, z : ndarray
        The unsampled units' totals of the covariates, over the area's size; a column a row.
    noise : ndarray
        The variance of the last term, in units of `unit_var`.
    correction : float, optional
        The constant of the bias correction.
    """

    sampled: Array
    fraction: Array
    x: Array
    z: Array
    noise: Array
    synthetic: bool = False
    correction: float | None = None

    def place(self, values: Array) -> Array:
        """Move values of the sample's areas to the targets; zero for the unsampled ones."""
        out = np.zeros((*values.shape[:-1], len(self.fraction)))
        out[..., self.sampled] = values
        return out

    def mean(self, sample_mean: Array, params: Array, effects: Array) -> Array:
        """Return the means, given effects by term and target."""
        return (
            self.fraction * self.place(sample_mean)
            + params @ self.x
            + (self.z * effects).sum(axis=0)
        )

    def predict(self, sums: dict[str, Array], solution: Solution, by_coefficient: bool) -> Array:
        """Return the estimates before any correction, from the sample's sums by area."""
        if self.synthetic:
            return self.mean(
                solution.params @ sums["x"] / sums["count"], solution.params, np.zeros(1)
            )
        effects = self.place(solution.effects.reshape(-1, len(self.sampled)))
        targets = replace(self, z=self.x) if by_coefficient else self
        return targets.mean(sums["y"] / sums["count"], solution.params, effects)

    def correction_weights(self, groups: Groups, errors: Array) -> Array:
        """Return the weights on the unit errors that make up the correction (Warnholz 2.26).

        The scale is the normalised median absolute error of the area.
        """
        size = np.abs(errors)
        limit = self.correction * groups.expand(groups.median(size)) / np.sqrt(CHI2_MEDIAN)
        weights = np.divide(limit, size, out=np.ones_like(size), where=size > limit)
        return weights * groups.expand((1 - self.fraction[self.sampled]) / groups.counts)
