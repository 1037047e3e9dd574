"""An area-level model: its rows as the sites of a covariance, and its fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import Scale
from statsmodels_sae.covariance.area.base import AreaCovariance, AreaStructure, Sites
from statsmodels_sae.covariance.area.correlated import PeriodCorrelations
from statsmodels_sae.covariance.area.sar import Map
from statsmodels_sae.covariance.base import Realization
from statsmodels_sae.fits.base import Shrinkage, Start
from statsmodels_sae.fits.linear import LinearFit, LinearProblem, in_order, realized_share
from statsmodels_sae.fits.pools import DeviationPool
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.effects.fellner import one_step_effects
from statsmodels_sae.solvers.linear.fit import fit_linear, predict_effects
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

ProblemT = TypeVar("ProblemT", bound="AreaProblem")

#: Usually the class of a structure.
StructureBuilder = Callable[[Sites], AreaStructure]

#: An exact direct estimate gets this share of the typical variance, which keeps V definite.
_EXACT_SHARE = 1e-10


@dataclass(frozen=True)
class RowKeys:
    """The codes of some rows' areas, periods and variance groups."""

    area: Array
    time: Array | None = None
    group: Array | None = None

    def followed_by(self, new: RowKeys) -> RowKeys:
        """Return the keys of these rows and then of the new ones."""

        def joined(own: Array | None, more: Array | None) -> Array | None:
            return None if own is None or more is None else np.append(own, more)

        area = np.append(self.area, new.area)
        return RowKeys(area, joined(self.time, new.time), joined(self.group, new.group))

    def ranks(self) -> Array:
        """Return a number for each row that orders the rows by area and then by time."""
        if self.time is None:
            return self.area
        elapsed = self.time - self.time.min()
        return self.area * (elapsed.max() + 1) + elapsed


@dataclass(frozen=True)
class AreaData:
    """The rows of an area-level model, sampled or not, in the data's order.

    Attributes
    ----------
    y, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row.
    direct, direct_var : ndarray
        The same on the original scale.
    sample_size : ndarray or float
        The units behind each direct estimate; NaN if they are not known.
    scale : Scale, optional
        The transformation between the two.
    n_areas : int
        The number of areas, including those that only the map has.
    fixed : ndarray of int
        The areas whose effects are coefficients.
    """

    y: Array
    sampling_var: Array
    exog: Array
    direct: Array
    direct_var: Array
    sample_size: Array | float
    scale: Scale | None
    keys: RowKeys
    n_areas: int
    fixed: Array
    area_map: Map | None
    group_labels: tuple[str, ...] | None
    sampling_corr: PeriodCorrelations | None = None

    @property
    def sampled(self) -> Array | slice:
        """The rows that enter the fit."""
        sampled = ~np.isnan(self.y)
        return slice(None) if sampled.all() else np.flatnonzero(sampled)


@dataclass(frozen=True)
class Layout:
    """Where the rows are among the sites, and the sites among the observations.

    Attributes
    ----------
    sites : Sites
    site, new_site : ndarray of int
        The site of each row of the data, and of each new row.
    observation : ndarray of int
        Each site's position among the observations, or -1.
    order : ndarray of int, optional
        The fitted row that each observation is; None if the two orders are the same.
    """

    sites: Sites
    site: Array
    new_site: Array
    observation: Array
    order: Array | None


