"""The median estimators of binary regression (Hobza 4.16 to 4.20), and their links.

A uniform variable added to a binary response makes it continuous. With ``M = max(p, 1 - p)``,
its median is ``1 + (2 p - 1) / (2 M)``, which has the slope ``1 / (2 M^2)``, and its density
there is ``M``. The estimators fit that median by least absolute deviations; the modified one
integrates the uniform variable out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.logit import MAX_COEFFICIENT_STEP, logistic_regression
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

LINKS = ("logit", "probit", "loglog", "cloglog", "scobit", "power_logit")

#: The links with ``p(eta) = 1 - F(-eta)``, and the link whose inverse ``F`` is.
_MIRROR_IMAGES = {"cloglog": "loglog", "scobit": "power_logit"}
#: An exponent is capped here, short of overflow; the probability has long been exactly zero.
_LARGEST_EXPONENT = 500.0


#: The absolute value is rounded off within ever smaller distances of zero, each fit starting from
#: the last. Those on the way need only be rough.
_WIDTHS = 10.0 ** -np.arange(1, 9)
_FINAL_WIDTH = _WIDTHS.min()
_ROUGH_TOLERANCE = 1e-3
#: At the final width the gradient is nearly a step function, and cannot be brought lower.
_LEAST_FINAL_TOLERANCE = 1e-6
#: The half-width of the difference that gives the median's second derivative, in logits.
_DIFFERENCE_STEP = 1e-5
#: Keeps the expected slope positive definite as probabilities reach zero or one.
_RIDGE = 1e-12
#: In each direction the curvature counts as at least this share of its expectation: much while
#: an equation is over one standard deviation, and little after, so that Newton's speed is kept.
_LEAST_CURVATURE_FAR = 0.3
_LEAST_CURVATURE_NEAR = 1e-3
#: Armijo's rule: a step must gain this share of what the gradient promises, up to rounding error.
_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-14
#: This many halvings leave a step below rounding error.
_MAX_HALVINGS = 60
#: A bounded loss can also flatten out by giving up a few units and sending every probability to
#: zero or one. A fit has done so if its expected slope is below this in some direction, and below
#: this share of the logistic fit's, as it is when the coefficients are twice as large.
_LEAST_SLOPE = 1e-3
_LEAST_SLOPE_SHARE = 2.0**-3
#: A descent is given up after this many steps in a row that lead further out on the flat.
_RUNAWAY_STEPS = 10


class Probabilities(NamedTuple):
    """Probabilities, and their derivatives by the linear predictor."""

    p: Array
    slope: Array


def inverse_link(name: str, shape: float | None, eta: Array) -> Probabilities:
    """Return the probabilities, and their derivatives by the linear predictor."""
    if name == "probit":
        return Probabilities(special.ndtr(eta), np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi))
    if name in _MIRROR_IMAGES:
        log_failure, log_slope = _log_inverse_link(_MIRROR_IMAGES[name], shape, -eta)
        return Probabilities(-np.expm1(log_failure), np.exp(log_failure) * log_slope)
    log_p, log_slope = _log_inverse_link(name, shape, eta)
    p = np.exp(log_p)
    return Probabilities(p, p * log_slope)


def _log_inverse_link(name: str, shape: float | None, eta: Array) -> tuple[Array, Array]:
    """Return ``log F`` and its derivative, for ``exp(-exp(-eta))`` or a power of the logistic."""
    if name == "loglog":
        rate = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
        return -rate, rate
    power = 1.0 if shape is None else shape
    return power * special.log_expit(eta), power * special.expit(-eta)


class Medians(NamedTuple):
    """Each unit's median, its slope by the linear predictor, and the probability."""

    median: Array
    slope: Array
    p: Array


class LossTerms(NamedTuple):
    """A loss, and each unit's first and second derivative by its median."""

    total: float
    first: Array
    second: Array


