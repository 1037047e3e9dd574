"""What a formula refers to comes back from a file or a copy, and reaches a worker."""

import collections
import copy
import functools
import io
import pickle
import sys
import types

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.simulation.formula_names import with_formula_names
from tests.cases import close

DATA = sae.datasets.simulate_areas(60, outliers=0)[0].assign(g=list("abc") * 20)
PRICES = {"a": 1.0, "b": 2.0, "c": 4.0}
Limits = collections.namedtuple("Limits", ["low", "high"])


def fit(term, **names):
    env = patsy.EvalEnvironment([names])
    return saf.rfh(f"y ~ {term}", DATA, sampling_var="var", area="area", eval_env=env).fit("reml")


def expected_for(results, term, **names):
    exog = patsy.dmatrix(term, DATA, eval_env=patsy.EvalEnvironment([names]))
    return exog[:5] @ results.params.to_numpy()


def synthetic(results):
    return results.predict(DATA.head(), kind="synthetic")


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("term", "thing"),
    [
        ("g.map(thing)", pd.Series(PRICES)),
        ("g.map(thing)", pd.Series(PRICES, dtype="category")),
        ("g.map(thing)", collections.defaultdict(float, a=1.0)),
        ("g.map(thing.price)", pd.DataFrame({"price": PRICES})),
        ("thing.loc[g, 'price'].values", pd.DataFrame({"price": PRICES})),
        ("g.isin(thing)", {"a"}),
        ("area.isin(thing)", range(30)),
        ("I(x > thing.low)", Limits(2, 3)),
        ("I(x > thing.low)", types.SimpleNamespace(low=2, unpicklable=lambda: 0)),
        ("thing(x)", functools.partial(np.maximum, 2)),
        ("thing(x)", np.poly1d([1, 0, 0])),
        ("thing(x)", patsy.center),
        ("C(g, thing)", patsy.Treatment("b")),
        ("C(g, thing)", patsy.ContrastMatrix([[1], [0], [-1]], ["[a-c]"])),
    ],
)
def test_what_a_formula_refers_to_comes_back(term, thing, monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "thing", np.exp, raising=False)
    results = fit(term, thing=thing)
    refitted = pickle.loads(pickle.dumps(results.model)).fit("reml")
    for again in (pickle.loads(saved(results)), copy.deepcopy(results), refitted):
        close(synthetic(again), expected_for(results, term, thing=thing))


@pytest.mark.parametrize("term", ["scale(x)", "abs(x - 2)", "C(g, Sum)", "I(x ** 2)"])
@pytest.mark.parametrize("own", [3, lambda *values: values[0]])
def test_the_loading_scripts_own_names(term, own, monkeypatch):
    results = fit(term)
    for name in ("scale", "abs", "C", "Sum", "I", "x"):
        monkeypatch.setattr(sys.modules["__main__"], name, own, raising=False)
    close(synthetic(pickle.loads(saved(results))), expected_for(results, term))


@pytest.mark.parametrize("name", ["square", "scale", "abs"])
def test_a_function_that_cannot_be_saved(name, monkeypatch):
    term = f"{name}(x)"
    names = {name: lambda values: values**2}
    results = fit(term, **names)
    expected = expected_for(results, term, **names)
    close(synthetic(copy.deepcopy(results)), expected)

    loaded = pickle.loads(saved(results))
    with pytest.raises(ValueError, match=f"'{name}' is not defined"):
        synthetic(loaded)
    monkeypatch.setattr(sys.modules["__main__"], name, lambda values: values**3, raising=False)
    with pytest.raises(ValueError, match="defines a name in it differently"):
        synthetic(loaded)
    monkeypatch.setattr(sys.modules["__main__"], name, lambda values: values * values)
    close(synthetic(loaded), expected)
    close(synthetic(pickle.loads(saved(loaded))), expected)


def test_no_file_or_copy_has_the_frames_other_columns():
    frame = DATA.assign(owner="a private name")
    formula = "y ~ I(x - frame.x.mean()) + frame.east"
    results = saf.rfh(formula, frame, sampling_var="var").fit("reml")
    assert results.model.data.frame is frame
    for content in (saved(results), saved(results, remove_data=True), pickle.dumps(results.model)):
        assert b"a private name" not in content
    results.remove_data()
    assert not hasattr(results.model.data, "frame")


SCRIPT = """
import numpy as np, scipy.special as special, statsmodels_sae.formula.api as saf
POWER = 3
FORMULA = "y ~ bend(x) + I(east ** POWER) + special.expit(north)"
def bend(values): return abs(values - 2)
def with_numpy(frame): return saf.rfh("y ~ np.exp(x / 9)", frame, sampling_var="var").exog
def build(frame): return saf.rfh(FORMULA, frame, sampling_var="var")
def with_others(frame): return build(frame).exog
"""


def test_the_names_in_a_formula_reach_a_worker():
    cloudpickle = pytest.importorskip("cloudpickle")

    def on_worker(task):
        return pickle.loads(cloudpickle.dumps(task))(DATA)[:, 1:].T

    exec(SCRIPT, script := {"__name__": "__main__"})
    close(on_worker(script["with_numpy"]), [np.exp(DATA["x"] / 9)])
    expected = [abs(DATA["x"] - 2), DATA["east"] ** 3, 1 / (1 + np.exp(-DATA["north"]))]
    close(on_worker(with_formula_names(script["with_others"])), expected)
