"""Saved results open in a fresh process, and those of every released format still do."""

import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.robust.norms import TukeyBiweight

import statsmodels_sae as sae
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.storage.encoding import _HOMES, decode, encode
from statsmodels_sae.storage.migrations import FORMAT
from tests.cases import ROOT, close
from tests.saved import learners
from tests.saved.figures import TERMS, figures
from tests.saved.options import OPTIONS, figures_with, fit_with
from tests.zoo import ZOO, fitted, names

every_model = pytest.mark.parametrize("name", names())
#: What release 0.1.0 gave for the files that it wrote with each option, with and without data.
OPTIONS_OF_1 = json.loads((ROOT / "tests/saved/format_1_options/figures.json").read_text())
LATER_OPTIONS = [
    (version, option)
    for version in range(2, FORMAT + 1)
    for option in OPTIONS
    if version == FORMAT or (ROOT / f"tests/saved/format_{version}_options/{option}.sae").exists()
]
FRESH = """
import json, sys
import statsmodels_sae as sae
from tests.saved.figures import figures
loaded = {name: sae.load(f"{sys.argv[1]}/{name}.sae") for name in sys.argv[2:]}
print(json.dumps({name: figures(name, results) for name, results in loaded.items()}))
"""


def test_every_model_opens_in_a_fresh_process(tmp_path):
    expected = {}
    for name in names():
        results = ZOO[name].fit(terms=TERMS)
        results.save(tmp_path / f"{name}.sae")
        expected[name] = figures(name, results)
    done = subprocess.run(
        [sys.executable, "-c", FRESH, tmp_path, *names()], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for name, found in json.loads(done.stdout).items():
        for key, values in found.items():
            close(values, expected[name][key], 1e-9)


@every_model
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_still_opens(name, version):
    folder = ROOT / "tests" / "saved" / f"format_{version}"
    results, expected = (
        sae.load(folder / f"{name}.sae"),
        json.loads((folder / "figures.json").read_text())[name],
    )
    assert type(results.model) is ZOO[name].model and ZOO[name].model.__name__ in str(
        results.summary()
    )
    for key, values in figures(name, results).items():
        close(values, expected[key], 1e-7)
    close(results.model.fit().params, results.params)


def facts_and_tables(summary):
    """Return a summary without its advice, and without the one fact that format 1 lacks."""
    _, facts, tables = re.split(r"\n=+\n", summary.split("Notes:")[0].strip(), maxsplit=2)
    return sorted(re.sub(r"Adds Up: .* off", "", facts).split()), tables.replace("=", "").split()


@pytest.mark.parametrize("file", sorted(OPTIONS_OF_1))
def test_every_option_of_format_1_still_opens(file):
    expected = OPTIONS_OF_1[file]
    results = sae.load(ROOT / "tests" / "saved" / "format_1_options" / file)
    for copy in (results, pickle.loads(pickle.dumps(results))):
        assert facts_and_tables(str(copy.summary())) == facts_and_tables(expected["summary"])
        close(copy.random_effects, expected["random_effects"], 1e-9)
        if expected["estimates"] is not None:
            close(copy.predict(*ZOO[expected["specimen"]].target()), expected["estimates"], 1e-7)


@pytest.mark.parametrize("suffix", ["", "_without_data"])
@pytest.mark.parametrize(("version", "option"), LATER_OPTIONS)
def test_every_option_of_a_later_format_still_opens(version, option, suffix):
    folder = ROOT / "tests" / "saved" / f"format_{version}_options"
    expected = json.loads((folder / "figures.json").read_text())[option + suffix]
    results = sae.load(folder / f"{option}{suffix}.sae")
    found = figures_with(option, results)
    assert found.keys() >= expected.keys()
    for key, values in expected.items():
        close(found[key], values, 1e-7)
    assert type(results.model).__name__ in str(results.summary())


@pytest.mark.parametrize("name", ["rtfh", "rbhf"])
def test_a_file_keeps_the_adaptive_constants_of_its_fit(name):
    model, target = ZOO[name].build(), ZOO[name].target()
    usual = model.fit("adaptive")
    retuned = AdaptiveConstants(caution=9.0, context_cutoff=0.5)
    fit = model.problem.solve(replace(usual.options, constants=retuned))
    results = type(usual)(model, fit)
    assert np.abs(results.predict(*target) - usual.predict(*target)).max() > 1e-3
    results.save(file := io.BytesIO())
    copy = sae.load(io.BytesIO(file.getvalue()))
    assert copy.options.constants == retuned
    close(copy.predict(*target), results.predict(*target), 1e-12)


def test_the_fixtures_hold_every_kind_of_record():
    texts = set()
    for file in (ROOT / "tests" / "saved").glob("format_*/*.sae"):
        texts |= {str(argument) for _, argument, _ in pickletools.genops(file.read_bytes())}
    assert set(_HOMES) - texts == set()


@every_model
def test_a_file_names_no_class(name):
    fitted(name).save(stream := io.BytesIO())
    lookups = [op.name for op, _, _ in pickletools.genops(stream.getvalue()) if "GLOBAL" in op.name]
    assert len(lookups) == 1 and b"_restore" in stream.getvalue()[:60]
    for loader in (sae.load, sm.load, type(fitted(name)).load, pickle.load):
        assert str(loader(io.BytesIO(stream.getvalue())).summary()) == str(fitted(name).summary())


@every_model
def test_remove_data(name):
    results, target = ZOO[name].fit(), ZOO[name].target()
    model, summary, estimates = results.model, str(results.summary()), results.predict(*target)
    results.save(whole := io.BytesIO())
    results.save(small := io.BytesIO(), remove_data=True)
    assert results.model.endog is not None
    # An area-level estimate or an area's sum may equal a value of the data, but not all of these.
    for column in (model.endog, model.exog[:, 1]):
        values = [value.tobytes() for value in column[column % 1 != 0]]
        assert all(value in whole.getvalue() for value in values)
        assert sum(value in small.getvalue() for value in values) <= len(values) / 10
    assert len(small.getvalue()) < len(whole.getvalue())
    results.remove_data()
    for stripped in (results, sae.load(io.BytesIO(small.getvalue()))):
        assert stripped.model.endog is None and str(stripped.summary()) == summary
        close(stripped.random_effects, fitted(name).random_effects)
        close(stripped.t_test("x1 = 0").effect, [stripped.params["x1"]])
        if not ZOO[name].binary:
            close(stripped.predict(*target), estimates)
        with pytest.raises(ValueError, match="remove_data"):
            stripped.mspe(*target)
    assert model.fit().converged


def test_options_and_transforms_survive():
    data = ZOO["rbhf"].data().eval("y = y + 10")
    for results in (
        ZOO["rbhf"].build(data, transform="boxcox", fixed_areas=[2]).fit(M=TukeyBiweight(5.0)),
        ZOO["rbhf"].build().fit("dpd"),
    ):
        copy, options = (
            pickle.loads(pickle.dumps(results)),
            {"method": "bootstrap", "reps": 2, "rng": 0},
        )
        close(
            copy.mspe(*ZOO["rbhf"].target(), **options),
            results.mspe(*ZOO["rbhf"].target(), **options),
            1e-9,
        )


def test_a_local_function_is_missed_only_for_new_rows():
    def double(x):
        return 2 * x

    data = ZOO["rfh"].data()
    results = sae.RobustFayHerriot.from_formula("y ~ double(x1)", data, sampling_var="var").fit()
    copy = pickle.loads(pickle.dumps(results))
    close(copy.predict(), results.predict(), 0)
    with pytest.raises(ValueError, match="double"):
        copy.predict(data)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", 1, 2.5, ("b", 2)], name="mixed"),
        pd.date_range("2020", periods=3, tz="Europe/Oslo"),
        pd.PeriodIndex(["2020Q1", "2021Q3"], freq="Q-MAR"),
        pd.MultiIndex.from_product(
            [["a", "b"], pd.period_range("2020", periods=2, freq="Y")], names=["id", "t"]
        ),
        pd.interval_range(0, 3),
    ],
)
def test_labels_survive(index):
    copy = decode(pickle.loads(pickle.dumps(encode(index))))
    assert list(copy) == list(index) and copy.names == index.names


