"""What an adaptive fit finds, which is all that its posterior needs; and its stages' options."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import InterceptStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options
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
    size_trend : bool
        Whether the effects' variance may depend on the areas' sizes.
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
    size_trend: bool = True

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
            cluster_means = structure.nest_mean(columns)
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


def pilot_options(options: Options) -> Options:
    """Return the options of the Huber fit that shows which values lie far out."""
    return replace(options, method="huber", k=(DEFAULT_K,) * 3, outliers="real")


def core_options(options: Options) -> Options:
    """Return the options of the fit to what remains of the responses."""
    return Options("reml", tol=options.tol, maxiter=options.maxiter, constants=options.constants)


@dataclass(frozen=True)
class LoneUnits:
    """The few observations that stand for no others, and what is set aside of their responses."""

    observation: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    amount: Array = field(default_factory=lambda: np.zeros(0))

    def by_observation(self, nobs: int) -> Array:
        """Return what is set aside of each response."""
        return np.bincount(self.observation, self.amount, nobs)


@dataclass(frozen=True)
class Cutoffs:
    """The standardised errors' centre, and the two cut-offs as distances from it."""

    centre: float
    lower: float
    upper: float


@dataclass(frozen=True)
class TailFit:
    """The model of the *excess*, which is what clipping has taken from each response.

    Attributes
    ----------
    beta, beta_cov : ndarray
        Its regression on the basis, and that regression's sandwich covariance.
    area_var : float
        The variance between areas.
    effects, effect_var : ndarray
        Each area's predicted effect, and the variance about it.
    """

    beta: Array
    beta_cov: Array
    area_var: float
    effects: Array
    effect_var: Array


@dataclass(frozen=True, kw_only=True)
class AdaptiveSolution(Solution):
    """The variances and the history are the core's.

    Attributes
    ----------
    core : Solution
        The REML fit to the responses less their excess.
    """

    core: Solution


@dataclass(frozen=True, kw_only=True)
class AreaSolution(AdaptiveSolution):
    """The solution of an area-level model.

    Attributes
    ----------
    excess, weights : ndarray
        By observation: the part of its deviation that the core leaves out, and the share that
        it keeps.
    lasting : ndarray
        By area: a true effect that the core leaves out as well.
    """

    excess: Array
    weights: Array
    lasting: Array


@dataclass(frozen=True, kw_only=True)
class UnitSolution(AdaptiveSolution):
    """The solution of a nested-error model. It has no entry for each unit.

    Attributes
    ----------
    pilot : Solution
        The fit whose errors were held against the `cutoffs`.
    tail : TailFit
        All zero if outliers are errors.
    excess_means, own_error_var : ndarray
        By area, the weighted mean of the true excess, and the variance of its units' true errors.
    relative_spread : ndarray
        By area, the factor on the variances of its estimate.
    error_var : float
        The variance of a true error, its tails included.
    gain : float
        The slope of the true errors on their kept parts. An area's variance is the core's if its
        effect only shifts its units, and the core's times the square of this if it also stretches
        their tail. It is taken as the geometric mean of the two.
    lone : LoneUnits
        All the rest describes the responses without this.
    """

    pilot: Solution
    cutoffs: Cutoffs
    moments: CoreMoments
    tail: TailFit
    excess_means: Array
    own_error_var: Array
    relative_spread: Array
    error_var: float
    gain: float
    lone: LoneUnits = field(default_factory=LoneUnits)
