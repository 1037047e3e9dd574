"""Particular formulas: where we follow patsy, where we do more, and what is refused."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.zoo import ZOO, names

SIZES = ["small", "medium", "large"]


@pytest.fixture
def data():
    frame = sae.datasets.simulate_areas(60, outliers=0)[0]
    return frame.assign(
        g=list("abc") * 20,
        k=np.arange(60) % 4 + 1,
        size=pd.Categorical(np.repeat(SIZES, 20), SIZES, ordered=True),
    )


def model(formula, frame, **keywords):
    return saf.rfh(formula, frame, sampling_var="var", area="area", eval_env=1, **keywords)


def design_of(built, frame):
    return built.rows.design.build(frame)


def cube(values):
    return values * values * values


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(n ** 3)", lambda n: n**3),
        ("np.log(n * n * n)", lambda n: 3 * np.log(n)),
        ("np.power(n, 3)", lambda n: n**3),
        ("n.pow(3)", lambda n: n**3),
        ("cube(n)", lambda n: n**3),
        ("center(n ** 3)", lambda n: n**3 - np.mean(n**3)),
        ("I(n ** 3 > 1e20)", lambda n: n**3 > 1e20),
        ("I(n ** -1)", lambda n: 1 / n),
    ],
)
def test_integers_do_not_overflow(data, term, expected):
    data["n"] = (data["area"] * 100_003).astype("int32")
    built = model(f"y ~ {term}", data)
    wanted = expected(data["n"].to_numpy(float))
    close(built.exog[:, 1], wanted, 1e-9)
    close(design_of(built, data)[:, 1], wanted, 1e-9)


def test_integers_overflow_only_in_new_rows(data):
    built = model("y ~ I(k ** 3) + I(area.astype(str).str[-1] == '1')", data)
    close(design_of(built, data.head(1).assign(k=10**7)), [[1, 1, 1e21]])


def test_long_codes_keep_their_last_digit(data):
    for dtype in ("int64", "uint64", "Int64", object):
        built = model("y ~ I(n % 2)", data.assign(n=(data["k"] + 2**60).astype(dtype)))
        close(built.exog[:, 1], data["k"] % 2)


def test_a_level_that_no_row_has(data):
    part = data[data["size"] != "medium"]
    close(model("y ~ I(size >= 'medium')", part).exog[:, 1], part["size"] == "large")
    names = model("y ~ size + x:I((size >= 'medium') * 1)", part).exog_names
    assert names[1] == "size[T.large]" and len(names) == 3
    assert len(model("y ~ pd.cut(k, [0, 2, 9, 99])", data).exog_names) == 2


def test_an_order_is_never_the_alphabets(data):
    with pytest.raises(ValueError, match="cannot be evaluated"):
        model("y ~ I(size >= 'mid')", data)
    new = data.astype({"size": object}).replace("small", "tiny")
    with pytest.raises(ValueError, match="'tiny' are not in"):
        design_of(model("y ~ I(size >= 'medium')", data), new)
    close(design_of(model("y ~ I(size == 'large')", data), new)[:, 1], new["size"] == "large")


def test_a_categorical_stands_for_its_values_where_pandas_refuses_it(data):
    price = {"small": 1.0, "medium": 2.0, "large": 4.0}
    frame = data.assign(k=pd.Categorical(data["k"], ordered=True))
    built = model("y ~ I(x * size.map(price)) + np.log(k) + I(k > 2.5)", frame)
    new = data.assign(k=data["k"] - 0.5)
    expected = [new["k"] > 2.5, new["x"] * np.repeat(list(price.values()), 20), np.log(new["k"])]
    close(design_of(built, new)[:, 1:], np.column_stack(expected))


def test_a_categorical_stays_one_beside_an_expression(data):
    formula = "k + x:I((k == 2) * 1)"
    frame = data.astype({"k": "category"})
    close(model(f"y ~ {formula}", frame).exog, patsy.dmatrix(formula, frame))


@pytest.mark.parametrize("term", ["pd.cut(k, [0, 1, 3])", "C(g.map({'a': 1, 'b': 2}))"])
def test_an_undefined_level(data, term):
    with pytest.raises(ValueError, match=r"is undefined in \d+ rows"):
        model(f"y ~ {term}", data)


@pytest.mark.parametrize(
    "term", ["I(k - k.min())", "I(k / k.max())", "x.groupby(size, observed=True).transform('mean')"]
)
def test_a_term_that_depends_on_other_rows(data, term):
    built = model(f"y ~ {term}", data)
    close(built.exog, patsy.dmatrix(term, data))
    with pytest.raises(ValueError, match="depends on the other rows"):
        design_of(built, data.head())


def test_text_that_new_rows_hold_as_numbers(data):
    built = model("y ~ I(k == '1')", data.astype({"k": str}))
    with pytest.raises(ValueError, match="'k' was text in the fit"):
        design_of(built, data)


@pytest.mark.parametrize("term", ["other.x", "other['x']", "I(other.x + 0)", "other[['x']]"])
def test_another_frame_is_aligned(data, term):
    other = data.assign(x=data["x"] ** 2)
    shuffled = data.sort_values("y")
    chosen = shuffled["k"] > 1
    built = model(f"y ~ {term}", shuffled, subset=chosen)
    close(built.exog[:, 1], other["x"][shuffled.index[chosen]])
    with pytest.raises(ValueError, match="no column"):
        design_of(built, shuffled)
    with pytest.raises(ValueError, match="does not match"):
        model(f"y ~ {term}", shuffled.set_index("area", drop=False))


def test_another_frames_response_and_its_values_by_position(data):
    other = data.sort_values("y")
    built = model("other.y ~ other.x.values", data)
    close(built.endog, data["y"])
    close(built.exog[:, 1], other["x"])


def test_the_datas_own_column_by_way_of_its_frame(data):
    built = model("data.y ~ np.exp(data.x) + I(east - data.east.mean())", data)
    new = data.assign(x=0.0, east=data["east"].mean())
    close(design_of(built, new), [[1, 1, 0]] * 60, atol=1e-12)


def test_a_table_with_as_many_entries_as_the_data_has_rows(data):
    by_label = pd.Series(data["east"].to_numpy(), data["area"]).iloc[::-1]
    by_number = data["north"].to_numpy()[::-1]
    built = model("y ~ area.map(by_label) + by_number[area - 1]", data)
    expected = np.column_stack([by_label[data["area"]], by_number])
    close(built.exog[:, 1:], expected)
    close(design_of(built, data.tail(3))[:, 1:], expected[-3:])


def test_a_frame_in_the_users_function(data):
    def spread(frame):
        return frame["east"] - frame["north"]

    shuffled = data.sort_values("y")
    close(model("y ~ spread(data)", shuffled).exog[:, 1], spread(shuffled))


def test_the_index_and_a_quoted_variable(data):
    column = "east"
    frame = data.set_index(data["area"] ** 2)
    built = model("y ~ x.index + Q(column)", frame)
    close(built.exog[:, 1:], np.column_stack([frame.index, frame[column]]))


def test_a_matrix(data):
    matrix = data[["x", "east"]].to_numpy(copy=True)
    matrix[4, 1] = np.nan
    expected = patsy.dmatrix("matrix", data)
    for given in (data, {**data, "matrix": matrix}):
        with pytest.warns(sae.DataWarning, match="1 rows"):
            built = model("y ~ matrix", given)
        assert built.exog_names == expected.design_info.column_names
        close(built.exog, expected)
    close(design_of(built, {"matrix": matrix[:2]}), expected[:2])


@pytest.mark.parametrize(
    "left", ["I(b & c)", "I(~b)", "I(1 - b)", "I(size > 'small')", "I('a' == g)", "I(k & 1)"]
)
def test_an_expression_as_the_response(data, left):
    frame = data.assign(b=data["x"] > 2, c=data["k"] > 1, area=data["area"] % 7)
    close(
        saf.logit_bhf(f"{left} ~ east", frame, area="area").endog, patsy.dmatrix(left, frame)[:, 1]
    )


def test_a_sum_of_booleans_as_the_response(data):
    frame = data.assign(b=data["x"] > 2, c=data["k"] > 1)
    with pytest.warns(sae.DataWarning, match="adds booleans"):
        close(model("I(b + c) ~ east", frame).endog, frame["b"] * 1 + frame["c"])


@pytest.mark.parametrize("right", ["0 + g", "0 + g:size", "0 + x", "0 + one + x", "0 + const"])
def test_an_implicit_constant(data, right):
    frame = data.assign(one=2.0, const=data["x"])
    expected = smf.ols(f"y ~ {right}", frame)
    results = model(f"y ~ {right}", frame).fit("reml")
    assert results.df_model == expected.df_model
    results.remove_data()
    assert results.df_model == expected.df_model
    arrays = sae.RobustFayHerriot(expected.endog, expected.exog, sampling_var=frame["var"])
    assert arrays.k_constant == expected.k_constant


@pytest.mark.parametrize("name", names())
def test_the_model_has_its_frame(name):
    frame = ZOO[name].data()
    assert ZOO[name].build(frame).data.frame is frame
    chosen = frame["id"] != 4
    assert ZOO[name].build(frame, subset=chosen).data.frame.equals(frame[chosen])


def test_a_number_with_labels_from_stata():
    sample = sae.datasets.simulate_survey(20, outliers=0)[0]
    sample["age"] = pd.Categorical(sample["age"], [*sorted(set(sample["age"])), "Refused"], True)
    with pytest.warns(sae.DataWarning, match=r"'age'.*'Refused'.*to_numeric.*C\(age\)"):
        saf.rbhf("income ~ age", sample, area="area")
    for meant in ("C(age)", "I(age >= 40)", "np.log(age)"):
        saf.rbhf(f"income ~ {meant}", sample, area="area")
    sample.loc[0, "age"] = "Refused"
    with pytest.warns(sae.DataWarning, match="compared as if"):
        saf.rbhf("income ~ I(age >= 40)", sample, area="area")


def test_numbered_classes_are_no_labelled_number(data):
    model("y ~ k", data.assign(k=pd.Categorical(data["k"].astype(str).replace("4", "4 or more"))))


@pytest.mark.parametrize("column", ["avg.ed", "x.size", "avg.ed.now", "pct-poor"])
@pytest.mark.parametrize("formula", ["y ~ {}", "y ~ np.log({})", "{} ~ east"])
def test_a_column_that_python_misreads(data, column, formula):
    with pytest.raises(ValueError, match=rf'Q\("{column}"\)'):
        model(formula.format(column), data.assign(**{column: data["k"]}))


@pytest.mark.parametrize("answers", [["No", "Yes"], ["yes", "no"], ["N", "Y"], ["Nein", "Ja"]])
def test_the_remedy_for_yes_and_no_gives_the_rate_of_yes(answers):
    sample = sae.datasets.simulate_survey(20, outliers=0)[0]
    sample["poor"] = np.resize(answers, len(sample))
    yes = next(answer for answer in answers if answer[0] in "YyJ")
    with pytest.raises(ValueError, match=rf"I\(poor == '{yes}'\)") as caught:
        saf.logit_bhf("poor ~ age", sample, area="area")
    assert str(caught.value).count("==") == 1
    with pytest.raises(ValueError, match=f"'{yes}': 1"):
        sae.survey.direct_estimates(sample, "poor", area="area")


def test_two_other_answers_are_not_guessed_at(data):
    with pytest.raises(ValueError, match=r"rate of 'in'.*that of 'out'"):
        model("y ~ x", data.assign(y=["in", "out"] * 30))


@pytest.mark.parametrize("spelling", ["a,", "**a**", "<b>a</b>", "a\nmore"])
def test_a_level_with_stray_marks(data, spelling):
    data.loc[0, "g"] = spelling
    with pytest.warns(sae.DataWarning, match="'g' has the levels 'a' and"):
        assert len(model("y ~ g", data).exog_names) == 4
    model("y ~ g", data.assign(g=["A", "A+", "A*"] * 20))


def test_faults_of_a_file_are_named(data):
    faults = {
        "str.strip": data.rename(columns={"x": " x"}),
        "the data has none": data.head(0),
        "'#DIV/0!'": data.assign(x=[*data["x"].astype(str)[1:], "#DIV/0!"]),
        "row of units": data.astype({"x": str}),
    }
    for message, frame in faults.items():
        with pytest.raises(ValueError, match=message):
            model("y ~ x", frame)


@pytest.mark.parametrize(
    "right",
    [
        "x.fillna(0) + x.isna()",
        "np.where(np.isnan(x), east, x)",
        "g.fillna('none')",
        "size.fillna('large')",
    ],
)
def test_a_formula_that_fills_its_gaps(data, right):
    for name in ("x", "g", "size"):
        data[name] = data[name].mask(data["area"] % 9 == 0)
    expected = patsy.dmatrix(right, data)
    built = model(f"y ~ {right}", data.astype({"x": "Float64"}))
    close(built.exog, expected)
    close(design_of(built, data.astype({"size": object})), expected)


def test_a_gap_that_one_term_does_not_fill(data):
    data.loc[:5, "x"] = np.nan
    with pytest.warns(sae.DataWarning, match="6 rows"):
        model("y ~ x.fillna(0) + I(x > 2)", data)


def test_another_frame_of_another_length(data):
    with pytest.raises(ValueError, match=r"'data\.x' in the formula must have one value for each"):
        model("y ~ data.x", data.head(50))
