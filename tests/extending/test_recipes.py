"""The recipes of docs/contributing.md, followed literally."""

import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import statsmodels_sae as sae
from statsmodels_sae.mspe.registry import ESTIMATORS
from statsmodels_sae.predictors.registry import AREA_PREDICTORS
from tests import dense
from tests.cases import ROOT, close
from tests.extending.pairs import PairedFH

N_AREAS = 60
#: The last area, whose partner is sampled, is left to be predicted as a new row.
FITTED = N_AREAS - 1
KEYS = {"sampling_var": "var", "area": "area"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N_AREAS)
    var = rng.uniform(0.5, 2, N_AREAS)
    effects = rng.normal(0, 2, N_AREAS) + np.repeat(rng.normal(0, 2, N_AREAS // 2), 2)
    y = 10 + x + effects + rng.normal(0, np.sqrt(var))
    return pd.DataFrame({"area": np.arange(N_AREAS), "x": x, "y": y, "var": var})


@pytest.fixture(scope="module")
def paired(data):
    return PairedFH.from_formula("y ~ x", data[:FITTED], **KEYS)


@pytest.fixture(scope="module")
def oracle(data):
    """The paired model on dense matrices."""
    same_pair = linalg.block_diag(*[np.ones((2, 2))] * (N_AREAS // 2))
    var = data["var"].to_numpy()[:FITTED]
    return dense.Dense(
        np.eye(N_AREAS)[:FITTED], lambda t: (t[0] * np.eye(N_AREAS) + t[1] * same_pair, var)
    )


@pytest.fixture
def manual():
    """Run the manual's own code, and take its registrations back afterwards."""
    predictors, estimators = dict(AREA_PREDICTORS), list(ESTIMATORS)
    page = (ROOT / "docs" / "contributing.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, {})
    yield
    AREA_PREDICTORS.clear()
    AREA_PREDICTORS.update(predictors)
    ESTIMATORS[:] = estimators


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"]])


def assert_bootstrap_is_near(outcome, expected):
    # A squared normal error has the relative variance 2. Areas are nearly independent, so the
    # mean ratio of 60 areas and 100 replicates has an error of 2%; estimating the variances
    # adds a few percent that `expected` leaves out.
    assert outcome.n_failed == 0
    assert (outcome.mspe / expected).mean() == pytest.approx(1, abs=0.12)


def test_a_new_structure_is_fitted(data, paired, oracle):
    x, y = design(data)[:FITTED], data["y"].to_numpy()[:FITTED]
    root = optimize.fsolve(lambda u: oracle.equations(x, y, u[:2], u[2:])[0], [10, 1, 4, 4])
    results = paired.fit()
    close([*results.params, *results.variance_params], root)
    assert list(results.variance_params.index) == ["own_var", "pair_var"]
    assert (results.variance_params_bse > 0).all() and "pair_var" in str(results.summary())

    effects = results.predict(data) - design(data) @ results.params
    close(oracle.fellner(y - x @ root[:2], root[2:], effects.to_numpy()), 0, atol=1e-5)
    close(results.predict(data)[:FITTED], results.predict(), 1e-9)


def test_a_new_structure_has_errors(data, paired, oracle):
    results = paired.fit("reml")
    theta, x = results.variance_params.to_numpy(), design(data)
    expected, _ = dense.second_order_mspe(
        oracle, x[:FITTED], theta, x, np.eye(N_AREAS), "reml", restricted=True
    )
    close(results.mspe(exog=data), expected, 1e-5)
    for method in ("pseudolinear", "mixture"):
        assert (results.mspe(method, exog=data) / expected).mean() == pytest.approx(1, abs=0.15)
    assert_bootstrap_is_near(results.bootstrap(data, reps=100, rng=0), expected)


def test_a_new_predictor(manual, data, paired, oracle):
    results = paired.fit("reml")
    x, y = design(data), data["y"].to_numpy()[:FITTED]
    g, sampling_var = oracle.parts(results.variance_params.to_numpy())
    left = np.linalg.solve(oracle.v(results.variance_params.to_numpy()), x[:FITTED]).T
    regression = x @ np.linalg.solve(left @ x[:FITTED], left)
    weights = np.vstack([(np.eye(FITTED) + regression[:FITTED]) / 2, regression[FITTED:]])
    close(results.predict(data, kind="halfway"), weights @ y, 1e-9)

    on_effects = weights @ oracle.z - np.eye(N_AREAS)
    expected = np.diag(on_effects @ g @ on_effects.T) + weights**2 @ sampling_var
    assert_bootstrap_is_near(results.bootstrap(data, kind="halfway", reps=100, rng=0), expected)
    prediction = results.get_prediction(data, kind="halfway")
    assert prediction.method == "posterior"
    assert (prediction.mspe / expected).mean() == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="does not apply"):
        results.mspe("analytic", kind="halfway")


def test_a_new_error_estimator(manual, data):
    results = sae.RobustFayHerriot.from_formula("y ~ x", data, **KEYS).fit("reml")
    area_var = results.variance_params["area_var"]
    close(results.mspe("naive"), area_var * data["var"] / (area_var + data["var"]), 1e-12)
    assert results.get_prediction(mspe="naive").method == "naive"
    assert results.mspe().attrs["method"] == "analytic"


def test_a_saved_subclass_comes_back(data, tmp_path):
    model = PairedFH.from_formula("y ~ x", data[:FITTED], **KEYS)
    model.remark = "an attribute of its own"
    results = model.fit()
    results.save(tmp_path / "fit.sae")
    copy = sae.load(tmp_path / "fit.sae")
    assert type(copy.model) is PairedFH and copy.model.remark == model.remark
    close(copy.predict(data), results.predict(data), 1e-12)

    script = "import statsmodels_sae, sys; print(type(statsmodels_sae.load(sys.argv[1]).model))"
    command = [sys.executable, "-c", script, tmp_path / "fit.sae"]
    assert "PairedFH" in subprocess.check_output(command, cwd=ROOT, text=True)


def test_a_subclass_that_cannot_come_back_is_named(data, paired, monkeypatch):
    class Local(sae.RobustFayHerriot):
        pass

    with pytest.warns(sae.SmallAreaWarning, match=r"Local.*top level"):
        Local.from_formula("y ~ x", data, **KEYS).fit().save(io.BytesIO())

    paired.fit().save(file := io.BytesIO())
    monkeypatch.delattr("tests.extending.pairs.PairedFH")
    with pytest.raises(ValueError, match=r"PairedFH.*not found"):
        sae.load(io.BytesIO(file.getvalue()))
