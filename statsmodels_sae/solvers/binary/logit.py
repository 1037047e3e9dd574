"""Fit the logit mixed model: start, solve the equations, predict the effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.equations import DIFFERENCE_STEP, LogitEquations
from statsmodels_sae.solvers.binary.mode import Nesting
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.roots.broyden import ROUNDING_LEVEL, Outcome, Report, search
from statsmodels_sae.solvers.roots.iterate import Iterate, Limits
from statsmodels_sae.solvers.solution import Solution

__all__ = [
    "MAX_COEFFICIENT_STEP",
    "LogitEquations",
    "SeparationError",
    "fit_logit",
    "logistic_regression",
]

#: The most that one step changes a coefficient on the basis. Over more logits than this, the
#: curvature at the start of the step says little about its end.
MAX_COEFFICIENT_STEP = 2.0
#: Newton's method ends well within this many steps if the logistic estimate exists.
_LOGISTIC_STEPS = 40
#: The largest change of any logit at which the logistic fit, which is only a start, is done.
_LOGISTIC_TOLERANCE = 1e-6
#: A ridge for each row, which keeps the curvature invertible as probabilities reach 0 or 1.
_LOGISTIC_RIDGE = 1e-15

#: Moderate variances on the logit scale, from which both zero and large ones are in reach.
_START_AREA_VAR = 0.4
_START_CELL_VAR = 0.1
#: The moment equations can have several roots, so they start from a rough Laplace fit.
_PILOT_TOLERANCE = 1e-2
_PILOT_ITERATIONS = 30
#: A variance drops to zero only from below this value. From above it is at most divided by
#: `_VARIANCE_SHRINKAGE`, lest a root on the way be jumped over.
_NEAR_ZERO = 0.1
_VARIANCE_SHRINKAGE = 10
#: A step changes a variance by at most this multiple of itself, plus one so that it can leave zero.
_VARIANCE_REACH = 3
#: A smaller variance on the logit scale is what the search's tolerance left over.
_RESIDUE = ROUNDING_LEVEL
#: In a small sample the squared totals can exceed their expectation at every variance, and the
#: moment equations have no root. Their search has run away if, after this many iterations, it is
#: still this far from one, at a variance that makes nearly every probability zero or one.
_RUNAWAY_AFTER = 20
_RUNAWAY_ERROR = 0.01
_RUNAWAY_VARIANCE = 100


class SeparationError(ValueError):
    """The covariates separate the successes from the failures, along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("the covariates separate the successes from the failures")
        self.direction = direction


def logistic_regression(x: Array, y: Array, trials: Array) -> Array:
    """Fit the model without effects; raise `SeparationError` if its estimate does not exist."""
    beta = np.zeros(len(x))
    ridge = _LOGISTIC_RIDGE * len(y) * np.eye(len(x))
    for _ in range(_LOGISTIC_STEPS):
        eta = beta @ x
        success = special.expit(eta)
        failure = special.expit(-eta)
        # This is y - trials * success, without cansiteation at a probability near one.
        score = x @ (y * failure - (trials - y) * success)
        information = (x * (trials * success * failure)) @ x.T
        step = np.linalg.solve(information + ridge, score)
        if np.abs(step @ x).max() < _LOGISTIC_TOLERANCE:
            return beta
        beta = beta + step / max(1.0, np.abs(step).max() / MAX_COEFFICIENT_STEP)
    raise SeparationError(step)