class Sandwich(NamedTuple):
    """The expected slope of the equations, and their covariance under the model."""

    bread: Array
    meat: Array


class Descent(NamedTuple):
    """The end of a minimisation, and a row an iteration: the coefficients and the error."""

    beta: Array
    converged: bool
    runaway: bool
    history: Array


#: From the linear predictor to the probabilities and their derivatives.
Link = Callable[[Array], tuple[Array, Array]]
#: From the medians to a loss.
Loss = Callable[[Array], LossTerms]


class MedianObjective:
    """The objective of a median estimator for given data."""

    def __init__(self, x: Array, y: Array, link: Link, options: BinaryOptions) -> None:
        self.x = x
        self.y = y
        self.link = link
        self.options = options
        self.is_modified = options.method == "modified"
        self.draws = options.draws or 1

    def medians(self, beta: Array, offset: float = 0.0) -> Medians:
        """Return the medians, with `offset` added to the linear predictor."""
        p, slope = self.link(beta @ self.x + offset)
        larger = np.maximum(p, 1 - p)
        return Medians(1 + (p - 0.5) / larger, slope / (2 * larger**2), p)

    def integrated(self, median: Array) -> LossTerms:
        """Return the loss of the modified estimator (4.20): ``|gap - u|`` over uniform ``u``."""
        gap = median - self.y
        inside = gap.clip(0.0, 1.0)
        loss = inside * (inside - 1) + 0.5 + np.abs(gap - inside)
        return LossTerms(float(loss.sum()), 2 * inside - 1, np.where(gap == inside, 2.0, 0.0))

    def smoothed(self, width: float) -> Loss:
        """Return the loss (4.19), with the absolute value rounded off within `width`."""
        uniform = np.random.default_rng(self.options.seed).random((self.draws, len(self.y)))

        def loss(median: Array) -> LossTerms:
            gap = median - self.y - uniform
            size = np.hypot(gap, width)
            return LossTerms(
                total=float(size.mean(axis=0).sum()),
                first=(gap / size).mean(axis=0),
                second=(width**2 / size**3).mean(axis=0),
            )

        return loss

    def final_loss(self) -> Loss:
        """Return the loss that the estimate minimises."""
        return self.integrated if self.is_modified else self.smoothed(_FINAL_WIDTH)

    def gradient(self, beta: Array, loss: Loss) -> Array:
        """Return the gradient of a loss."""
        medians = self.medians(beta)
        return self.x @ (loss(medians.median).first * medians.slope)

    def moments(self, beta: Array) -> Sandwich:
        """Return the expected slope of the equations and their covariance under the model."""
        medians = self.medians(beta)
        p = medians.p
        density = np.maximum(p, 1 - p)
        # A residual's sign has variance one. This part of it comes from the response, and the
        # rest from the uniform variable, which the draws average out.
        sign_var = p * (1 - p) / density**2
        if not self.is_modified:
            sign_var += (1 - sign_var) / self.draws
        return Sandwich(
            bread=self._gram(2 * density * medians.slope**2),
            meat=self._gram(sign_var * medians.slope**2),
        )

    @cached_property
    def default_start(self) -> Array:
        """The coefficients that match the logistic fit in level and slope at the link's origin."""
        logistic = logistic_regression(self.x, self.y, np.ones(1))
        p, slope = self.link(np.zeros(1))
        constant_on_basis = self.x.mean(axis=1)
        centred = logistic - np.log(p / (1 - p)) * constant_on_basis
        return centred * p * (1 - p) / slope

    def is_flat(self, bread: Array) -> bool:
        """Whether an expected slope is that of coefficients that have run away."""
        if np.linalg.eigvalsh(bread).min() > _LEAST_SLOPE:
            return False
        at_start = self.moments(self.default_start).bread + _RIDGE * np.eye(len(bread))
        return bool(linalg.eigvalsh(bread, at_start).min() < _LEAST_SLOPE_SHARE)

    def descend(self, beta: Array, loss: Loss, tol: float, report: Report | None = None) -> Descent:
        """Minimise a loss by Newton's method with a line search."""
        history = []
        steps_away = 0
        for iteration in range(self.options.maxiter + 1):
            medians = self.medians(beta)
            terms = loss(medians.median)
            gradient = self.x @ (terms.first * medians.slope)
            expected = self.moments(beta)
            error = float(np.abs(gradient / np.sqrt(expected.meat.diagonal())).max())
            history.append([*beta, error])
            if report is not None:
                report(error)
            flat = self.is_flat(expected.bread)
            if not error > tol or iteration == self.options.maxiter or steps_away == _RUNAWAY_STEPS:
                break
            hessian = self._gram(terms.second * medians.slope**2 + terms.first * self._bend(beta))
            step = _downhill_step(gradient, hessian, expected.bread, error)
            step = self._shortened(beta, step, loss, terms.total, gradient)
            steps_away = steps_away + 1 if flat and step @ beta > 0 else 0
            beta = beta + step
        return Descent(beta, error <= tol and not flat, flat, np.array(history))

    def _gram(self, weights: Array) -> Array:
        return (self.x * weights) @ self.x.T

    def _bend(self, beta: Array) -> Array:
        """Return the medians' second derivatives by the linear predictor."""
        above = self.medians(beta, _DIFFERENCE_STEP).slope
        below = self.medians(beta, -_DIFFERENCE_STEP).slope
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def _shortened(
        self, beta: Array, step: Array, loss: Loss, before: float, gradient: Array
    ) -> Array:
        """Halve a step until it lowers the loss enough."""
        for _ in range(_MAX_HALVINGS):
            required = before * (1 + _ROUNDING) + _SUFFICIENT_DECREASE * (gradient @ step)
            if loss(self.medians(beta + step).median).total <= required:
                break
            step = step / 2
        return step


