"""The analytic MSPE after adjusted REML, with correlated slopes, and near a correlation's bound.

Its other forms are pinned beside their estimates, in tests/area and tests/unit.
"""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense
from tests.cases import close, read


def test_after_adjusted_reml_it_allows_for_the_upward_bias_of_the_variance():
    data = read("areas")
    results = saf.rfh("y ~ x1 + x2", data, sampling_var="var").fit("adjusted_reml")
    x = results.model.exog
    area_var = results.variance_params["area_var"]
    total_var = area_var + data["var"].to_numpy()
    shrinkage = data["var"].to_numpy() / total_var
    information = (total_var**-2).sum() / 2

    g1 = area_var * shrinkage
    g2 = shrinkage**2 * np.diag(x @ np.linalg.inv(x.T / total_var @ x) @ x.T)
    g3 = shrinkage**2 / total_var / information
    # The adjustment adds 1 / area_var to the score, and the slope of g1 is shrinkage^2.
    bias = 1 / area_var / information
    close(results.mspe("analytic"), g1 + g2 + 2 * g3 - bias * shrinkage**2)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_with_correlated_slopes_it_is_the_dense_expansion(method):
    census = read("survey").query("id <= 18")
    sampled = ((census["id"] <= 16) & (census.index % 2 == 0)).to_numpy()
    model = saf.slopes_bhf("y ~ x1", census[sampled], area="id", re_formula="~ x1", correlated=True)
    results = model.fit(method)
    theta = results.variance_params.to_numpy()

    x = np.column_stack([np.ones(len(census)), census["x1"]])
    whole = dense.unit_level(
        census["id"].to_numpy() - 1, 1.0, x, lambda t: np.array([[t[0], t[2]], [t[2], t[1]]])
    )
    oracle = dense.Dense(
        whole.z[sampled], lambda t: (whole.parts(t)[0], whole.parts(t)[1][sampled])
    )
    member = pd.get_dummies(census["id"]).to_numpy(float).T
    rest = member * ~sampled / member.sum(axis=1, keepdims=True)
    expected, bias = dense.second_order_mspe(
        oracle, x[sampled], theta, rest @ x, rest @ whole.z, method
    )
    unsampled_errors = (theta[-1] - bias[-1]) * (rest**2).sum(axis=1)
    close(results.mspe(sae.Population.from_units(census, area="id")), expected + unsampled_errors)


def test_near_the_bound_of_a_correlation_it_stays_below_the_direct_estimates():
    data, neighbors = sae.datasets.simulate_panel(12, 4)
    data.loc[(data["area"] == 4) | (data.index % 11 == 7), ["y", "var"]] = np.nan
    keywords = {"sampling_var": "var", "area": "area", "time": "year", "neighbors": neighbors}
    results = saf.rstfh("y ~ x", data, **keywords).fit("reml")
    # The bootstrap puts this ratio well below one.
    assert (results.mspe("analytic") / data["var"].to_numpy()).mean() < 1