class _LogitIterate(Iterate):
    """The equations at given coefficients and variances, which are solved for together."""

    def __init__(self, equations: LogitEquations, position: Array) -> None:
        self.equations = equations
        self.position = position
        self.gain = 1.0
        evaluation = equations(position)
        self.score = evaluation.value
        self.information = evaluation.slope

        self.is_variance = np.arange(len(position)) >= equations.n_coefficients
        self.at_lower = self.is_variance & (position == 0)
        self.at_upper = np.zeros(len(position), dtype=bool)
        self.unidentified = np.zeros(len(position), dtype=bool)
        self.free = ~(self.at_lower & (self.score <= 0))
        self.error = float(np.abs(self.score / evaluation.sd)[self.free].max())

    def visit(self, position: Array) -> _LogitIterate:
        return _LogitIterate(self.equations, position)

    def estimates(self) -> Array:
        return self.position

    def scoring_step(self, moving: Array) -> Array:
        return (scaled_inverse(self.information, moving) @ self.score)[moving]

    def units(self) -> Array:
        return np.ones(len(self.position))  # everything is on the logit scale

    def score_along(self, step: Array) -> float:
        # The moment equations are not on the scale of a score, and their slope is not
        # symmetric. The scoring step points to the root under every method.
        moving = step != 0
        if not moving.any():
            return 0.0
        return float(self.scoring_step(moving) @ step[moving] / np.linalg.norm(step))

    def step_limits(self) -> Limits:
        position = self.position
        variance_low = np.where(position < _NEAR_ZERO, 0.0, position / _VARIANCE_SHRINKAGE)
        variance_high = position + (_VARIANCE_REACH * position + 1)
        low = np.where(self.is_variance, variance_low, position - MAX_COEFFICIENT_STEP)
        high = np.where(self.is_variance, variance_high, position + MAX_COEFFICIENT_STEP)
        # A variance on its way to zero should not hold back the coefficients.
        return Limits(low, high, soft_low=self.is_variance)

    def difference_step(self, j: int) -> float:
        return DIFFERENCE_STEP

    def tidy(self, tol: float) -> _LogitIterate:
        """Put the variances that are rounding residue at zero, if that is a solution too."""
        is_residue = self.is_variance & ~self.at_lower & (self.position < _RESIDUE)
        if not is_residue.any():
            return self
        there = self.visit(np.where(is_residue, 0.0, self.position))
        return there if there.error <= self.error + _RESIDUE else self


def _has_run_away(here: _LogitIterate, iteration: int) -> bool:
    if iteration < _RUNAWAY_AFTER or here.error < _RUNAWAY_ERROR:
        return False
    return bool(here.position[here.is_variance].max() > _RUNAWAY_VARIANCE)


def _solve(
    equations: LogitEquations, start: Array, tol: float, maxiter: int, report: Report | None = None
) -> Outcome[_LogitIterate]:
    hopeless = _has_run_away if equations.options.method == "msm" else None
    with np.errstate(all="ignore"):
        return search(_LogitIterate(equations, start), tol, maxiter, report, hopeless=hopeless)


def _starting_values(
    nesting: Nesting, basis: Basis, y: Array, options: BinaryOptions, given: Array | None
) -> Array:
    """Return the coefficients on the basis and the variances at which the search starts."""
    beta = logistic_regression(basis.rows, y, nesting.trials)
    n_site_variances = 0 if nesting.parameter is None else int(nesting.parameter.max())
    theta = np.append(_START_AREA_VAR, np.full(n_site_variances, _START_CELL_VAR))
    if given is not None:
        default = np.append(basis.to_params @ beta, theta)
        params, theta = np.split(np.where(np.isnan(given), default, given), [len(beta)])
        return np.append(basis.from_params @ params, theta)
    start = np.append(beta, theta)
    if options.method == "msm":
        laplace = LogitEquations(
            nesting, basis.rows, y, replace(options, method="laplace", nodes=1)
        )
        return _solve(laplace, start, _PILOT_TOLERANCE, _PILOT_ITERATIONS).end.position
    return start


def fit_logit(
    nesting: Nesting,
    basis: Basis,
    y: Array,
    options: BinaryOptions,
    start: Array | None = None,
    report: Report | None = None,
) -> Solution:
    """Estimate the parameters; the effects are the modes by area, then by site.

    `start` holds the coefficients and the variances; NaN leaves one to the default.
    """
    equations = LogitEquations(nesting, basis.rows, y, options)
    start = _starting_values(nesting, basis, y, options, start)
    outcome = _solve(equations, start, options.tol, options.maxiter, report)
    end = outcome.end
    theta = end.position[end.is_variance]
    at_boundary = ~end.free
    if outcome.converged:
        at_boundary |= end.at_lower  # also where rounding error points inwards
    mode = equations.mode(end.position)
    phi1, phi2 = nesting.scales(theta)
    history = basis.history_to_params(outcome.history)
    return Solution(
        params=history[-1, : equations.n_coefficients].copy(),
        theta=theta,
        effects=np.append(phi1 * mode.a, phi2 * mode.b),
        converged=outcome.converged,
        at_boundary=at_boundary[end.is_variance],
        history=history,
        runaway=outcome.given_up,
    )
