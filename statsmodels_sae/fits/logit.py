"""The fit of the logit mixed model (Hobza 4.15)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.parameters import Parameter, variance
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.base import EquationValues, Start
from statsmodels_sae.fits.binary import BinaryData, BinaryFit, BinaryProblem, EffectNodes, Grid
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.equations import LogitEquations
from statsmodels_sae.solvers.binary.glmm import Quadrature
from statsmodels_sae.solvers.binary.logit import fit_logit
from statsmodels_sae.solvers.binary.mode import Mode, Nesting
from statsmodels_sae.solvers.deletion import NormalEquations, deletion_shifts
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: A node with less posterior probability than this in every target is skipped.
_NEGLIGIBLE_MASS = 1e-11


def likelihood_nodes(n_periods: int) -> int:
    """Return the usual number of nodes for each effect; periods square the work."""
    return 15 if n_periods == 1 else 7


def expectation_nodes(n_periods: int) -> int:
    """Return the nodes for each effect in an expected probability, which needs more."""
    return 25 if n_periods == 1 else 11


def _used_nodes(offset: Array, mass: Array) -> EffectNodes:
    """Return the nodes that matter to some site; the sites are along the last axis."""
    values = offset.reshape(-1, offset.shape[-1])
    mass = mass.reshape(values.shape)
    used = mass.max(axis=1) > _NEGLIGIBLE_MASS
    return EffectNodes(values[used], mass[used])


def _nest(
    data: BinaryData, site: Array, keys: Array, n_areas: int, by_period: bool
) -> tuple[Array, Nesting]:
    """Sort the rows into sites, whose `keys` count period within area; also return the order."""
    order = np.argsort(site, kind="stable")
    area, period = np.divmod(keys, data.n_periods)
    parameter = None
    if data.n_periods > 1:
        parameter = 1 + period if by_period else np.ones_like(period)
    sites = Groups(site[order], len(keys))
    nesting = Nesting(sites, Groups(area, n_areas), data.trials_of(order), parameter)
    if data.survey_weights is not None:
        nesting = _weighted(nesting, data.survey_weights[order])
    return order, nesting


def _weighted(nesting: Nesting, weights: Array) -> Nesting:
    """Scale the survey weights to add up to each site's effective number of trials.

    What is divided out of them, for an area as a whole, is its weight in the coefficients.
    """
    site = nesting.sites.codes
    area = nesting.areas.codes[site]
    first = nesting.trials * weights
    second = first * weights
    frequencies = weights * np.bincount(site, first)[site] / np.bincount(site, second)[site]
    trials = nesting.trials * frequencies
    area_weights = np.bincount(area, first)[area] / np.bincount(area, trials)[area]
    area_weights /= np.average(area_weights, weights=trials)
    return replace(nesting, trials=trials, frequencies=frequencies, area_weights=area_weights)


@dataclass(frozen=True, eq=False)
class LogitProblem(BinaryProblem):
    """The logit mixed model. A *site* is an area and period that has a sample.

    Attributes
    ----------
    period_labels : tuple of str, optional
        The periods, if each has a variance of its own.
    keys : ndarray of int
        Each site's number, counting period within area.
    site : ndarray of int
        Each row's site.
    order : ndarray of int
        The rows, sorted by site.
    """

    period_labels: tuple[str, ...] | None
    keys: Array
    site: Array
    order: Array
    nesting: Nesting
    basis: Basis

    @classmethod
    def of(cls, data: BinaryData, period_labels: tuple[str, ...] | None) -> LogitProblem:
        """Sort the rows into their sites."""
        keys, site = np.unique(data.area * data.n_periods + data.period, return_inverse=True)
        order, nesting = _nest(data, site, keys, data.n_areas, period_labels is not None)
        return cls(data, period_labels, keys, site, order, nesting, Basis(data.exog, order))

    @property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        names = ["area_var"]
        if self.period_labels is not None:
            names += [f"time_var[{label}]" for label in self.period_labels]
        elif self.data.n_periods > 1:
            names.append("time_var")
        return tuple(map(variance, names))

    def probability(self, eta: Array) -> Array:
        return special.expit(eta)

    def solve(
        self, options: BinaryOptions, start: Start | None = None, report: Report | None = None
    ) -> LogitFit:
        joined = None if start is None else np.append(start.params, start.variances)
        y = self.nesting.counted(self.data.y[self.order])
        solution = fit_logit(self.nesting, self.basis, y, options, joined, report)
        return self.solved(options, solution)

    def solved(self, options: BinaryOptions, solution: Solution) -> LogitFit:
        return LogitFit(self, options, solution)

    def nest_targets(self, grid: Grid) -> tuple[Array, Nesting]:
        """Sort the rows into all the targets of a population, sampled or not."""
        keys = np.arange(grid.size)
        by_period = self.period_labels is not None
        return _nest(self.data, grid.sample_target, keys, grid.n_areas, by_period)


@dataclass(frozen=True, eq=False)
class LogitFit(BinaryFit):
    """A solved logit mixed model. Its effects are the modes by area, and then by site."""

    problem: LogitProblem

    def _equations(self) -> LogitEquations:
        problem = self.problem
        y = problem.nesting.counted(problem.data.y[problem.order])
        return LogitEquations(problem.nesting, problem.basis.rows, y, self.options)

    @property
    def _root(self) -> Array:
        """The coefficients on the basis, followed by the variances."""
        beta = self.problem.basis.from_params @ self.solution.params
        return np.append(beta, self.solution.theta)

    def _padded(self, coefficient_map: Array) -> Array:
        """Extend a linear map of the coefficients so that it leaves the variances alone."""
        p = len(coefficient_map)
        padded = np.eye(p + len(self.solution.theta))
        padded[:p, :p] = coefficient_map
        return padded

    @cached_property
    def estimates_cov(self) -> Array:
        """The covariance matrix of the coefficients and the variances together."""
        free = np.append(np.ones(len(self.solution.params), bool), ~self.solution.at_boundary)
        to_params = self._padded(self.problem.basis.to_params)
        return to_params @ self._equations().covariance(self._root, free) @ to_params.T

    def coefficient_cov(self) -> Array:
        p = len(self.solution.params)
        return self.estimates_cov[:p, :p]

    def variance_cov(self) -> Array:
        p = len(self.solution.params)
        return self.estimates_cov[p:, p:]

    def equation_values(self) -> EquationValues:
        equations = self._equations()
        value, value_cov, _ = equations(self._root)
        if self.options.traits.by_moments:
            by_area = equations.moments(self._root)
            value_cov = by_area @ by_area.T
        from_params = self._padded(self.problem.basis.from_params)
        sd = np.sqrt((from_params.T @ value_cov @ from_params).diagonal())
        return EquationValues(value @ from_params, sd)

    def loglike(self) -> float | None:
        if not self.options.likelihood or self.problem.data.survey_weights is not None:
            return None
        return self._equations().loglike(self._root)

    @property
    def area_var(self) -> float:
        return self.solution.theta[0]

    def row_effects(self) -> Array:
        by_area, by_site = np.split(self.solution.effects, [self.problem.data.n_areas])
        return by_area[self.area] + by_site[self.problem.site]

    def _quadrature(self, order: Array, nesting: Nesting, y: Array, count: int) -> Quadrature:
        eta = self.problem.data.exog @ self.solution.params
        mode = Mode(nesting, nesting.counted(y[order]), eta[order], self.solution.theta)
        return Quadrature(mode, count)

    def _integrated(self, order: Array, nesting: Nesting, y: Array, count: int) -> EffectNodes:
        posterior = self._quadrature(order, nesting, y, count)
        return _used_nodes(posterior.offset, posterior.mass)

    def effects_by_area_node(self, grid: Grid) -> list[EffectNodes]:
        """Return `posterior_effects` in parts, one for each value of the areas' own effects."""
        order, nesting = self.problem.nest_targets(grid)
        count = expectation_nodes(grid.n_periods)
        posterior = self._quadrature(order, nesting, self.problem.data.y, count)
        return list(map(_used_nodes, posterior.offset, posterior.mass))

    def expected_successes(self) -> Array:
        problem = self.problem
        data = problem.data
        count = expectation_nodes(data.n_periods)
        nodes = self._integrated(problem.order, problem.nesting, data.y, count)
        eta = data.exog @ self.solution.params
        chance = np.zeros(len(eta))
        for effects, probability in zip(*nodes, strict=True):
            chance += probability[problem.site] * special.expit(eta + effects[problem.site])
        return data.trials * chance

    def linearised_information(self) -> Array:
        """Return each variance's information if the others were known and the model linear."""
        problem = self.problem
        nesting = problem.nesting
        theta = self.solution.theta
        binomial_var = self._binomial_var(self.fitted_values())[problem.order]
        site_weight = nesting.sites.sum(nesting.counted(binomial_var))
        information = np.zeros(len(theta))
        if nesting.parameter is not None:
            site_weight = site_weight / (1 + theta[nesting.parameter] * site_weight)
            information += np.bincount(nesting.parameter, site_weight**2 / 2, len(theta))
        area_weight = nesting.areas.sum(site_weight)
        information[0] = ((area_weight / (1 + self.area_var * area_weight)) ** 2).sum() / 2
        return information

    def posterior_effects(self, grid: Grid) -> EffectNodes:
        order, nesting = self.problem.nest_targets(grid)
        count = expectation_nodes(grid.n_periods)
        return self._integrated(order, nesting, self.problem.data.y, count)

    def modal_effects(self, grid: Grid) -> EffectNodes:
        order, nesting = self.problem.nest_targets(grid)
        return self._integrated(order, nesting, self.problem.data.y, count=1)

    def prior_effects(self, grid: Grid) -> EffectNodes:
        # With no trials, the posterior is the prior.
        order, nesting = self.problem.nest_targets(grid)
        no_trials = replace(nesting, trials=np.zeros(1))
        count = expectation_nodes(grid.n_periods)
        return self._integrated(order, no_trials, np.zeros(len(order)), count)

    def draw_effects(self, grid: Grid, rng: np.random.Generator) -> Array:
        _, nesting = self.problem.nest_targets(grid)
        area_sd, site_sd = nesting.scales(self.solution.theta)
        by_area = nesting.areas.expand(rng.standard_normal(grid.n_areas))
        return area_sd * by_area + site_sd * rng.standard_normal(grid.size)

    def weights(self) -> Array:
        return np.ones(len(self.area))

    def _less_effects(self, x: Array, unit_weight: Array) -> Array:
        """Return columns less the effects that the linearised model would predict from them.

        Let ``w_c`` and ``t_c`` be a site's sums of the weights and of the weighted column, and
        ``d_c = 1 / (1 + site_var * w_c)``. With sums over an area's sites, the effects are::

            u = area_var * sum(d_c * t_c) / (1 + area_var * sum(d_c * w_c))
            v_c = site_var * d_c * (t_c - w_c * u)
        """
        nesting = self.problem.nesting
        sites = nesting.sites
        areas = nesting.areas
        _, site_sd = nesting.scales(self.solution.theta)
        site_var = site_sd**2
        site_weight = sites.sum(unit_weight)
        site_total = sites.sum(unit_weight * x)
        damping = 1 / (1 + site_var * site_weight)
        area_gain = self.area_var / (1 + self.area_var * areas.sum(damping * site_weight))
        of_area = areas.expand(area_gain * areas.sum(damping * site_total))
        of_site = site_var * damping * (site_total - site_weight * of_area)
        return x - sites.expand(of_area + of_site)

    def deletion_shifts(self) -> Array:
        # The linear mixed model of penalised quasi-likelihood, at the modes of the effects.
        problem = self.problem
        nesting = problem.nesting
        x = problem.basis.rows
        binomial_var = np.maximum(self._binomial_var(self.fitted_values()), TINY)
        working_resid = self.row_effects() + self.residuals() / binomial_var
        unit_weight = nesting.counted(binomial_var[problem.order])
        left = unit_weight * self._less_effects(x, unit_weight)
        if nesting.area_weights is not None:
            left *= nesting.area_weights
        equations = NormalEquations(left, x, working_resid[problem.order])
        return deletion_shifts(equations, self.area[problem.order]) @ problem.basis.to_params.T

    def refit(self, y: Array, start: Start, rng: np.random.Generator) -> LogitFit:
        problem = replace(self.problem, data=replace(self.problem.data, y=y))
        return problem.solve(self.options, start)
