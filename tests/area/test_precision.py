"""Sampling variances in their several forms, rates near 0 and 1, and what is then published."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import survey
from statsmodels_sae.diagnostics import release_flags
from tests.cases import close
from tests.zoo import ZOO, fitted, names

KEYWORDS = {"sampling_var": "var", "area": "area"}
ARCSINE = {"sample_size": "n", "transform": "arcsine"}


@pytest.fixture
def areas():
    return sae.datasets.simulate_areas(60, outliers=0)[0]


@pytest.mark.parametrize("name", names(lambda specimen: specimen.area_level))
@pytest.mark.parametrize(("level", "z"), [({}, 1.6448536), ({"moe_level": 0.95}, 1.9599640)])
def test_margins_of_error(name, level, z):
    margins = z * np.sqrt(ZOO[name].data()["var"])
    model = ZOO[name].build(sampling_var=None, sampling_moe=margins, **level)
    close(model.rows.sampling_var, fitted(name).rows.sampling_var)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sampling_moe": "var", "moe_level": 90}, "between 0 and 1"),
        ({"sampling_se": "var", "moe_level": 0.95}, "goes with sampling_moe"),
        ({"sampling_moe": "var", "sampling_var": "var"}, "exactly one"),
        ({"sampling_moe": np.full(60, -222222222)}, "code for a missing value"),
    ],
)
def test_margins_that_are_refused(areas, keywords, message):
    with pytest.raises(ValueError, match=message):
        saf.rfh("y ~ x", areas, **keywords)


@pytest.mark.parametrize(("column", "factor"), [("y", 100), ("var", 10_000)])
def test_shares_beside_percentages(areas, column, factor):
    areas[column] *= factor
    with pytest.warns(sae.DataWarning, match="must be on its scale"):
        model = saf.rfh("y ~ x", areas, **KEYWORDS)
    assert len(model.rows.doubted) == 60


def test_a_strong_covariate_is_no_other_scale(areas):
    saf.rfh("y ~ x", areas.assign(y=areas["y"] + 1e4 * areas["x"]), **KEYWORDS)


@pytest.mark.parametrize("residue", [0.0, 1e-27, 1e-14, -1e-14])
def test_rounding_residue_is_a_zero_variance(areas, residue):
    areas["n"] = np.tile([2, 4, 9, 16], 15)
    exact, inexact = (areas.assign(var=areas["var"].where(areas["n"] > 2, v)) for v in (0, residue))
    close(survey.smooth_variances(inexact), survey.smooth_variances(exact))
    with pytest.warns(sae.DataWarning, match="variance of zero"):
        results = saf.rfh("y ~ x", inexact, **KEYWORDS).fit()
    moved = survey.benchmark(results, 60, weights=np.ones(60))
    without_attrs = pd.DataFrame(results.get_prediction().summary_frame().to_dict("list"))
    for source in (results, moved, without_attrs):
        assert (release_flags(source) == "suppress").tolist() == (areas["n"] == 2).tolist()


def test_a_tiny_estimate_may_have_a_tiny_variance(areas):
    y = np.exp(areas["y"] / 2)
    model = saf.rfh("y ~ x", areas.assign(y=y, var=y**2), **KEYWORDS, transform="log")
    close(model.rows.sampling_var, np.ones(60))


def test_a_total_of_equal_terms_has_no_variance():
    records = pd.DataFrame({"area": np.repeat(range(9), 7), "y": 0.1, "w": 10 / 3})
    design = {"weights": "w", "strata": "area", "statistic": "total"}
    assert (survey.direct_estimates(records, "y", area="area", **design)["var"] == 0).all()


def rates(rate, n):
    cases = stats.binom.ppf((np.arange(200) + 0.5) / 200, n, rate)
    return pd.DataFrame({"y": cases / n, "n": n})


@pytest.mark.parametrize("rate", [0.016, 0.984])
def test_too_few_cases_for_the_arcsine(rate):
    data = rates(rate, 20)
    pooled = data["y"].mean()
    cases = np.arange(21)
    pulled = np.sin(stats.binom.pmf(cases, 20, pooled) @ np.arcsin(np.sqrt(cases / 20))) ** 2
    said = f"towards {100 * pulled:.3g}%.*family='binomial'"
    with pytest.warns(sae.DataWarning) as caught:
        saf.rfh("y ~ 1", data, sampling_var=np.full(200, 8e-4), transform="arcsine")
    assert "family='binomial'" in str(caught[-1].message)
    with pytest.warns(sae.DataWarning, match=said):
        model = saf.rfh("y ~ 1", data, **ARCSINE)
    assert (release_flags(model.fit("adjusted_reml")) == "suppress").all()


@pytest.mark.parametrize(("rate", "n"), [(0.016, 400), (0.2, 20), (0.5, 4)])
def test_enough_cases_for_the_arcsine(rate, n):
    saf.rfh("y ~ 1", rates(rate, n), **ARCSINE)


def test_a_regression_beyond_a_rate_of_one():
    x = np.linspace(0, 1, 40)
    angle = 0.6 + 0.8 * x + 0.08 * (-1) ** np.arange(40)
    data = pd.DataFrame({"x": x, "y": np.sin(angle) ** 2, "n": 100})
    results = saf.rfh("y ~ x", data, **ARCSINE).fit("reml")
    row = results.get_prediction({"x": 1.8}).summary_frame().iloc[0]

    design = np.array([1, 1.8])
    mspe = results.variance_params["area_var"] + design @ results.cov_params() @ design
    close(row[["lower", "upper"]], [np.cos(1.959964 * np.sqrt(mspe)) ** 2, 1])
    assert row["rmspe"] > 0.005


def test_a_fit_that_did_not_converge_is_not_published(areas):
    with pytest.warns(ConvergenceWarning):
        results = saf.rfh("y ~ x", areas, **KEYWORDS).fit(maxiter=1)
    assert (release_flags(results) == "suppress").all()


@pytest.mark.parametrize("n", [40, 3_000])
def test_the_advice_on_outliers_allows_for_the_number_of_areas(n):
    def advised(y):
        results = saf.rfh("y ~ 1", pd.DataFrame({"y": y, "var": 1.0}), sampling_var="var").fit()
        return "strongly down-weighted" in " ".join(str(results.summary()).split())

    clean = 2 * stats.norm.ppf((np.arange(n) + 0.5) / n)
    assert not advised(clean)
    assert advised(np.append(clean, 14))
