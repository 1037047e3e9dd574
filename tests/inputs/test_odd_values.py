"""Missing-value codes and extreme leverage are named, wherever they come in."""

import copy

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics, survey
from statsmodels_sae.inputs.checks.codes import find_codes
from tests.cases import close
from tests.zoo import ZOO

KEYWORDS = {"sampling_var": "var", "area": "area"}
AGES = np.arange(20.0, 80)


@pytest.fixture
def areas():
    return sae.datasets.simulate_areas(60, outliers=0)[0]


@pytest.fixture
def sample():
    return sae.datasets.simulate_survey(20, outliers=0)[0]


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (AGES, [999]),
        (AGES, [-999, 998, 999]),
        (AGES, [99, 99, 99]),
        (AGES, [-9, -9, -9, -8]),
        (AGES / 7, [-1]),
        (AGES, [float(np.float32(999.9))]),
        (AGES, [-3.4e38]),
        (AGES, [-666666666, -222222222]),
        (AGES * 2_000, [99999, 99999, 99999]),
        (np.arange(-9.0, 10), [-9999]),
        (np.arange(1.0, 6), [8, 9]),
        (np.arange(2.0), [9]),
        (np.arange(100.0), []),
        (np.arange(-9.0, 30), []),
        (np.arange(5.0, 10), []),
        (np.tile([-1.0, 0, 1], 9), []),
        (np.arange(990.0, 1_000), []),
    ],
)
def test_what_counts_as_a_code(values, codes):
    assert find_codes(np.append(values, codes)) == sorted(set(codes))


@pytest.mark.parametrize("name", ZOO)
def test_a_code_in_a_covariate_of_any_model(name):
    data = ZOO[name].data()
    data.loc[[3, 4], "x1"] = -999
    with pytest.warns(sae.DataWarning, match="'x1' has -999"):
        ZOO[name].build(data)


@pytest.mark.parametrize(("column", "code"), [("x", -666666666), ("y", -666666666), ("var", 9999)])
def test_a_code_in_an_area_table_is_named_and_not_published(areas, column, code):
    areas.loc[7, column] = code
    with pytest.warns(sae.DataWarning, match=f"'{column}' has {code} for 8,"):
        results = saf.rfh("y ~ x", areas, **KEYWORDS).fit("reml")
    assert str(code) in str(results.summary())
    for fit in (results, copy.deepcopy(results)):
        assert diagnostics.release_flags(fit).loc[lambda f: f != "publish"].index.tolist() == [8]


@pytest.mark.parametrize("column", ["age", "income", "weight"])
def test_a_code_behind_an_expression_or_in_weights(sample, column):
    sample.loc[0, column] = 9999999
    with pytest.warns(sae.DataWarning, match=f"'{column}' has 9999999"):
        saf.rbhf("np.log(income) ~ np.log(age)", sample, area="area", precision_weights="weight")


def test_a_code_that_is_a_level_is_meant(sample):
    sample.loc[:20, "employed"] = 9
    assert saf.rbhf("income ~ C(employed)", sample, area="area").exog.shape[1] == 3


@pytest.mark.parametrize("column", ["income", "weight"])
def test_a_code_in_survey_records(sample, column):
    sample.loc[0, column] = 9999999
    with pytest.warns(sae.DataWarning, match=f"'{column}' has 9999999"):
        survey.direct_estimates(sample, "income", area="area", weights="weight")


def test_a_code_among_variances_to_smooth(areas):
    areas.loc[7, "var"] = 999
    with pytest.warns(sae.DataWarning, match="'var' has 999"):
        survey.smooth_variances(areas.assign(n=10))


def test_a_slipped_decimal_point_has_leverage(areas):
    areas.loc[7, "x"] = 215.0
    with pytest.warns(sae.DataWarning, match="'x' is 215.0 for 8.*leverage"):
        saf.rfh("y ~ x", areas, **KEYWORDS)


def test_a_long_tail_and_a_rare_group_are_ordinary(areas):
    quantiles = 1 / np.linspace(0.01, 1, 60)  # of Zipf's law, as the sizes of towns
    saf.rfh("y ~ size + rare", areas.assign(size=quantiles, rare=np.eye(60)[0]), **KEYWORDS)


@pytest.mark.parametrize(("x", "said"), [(-999, "'x' has -999"), (215, "'x' is 215")])
def test_an_odd_new_row(areas, x, said):
    results = saf.rfh("y ~ x", areas, **KEYWORDS).fit()
    new = pd.DataFrame({"area": [101, 102], "x": [2.0, x]})
    with pytest.warns(sae.DataWarning, match=said):
        prediction = results.get_prediction(new)
    close(prediction.estimate, results.params["Intercept"] + results.params["x"] * new["x"])
    assert diagnostics.release_flags(prediction).tolist() == ["publish", "suppress"]
    results.remove_data()
    with pytest.warns(sae.DataWarning, match=str(x)):
        results.predict(new, kind="synthetic")


def test_new_rows_in_other_units(areas):
    areas["x"] += 10
    results = saf.rfh("y ~ x", areas, **KEYWORDS).fit()
    with pytest.warns(sae.DataWarning, match="Check its units"):
        results.predict(areas.assign(x=areas["x"] / 100))