def _ascending(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _floored(sampling_var: Array, y: Array) -> Array:
    """Replace each sampling variance of zero by one that is negligible on any scale."""
    if sampling_var.all():
        return sampling_var
    positive = sampling_var[sampling_var > 0]
    scales = [np.median(positive)] if len(positive) else []
    if np.var(y) > 0:
        scales.append(np.var(y))
    return np.where(sampling_var > 0, sampling_var, _EXACT_SHARE * min(scales, default=1.0))


def lay_out(data: AreaData, new: RowKeys | None = None) -> Layout:
    """Give each distinct area, or area and period, of the data and the new rows a site."""
    keys = data.keys if new is None else data.keys.followed_by(new)
    ranks = keys.ranks()
    if _ascending(ranks):
        first_row = site = np.arange(len(ranks))
    else:
        _, first_row, site = np.unique(ranks, return_index=True, return_inverse=True)
    n_sites = len(first_row)
    site, new_site = np.split(site, [len(data.y)])

    sampled = data.sampled
    observed = site[sampled]
    observation = np.full(n_sites, -1)
    observation[np.sort(observed)] = np.arange(len(observed))
    sampling_var = np.full(n_sites, np.inf)
    sampling_var[observed] = _floored(data.sampling_var[sampled], data.y[sampled])

    area = keys.area[first_row]
    group = np.zeros(n_sites, dtype=np.intp) if keys.group is None else keys.group[first_row]
    group[np.isin(area, data.fixed)] = -1
    sites = Sites(
        sampling_var=sampling_var,
        area=area,
        n_areas=max(data.n_areas, int(area.max()) + 1),
        time=None if keys.time is None else keys.time[first_row],
        area_map=data.area_map,
        group=group,
        group_labels=data.group_labels,
        sampling_corr=data.sampling_corr,
    )
    order = None if _ascending(observed) else np.argsort(observed)
    return Layout(sites, site, new_site, observation, order)


@dataclass(frozen=True, eq=False)
class AreaProblem(LinearProblem):
    """An area-level model. Its observations are the sites that have a direct estimate."""

    structure: AreaStructure
    data: AreaData
    layout: Layout
    build_structure: StructureBuilder

    @classmethod
    def of(cls, data: AreaData, build_structure: StructureBuilder) -> AreaProblem:
        """Arrange the data for the structure that `build_structure` makes."""
        layout = lay_out(data)
        sampled = data.sampled
        return cls(
            structure=build_structure(layout.sites),
            basis=Basis(data.exog[sampled], layout.order),
            y=in_order(data.y[sampled], layout.order),
            order=layout.order,
            data=data,
            layout=layout,
            build_structure=build_structure,
        )

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> AreaFit:
        params, variances = start or (None, None)
        solution = fit_linear(
            self.structure, self.basis, self.y, options, variances, params, report
        )
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> AreaFit:
        return AreaFit(self, options, solution)

    def extended(self: ProblemT, new: RowKeys) -> ProblemT:
        """Return this problem with sites for some new rows."""
        layout = lay_out(self.data, new)
        return replace(self, structure=self.build_structure(layout.sites), layout=layout)


@dataclass(frozen=True, eq=False)
class AreaFit(LinearFit):
    """A solved area-level model."""

    rows_are_domains: ClassVar[bool] = True
    has_pseudolinear_form: ClassVar[bool] = True

    problem: AreaProblem
    #: What a generator draws its deviations from, if not from the normal distribution.
    pool: DeviationPool | None = None

    @cached_property
    def cov(self) -> AreaCovariance:
        """``V`` at the estimates."""
        return self.problem.structure.at(self.solution.theta)

    @cached_property
    def site_effects(self) -> Array:
        """The total predicted effect of every site."""
        return self.cov.site_effects(self.solution.effects)

    def unknown_var(self) -> Array:
        """Return the variance of each site's effect given the data."""
        return self.cov.prediction_var()

    def responses(self, drawn: Realization, rng: np.random.Generator) -> Array:
        """Return what `refit` takes, given effects and normal errors that were drawn."""
        return self.beta @ self.x + drawn.resid

    def resampling(self) -> AreaFit:
        pool = DeviationPool.of(self.cov, self.resid, len(self.x), self.options.constants)
        return replace(self, pool=pool)

    @property
    def _sampled_sites(self) -> Array:
        """The site of each fitted row."""
        return self.problem.layout.site[self.problem.data.sampled]

    def extended(self, new: RowKeys) -> AreaFit:
        """Return this fit on further sites, whose effects borrow from the observed ones."""
        problem = self.problem.extended(new)
        cov = problem.structure.at(self.solution.theta)
        if self.solution.closed_form:
            effects = one_step_effects(cov, self.resid, self.options.effects_influence())
        else:
            effects, _ = predict_effects(cov, self.resid, self.options)
        fit = AreaFit(problem, self.options, replace(self.solution, effects=effects))
        vars(fit)["cov"] = cov  # fills the cache: with a map it is costly
        return fit

    @property
    def area(self) -> Array:
        return self.problem.data.keys.area[self.problem.data.sampled]

    @property
    def domain_area(self) -> Array:
        return self.area

    def domain_means(self, values: Array) -> Array:
        return values

    def domain_scores(self) -> Array:
        return self.problem.by_row(self.resid / np.sqrt(self.cov.diagonal))

    def predicted_effect_var(self) -> Array:
        explained = self.cov.marginal_var() - self.cov.prediction_var()
        layout = self.problem.layout
        return np.where(layout.observation >= 0, explained, 0.0)[layout.site]

    def shrinkage(self) -> Shrinkage:
        site = self._sampled_sites
        true_var, error_var = self.cov.deviations()
        gamma = self.problem.by_row(true_var / (true_var + error_var))
        realized = realized_share(self.site_effects[site], self.problem.by_row(self.resid))
        fixed = np.isin(self.area, self.problem.data.fixed)
        return Shrinkage(np.where(fixed, 1.0, gamma), np.where(fixed, 1.0, realized))

    def map_weights(self) -> sparse.csr_array | None:
        area_map = self.problem.data.area_map
        return None if area_map is None else area_map.weights
