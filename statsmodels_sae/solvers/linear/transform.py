"""Estimate the open parameter of a log or Box-Cox transformation, and profile its likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.transforms import ResponseTransform, TransformChoice
from statsmodels_sae.covariance.unit.base import UnitStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.estimation import make_estimation
from statsmodels_sae.solvers.linear.search import find_root
from statsmodels_sae.solvers.options import Options

#: Below a power of zero the back-transformed response has no mean.
POWER_RANGE = (0.0, 2.0)
#: A shift is sought as the logarithm of the least shifted response, in units of the responses'
#: spread. The likelihood is unbounded where that response is zero, so the range stays off it.
LOG_GAP_RANGE = (np.log(1e-3), np.log(1e3))
#: The parameter is found far more exactly than any sample determines it.
_PARAMETER_TOLERANCE = 1e-6
#: Brent's method never visits an end of its range; this close to one, it is at that end.
_END_TOLERANCE = 1e-4
#: The deviance is flat at each inner fit's maximum, so its error is the square of this.
_FIT_TOLERANCE = 1e-6
_FIT_ITERATIONS = 100
#: The parameter and the variances' ratios hardly depend on each other, so a few turns settle both.
_MOST_TURNS = 50
#: Each turn's move is a small share of the last one's, so after a move below this the rest is nil.
_SETTLED = 2e-5
#: A replicate needs the parameter only to a small part of its standard error.
_REPLICATE_SETTLED = 2e-2
_REPLICATE_TOLERANCE = 5e-5
_REPLICATE_FIT_TOLERANCE = 1e-2


#: Wider than the range of an estimate, so that a maximum below the logarithm shows.
_POWER_RANGE = (-1.0, 2.0)
#: The maximum is found to this, and the curvature there measured over this step.
_TOLERANCE = 1e-4
_STEP = 0.05
#: The grid reaches this many standard errors from the maximum, with so many points. It has as
#: many again on the way to a fitted value that lies beyond.
_REACH = 4
_POINTS = 21


class FittedTransform(NamedTuple):
    """A transform, whether its parameter is at an end of its range, and any ML variances at it."""

    transform: ResponseTransform
    at_end: bool
    theta: Array | None = None


def estimate_transform(
    choice: TransformChoice,
    structure: UnitStructure,
    basis: Basis,
    y: Array,
    near: Array | None = None,
) -> FittedTransform:
    """Fill in an open parameter by Gaussian maximum likelihood.

    It takes turns with the variances: a fit at the parameter, and then the best parameter at that
    fit's ratios of variances, which needs no further fit. A bootstrap's replicate starts from
    the variances `near`, on any scale, and stops sooner.
    """
    if not choice.is_open:
        return FittedTransform(choice.completed(), at_end=False)
    candidate: Callable[[float], ResponseTransform]
    if choice.power is None:
        candidate = choice.completed
        bounds = POWER_RANGE
    else:
        candidate = shift_candidates(choice, y)
        bounds = LOG_GAP_RANGE
    likelihood = TransformLikelihood(structure, basis, y)

    def minimum() -> float:
        return minimize_scalar(
            lambda value: likelihood.deviance(candidate(value)),
            bounds=bounds,
            method="bounded",
            options={"xatol": _PARAMETER_TOLERANCE if near is None else _REPLICATE_TOLERANCE},
        ).x

    best = (bounds[0] + bounds[1]) / 2
    if near is not None:
        likelihood.hold(near)
        best = minimum()
    for _ in range(_MOST_TURNS):
        last = best
        likelihood.fit_variances(
            candidate(last), _FIT_TOLERANCE if near is None else _REPLICATE_FIT_TOLERANCE
        )
        best = minimum()
        if abs(best - last) < (_SETTLED if near is None else _REPLICATE_SETTLED):
            break

    ends = [end for end in bounds if abs(best - end) < _END_TOLERANCE]
    return FittedTransform(
        candidate(float(ends[0] if ends else best)), bool(ends), likelihood.theta
    )


def shift_candidates(choice: TransformChoice, y: Array) -> Callable[[float], ResponseTransform]:
    """Return the map from a point of `LOG_GAP_RANGE` to the transform with that shift."""
    least = float(y.min())
    spread = float(np.median(y) - least)
    if spread == 0:  # half of the responses share the least value
        spread = float(np.ptp(y))
    return lambda log_gap: choice.completed(float(spread * np.exp(log_gap) - least))


class TransformLikelihood:
    """The likelihood of a transform, at the ratios of variances of the last fit."""

    def __init__(self, structure: UnitStructure, basis: Basis, y: Array) -> None:
        self.structure = structure
        self.basis = basis
        self.y = y
        self.theta: Array | None = None

    def _response(self, transform: ResponseTransform) -> Array:
        response = transform.forward(self.y)
        return response - self.basis.least_squares(response) @ self.basis.rows

    def _mean_square(self, response: Array) -> float:
        """Return the factor on the variances at which they best fit a response."""
        explained = self._whitened_x @ response
        return float(response @ self._cov.solve(response) - explained @ explained) / len(response)

    def fit_variances(self, transform: ResponseTransform, tol: float) -> None:
        """Fit the model by maximum likelihood under a transform."""
        x = self.basis.rows
        response = self._response(transform)
        estimation = make_estimation(self.structure, x, response, Options("ml"))
        beta = np.zeros(len(x))
        if self.theta is None:
            start = estimation.start_variances(beta)
        else:
            start = self.theta * self._mean_square(response)
        point = find_root(
            estimation.equations(),
            start,
            beta,
            tol,
            _FIT_ITERATIONS,
            collapsed=estimation.collapsed,
        ).point
        self.hold(point.theta)

    def hold(self, theta: Array) -> None:
        """Take the ratios of some variances."""
        x = self.basis.rows
        self.theta = theta
        self._cov = self.structure.at(theta)
        left = self._cov.solve(x)
        self._whitened_x = np.linalg.inv(np.linalg.cholesky(left @ x.T)) @ left

    def deviance(self, transform: ResponseTransform) -> float:
        """Return minus twice the greatest log-likelihood, less a constant."""
        mean_square = max(self._mean_square(self._response(transform)), TINY)
        log_jacobian = transform.log_jacobian(self.y, self.structure.survey_weights)
        return len(self.y) * np.log(mean_square) - 2 * log_jacobian

    def profile(self, transform: ResponseTransform) -> float:
        """Return the log-likelihood of a transform, at its best coefficients and variances."""
        self.fit_variances(transform, _FIT_TOLERANCE)
        constant = len(self.y) * (1 + np.log(2 * np.pi))
        return -float(self.deviance(transform) + self._cov.logdet() + constant) / 2


class Profile(NamedTuple):
    """The log-likelihood at some values of a transform's parameter.

    Attributes
    ----------
    parameter : {"power", "shift"}
    fitted : float
        The parameter's value in the fit.
    weighted : bool
        Whether it is a pseudo-likelihood under survey weights, which gives no interval.
    """

    parameter: str
    values: Array
    loglike: Array
    fitted: float
    weighted: bool


def _default_values(likelihood: TransformLikelihood, choice: TransformChoice) -> Array:
    """Return a grid about the maximum, which is one of its points."""
    of_shift = choice.shift is None
    candidate = shift_candidates(choice, likelihood.y) if of_shift else choice.completed
    bounds = LOG_GAP_RANGE if of_shift else _POWER_RANGE

    def loss(point: float) -> float:
        return -likelihood.profile(candidate(point))

    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": _TOLERANCE})
    curvature = (loss(best.x - _STEP) - 2 * best.fun + loss(best.x + _STEP)) / _STEP**2
    reach = _REACH / np.sqrt(curvature) if curvature > 0 else np.inf
    low, high = np.clip([best.x - reach, best.x + reach], *bounds)
    half = _POINTS // 2 + 1
    points = np.union1d(np.linspace(low, best.x, half), np.linspace(best.x, high, half))
    return np.array([candidate(point).shift for point in points]) if of_shift else points


def profile_transform(
    likelihood: TransformLikelihood,
    fitted: ResponseTransform,
    of_shift: bool,
    values: Array | None,
) -> Profile:
    """Vary the shift or the power of a fitted transform, and hold the other."""
    if of_shift:
        choice = TransformChoice(None, fitted.power)
        own = fitted.shift
    else:
        choice = TransformChoice(fitted.shift, None)
        own = fitted.power
    if values is None:
        values = _default_values(likelihood, choice)
        nearest = np.clip(own, values[0], values[-1])
        values = np.union1d(values, np.linspace(nearest, own, _POINTS))
    elif of_shift and (values <= -likelihood.y.min()).any():
        raise ValueError("Each shift must make every response positive.")
    loglike = np.array([likelihood.profile(choice.completed(value)) for value in values])
    weighted = likelihood.structure.survey_weights is not None
    return Profile("shift" if of_shift else "power", values, loglike, own, weighted)
