"""The number of poor, Theil's index, the mean log deviation and the squared gap."""

import numpy as np
import pytest

import statsmodels_sae as sae
from statsmodels_sae.survey import direct_estimates
from tests.cases import close
from tests.design import drawn

LINE = 25.0


def theil(y, weights):
    relative = y / np.average(y, weights=weights)
    return np.average(relative * np.log(relative), weights=weights)


def log_deviation(y, weights):
    return np.average(np.log(np.average(y, weights=weights) / y), weights=weights)


LITERAL = {
    "theil": theil,
    "mean_log_deviation": log_deviation,
    "number_of_poor": lambda y, weights: weights @ (y < LINE),
    "poverty_severity": lambda y, weights: np.average(
        np.maximum(1 - y / LINE, 0) ** 2, weights=weights
    ),
}


def line_for(name):
    return {"poverty_line": LINE} if name in ("number_of_poor", "poverty_severity") else {}


@pytest.mark.parametrize("name", LITERAL)
def test_a_direct_estimate_and_its_variance_by_numerical_derivatives(name):
    survey = drawn.survey()
    table = direct_estimates(
        survey, "income", area="area", weights="w", statistic=name, **line_for(name)
    )
    for row in table.itertuples():
        inside = (survey["area"] == row.area).to_numpy()
        y, w = survey.loc[inside, ["income", "w"]].to_numpy().T
        close(row.estimate, LITERAL[name](y, w), 1e-12, 1e-14)
        steps = 1e-5 * np.diag(w)
        scores = np.zeros(len(survey))
        scores[inside] = [(LITERAL[name](y, w + h) - LITERAL[name](y, w - h)) / 2e-5 for h in steps]
        if len(y) > 1:
            close(row.var, len(scores) * scores.var(ddof=1), 1e-6, 1e-14)


def test_a_direct_entropy_says_that_it_leaves_out_what_is_not_positive():
    survey = drawn.survey()
    survey.loc[survey.index[:2], "income"] = [0.0, -0.4]
    with pytest.warns(sae.DataWarning, match="leaves out the 2 responses"):
        table = direct_estimates(survey, "income", area="area", weights="w", statistic="theil")
    rest = survey.query("area == 0 and income > 0")
    close(table["estimate"][0], theil(rest["income"], rest["w"]), 1e-12)


@pytest.fixture(scope="module")
def results():
    return drawn.model("both", "income ~ x", transform="log").fit("reml")


@pytest.mark.parametrize("name", ["theil", "mean_log_deviation"])
def test_a_predicted_entropy_is_that_of_its_literal_function(results, name):
    both = {"own": name, "literal": LITERAL[name]}
    found = results.get_prediction(
        drawn.population(weights="persons"), indicator=both, draws=20, reps=30
    )
    close(found["own"].estimate, found["literal"].estimate, 1e-10)
    close(found["own"].direct, found["literal"].direct, 1e-9, 1e-14)
    close(found["own"].se_mean.mean(), found["literal"].se_mean.mean(), 0.15)
    assert found["own"].direct_se.notna().any() and found["own"].conf_int().min().min() >= 0


def test_an_entropy_warns_of_a_model_that_gives_negative_responses():
    with pytest.warns(sae.SmallAreaWarning, match="transform='log'"):
        drawn.model("both").fit().predict(drawn.population(), indicator="theil", draws=2)


@pytest.mark.parametrize("method", ["reml", "adaptive"])
def test_the_number_of_poor_is_the_rate_times_the_persons(method):
    results = drawn.model("both", "income ~ x", transform="log").fit(method)
    wanted = {"indicator": ["poverty_rate", "number_of_poor"], "poverty_line": LINE, "reps": 10}
    rate, number = results.get_prediction(drawn.population(weights="persons"), **wanted).values()
    persons = drawn.census().groupby("area")["persons"].sum()
    columns = ["estimate", "rmspe", "lower", "upper", "direct", "direct_se"]
    close(
        number.summary_frame()[columns],
        rate.summary_frame()[columns].mul(persons, axis=0),
        1e-8,
        1e-9,
    )
    close(number.aggregate().estimate, number.estimate.sum(), 1e-12)
    assert number.description.title == "Number of poor"
    with pytest.raises(ValueError, match="of other estimates"):
        options = {"indicator": "number_of_poor", "poverty_line": LINE}
        results.get_prediction(drawn.population(weights="persons"), mspe=rate.mspe, **options)
