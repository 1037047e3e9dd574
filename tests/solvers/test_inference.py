"""The standard errors against the formulas in their docstrings, on dense matrices."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import integrate, stats

from statsmodels_sae.solvers.influence import DEFAULT_K, Huber
from statsmodels_sae.solvers.linear.equations import SinhaRao
from statsmodels_sae.solvers.linear.inference import coefficient_cov, variance_cov
from tests import dense
from tests.cases import close
from tests.covariance.test_structures import BUILDERS


def evaluated(kind):
    """Return robust equations, their state at the true variances, and the dense model."""
    rng = np.random.default_rng(2)
    structure, model, _, theta = BUILDERS[kind](rng)
    theta = np.array(theta)
    x = np.vstack([np.ones(structure.nobs), rng.normal(size=structure.nobs)])
    y = structure.at(theta).realize(rng.normal(size=structure.n_effects + structure.nobs)).resid
    y[::5] += 12
    equations = SinhaRao(structure, x, y, Huber(DEFAULT_K))
    return equations, equations.evaluate(theta, np.zeros(2)), model


def dense_area_scores(equations, model, theta):
    """Return each area's part of the score, with the coefficients reweighted to their root."""
    x, y, v = equations.x.T, equations.y, model.v(theta)
    sd = np.sqrt(np.diag(v))
    beta = np.zeros(2)
    for _ in range(300):
        z = (y - x @ beta) / sd
        left = x.T @ inv(v) * dense.psi(z) / z
        beta = np.linalg.solve(left @ x, left @ y)
    a = inv(v) @ (sd * dense.psi(z))
    rows = [a * (dv @ a) / dense.consistency() - np.diag(inv(v) @ dv) for dv in model.dv(theta)]
    return np.array([np.bincount(equations.structure.area, row) for row in rows]) / 2


def central_differences(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.array([function(theta + h) - function(theta - h) for h in steps]) / 2e-5


def dense_bread(equations, model, theta):
    return -central_differences(lambda t: dense_area_scores(equations, model, t).sum(1), theta).T


@pytest.mark.parametrize("kind", ["diagonal", "spatial", "weighted"])
def test_covariance_of_the_coefficients(kind):
    equations, point, model = evaluated(kind)
    x, v = equations.x.T, model.v(point.theta)
    z = (equations.y - x @ point.beta) / np.sqrt(np.diag(v))
    factor = dense.consistency() / np.mean(np.abs(z) <= DEFAULT_K) ** 2
    assert factor > 1
    close(coefficient_cov(equations, point), factor * inv(x.T @ inv(v) @ x))


@pytest.mark.parametrize("kind", ["diagonal", "temporal", "weighted"])
def test_sandwich_of_independent_areas(kind):
    equations, point, model = evaluated(kind)
    scores = dense_area_scores(equations, model, point.theta)
    influence = inv(dense_bread(equations, model, point.theta)) @ scores
    free = np.ones(len(point.theta), dtype=bool)
    close(variance_cov(equations, point, free, likelihood=False), influence @ influence.T, 1e-5)


def test_sandwich_of_a_map():
    equations, point, model = evaluated("spatial")
    theta = point.theta
    fourth, _ = integrate.quad(lambda z: dense.psi(z) ** 4 * stats.norm.pdf(z), -12, 12)
    kurtosis = fourth / dense.consistency() ** 2 - 3
    log_slopes = central_differences(lambda t: np.log(np.diag(model.v(t))), theta)
    # A trace can be split by area in many ways; the formula is in terms of the structure's own.
    cumulant = point.cov.area_traces()[:, equations.structure.area] @ log_slopes.T
    meat = model.information(theta) + kurtosis * (cumulant + cumulant.T) / 8
    inverse = inv(dense_bread(equations, model, theta))
    free = np.ones(len(theta), dtype=bool)
    close(variance_cov(equations, point, free, likelihood=False), inverse @ meat @ inverse.T, 1e-5)
