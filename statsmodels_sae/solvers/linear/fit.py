"""Fit a linear mixed model to arrays: transform, solve the equations, predict the effects."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import TransformChoice
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.covariance.unit.base import UnitStructure
from statsmodels_sae.covariance.unit.nested import NestedCovariance
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.effects.fellner import fellner_effects, one_step_effects
from statsmodels_sae.solvers.influence import check_symmetry
from statsmodels_sae.solvers.linear.equations import Diagnosis, Equations
from statsmodels_sae.solvers.linear.estimation import Estimation, SearchStart, make_estimation
from statsmodels_sae.solvers.linear.schoch import closed_form_effects
from statsmodels_sae.solvers.linear.search import Root, find_root
from statsmodels_sae.solvers.linear.transform import estimate_transform
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import DivergenceTuning, Solution

#: A response at the lower end of a transform's range is raised by this share of the median's
#: distance from that end: enough for a finite logarithm, and nothing on the original scale.
_LEAST_GAP = 1e-9


class PredictedEffects(NamedTuple):
    """The effects, and whether they come from a closed form."""

    effects: Array
    closed_form: bool


def make_equations(
    structure: Structure,
    x: Array,
    y: Array,
    options: Options,
    tuning: DivergenceTuning | None = None,
) -> Equations:
    """Return the estimating equations that the options name."""
    return make_estimation(structure, x, y, options).equations(tuning)


def predict_effects(cov: Covariance, resid: Array, options: Options) -> PredictedEffects:
    """Solve Fellner's equation if it is asked for and has a solution; else use a closed form."""
    if options.effects == "fellner":
        effects = fellner_effects(cov, resid, options.effects_influence())
        if effects is not None:
            return PredictedEffects(effects, closed_form=False)
    return PredictedEffects(_closed_form(cov, resid, options), closed_form=True)


@singledispatch
def _closed_form(cov: Covariance, resid: Array, options: Options) -> Array:
    """Return the one-step predictor, unless the structure has registered its own."""
    return one_step_effects(cov, resid, options.effects_influence())


@_closed_form.register(NestedCovariance)
def _nested_closed_form(cov: NestedCovariance, resid: Array, options: Options) -> Array:
    median = options.centering == "median"
    return closed_form_effects(cov, resid, options.effects_influence(), median)


def fit_linear(
    structure: Structure,
    basis: Basis,
    y: Array,
    options: Options,
    theta: Array | None = None,
    params: Array | None = None,
    report: Report | None = None,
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
    if options.norm is not None:
        check_symmetry(options.norm)
    # Working on least squares residuals keeps a large origin of y out of every difference.
    origin = basis.least_squares(y)
    estimation = make_estimation(structure, basis.rows, y - origin @ basis.rows, options, y)
    start = choose_start(estimation, basis, origin, theta, params)
    equations = estimation.equations(start.tuning)
    root = _solve(estimation, equations, start, report)
    point = root.point
    resid = equations.resid(point.beta)
    if root.collapsed:
        # Without a scale there is nothing to diagnose, and no use in a search for the effects.
        diagnosis = Diagnosis()
        predicted = PredictedEffects(_closed_form(point.cov, resid, options), closed_form=True)
    else:
        diagnosis = equations.diagnose(point)
        predicted = predict_effects(point.cov, resid, options)
    converged = root.converged and not diagnosis.runaway
    return Solution(
        params=basis.to_params @ (point.beta + origin),
        theta=point.theta,
        effects=predicted.effects,
        converged=converged,
        at_boundary=root.at_boundary,
        history=basis.history_to_params(root.history, origin),
        closed_form=predicted.closed_form,
        divergence=start.tuning,
        effective_areas=diagnosis.effective_areas,
        pull=diagnosis.pull,
        runaway=diagnosis.runaway,
        collapsed=root.collapsed,
        tied_share=0.0 if converged else estimation.tied_share(),
    )


def choose_start(
    estimation: Estimation, basis: Basis, origin: Array, theta: Array | None, params: Array | None
) -> SearchStart:
    """Return the start of the search, given the user's values if there are any."""
    if theta is None and params is None:
        from_subsample = estimation.subsample_start()
        if from_subsample is not None:
            return from_subsample
    if theta is None:
        theta = np.full(len(estimation.structure.parameters), np.nan)
    if params is None:
        params = np.full(len(origin), np.nan)
    start = _complete_start(estimation, basis, origin, theta, params)
    return estimation.prepare(start, variances_given=not np.isnan(theta).all())


def _complete_start(
    estimation: Estimation, basis: Basis, origin: Array, reported_theta: Array, params: Array
) -> SearchStart:
    """Fill in from the default start whatever the given one leaves open."""
    structure = estimation.structure
    open_theta = np.isnan(reported_theta)
    open_params = np.isnan(params)
    if open_theta.all() and open_params.all():
        return estimation.default_start()
    if open_theta.any() or open_params.any():
        default = estimation.default_start()
        default_theta = structure.report(default.theta).values
        reported_theta = np.where(open_theta, default_theta, reported_theta)
        params = np.where(open_params, basis.to_params @ (default.beta + origin), params)
    theta = structure.from_report(reported_theta).clip(structure.lower, structure.upper)
    return SearchStart(theta, basis.from_params @ params - origin)


def _solve(
    estimation: Estimation, equations: Equations, start: SearchStart, report: Report | None
) -> Root:
    """Find the root, first moving any variance off a zero at which the equations have no value."""
    options = estimation.options
    theta = start.theta
    inadmissible = equations.positive & (theta <= 0)
    if inadmissible.any():
        theta = np.where(inadmissible, estimation.start_variances(start.beta), theta)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return find_root(
            equations,
            theta,
            start.beta,
            options.tol,
            options.maxiter,
            report,
            start.slope,
            estimation.collapsed,
        )


def fit_units(
    structure: UnitStructure,
    basis: Basis,
    y: Array,
    options: Options,
    transform: TransformChoice | None,
    start: tuple[Array | None, Array | None] = (None, None),
    report: Report | None = None,
    near: Array | None = None,
) -> Solution:
    """Fit the model to a response on its original scale.

    `start` holds the variance parameters and the coefficients, as `fit_linear` takes them. For
    `near`, see `estimate_transform`.
    """
    theta, params = start
    if transform is None:
        return fit_linear(structure, basis, y, options, theta, params, report)
    if transform.shift is not None:
        y = _within_range(y, transform.shift)
    if transform.is_open:
        # Starting values belong to one scale, and an estimated transform has its own.
        theta = params = None
    fitted = estimate_transform(transform, structure, basis, y, near)
    transformed = fitted.transform.forward(y)
    if options.likelihood and fitted.theta is not None and not fitted.at_end:
        theta = fitted.theta
        params = basis.to_params @ basis.least_squares(transformed)
    solution = fit_linear(structure, basis, transformed, options, theta, params, report)
    return replace(solution, transform=fitted.transform, transform_at_end=fitted.at_end)


def _within_range(y: Array, shift: float) -> Array:
    """Raise the responses of a replicate that touch the end where the transform has no value."""
    if (y <= -shift).any():
        return np.maximum(y, _LEAST_GAP * np.median(y + shift) - shift)
    return y
