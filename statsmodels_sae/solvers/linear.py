"""Fit a linear mixed model to arrays: start, solve the equations, predict the effects."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.nested import NestedCovariance, NestedStructure
from statsmodels_sae.solvers import equations as eq
from statsmodels_sae.solvers import schoch, start
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.divergence import Divergence, choose_gamma
from statsmodels_sae.solvers.fellner import fellner_effects, one_step_effects
from statsmodels_sae.solvers.influence import DEFAULT_K, Huber
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots import Root, find_root
from statsmodels_sae.solvers.solution import DivergenceTuning, Solution

_PILOT_UNITS = 20_000


def make_equations(
    structure: Structure,
    x: Array,
    y: Array,
    options: Options,
    tuning: DivergenceTuning | None = None,
) -> eq.Equations:
    """Return the estimating equations that the options name."""
    if isinstance(structure, NestedStructure) and options.method == "schoch":
        influences = (options.influence(0), options.influence(1), options.influence(2))
        return schoch.Schoch(structure, x, y, influences, options.centering == "median")
    if isinstance(structure, NestedStructure) and tuning is not None and tuning.gamma:
        return Divergence(structure, x, y, tuning.gamma, tuning.scale_var)
    classical = {"reml": eq.Restricted, "adjusted_reml": eq.AdjustedRestricted, "moment": eq.Moment}
    if options.method in classical:
        return classical[options.method](structure, x, y)
    return eq.SinhaRao(structure, x, y, options.influence())


def default_start(
    structure: Structure, x: Array, y: Array, options: Options
) -> tuple[Array, Array]:
    """Return robust starting values: variance parameters, and coefficients on the basis."""
    if options.start == "lts":
        beta = start.trimmed_regression(x, y, np.random.default_rng(options.seed))
    else:
        beta = start.huber_regression(x, y, np.zeros(len(x)))
        if isinstance(structure, NestedStructure):
            beta = start.within_regression(structure.groups, x, y, beta)
    return structure.start(y - beta @ x), beta


def _pilot_fit(structure: Structure, x: Array, y: Array, options: Options) -> Root | None:
    """Fit a large nested-error model to a few hundred of its areas, for a start and a Jacobian."""
    stride = min(len(y) // _PILOT_UNITS, structure.n_areas // 200)
    plain = options.method != "dpd" and options.norm is None and options.start != "lts"
    if stride < 4 or not plain or not isinstance(structure, NestedStructure):
        return None
    chosen = np.arange(structure.n_areas) % stride == 0
    rows, counts = structure.groups.expand(chosen), structure.groups.counts[chosen]
    groups = Groups(np.repeat(np.arange(len(counts)), counts), len(counts))
    part = NestedStructure(groups, structure.weights[rows] if structure.weighted else None)
    x, y = x[:, rows], y[rows]
    if counts.max() < 2 or np.linalg.eigvalsh(x @ x.T)[0] < 0.1 * len(y):
        return None  # these areas do not stand for all
    root = find_root(
        make_equations(part, x, y, options), *default_start(part, x, y, options), 1e-6, 20
    )
    return root if root.converged else None


def _complete_start(
    structure: Structure,
    basis: Basis,
    y: Array,
    origin: Array,
    options: Options,
    given: Array | None,
    params: Array | None,
) -> tuple[Array, Array]:
    """Fill in from the default start whatever the given one leaves open."""
    given = np.full(len(structure.parameters), np.nan) if given is None else given
    params = np.full(len(origin), np.nan) if params is None else params
    if np.isnan(given).any() or np.isnan(params).any():
        theta, beta = default_start(structure, basis.rows, y, options)
        if np.isnan(given).all() and np.isnan(params).all():
            return theta, beta
        given = np.where(np.isnan(given), structure.report(theta)[0], given)
        params = np.where(np.isnan(params), basis.to_params @ (beta + origin), params)
    theta = structure.from_report(given).clip(structure.lower, structure.upper)
    return theta, basis.from_params @ params - origin


def predict_effects(cov: Covariance, resid: Array, options: Options) -> tuple[Array, bool]:
    """Return the effects, and whether they come from a closed form."""
    influence = options.effects_influence()
    if options.effects == "fellner":
        effects = fellner_effects(cov, resid, influence)
        if effects is not None:
            return effects, False
    if isinstance(cov, NestedCovariance):
        return schoch.closed_form_effects(
            cov, resid, influence, options.centering == "median"
        ), True
    return one_step_effects(cov, resid, influence), True


def fit_linear(
    structure: Structure,
    basis: Basis,
    y: Array,
    options: Options,
    theta: Array | None = None,
    params: Array | None = None,
    report: Callable[[float], None] | None = None,
) -> Solution:
    """Estimate the parameters and predict the effects.

    Parameters
    ----------
    structure : Structure
    basis : Basis
    y : ndarray
        In the structure's order of observations.
    options : Options
    theta, params : ndarray, optional
        Starting values, as they are reported; NaN leaves one to the default.
    report : callable, optional
        Called after each iteration.

    Returns
    -------
    Solution
    """
    x = basis.rows
    # Working on least squares residuals keeps a large origin of y out of every difference.
    origin = basis.least_squares(y)
    y = y - origin @ x
    tuning = None
    cold = theta is None or bool(np.isnan(theta).all())
    part = _pilot_fit(structure, x, y, options) if theta is None and params is None else None
    if part is None:
        theta, beta = _complete_start(structure, basis, y, origin, options, theta, params)
    else:
        theta, beta = part.point.theta, part.point.beta
    if options.method == "dpd" and isinstance(structure, NestedStructure):
        # The solved Huber fit, unlike its start, does not depend on the order of the rows.
        huber = eq.SinhaRao(structure, x, y, Huber(DEFAULT_K))
        pilot = find_root(huber, *default_start(structure, x, y, options), 1e-10, 100).point
        scale_var = float(pilot.theta[1])
        if cold and options.start != "lts":
            theta, beta = pilot.theta, pilot.beta
        if options.gamma is None:
            path = choose_gamma(structure, x, y, theta, beta, scale_var)
            tuning = DivergenceTuning(float(path[-1, 1]), scale_var, path)
        else:
            tuning = DivergenceTuning(options.gamma, scale_var)
    elif cold and options.norm is not None and options.start != "lts":
        # A redescending norm has many roots; the wanted one lies next to Huber's.
        pilot = find_root(
            eq.SinhaRao(structure, x, y, Huber(DEFAULT_K)), theta, beta, 1e-4, 50
        ).point
        theta, beta = pilot.theta, pilot.beta

    equations = make_equations(structure, x, y, options, tuning)
    if (zero := equations.positive & (theta <= 0)).any():
        theta = np.where(zero, structure.start(y - beta @ x), theta)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        slope = None if part is None else part.slope
        root = find_root(equations, theta, beta, options.tol, options.maxiter, report, slope)
    point, converged = root.point, root.converged
    resid = equations.resid(point.beta)
    pull, runaway, effective_areas = 0.0, False, None
    if isinstance(point.cov, NestedCovariance) and options.method == "schoch":
        pull, runaway = schoch.pull(point.cov, resid)
        converged = converged and not runaway
    if isinstance(equations, Divergence):
        effective_areas = equations.effective_areas(point)
    effects, closed_form = predict_effects(point.cov, resid, options)
    history = root.history
    history[:, : len(x)] = (history[:, : len(x)] + origin) @ basis.to_params.T
    return Solution(
        basis.to_params @ (point.beta + origin),
        point.theta,
        effects,
        converged,
        root.at_boundary,
        history,
        closed_form,
        tuning,
        effective_areas,
        pull,
        runaway,
    )