def test_bad_files_and_failed_saves(tmp_path):
    path = tmp_path / "fit.sae"
    fitted("rfh").save(path)
    content = path.read_bytes()

    class Local(TukeyBiweight):
        pass

    with pytest.raises((pickle.PicklingError, AttributeError)):
        fitted("rfh").model.fit(M=Local()).save(path)
    assert path.read_bytes() == content and list(tmp_path.iterdir()) == [path]
    for message, bad in {
        "damaged": content[:500],
        "not a result": pickle.dumps(np.ones(3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            sae.load(io.BytesIO(bad))
    with pytest.raises(ValueError, match="Upgrade"):
        sae._restore({"format": FORMAT + 1})


@pytest.mark.parametrize("option", OPTIONS)
def test_no_file_names_a_class_of_the_package(option):
    file = io.BytesIO()
    fit_with(option).save(file)
    assert b"statsmodels_sae." not in file.getvalue()


@pytest.mark.parametrize("name", learners.MODELS)
@pytest.mark.parametrize("version", range(3, FORMAT + 1))
def test_saved_learners_still_open(version, name):
    folder = ROOT / "tests" / "saved" / f"format_{version}_learners"
    results = sae.load(folder / f"{name}.sae")
    expected = json.loads((folder / "figures.json").read_text())[name]
    close(learners.figures_of(results), expected, 1e-9)
    assert "Held-out R-squared" in results.summary().as_text()
