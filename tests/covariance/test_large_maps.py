"""The short cuts of a large map, against dense formulas and the exact routes."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import sparse

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.covariance.area import sar
from statsmodels_sae.covariance.area.base import Sites
from statsmodels_sae.covariance.area.layered import LayeredStructure
from statsmodels_sae.covariance.area.tabulated import IterativeSARField, tabulated
from statsmodels_sae.mspe.area_terms import small_variance
from statsmodels_sae.solvers.effects.fellner import fellner_effects
from statsmodels_sae.solvers.effects.field import by_proximal_steps
from statsmodels_sae.solvers.influence import Huber
from tests import dense
from tests.cases import close
from tests.covariance.test_structures import random_map


def spatial(n, rng):
    """Return a structure with some unsampled areas, and its dense version."""
    weights = random_map(n, rng)
    var = np.where(rng.random(n) < 0.1, np.inf, rng.uniform(0.2, 2, n))
    sites = Sites(var, np.arange(n), n, area_map=sar.Map(sparse.csr_array(weights)))
    return LayeredStructure(sites), weights


def dense_v(structure, weights, theta):
    g = theta[0] * dense.sar(weights, theta[1])
    return g[np.ix_(structure.area, structure.area)] + np.diag(structure.sampling_var)


def spatial_fit(areas, method="huber"):
    data, neighbors = sae.datasets.simulate_areas(areas)
    return saf.rsfh("y ~ x", data, sampling_var="var", area="area", neighbors=neighbors).fit(method)


@pytest.mark.parametrize(
    ("theta", "k"), [((1.5, 0.5), 1.345), ((0.01, -0.7), 0.8), ((9.0, 0.0), 2), ((1.0, 0.8), 1.345)]
)
def test_proximal_steps_solve_fellners_equation(theta, k):
    rng = np.random.default_rng(0)
    structure, weights = spatial(250, rng)
    cov = structure.at(np.array(theta))
    resid = cov.realize(rng.normal(size=structure.n_effects + structure.nobs)).resid
    resid += rng.choice([0, 30, -1e4], len(resid), p=[0.9, 0.07, 0.03])
    effects = by_proximal_steps(cov, resid, k, np.zeros(250))

    g = theta[0] * dense.sar(weights, theta[1])
    sd = np.sqrt(structure.sampling_var)
    limit = np.full(250, np.inf)
    limit[structure.area] = k * np.sqrt(np.diag(g))[structure.area]
    errors = dense.psi((resid - effects[structure.area]) / sd, k)
    close(effects.clip(-limit, limit), g[:, structure.area] @ (errors / sd), atol=1e-8)


def test_a_flat_equation_is_left_to_the_general_method():
    weights = sparse.csr_array(random_map(250, np.random.default_rng(0)))
    sites = Sites(np.full(250, 2.0), np.arange(250), 250, area_map=sar.Map(weights))
    cov, resid = LayeredStructure(sites).at(np.array([2.0, 0.0])), np.linspace(-30, 30, 250)
    assert by_proximal_steps(cov, resid, 1.345, np.zeros(250)) is None
    effects = fellner_effects(cov, resid, Huber(1.345))
    close(dense.psi(effects / 2**0.5), dense.psi((resid - effects) / 2**0.5), atol=1e-8)


@pytest.mark.parametrize("rho", [0.5, 0.999])
def test_iteration_solves_or_gives_way_to_a_factorisation(rho):
    rng = np.random.default_rng(0)
    weights, x = random_map(200, rng), rng.normal(size=(2, 200))
    solved = IterativeSARField(sar.Map(sparse.csr_array(weights)), rho).factor(0.0).solve(x)
    expected = x @ dense.sar(weights, rho)
    close(solved, expected, atol=1e-6 * np.abs(expected).max())


def test_the_table_gives_the_dense_traces_and_diagonal():
    structure, weights = spatial(600, np.random.default_rng(0))
    near = tabulated(structure.at(np.array([4.0, 0.4])))
    table = near.table
    for offset in ([0.9, -0.6], [-1.0, 0.99], [3.0, 0.0]):
        theta = table.centre + offset * table.reach
        cov, v = near.at(theta), dense_v(structure, weights, theta)
        steps = 1e-5 * np.eye(2)
        slopes = [
            (dense_v(structure, weights, theta + h) - dense_v(structure, weights, theta - h)) / 2e-5
            for h in steps
        ]
        score_errors = (cov.traces() - [np.sum(inv(v) * dv) for dv in slopes]) / 2
        assert (np.abs(score_errors) < 0.005 * np.sqrt(np.diag(table.information))).all()
        close(cov.diagonal, np.diag(v), 1e-4)


@pytest.mark.parametrize("theta", [(0.0, 0.0), (0.01, 0.3), (1.0, 0.998)])
def test_no_table_is_made_near_a_bound(theta):
    structure, _ = spatial(200, np.random.default_rng(0))
    assert tabulated(structure.at(np.array(theta))) is None


@pytest.mark.parametrize("method", ["huber", "reml"])
def test_fast_replicates_are_those_of_exact_refits(method, monkeypatch):
    results = spatial_fit(1_000, method)
    fast = results.bootstrap(reps=2, rng=0)
    monkeypatch.setattr("statsmodels_sae.mspe.shortcuts.LEAST_ROWS", np.inf)
    exact = results.bootstrap(reps=2, rng=0)
    # Those of the variance and of rho are lower bounds, since the exact ones take long.
    se = np.append(results.bse, [results.variance_params.iloc[0] * (2 / 1_000) ** 0.5, 0.03])
    assert 0 < ((fast.params - exact.params).abs() / se).max().max() < 0.005
    close(fast.replicates, exact.replicates, atol=1e-3 * np.sqrt(exact.mspe.mean()))


def test_fast_replicates_have_the_same_bits_on_two_workers():
    results = spatial_fit(1_000)
    alone, shared = (results.bootstrap(reps=2, rng=0, n_jobs=n) for n in (1, 2))
    assert alone.replicates.equals(shared.replicates)


@pytest.mark.parametrize("allowed", [0.2, 0.0])
def test_a_small_variance_keeps_to_its_allowed_error(allowed):
    structure, weights = spatial(300, np.random.default_rng(0))
    theta = np.array([1.0, 0.3])
    cov, exact = structure.at(theta), np.diag(dense_v(structure, weights, theta))

    def squares(innovations):
        return (cov.realize(innovations).resid ** 2).sum(axis=0)

    errors = small_variance(structure, squares, 10, allowed * exact) / exact - 1
    assert np.sqrt(np.mean(errors**2)) < max(allowed, 0.005)  # the colours have an error too


@pytest.mark.parametrize("method", ["huber", "reml"])
def test_default_errors_from_few_probes_are_near_the_exact_ones(method, monkeypatch):
    exact = spatial_fit(500, method).mspe()
    monkeypatch.setattr("statsmodels_sae.covariance.area.layered.EXACT_INFORMATION_ROWS", 10)
    monkeypatch.setattr("statsmodels_sae.mspe.area_analytic.EXACT_ROWS", 10)
    assert 0 < (spatial_fit(500, method).mspe() / exact - 1).abs().max() < 2e-3
