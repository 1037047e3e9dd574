"""The median estimators of binary regression (Hobza 4.16 to 4.20).

A uniform variable added to a binary response makes it continuous. With ``M = max(p, 1 - p)``,
its median is ``1 + (2 p - 1) / (2 M)``, which has the slope ``1 / (2 M^2)``, and its density
there is ``M``. The estimators fit that median by least absolute deviations; the modified one
integrates the uniform variable out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.logit import logistic_regression
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.solution import Solution

Link = Callable[[Array], tuple[Array, Array]]
#: From the medians to the loss, and each unit's first and second derivative by its median.
Loss = Callable[[Array], tuple[float, Array, Array]]

#: The absolute value is rounded off within ever smaller distances of zero.
_SMOOTHING = 10.0 ** -np.arange(1, 9)


class MedianProblem:
    """The objective of a median estimator for given data."""

    def __init__(self, x: Array, y: Array, link: Link, options: BinaryOptions) -> None:
        self.x, self.y, self.link, self.options = x, y, link, options

    def median(self, beta: Array, offset: float = 0.0) -> tuple[Array, Array, Array]:
        """Return the medians, their slopes by the linear predictor, and the probabilities."""
        p, slope = self.link(beta @ self.x + offset)
        larger = np.maximum(p, 1 - p)
        return 1 + (p - 0.5) / larger, slope / (2 * larger**2), p

    def integrated(self, median: Array) -> tuple[float, Array, Array]:
        """Return the loss of the modified estimator (4.20)."""
        gap = median - self.y
        inside = gap.clip(0.0, 1.0)
        loss = inside * (inside - 1) + 0.5 + np.abs(gap - inside)
        return float(loss.sum()), 2 * inside - 1, 2.0 * (gap == inside)

    def smoothed(self, width: float) -> Loss:
        """Return the loss (4.19), with the absolute value rounded off within `width`."""
        noise = np.random.default_rng(self.options.seed).random(
            (self.options.draws or 1, len(self.y))
        )

        def loss(median: Array) -> tuple[float, Array, Array]:
            gap = median - self.y - noise
            size = np.hypot(gap, width)
            curvature = (width**2 / size**3).mean(axis=0)
            return float(size.mean(axis=0).sum()), (gap / size).mean(axis=0), curvature

        return loss

    def moments(self, beta: Array) -> tuple[Array, Array]:
        """Return the expected slope of the equations and their covariance under the model."""
        _, slope, p = self.median(beta)
        larger = np.maximum(p, 1 - p)
        variance = p * (1 - p) / larger**2
        if self.options.method != "modified":
            variance += (1 - variance) / (self.options.draws or 1)
        return (self.x * (2 * larger * slope**2)) @ self.x.T, (
            self.x * (variance * slope**2)
        ) @ self.x.T

    def gradient(self, beta: Array, loss: Loss) -> Array:
        """Return the gradient of a loss."""
        median, slope, _ = self.median(beta)
        return self.x @ (loss(median)[1] * slope)

    def descend(
        self, beta: Array, loss: Loss, tol: float, history: list[list[float]]
    ) -> tuple[Array, bool]:
        """Minimise a loss by Newton's method with a line search."""
        for count in range(self.options.maxiter + 1):
            median, slope, _ = self.median(beta)
            value, first, second = loss(median)
            gradient = self.x @ (first * slope)
            expected, variance = self.moments(beta)
            error = float(np.abs(gradient / np.sqrt(variance.diagonal())).max())
            history.append([*beta, error])
            if not error > tol or count == self.options.maxiter:
                break
            bend = (self.median(beta, 1e-5)[1] - self.median(beta, -1e-5)[1]) / 2e-5
            curvature = (self.x * (second * slope**2 + first * bend)) @ self.x.T
            # The loss is not convex: a direction that curves down is followed downhill too.
            values, vectors = linalg.eigh(curvature, expected + 1e-12 * np.eye(len(beta)))
            step = -vectors @ (
                gradient @ vectors / np.maximum(np.abs(values), 0.3 if error > 1 else 1e-3)
            )
            step /= max(1.0, np.abs(step).max() / 2)
            for _ in range(60):
                if loss(self.median(beta + step)[0])[0] <= value * (1 + 1e-14) + 1e-4 * (
                    gradient @ step
                ):
                    break
                step /= 2
            beta = beta + step
        return beta, error <= tol

    def final_loss(self) -> Loss:
        """Return the loss that the estimate minimises."""
        return (
            self.integrated if self.options.method == "modified" else self.smoothed(_SMOOTHING[-1])
        )


def fit_median(
    basis: Basis, y: Array, link: Link, options: BinaryOptions, start: Array | None = None
) -> Solution:
    """Estimate the coefficients; `start` holds them in the user's units."""
    x, history = basis.rows, list[list[float]]()
    problem = MedianProblem(x, y, link, options)
    beta = logistic_regression(x, y, np.ones(1))
    # Match the logistic fit in level and slope at the link's own origin.
    level, slope = link(np.zeros(1))
    beta = (beta - np.log(level / (1 - level)) * x.mean(axis=1)) * level * (1 - level) / slope
    if start is not None:
        beta = basis.from_params @ np.where(np.isnan(start), basis.to_params @ beta, start)
    with np.errstate(all="ignore"):
        beta, converged = problem.descend(beta, problem.integrated, options.tol, history)
        for width in _SMOOTHING if options.method != "modified" else ():
            tol = 1e-3 if width > _SMOOTHING[-1] else max(options.tol, 1e-6)
            beta, converged = problem.descend(beta, problem.smoothed(width), tol, history)
    path, empty = np.array(history), np.zeros(0)
    path[:, :-1] = path[:, :-1] @ basis.to_params.T
    # A bounded loss can also flatten out by sending every probability to zero or one.
    converged = converged and np.linalg.eigvalsh(problem.moments(beta)[0])[0] > 1e-3
    return Solution(
        basis.to_params @ beta, empty, empty, bool(converged), empty.astype(bool), path, False
    )
