"""Fit by turns: the linear model of the working responses, and those responses given the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.areas import OtherRows
from statsmodels_sae.counts.equations import count_equations, widening
from statsmodels_sae.covariance.area.base import LEAST_SHRINKAGE, AreaCovariance, AreaStructure
from statsmodels_sae.families.counts import Counts, Normal, Working
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.estimation import make_estimation
from statsmodels_sae.solvers.linear.fit import choose_start
from statsmodels_sae.solvers.linear.search import find_root
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.anderson import Anderson
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: While the working responses still move, their equations are solved to this share of that move.
_ROUGHLY = 0.01


@dataclass(frozen=True, kw_only=True)
class CountSolution(Solution):
    """The solution of a model with a family.

    Attributes
    ----------
    working_y, working_var : ndarray
        By observation.
    """

    working_y: Array
    working_var: Array


class Borrowed(NamedTuple):
    """What the other rows say of each site's effect, which is the prior of its own count.

    Attributes
    ----------
    mean, var : ndarray
        By site.
    cleaned : ndarray
        The residuals that it rests on.
    effects : ndarray
        Their best linear predictor.
    """

    mean: Array
    var: Array
    cleaned: Array
    effects: Array

    def prior(self, regression: Array, observed: Array | slice) -> Normal:
        """Return the observations' priors, given their regression values."""
        return Normal(regression + self.mean[observed], self.var[observed])


def borrowed(cov: AreaCovariance, resid: Array, options: Options) -> Borrowed:
    """Take each working response out of its own posterior. A robust fit cleans them first."""
    cleaned = resid
    if not options.likelihood:
        others = OtherRows(cov, widening(cov.error_var, options))
        cleaned = others.cleaned(resid, options.real_outliers, options.constants)
    effects = cov.effects(cov.solve(cleaned))
    mean = cov.site_effects(effects).copy()
    var = cov.prediction_var().copy()

    observed = cov.structure.observed
    var[observed] /= np.maximum(1 - var[observed] / cov.error_var, LEAST_SHRINKAGE)
    mean[observed] -= var[observed] / cov.error_var * (cleaned - mean[observed])
    return Borrowed(mean, var, cleaned, effects)


def _as_unknowns(working: Working) -> Array:
    return np.concatenate([working.y, np.log(working.var)])


def _as_working(unknowns: Array) -> Working:
    y, log_var = np.split(unknowns, 2)
    return Working(y, np.exp(log_var))


def fit_counts(
    structure_with: Callable[[Array], AreaStructure],
    basis: Basis,
    counts: Counts,
    options: Options,
    theta: Array | None = None,
    params: Array | None = None,
    report: Report | None = None,
) -> CountSolution:
    """Estimate the parameters, and find the working responses that go with them.

    Parameters
    ----------
    structure_with : callable
        From the working variances to the structure.
    basis : Basis
    counts : Counts
        By observation.
    options, theta, params, report
        As in `fit_linear`.
    """
    x = basis.rows
    working = counts.first_working()
    structure = structure_with(working.var)
    origin = basis.least_squares(working.y)
    estimation = make_estimation(structure, x, working.y - origin @ x, options)
    start = choose_start(estimation, basis, origin, theta, params)
    theta = start.theta
    beta = start.beta + origin

    acceleration = Anderson()
    history = []
    move = 1.0
    slope = None
    while True:
        equations = count_equations(structure, x, working.y, options)
        theta = np.where(equations.positive & (theta <= 0), structure.start(working.y), theta)
        tol = max(options.tol, _ROUGHLY * min(move, 1.0))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            root = find_root(equations, theta, beta, tol, options.maxiter, slope=slope)
            slope = root.slope
            theta = root.point.theta
            beta = root.point.beta
            cov = cast(AreaCovariance, root.point.cov)
            others = borrowed(cov, equations.resid(beta), options)
            prior = others.prior(beta @ x, structure.observed)
            image = _as_unknowns(counts.update(prior).working())

        # A response's move counts in its standard deviations, and a variance's as a share.
        unit = np.concatenate([np.sqrt(prior.var + working.var), np.ones(len(prior.var))])
        here = _as_unknowns(working)
        move = np.abs((image - here) / unit).max()
        error = np.max([move, root.history[-1, -1]])
        history.append([*beta, *theta, error])
        if report is not None:
            report(error)
        is_exact = root.converged and (tol == options.tol or root.history[-1, -1] <= options.tol)
        converged = bool(is_exact and move <= options.tol)
        if converged or len(history) > options.maxiter or not np.isfinite(error):
            break
        working = _as_working(acceleration.following(here, image, unit))
        structure = structure_with(working.var)

    return CountSolution(
        params=basis.to_params @ beta,
        theta=theta,
        effects=others.effects,
        converged=converged,
        at_boundary=root.at_boundary,
        history=basis.history_to_params(np.array(history), np.zeros(len(x))),
        share_beyond=float(np.mean(others.cleaned != equations.resid(beta))),
        working_y=working.y,
        working_var=working.var,
    )
