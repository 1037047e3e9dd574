"""The estimators of the logit mixed model: likelihood, penalised quasi-likelihood and moments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import scaled_inverse
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.glmm import Mode, Nesting, Quadrature, normal_nodes
from statsmodels_sae.solvers.newton import jacobian, solve_system
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.solution import Solution

#: The score by a variance is a limit at zero, and is taken here.
_NEARLY_ZERO = 1e-12


class SeparationError(ValueError):
    """The covariates separate the successes from the failures, along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("the covariates separate the successes from the failures")
        self.direction = direction


def logistic_regression(x: Array, y: Array, trials: Array) -> Array:
    """Fit the model without effects; raise `SeparationError` if its estimate does not exist."""
    beta = np.zeros(len(x))
    for _ in range(40):
        eta = beta @ x
        p, q = special.expit(eta), special.expit(-eta)
        curvature = (x * (trials * p * q)) @ x.T
        step = np.linalg.solve(
            curvature + 1e-15 * len(y) * np.eye(len(x)), x @ (y * q - (trials - y) * p)
        )
        change = np.abs(step @ x).max()
        if change < 1e-6:
            return beta
        beta = beta + step / max(1.0, np.abs(step).max() / 2)
    raise SeparationError(step)


class LogitEquations:
    """One estimator's equations in the coefficients on the basis and the variances."""

    def __init__(self, nesting: Nesting, x: Array, y: Array, options: BinaryOptions) -> None:
        self.nesting, self.x, self.y, self.options = nesting, x, y, options
        self._last: Mode | None = None

    def mode(self, at: Array) -> Mode:
        """Return the effects' mode at the given parameters."""
        p = len(self.x)
        theta = np.maximum(at[p:], _NEARLY_ZERO)
        self._last = Mode(self.nesting, self.y, at[:p] @ self.x, theta, self._last)
        return self._last

    def __call__(self, at: Array) -> tuple[Array, Array, Array]:
        if self.options.method == "msm":
            by_area = self.moments(at)
            slope = jacobian(self._moment_totals, at, len(self.x), np.ones(len(at), dtype=bool))
            return by_area.sum(axis=1), -slope, np.sqrt((by_area**2).sum(axis=1))
        mode = self.mode(at)
        information = mode.information(self.x)
        score = (
            self._penalised(mode)
            if self.options.method == "pql"
            else Quadrature(mode, self.options.nodes).score(self.x)
        )
        return score, information, np.sqrt(information.diagonal())

    def _penalised(self, mode: Mode) -> Array:
        """Return the Gaussian scores of the model linearised at the mode (Breslow and Clayton)."""
        areas = self.nesting.areas
        by_area = areas.sum(mode.excess) ** 2 - areas.sum(mode.load) / mode.area_curvature
        by_cell = (
            mode.excess**2
            - mode.load
            + mode.load**2 * areas.expand(mode.phi1**2 / mode.area_curvature)
        )
        variances = self.nesting.by_parameter(by_area, by_cell, len(mode.theta)).sum(axis=1) / 2
        return np.append(self.x @ (self.y - self.nesting.trials * mode.p), variances)

    def _effect_nodes(self, level: int) -> tuple[Array, Array]:
        options = self.options
        if level and self.nesting.parameter is None:
            return normal_nodes(1)
        if options.draws is None:
            return normal_nodes(options.nodes)
        half = np.random.default_rng([options.seed, level]).standard_normal(
            (options.draws + 1) // 2
        )
        half /= np.sqrt(np.mean(half**2))
        return np.append(half, -half), np.full(2 * len(half), 0.5 / len(half))

    def moments(self, at: Array) -> Array:
        """Return Jiang's moments less their expectations, by area (Hobza 4.2.1).

        They are ``X' y``, the squared total of each area, and the squared total of each cell.
        """
        nesting, p = self.nesting, len(self.x)
        cells, areas, trials = nesting.cells, nesting.areas, nesting.trials
        (phi1, phi2), eta = nesting.scales(at[p:]), at[:p] @ self.x
        mean, area_square, cell_square = (
            np.zeros(len(eta)),
            np.zeros(areas.size),
            np.zeros(cells.size),
        )
        inner = list(zip(*self._effect_nodes(1), strict=True))
        for a, outer_weight in zip(*self._effect_nodes(0), strict=True):
            first, second = np.zeros((2, cells.size))
            for b, weight in inner:
                chance = special.expit(eta + cells.expand(phi1 * a + phi2 * b))
                expected = trials * chance
                total = cells.sum(expected)
                mean += outer_weight * weight * expected
                first += weight * total
                second += weight * (total**2 + total - cells.sum(expected * chance))
            area_square += outer_weight * (areas.sum(first) ** 2 + areas.sum(second - first**2))
            cell_square += outer_weight * second
        seen = cells.sum(self.y)
        squares = nesting.by_parameter(
            areas.sum(seen) ** 2 - area_square, seen**2 - cell_square, len(at) - p
        )
        linear = areas.sum(cells.sum(self.x * (self.y - mean)))
        return np.vstack([linear, squares])

    def _moment_totals(self, at: Array) -> Array:
        return self.moments(at).sum(axis=1)

    def covariance(self, at: Array, free: Array) -> Array:
        """Return the covariance of all parameters; zero for those that are not free."""
        if self.options.method == "pql":
            return scaled_inverse(self(at)[1], free)
        if self.options.method == "msm":
            influence = scaled_inverse(self(at)[1], free) @ self.moments(at)
            return influence @ influence.T
        hessian = jacobian(lambda u: self(u)[0], at, len(self.x), free)
        return scaled_inverse(-(hessian + hessian.T) / 2, free)

    def loglike(self, at: Array) -> float:
        """Return the log-likelihood."""
        trials, y = self.nesting.trials, self.y
        ways = (
            special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)
        )
        return Quadrature(self.mode(at), self.options.nodes).loglike + float(ways.sum())


def fit_logit(
    nesting: Nesting, basis: Basis, y: Array, options: BinaryOptions, start: Array | None = None
) -> Solution:
    """Estimate the parameters; the effects are the modes by area, then by cell.

    `start` holds the coefficients and the variances; NaN leaves one to the default.
    """
    x, p = basis.rows, len(basis.rows)
    q = 1 if nesting.parameter is None else int(nesting.parameter.max()) + 1
    at = np.append(logistic_regression(x, y, nesting.trials), [0.4] + [0.1] * (q - 1))
    if start is not None:
        given = np.where(np.isnan(start), np.append(basis.to_params @ at[:p], at[p:]), start)
        at = np.append(basis.from_params @ given[:p], given[p:])
    elif options.method == "msm":
        pilot = LogitEquations(nesting, x, y, replace(options, method="laplace", nodes=1))
        at = solve_system(pilot, at, p, 1e-2, 30)[0][-1, :-1]
    equations = LogitEquations(nesting, x, y, options)
    with np.errstate(all="ignore"):
        history, at_boundary, converged = solve_system(
            equations, at, p, options.tol, options.maxiter
        )
    mode, theta = equations.mode(history[-1, :-1]), history[-1, p:-1].copy()
    phi1, phi2 = nesting.scales(theta)
    history[:, :p] = history[:, :p] @ basis.to_params.T
    effects = np.append(phi1 * mode.a, phi2 * mode.b)
    return Solution(history[-1, :p].copy(), theta, effects, converged, at_boundary, history, False)
