"""Every model through the whole results surface."""

import csv
import io
import typing

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.zoo import ZOO, fitted, names

pytestmark = pytest.mark.parametrize("name", names())


def test_it_is_a_statsmodels_model(name):
    results = fitted(name)
    assert isinstance(results.model, Model) and isinstance(results, ResultsWrapper)
    assert isinstance(results._results, LikelihoodModelResults)
    assert type(results) is typing.get_type_hints(ZOO[name].model.fit)["return"]
    assert getattr(saf, name) == ZOO[name].model.from_formula
    assert results.model.exog_names == list(results.params.index) == ["Intercept", "x1", "x2"]
    assert results.df_resid == results.nobs - 3 == len(ZOO[name].data()) - 3
    assert "x2" in summary_col([results, fitted("rfh")], stars=True, include_r2=False).as_text()


def test_tests_of_the_coefficients(name):
    results = ZOO[name].fit(terms="g + x1")
    beta, cov = results.params, results.cov_params()
    close(results.bse, np.sqrt(np.diag(cov)))
    close(results.pvalues, 2 * stats.norm.sf(np.abs(beta / results.bse)))
    close(results.conf_int(0.1)[1], beta + stats.norm.ppf(0.95) * results.bse)
    close(results.t_test("x1 = 1").tvalue.item(), (beta["x1"] - 1) / results.bse["x1"])
    statistic = beta.iloc[1:3] @ np.linalg.solve(cov.iloc[1:3, 1:3], beta.iloc[1:3])
    close(results.wald_test(np.eye(4)[1:3], scalar=True).statistic, statistic)
    close(results.f_test(np.eye(4)[1:3]).fvalue, statistic / 2)
    table = results.wald_test_terms().table
    assert list(table.index) == ["Intercept", "g", "x1"]
    close(table.loc["g"], [statistic, stats.chi2.sf(statistic, 2), 2])
    assert "P>chi2" in str(results.wald_test_terms())


def test_the_fit_describes_itself(name):
    results, data = fitted(name), ZOO[name].data()
    equations, history = results.estimating_equations, results.fit_history
    assert list(equations.index) == [*results.params.index, *results.variance_params.index]
    assert (
        results.converged
        and (equations["standardized"].abs() < 1e-6).all()
        and not equations["at_boundary"].any()
    )
    assert results.variance_params_bse.index.equals(results.variance_params.index)
    close(history["params"].iloc[-1], results.params, 1e-10)
    close(history["variance_params"].iloc[-1], results.variance_params, 1e-10)
    assert len(history["error"]) == history["iteration"] + 1
    for member in ("fittedvalues", "resid", "resid_marginal", "weights"):
        assert getattr(results, member).index.equals(data.index)
    assert results.weights.between(0, 1).all()
    assert results.random_effects.index.names[0] == "id"
    assert hasattr(results, "aic") == (name == "logit_bhf")
    if not ZOO[name].binary:
        close(
            results.resid_marginal,
            results.model.endog - results.model.predict(results.params),
            atol=1e-10,
        )


def test_fitting_again_changes_nothing(name):
    results = ZOO[name].fit()
    before = str(results.summary())
    results.model.fit(tol=0.5)
    for member in (
        results.variance_params,
        results.random_effects,
        results.predict(*ZOO[name].target()),
    ):
        member.iloc[:] = 0.0
    assert str(results.summary()) == before == str(results.model.fit().summary())
    assert results.predict(*ZOO[name].target()).all()


def test_the_published_table(name):
    results, target = fitted(name), ZOO[name].target()
    options = {} if ZOO[name].area_level or name == "rbhf" else {"reps": 3, "rng": 0}
    table = results.get_prediction(*target, **options).summary_frame(alpha=0.1)
    assert list(table) == [
        "estimate",
        "rmspe",
        "cv",
        "lower",
        "upper",
        "direct",
        "direct_se",
        "in_sample",
    ]
    pd.testing.assert_series_equal(table["estimate"], results.predict(*target))
    mspe = results.mspe(*target, **options)
    close(table["rmspe"] ** 2, mspe)
    close(table["cv"], table["rmspe"] / table["estimate"].abs())
    upper = table["estimate"] + stats.norm.ppf(0.95) * table["rmspe"]
    close(table["upper"], upper.clip(upper=1) if ZOO[name].binary else upper)
    pd.testing.assert_frame_equal(
        results.get_prediction(*target, mspe=mspe).summary_frame(0.1), table
    )


def test_summaries_keep_labels_as_text(name):
    data = ZOO[name].data()
    data["g"] = data["g"].map({"a": "!", "b": "<script>", "c": "50%, \\input{x}"})
    results = ZOO[name].fit(data, "x1 + g")
    text = str(results.summary())
    for part in (
        ZOO[name].model.__name__,
        results.method,
        "g[T.<script>]",
        "standardized",
        *results.variance_params.index,
    ):
        assert part in text
    for summary in (results.summary(yname="=SUM(A1)"), results.summary2(yname="=SUM(A1)")):
        assert "=SUM(A1)" in summary.as_text()
        assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary.as_html()
        assert r"50\%, \textbackslash{}input\{x\}" in summary.as_latex()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert "'=SUM(A1)" in cells and "g[T.50%, \\input{x}]" in cells
