"""A large sample is worked through in blocks, which here are made tiny."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.robust.norms import TukeyBiweight

import statsmodels_sae.formula.api as saf
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.unit.twofold import TwoFoldStructure
from statsmodels_sae.inputs.labels import encode_labels
from statsmodels_sae.solvers.influence import Huber
from statsmodels_sae.solvers.linear.blockwise import BlockwiseRestricted, BlockwiseSinhaRao
from statsmodels_sae.solvers.linear.equations import SinhaRao
from statsmodels_sae.solvers.linear.search import scoring_slope

THETA = np.array([0.8, 0.5, 1.3])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(30), [*rng.integers(1, 12, 29), 70])
    n = len(area)
    cluster = pd.factorize(3 * area + rng.integers(0, 3, n), sort=True)[0]
    x = rng.normal(size=n)
    y = x + rng.normal(size=30)[area] + rng.normal(size=90)[cluster] + rng.standard_t(3, n)
    weights = {"w": rng.uniform(1, 3, n) * (1 + area / 10), "p": rng.uniform(0.5, 2, n)}
    frame = pd.DataFrame({"area": area, "cluster": cluster, "x": x, "y": y, **weights})
    return frame.sort_values("cluster", ignore_index=True)


@pytest.fixture
def arrays(data, monkeypatch):
    """A two-fold structure in blocks, its covariates and response, and the dense ``dV_l``."""
    monkeypatch.setattr("statsmodels_sae.covariance.groups.BLOCK_UNITS", 25)
    area, cluster, p = (data[name].to_numpy() for name in ("area", "cluster", "p"))
    structure = TwoFoldStructure(Groups(area, 30), p, None, Groups(cluster, cluster[-1] + 1))
    assert len(structure.blocks) > 4
    dv = np.array([area[:, None] == area, cluster[:, None] == cluster, np.diag(1 / p)])
    return structure, np.array([np.ones(len(p)), data["x"]]), data["y"].to_numpy(), dv


@pytest.mark.parametrize("start", [0.0, 1e4])  # from the second, Newton's method fails
def test_hubers_equations_are_the_dense_ones(arrays, start, monkeypatch):
    structure, x, y, dv = arrays
    if start == 0:
        monkeypatch.delattr(SinhaRao, "evaluate")
    point = BlockwiseSinhaRao(structure, x, y, Huber(1.345)).evaluate(THETA, np.full(2, start))
    v = np.tensordot(THETA, dv, 1)
    inverse, sd = np.linalg.inv(v), np.sqrt(v.diagonal())
    a = inverse @ (sd * np.clip((y - point.beta @ x) / sd, -1.345, 1.345))
    score = (dv @ a @ a / Huber(1.345).moments.square - np.sum(dv * inverse, axis=(1, 2))) / 2
    np.testing.assert_allclose(x @ a, 0, atol=1e-9)
    np.testing.assert_allclose(point.score, score, rtol=1e-10)
    np.testing.assert_allclose(point.precision, x @ inverse @ x.T, rtol=1e-10)


def restricted_score(theta, x, y, dv):
    inverse = np.linalg.inv(np.tensordot(theta, dv, 1))
    p = inverse - inverse @ x.T @ np.linalg.solve(x @ inverse @ x.T, x @ inverse)
    return (dv @ (p @ y) @ (p @ y) - np.sum(dv * p, axis=(1, 2))) / 2


def test_the_restricted_score_is_the_dense_one(arrays):
    structure, x, y, dv = arrays
    point = BlockwiseRestricted(structure, x, y).evaluate(THETA, np.zeros(2))
    np.testing.assert_allclose(point.score, restricted_score(THETA, x, y, dv), rtol=1e-10)


def test_the_measured_slope_leads_back_to_the_root(data, arrays):
    structure, x, y, dv = arrays
    model = saf.rbhf("y ~ x", data, area="area", cluster="cluster", precision_weights="p")
    root = model.fit("reml").variance_params.to_numpy()
    equations = BlockwiseRestricted(structure, x, y)
    point = equations.evaluate(root, np.zeros(2))

    def position(theta):
        return np.append(theta[:2] / theta[2], theta[2])

    near = root * [1.001, 0.998, 1.002]
    step = np.linalg.solve(point.information, restricted_score(near, x, y, dv))
    away = position(near) - position(root)
    expected = position(root) - position(root + step)
    # Forward differences of a twentieth of a standard error meet some curvature in so few areas.
    np.testing.assert_allclose(scoring_slope(equations, point) @ away, expected, rtol=0.05)


DESIGNS = {
    "plain": {},
    "fixed": {"precision_weights": "p", "fixed_areas": [29]},
    "weighted": {"survey_weights": "w"},
    "all": {"survey_weights": "w", "cluster": "cluster", "precision_weights": "p"},
}
METHODS = [{"method": name} for name in ("huber", "ml", "reml", "adaptive")]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("options", [*METHODS, {"M": TukeyBiweight()}])
def test_blocks_do_not_change_a_fit(data, design, options, monkeypatch):
    whole = saf.rbhf("y ~ x", data, area="area", **DESIGNS[design]).fit(**options)
    monkeypatch.setattr("statsmodels_sae.covariance.groups.BLOCK_UNITS", 25)
    parts = saf.rbhf("y ~ x", data, area="area", **DESIGNS[design]).fit(**options)
    for name in ("params", "bse", "variance_params", "random_effects", "fittedvalues"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), atol=1e-7)


def test_sums_over_many_tiny_groups():
    rng = np.random.default_rng(0)
    codes, x = np.sort(rng.integers(0, 600, 1_500)), rng.normal(size=(2, 3, 1_500))
    expected = x @ (codes[:, None] == np.arange(601))
    np.testing.assert_allclose(Groups(codes, 601).sum(x), expected, atol=1e-13)


@pytest.mark.parametrize("runs", [[2, 5, 9], [5, 2, 5, 9], [7]])
def test_labels_in_runs_are_numbered_as_by_pandas(runs):
    column = pd.Series(np.repeat(runs, 10), name="area")
    codes, labels = encode_labels(column, column.index)
    np.testing.assert_array_equal(codes, pd.factorize(column)[0])
    assert labels.tolist() == column.unique().tolist()
