"""Every fast structure against its dense version."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import sparse

from statsmodels_sae.covariance.area.base import AreaCovariance, Sites
from statsmodels_sae.covariance.area.correlated import PeriodCorrelations
from statsmodels_sae.covariance.area.diagonal import DiagonalStructure
from statsmodels_sae.covariance.area.layered import LayeredStructure
from statsmodels_sae.covariance.area.sar import Map, SARField
from statsmodels_sae.covariance.groups import Groups, sort_order
from statsmodels_sae.covariance.unit.nested import NestedStructure
from statsmodels_sae.covariance.unit.slopes import SlopesStructure
from tests import dense
from tests.cases import close


def random_map(n, rng):
    """Return asymmetric weights on nearby points, with a few islands."""
    points = rng.random((n, 2))
    order = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)
    weights = np.zeros((n, n))
    weights[np.arange(n)[:, None], order[:, 1:4]] = rng.uniform(0.5, 2, (n, 3))
    weights[:3], weights[:, :3] = 0, 0
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def layered(rng, n_areas, spatial, panel, by_lag=None):
    area, time = np.divmod(np.flatnonzero(rng.random(n_areas * 6) < 0.6), 6)
    area, time = (area, time) if panel else (np.unique(area)[:-1], None)
    var = np.where(rng.random(len(area)) < 0.15, np.inf, rng.uniform(0.2, 5, len(area)))
    weights = random_map(n_areas, rng) if spatial else None
    area_map = Map(sparse.csr_array(weights)) if spatial else None
    theta = [
        rng.uniform(0.5, 3),
        *[rng.uniform(-0.9, 0.95)] * spatial,
        *[1.3, rng.uniform(-0.9, 0.9)] * panel,
    ]
    periods = np.arange(6)
    errors = by_lag and PeriodCorrelations(periods, by_lag(np.abs(periods[:, None] - periods)))
    return (
        LayeredStructure(Sites(var, area, n_areas, time, area_map, sampling_corr=errors)),
        *dense.area_level(area, var, n_areas, time, weights, by_lag),
        theta,
    )


def diagonal(rng):
    var, group = (
        np.where(rng.random(30) < 0.2, np.inf, rng.uniform(0.2, 5, 30)),
        rng.integers(-1, 3, 30),
    )
    sampled = np.isfinite(var)
    model = dense.Dense(
        np.eye(30)[sampled], lambda t: (np.diag(np.append(t, 0)[group]), var[sampled])
    )
    return (
        DiagonalStructure(Sites(var, np.arange(30), 30, group=group, group_labels=("a", "b", "c"))),
        model,
        np.eye(30),
        rng.uniform(0.5, 3, 3),
    )


def units(rng, kind):
    area = np.repeat(np.arange(12), rng.integers(1, 8, 12))
    weights, groups = rng.uniform(0.5, 3, len(area)), Groups(area, 12)
    if kind == "nested":
        return NestedStructure(groups), dense.unit_level(area), None, rng.uniform(0.5, 3, 2)
    if kind == "weighted":
        random = np.arange(12) > 1
        model = dense.Dense(np.eye(12)[area], lambda t: (np.diag(t[0] * random), t[1] / weights))
        return NestedStructure(groups, weights, random), model, None, rng.uniform(0.5, 3, 2)
    design = np.column_stack([np.ones(len(area)), rng.normal(1, 3, (len(area), 2))])

    def matrix(t):
        lower = (
            np.array([[1, 0, 0], [t[3], 1, 0], [t[4], t[5], 1]])
            if kind == "correlated"
            else np.eye(3)
        )
        lower = lower / np.sqrt((design**2).mean(axis=0))[:, None]
        return lower @ np.diag(t[:3]) @ lower.T

    structure = SlopesStructure(groups, design.T, ["a", "b", "c"], kind == "correlated", weights)
    return (
        structure,
        dense.unit_level(area, weights, design, matrix),
        None,
        rng.uniform(0.3, 2, len(structure.parameters)),
    )


BUILDERS = {
    "diagonal": diagonal,
    "spatial": lambda rng: layered(rng, 25, True, False),
    "spatial, sparse": lambda rng: layered(rng, 330, True, False),
    "temporal": lambda rng: layered(rng, 15, False, True),
    "spatio-temporal": lambda rng: layered(rng, 15, True, True),
    "rotating": lambda rng: layered(rng, 15, False, True, lambda lag: 0.6**lag),
    "overlapping": lambda rng: layered(rng, 15, True, True, lambda lag: (1 - lag / 4).clip(0)),
} | {
    kind: lambda rng, kind=kind: units(rng, kind)
    for kind in ("nested", "weighted", "independent", "correlated")
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", BUILDERS)
def test_structure_equals_its_dense_version(kind, seed):
    rng = np.random.default_rng(seed)
    structure, model, all_z, theta = BUILDERS[kind](rng)
    theta = np.array(theta)
    theta[0] *= seed > 0  # a variance of zero is a valid point
    assert_equals_dense(structure, model, all_z, theta, rng)


def assert_equals_dense(structure, model, all_z, theta, rng):
    cov, v, dv, (g, r), z = (
        structure.at(theta),
        model.v(theta),
        model.dv(theta),
        model.parts(theta),
        model.z,
    )
    x = rng.normal(size=(2, structure.nobs))

    def same(actual, expected):
        close(actual, expected, 1e-9, 1e-10)

    same(np.broadcast_to(cov.diagonal, len(v)), np.diag(v))
    same(cov.solve(x), x @ inv(v))
    same(cov.solve(x[0]), inv(v) @ x[0])
    same(cov.logdet(), np.linalg.slogdet(v)[1])
    same(cov.derivatives(x), [x @ d for d in dv])
    same(cov.quadratic(x), [np.trace(x @ d @ x.T) for d in dv])
    same(cov.traces(), [np.trace(inv(v) @ d) for d in dv])
    same(cov.area_traces().sum(axis=1), cov.traces())
    same(cov.information, model.information(theta))
    same(cov.effects(x), x @ z @ g)
    same(cov.effect_var()[z.any(axis=0)], np.diag(g)[z.any(axis=0)])
    root = cov.correlate(np.eye(len(g)))
    same(root.T @ root, g)
    same(cov.spread(root), root @ z.T)
    precision, slopes, h = (
        rng.uniform(0.3, 1, len(v)) / r,
        rng.uniform(0.3, 1, len(g)),
        rng.normal(size=len(g)),
    )
    left = g @ z.T @ inv(model.r(theta)) * r
    system = left @ np.diag(precision) @ z + np.diag(slopes)
    same(cov.weighted(precision, slopes)(x[0], h), inv(system) @ (left @ x[0] + h))
    if isinstance(cov, AreaCovariance):
        same(cov.marginal_var(), np.diag(all_z @ g @ all_z.T))
        same(cov.prediction_var(), np.diag(all_z @ (g - g @ z.T @ inv(v) @ z @ g) @ all_z.T))


def test_slope_parameters_survive_the_way_to_the_report_and_back():
    structure, _, _, theta = units(np.random.default_rng(0), "correlated")
    close(structure.from_report(structure.report(theta)[0]), theta, 1e-12)


def test_selected_inverse_of_a_map_in_several_pieces():
    rng = np.random.default_rng(0)
    weights = sparse.block_diag([random_map(n, rng) for n in (500, 300, 8)]).toarray()
    area_map, shift = Map(sparse.csr_array(weights)), rng.random(808)
    assert len(area_map.plan.fronts) > 5
    matrix = inv(dense.sar(weights, 0.9)) + np.diag(shift)
    diagonal, entries = SARField(area_map, 0.9).factor(shift).selected_inverse()
    close(diagonal, np.diag(inv(matrix)), 1e-9)
    close(entries, inv(matrix)[area_map.pattern.nonzero()], 1e-8, 1e-12)


def test_an_indefinite_weighted_system_is_still_solved():
    rng = np.random.default_rng(0)
    weights, x = random_map(30, rng), rng.normal(size=30)
    solved = SARField(Map(sparse.csr_array(weights)), 0.5).factor(-1.3).solve(x)
    close((inv(dense.sar(weights, 0.5)) - 1.3 * np.eye(30)) @ solved, x, 1e-8)


def test_random_probes_estimate_the_information_of_a_large_map(monkeypatch):
    structure, model, _, theta = BUILDERS["spatial, sparse"](np.random.default_rng(1))
    monkeypatch.setattr("statsmodels_sae.covariance.area.layered.EXACT_INFORMATION_ROWS", 10)
    close(
        np.diag(structure.at(np.array(theta)).information),
        np.diag(model.information(np.array(theta))),
        0.02,
    )


@pytest.mark.parametrize("top", [50, 100_000])
def test_groups_sort_and_find_medians(top):
    rng = np.random.default_rng(0)
    codes, x = rng.integers(top - 40, top, 500), rng.normal(size=500)
    assert (sort_order(codes) == np.argsort(codes, kind="stable")).all()
    codes = np.sort(codes)
    close(
        Groups(codes, top).median(x)[np.unique(codes)],
        [np.median(x[codes == c]) for c in np.unique(codes)],
    )
