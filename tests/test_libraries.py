"""The package keeps to the rules of the libraries that it works with."""

import io
import json
import os
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics, report
from statsmodels_sae import simulation as sim
from tests.cases import close
from tests.ordinary import reloaded

AREAS, _ = sae.datasets.simulate_areas(outliers=0)


def model(**options):
    return saf.rfh("y ~ x", AREAS, sampling_var="var", area="area", **options)


def test_a_batch_that_dask_has_given_up_raises(tmp_path):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    setup = sim.Setup(sim.base_frame(areas=2)).generate(lambda frame: os._exit(1))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
        pytest.raises(distributed.KilledWorker),
    ):
        setup.run(1, rng=0)


@pytest.mark.parametrize("folder", ["{home}/not/yet/there", "~/not/yet/there"])
def test_joblibs_temporary_folder_is_made(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("JOBLIB_TEMP_FOLDER", folder.format(home=tmp_path))
    assert model().fit().bootstrap(reps=4, rng=0, n_jobs=2).reps == 4
    assert (tmp_path / "not" / "yet" / "there").is_dir()


def test_a_study_resumes_from_a_folder_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    calls = []
    setup = sim.Setup(sim.base_frame(areas=2)).generate(lambda frame: calls.append(1) or frame)
    setup.run(5, rng=0, folder="~/study")
    calls.clear()
    setup.run(5, rng=0, folder="~/study")
    assert len(calls) == 1
    assert not (tmp_path / "~").exists()


def test_flags_survive_attrs_as_json():
    """Parquet files hold a table's attrs as JSON."""
    years = pd.DataFrame({"t": pd.date_range("2020", periods=4, freq="YS")})
    data = AREAS.head(30).merge(years, how="cross")
    data["y"] += np.random.default_rng(0).normal(0, 5, len(data))
    data.loc[0, "y"] = 9999
    with pytest.warns(sae.SmallAreaWarning):
        results = saf.rtfh("y ~ x", data, sampling_var="var", area="area", time="t").fit()
    table = results.get_prediction(mspe="pseudolinear").summary_frame()[["cv"]] * 1e-6
    table.attrs = json.loads(json.dumps(table.attrs))
    assert list(diagnostics.release_flags(table) == "suppress") == [True] + [False] * 119


def test_results_of_a_class_without_a_module_reach_the_workers():
    class Mine(sae.RobustFayHerriot):
        pass

    results = Mine.from_formula("y ~ x", AREAS, sampling_var="var").fit()
    setup = sim.Setup(sim.base_frame(areas=2)).generate(
        lambda frame: frame.assign(name=type(results.model).__name__)
    )
    assert len(setup.run(4, rng=0, n_jobs=2).failures) == 0
    assert isinstance(pickle.loads(pickle.dumps(results)).model, Mine)
    with pytest.warns(sae.SmallAreaWarning, match="saved as of RobustFayHerriot"):
        close(reloaded(results).predict(), results.predict(), 0)


def test_a_sheets_name_fits_in_31_utf16_units():
    openpyxl = pytest.importorskip("openpyxl")
    results = model().fit("reml")
    headings = ["\U00020bb7 household income per head", "x" + "\U00020bb7" * 20]
    tables = dict.fromkeys(headings, results.get_prediction())
    report.write_excel(results, file := io.BytesIO(), prediction=tables)
    names = openpyxl.load_workbook(file).sheetnames
    assert max(len(name.encode("utf-16-le")) // 2 for name in names) == 31


def test_an_absent_attribute_names_the_results():
    with pytest.raises(AttributeError, match=r"^'AreaResults' object has no attribute 'rsquared'"):
        _ = model().fit().rsquared


def test_likelihoods_of_different_data_are_not_compared_silently():
    plain = {"ml": model().fit("ml"), "reml": model().fit("reml"), "huber": model().fit()}
    constant = saf.rfh("y ~ 1", AREAS, sampling_var="var", area="area")
    diagnostics.compare_fits(plain | {"other": constant.fit("ml")})
    for other in (model(transform="log").fit("ml"), constant.fit("reml")):
        with pytest.warns(sae.SmallAreaWarning, match="'other' cannot be compared"):
            diagnostics.compare_fits(plain | {"other": other})
