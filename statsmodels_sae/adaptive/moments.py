"""The clipped sample of a unit-level adaptive fit, reduced to what its posterior needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import InterceptStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.solution import Solution


@dataclass(frozen=True)
class ClusterMoments:
    """The sampled clusters.

    Attributes
    ----------
    area : ndarray of int
    means : ndarray
        As in `CoreMoments`, by cluster.
    gamma : ndarray
        The weight of a cluster's mean in its effect, given its area's effect.
    variance : float
        The core's `cluster_var`, which the posterior takes as a known multiple of `unit_var`.
    """

    area: Array
    means: Array
    gamma: Array
    variance: float


@dataclass(frozen=True)
class DesignMoments:
    """The areas' weights in the equation of the coefficients, under survey weights.

    Attributes
    ----------
    area_weights : ndarray
        Scaled so that their sum is that of their squares.
    within, squared_within : ndarray
        `CoreMoments.within` with each area times its weight, and times the square of that.
    """

    area_weights: Array
    within: Array
    squared_within: Array


@dataclass(frozen=True)
class CoreMoments:
    """All that the posterior needs of the clipped sample.

    Attributes
    ----------
    means : ndarray
        The weighted area means of the basis vectors and then of the core's residuals, a row each.
    within : ndarray
        The weighted cross products of the same about those means.
    weight_sums : ndarray
        `unit_var` over the variance of each area's mean about its effect.
    beta : ndarray
        The core's coefficients on the basis.
    ratio : float
        Its `area_var` over its `unit_var`.
    random : ndarray
        One for an area with a random effect, and else zero.
    to_params, from_params : ndarray
        The maps between the basis and the user's columns.
    """

    means: Array
    within: Array
    weight_sums: Array
    random: Array
    nobs: float
    beta: Array
    ratio: float
    to_params: Array
    from_params: Array
    clusters: ClusterMoments | None = None
    design: DesignMoments | None = None

    @classmethod
    def of(
        cls, structure: InterceptStructure, basis: Basis, y: Array, core: Solution
    ) -> CoreMoments:
        """Reduce the core's response, given its fit."""
        cov = structure.at(core.theta)
        beta = basis.from_params @ core.params
        columns = np.vstack([basis.rows, y - beta @ basis.rows])
        clusters = None
        if structure.clusters is not None:
            area = structure.effect_area[structure.n_areas :]
            cluster_means = structure.cell_mean(columns)
            clusters = ClusterMoments(area, cluster_means, cov.cluster_gamma, cov.cluster_var)

        means = cov.area_mean(columns)
        columns -= structure.groups.expand(means)
        left = cov.within_areas(columns)
        design = None
        if (c := cov.area_weights) is not None:
            c = c * c.sum() / (c @ c)
            by_unit = structure.groups.expand(c)
            design = DesignMoments(c, left * by_unit @ columns.T, left * by_unit**2 @ columns.T)
        return cls(
            means=means,
            within=left @ columns.T,
            weight_sums=cov.mean_precision,
            random=structure.random,
            nobs=cov.effective_nobs,
            beta=beta,
            ratio=float(cov.random_area_var / cov.unit_var),
            to_params=basis.to_params,
            from_params=basis.from_params,
            clusters=clusters,
            design=design,
        )

    def cluster_effects(self, params: Array, area_effects: Array) -> Array:
        """Return the clusters' expected effects, given the coefficients and the areas' effects."""
        clusters = self.clusters
        if clusters is None:
            return np.zeros(0)
        change = self.from_params @ params - self.beta
        resid = clusters.means[-1] - change @ clusters.means[:-1]
        return clusters.gamma * (resid - area_effects[clusters.area])