def _downhill_step(gradient: Array, hessian: Array, expected: Array, error: float) -> Array:
    """Return Newton's step, with each curvature made positive and the length limited.

    The loss is not convex, and a direction that curves down is followed downhill too.
    """
    curvatures, directions = linalg.eigh(hessian, expected + _RIDGE * np.eye(len(gradient)))
    least = _LEAST_CURVATURE_FAR if error > 1 else _LEAST_CURVATURE_NEAR
    step = -directions @ (gradient @ directions / np.maximum(np.abs(curvatures), least))
    return step / max(1.0, np.abs(step).max() / MAX_COEFFICIENT_STEP)


def fit_median(
    basis: Basis,
    y: Array,
    link: Link,
    options: BinaryOptions,
    start: Array | None = None,
    report: Report | None = None,
) -> Solution:
    """Estimate the coefficients; `start` holds them in the user's units."""
    problem = MedianObjective(basis.rows, y, link, options)
    beta = problem.default_start
    if start is not None:
        beta = basis.from_params @ np.where(np.isnan(start), basis.to_params @ beta, start)
    with np.errstate(all="ignore"):
        # The modified estimate is the limit of the others, and so their start.
        descent = problem.descend(beta, problem.integrated, options.tol, report)
        histories = [descent.history]
        if not problem.is_modified:
            final_tol = max(options.tol, _LEAST_FINAL_TOLERANCE)
            for width in _WIDTHS:
                tol = _ROUGH_TOLERANCE if width > _FINAL_WIDTH else final_tol
                descent = problem.descend(descent.beta, problem.smoothed(width), tol, report)
                histories.append(descent.history)
    return Solution(
        params=basis.to_params @ descent.beta,
        theta=np.zeros(0),
        effects=np.zeros(0),
        converged=descent.converged,
        at_boundary=np.zeros(0, dtype=bool),
        history=basis.history_to_params(np.vstack(histories)),
        runaway=descent.runaway,
    )
