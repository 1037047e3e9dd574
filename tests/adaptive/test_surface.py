"""An adaptive fit has all that other results have, and refuses what makes no sense for it."""

import io

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from tests.adaptive.samples import (
    area_model,
    census,
    direct_estimates,
    means_of,
    sample_of,
    unit_model,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")


@pytest.fixture(params=["areas", "units"])
def case(request):
    rng = np.random.default_rng(6)
    if request.param == "areas":
        table = direct_estimates(rng)
        table.loc[2, "y"] += 14
        return area_model(table), None
    units = census(rng)
    return unit_model(sample_of(units)), means_of(units)


@pytest.mark.parametrize("outliers", ["real", "errors"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_come_back(case, outliers, remove_data):
    model, target = case
    results = model.fit("adaptive", outliers=outliers)
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    file.seek(0)
    loaded = sae.load(file)
    assert str(loaded.summary()) == str(results.summary())
    assert outliers in str(loaded.summary())
    pd.testing.assert_series_equal(loaded.predict(target), results.predict(target))
    if not remove_data:
        found = loaded.get_prediction(target).mspe
        pd.testing.assert_series_equal(found, results.get_prediction(target).mspe)


def test_the_bootstrap_agrees_with_the_posterior(case):
    model, target = case
    results = model.fit("adaptive", tol=1e-4)
    bootstrap = results.bootstrap(target, reps=60, rng=0)
    assert bootstrap.n_failed == 0
    assert 0.7 < bootstrap.mspe.mean() / results.get_prediction(target).mspe.mean() < 1.4
    ratio = bootstrap.params[["Intercept", "x"]].std() / results.bse
    assert ratio.between(0.65, 1.5).all()


def test_diagnostics_and_reports_take_it(case, tmp_path):
    model, target = case
    results = model.fit("adaptive")
    scores = sae.diagnostics.cross_validate([results, model.fit("reml")], folds=3)
    assert 0.8 < scores["rmse"].iloc[0] / scores["rmse"].iloc[1] < 1.2
    assert len(sae.diagnostics.compare_fits([results, model.fit()]).columns) >= 2
    assert sae.diagnostics.shrinkage(results)["gamma"].between(0, 1).all()
    pytest.importorskip("matplotlib")
    sae.report.write_html(results, tmp_path / "page.html", prediction=target)
    assert "Do the estimates add up?" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_what_does_not_apply_is_refused(case):
    model, target = case
    results = model.fit("adaptive")
    for method in ("analytic", "pseudolinear"):
        with pytest.raises(ValueError, match=r"does not apply.*'posterior'"):
            results.get_prediction(target, mspe=method)
    with pytest.raises(ValueError, match="no weighted sum"):
        results.prediction_weights(target)
    with pytest.raises(AttributeError, match="no likelihood"):
        _ = results.llf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outliers": "real"}, "goes with method='adaptive'"),
        ({"method": "adaptive", "outliers": "true"}, "'real', 'errors'"),
        ({"method": "adaptive", "k": 2}, "takes neither"),
        ({"method": "adaptive", "effects_k": 2}, "predicts the effects itself"),
    ],
)
def test_options_of_other_methods_are_refused(case, options, message):
    with pytest.raises(ValueError, match=message):
        case[0].fit(**options)
