"""A user's column may have any name, also one that the package uses for something of its own."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae.inputs.table import read_table
from statsmodels_sae.survey import direct_estimates, smooth_variances
from tests.cases import close


@pytest.fixture
def units():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"district": np.repeat(np.arange(12), 5), "x": rng.uniform(1, 3, 60)})
    effects = rng.normal(0, 2, 12)[frame["district"]]
    return frame.assign(income=2 * frame["x"] + effects + rng.normal(size=60))


def with_gap(values, row):
    values = np.array(values, dtype=float)
    values[row] = np.nan
    return values


def test_a_variance_function_may_use_a_column_called_variance(units):
    table = direct_estimates(units, "income", area="district").assign(z=np.arange(12.0))
    renamed = table.rename(columns={"z": "_variance"})
    close(smooth_variances(renamed, formula="_variance"), smooth_variances(table, formula="z"))


def test_a_covariate_may_be_called_like_an_unnamed_response(units):
    exog = pd.DataFrame({"y": with_gap(units["x"], 3)})
    table = read_table(with_gap(units["income"], 7), exog, {}, "drop")
    assert list(units.index.difference(table.rows.index)) == [3, 7]


def test_a_covariate_may_be_called_like_a_keyword(units):
    data = units.assign(precision_weights=with_gap(units["x"], 3))
    with pytest.warns(sae.DataWarning, match="2 rows have missing values in 'precision_weights' "):
        model = sae.RobustBHF.from_formula(
            "income ~ precision_weights",
            data,
            area="district",
            precision_weights=with_gap(np.ones(60), 7),
        )
    assert len(model.endog) == 58


def test_a_response_called_endog_keeps_its_name(units):
    assert read_table(units["income"].rename("endog"), None, {}, "drop").rows.response == "endog"
    assert read_table(units["income"].to_numpy(), None, {}, "drop").rows.response == "y"


def test_the_attrs_of_a_frame_do_not_turn_off_alignment(units):
    units.attrs["positional"] = True
    shuffled = units["district"].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        direct_estimates(units, "income", area=shuffled),
        direct_estimates(units, "income", area="district"),
    )


def predict_for_means(model, data):
    means = data.groupby("district", as_index=False).mean()
    return model.fit("reml").predict(sae.Population.from_means(means, area="district"))


@pytest.mark.parametrize(
    ("usual", "awkward"), [("0 + x", "0 + Intercept"), ("x", 'Q("Intercept")')]
)
def test_a_covariate_called_intercept_is_not_the_constant(units, usual, awkward):
    def predict(right_side, data):
        model = sae.RobustBHF.from_formula(f"income ~ {right_side}", data, area="district")
        return predict_for_means(model, data)

    close(predict(awkward, units.rename(columns={"x": "Intercept"})), predict(usual, units))


def test_a_column_of_exog_called_intercept_is_not_the_constant(units):
    def predict(name):
        data = units.rename(columns={"x": name})
        model = sae.RobustBHF(data["income"], data[[name]], area=data["district"])
        return predict_for_means(model, data)

    close(predict("Intercept"), predict("x"))


def test_unnamed_periods_do_not_overwrite_an_area_column_called_time(units):
    data = units.rename(columns={"district": "time"})
    with pytest.raises(ValueError, match="'time' would clash"):
        direct_estimates(data, "income", area="time", time=np.arange(60) % 2)


@pytest.mark.parametrize("name", ["area", "precision_weights", "time", "x"])
def test_extra_columns_stay_apart_from_the_keywords(units, name):
    slope = with_gap(np.arange(60), 3)
    table = read_table(
        units["income"],
        units[["x"]],
        {"area": units["district"], "precision_weights": with_gap(np.ones(60), 7)},
        "drop",
        needed=("precision_weights",),
        extra_columns={name: slope},
    )
    complete = ~units.index.isin([3, 7])
    design, matrix = table.extra
    assert design.columns == [name]
    np.testing.assert_array_equal(matrix, slope[complete, None])
    assert list(table.columns) == ["area", "precision_weights"]
    np.testing.assert_array_equal(table.columns["area"], units["district"][complete])
    np.testing.assert_array_equal(table.columns["precision_weights"], 1)


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "missing values in 'z'"), (np.inf, "'z' is infinite")]
)
def test_extra_columns_are_checked(units, value, message):
    slope = np.r_[value, np.ones(59)]
    with pytest.raises(ValueError, match=message):
        read_table(units["income"], None, {}, "raise", extra_columns={"z": slope})
