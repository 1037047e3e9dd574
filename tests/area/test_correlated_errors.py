"""Panels whose sampling errors are correlated, against sae2 and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.adaptive.areas import OtherRows
from statsmodels_sae.exceptions import DataWarning
from tests import dense
from tests.cases import close, expected, read

KEYWORDS = {"sampling_var": "var", "area": "id", "time": "year"}
YEARS = np.arange(2015, 2022)
LAGS = np.abs(YEARS[:, None] - YEARS)
#: The areas lie on a ring.
RING = {i: [i % 30 + 1, (i - 2) % 30 + 1] for i in range(1, 31)}


def model(data=None, spatial=False, **keywords):
    data = read("rotating") if data is None else data
    if spatial:
        return saf.rstfh("y ~ x", data, neighbors=RING, **KEYWORDS, **keywords)
    return saf.rtfh("y ~ x", data, **KEYWORDS, **keywords)


def with_gaps():
    """Return the panel with an outlier, without some rows, and without some direct estimates."""
    data = read("rotating").drop(index=[3, 4, 20, 49, 100]).reset_index(drop=True)
    data.loc[[0, 31, 32, 150], "y"] = np.nan
    data.loc[60, "y"] += 9
    return data


def dense_model(data, spatial=False):
    """Return the model with a correlation of 0.5, ``Z`` and ``X`` of all rows, and the sampled."""
    sampled = data["y"].notna().to_numpy()
    weights = dense.row_standardised(RING, range(1, 31)) if spatial else None
    var = np.where(sampled, data["var"], np.inf)
    area = data["id"].to_numpy() - 1
    found = dense.area_level(area, var, 30, data["year"].to_numpy(), weights, lambda lag: 0.5**lag)
    return *found, np.column_stack([np.ones(len(data)), data["x"]]), sampled


@pytest.mark.parametrize(
    ("case", "correlations", "method"),
    [("ar1_reml", 0.5, "reml"), ("ar1_ml", 0.5, "ml"), ("overlap_reml", [2 / 3, 1 / 3], "reml")],
)
def test_classical_fits_equal_those_of_sae2(case, correlations, method):
    wanted = expected("errors")["rao_yu"][case]
    results = model(sampling_corr=correlations).fit(method)
    prediction = results.get_prediction()
    change = prediction.change()
    close(results.params, wanted["params"])
    close(results.bse, wanted["bse"])
    close(results.variance_params, wanted["variances"])
    close(prediction.estimate, wanted["estimate"])
    close(change.estimate.xs(2021, level="year"), wanted["change"])
    # sae2 has no term for the curvature of V in time_rho; the next test has the whole formula.
    close(prediction.mspe, wanted["mspe"], 0.03)
    close(change.mspe.xs(2021, level="year"), wanted["change_mspe"], 0.03)


def test_the_analytic_mspe_equals_its_dense_formula():
    data = with_gaps()
    results = model(data, sampling_corr=0.5).fit("reml")
    literal, all_z, x, sampled = dense_model(data)
    theta = results.variance_params.to_numpy()
    wanted, _ = dense.second_order_mspe(literal, x[sampled], theta, x, all_z, "reml")
    close(results.mspe(), wanted, 1e-5)


@pytest.mark.parametrize("spatial", [False, True])
def test_a_robust_fit_solves_the_dense_equations(spatial):
    data = with_gaps()
    results = model(data.sample(frac=1, random_state=0), spatial, sampling_corr=0.5).fit()
    literal, _, x, sampled = dense_model(data, spatial)
    y = data["y"].to_numpy()[sampled]
    beta = results.params.to_numpy()
    theta = results.variance_params.to_numpy()
    values, sd = literal.equations(x[sampled], y, beta, theta)
    assert np.abs(values / sd).max() < 1e-6
    assert results.weights.min() < 0.6

    effects = np.append(results.area_effects.sort_index(), results.time_effects.sort_index())
    assert np.abs(literal.fellner(y - x[sampled] @ beta, theta, effects)).max() < 1e-6


def test_the_adaptive_fit_holds_each_row_against_all_the_others():
    data = with_gaps()
    fit = model(data, sampling_corr=0.5).fit("reml").solved
    literal, *_ = dense_model(data)
    v = literal.v(fit.variances)
    others = OtherRows(fit.cov)
    for i in (0, 17, 57):
        rest = np.arange(len(v)) != i
        to_deviation = np.insert(-np.linalg.solve(v[rest][:, rest], v[rest, i]), i, 1.0)
        close(others.deviations(fit.resid, fit.resid)[i], to_deviation @ fit.resid, 1e-9)
        close(others.total_var[i], to_deviation @ v @ to_deviation, 1e-9)
        close(others.error_var[i], to_deviation @ literal.r(fit.variances)[i], 1e-9)


@pytest.mark.parametrize(
    ("method", "mspe"),
    [
        ("adaptive", None),
        ("huber", None),
        ("reml", "pseudolinear"),
        ("reml", "mixture"),
        ("reml", "bootstrap"),
    ],
)
def test_on_clean_data_all_errors_are_near_those_of_sae2(method, mspe):
    wanted = expected("errors")["rao_yu"]["ar1_reml"]
    options = {"reps": 60, "rng": 0} if mspe == "bootstrap" else {}
    prediction = model(sampling_corr=0.5).fit(method).get_prediction(mspe=mspe, **options)
    # Taken for independent, the errors of the levels would be a quarter smaller.
    close(prediction.mspe.mean(), np.mean(wanted["mspe"]), 0.12)
    last_change = prediction.change().mspe.xs(2021, level="year")
    close(last_change.mean(), np.mean(wanted["change_mspe"]), 0.2)


def test_combined_direct_estimates_count_the_correlations():
    data = read("rotating")
    prediction = model(sampling_corr=0.5).fit("reml").get_prediction()
    se = np.sqrt(data["var"].to_numpy()).reshape(30, 7)
    of_change = se[:, 1:] ** 2 + se[:, :-1] ** 2 - se[:, 1:] * se[:, :-1]
    close(prediction.change().direct_se, np.sqrt(of_change).ravel(), 1e-10)
    of_mean = np.einsum("as,st,at->a", se, 0.5**LAGS, se) / 7**2
    close(prediction.aggregate("id").direct_se, np.sqrt(of_mean), 1e-10)


def test_a_mean_over_the_periods_has_the_dense_error():
    data = read("rotating")
    results = model(sampling_corr=0.5).fit("reml")
    literal, z, x, _ = dense_model(data)
    theta = results.variance_params.to_numpy()
    g = z @ literal.parts(theta)[0] @ z.T
    blup = g @ inv(literal.v(theta))
    contrast = x - blup @ x
    first_order = g - blup @ g + contrast @ results.cov_params().to_numpy() @ contrast.T
    mean = np.kron(np.eye(30), np.full(7, 1 / 7))
    ratio = results.get_prediction().aggregate("id").mspe / np.diag(mean @ first_order @ mean.T)
    assert ratio.between(1, 1.06).all()  # the rest is for estimating the variances


def test_a_forecast_is_the_dense_best_linear_predictor():
    data = read("rotating")
    later = data.query("year == 2021").assign(year=2023, y=np.nan)
    results = model(sampling_corr=0.5).fit("reml")
    literal, z, x, sampled = dense_model(pd.concat([data, later]))
    theta = results.variance_params.to_numpy()
    regression = x @ results.params.to_numpy()
    a = np.linalg.solve(literal.v(theta), data["y"] - regression[sampled])
    wanted = regression + z @ literal.parts(theta)[0] @ literal.z.T @ a
    close(results.predict(later), wanted[~sampled], 1e-9)


@pytest.mark.parametrize("method", ["huber", "reml", "adaptive"])
def test_a_correlation_of_zero_changes_no_digit(method):
    tables = [model(**own).fit(method).get_prediction() for own in ({}, {"sampling_corr": 0})]
    pd.testing.assert_frame_equal(*(own.summary_frame() for own in tables), check_exact=True)


def three_year_labels():
    data = read("rotating")
    return data.assign(year=[f"{year}-{year + 2}" for year in data["year"]])


OVERLAP = np.maximum(1 - LAGS / 3, 0)
SAME = {
    "autocorrelations": [1, 2 / 3, 1 / 3],
    "dict": {1: 2 / 3, 2: 1 / 3},
    "Series": pd.Series([1 / 3, 2 / 3], [2, 1]),
    "matrix": OVERLAP,
    "frame": pd.DataFrame(OVERLAP, YEARS, YEARS).sample(frac=1, random_state=1),
}


@pytest.mark.parametrize("form", [*SAME, "overlap"])
def test_every_form_gives_the_same_fit(form):
    data = three_year_labels() if form == "overlap" else None
    results = model(data, sampling_corr=SAME.get(form, form)).fit("reml")
    close(results.predict(), expected("errors")["rao_yu"]["overlap_reml"]["estimate"])
    assert "Sampling Corr.:" in str(results.summary())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (60, "sampling_corr must"),
        ([0.9], "No sampling errors can have"),
        ([50, 20], "percentages"),
        ([0.5, np.nan], "missing"),
        (np.eye(6), "7 periods"),
        (np.triu(OVERLAP), "not symmetric"),
        (pd.DataFrame(OVERLAP[1:, 1:], YEARS[1:], YEARS[1:]), "no entry"),
        ("overlap", "2015-2019"),
        ("ar1", "a list by lag"),
    ],
)
def test_impossible_correlations_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        model(sampling_corr=given)


def test_overlapping_periods_get_a_warning_until_they_have_correlations():
    with pytest.warns(DataWarning, match="sampling_corr='overlap'"):
        model(three_year_labels())
    model(three_year_labels(), sampling_corr=0)
    data = read("rotating")
    model(data.assign(year=[f"{year}/{year % 100 + 1}" for year in data["year"]]))


@pytest.mark.filterwarnings("ignore::statsmodels_sae.exceptions.BoundaryWarning")
@pytest.mark.parametrize("method", ["huber", "reml", "adaptive"])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_summary_says_when_the_errors_seem_correlated(correlation, method):
    rng = np.random.default_rng(0)
    area, year = np.divmod(np.arange(700), 7)
    var = rng.uniform(0.5, 3, 100)[area]
    errors = rng.normal(size=(100, 7)) @ np.linalg.cholesky(correlation**LAGS).T
    truth = rng.normal(size=100)[area] + 0.4 * rng.normal(size=700)
    y = truth + np.sqrt(var) * errors.ravel()
    data = pd.DataFrame({"id": area, "year": year, "var": var, "x": rng.normal(size=700), "y": y})
    hint = "seem to be correlated"
    assert (hint in " ".join(str(model(data).fit(method).summary()).split())) == (correlation > 0)
    told = model(data, sampling_corr=correlation).fit(method)
    assert hint not in " ".join(str(told.summary()).split())


def test_saved_results_keep_the_correlations(tmp_path):
    results = model(sampling_corr=0.5).fit("reml")
    results.save(tmp_path / "fit.sae")
    wanted = expected("errors")["rao_yu"]["ar1_reml"]
    close(sae.load(tmp_path / "fit.sae").get_prediction().mspe, wanted["mspe"], 0.03)
