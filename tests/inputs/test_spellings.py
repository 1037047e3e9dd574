"""One label in several spellings, and the ways of writing a period."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.inputs.labels import encode_labels
from statsmodels_sae.inputs.periods import infer_grid, period_order
from tests.cases import close

KEYS = {"sampling_var": "var", "area": "area"}
TWINS = [
    ("North Vale", "NORTH VALE"),
    ("North Vale", "North\xa0Vale"),
    ("North Vale", "North  Vale"),
    ("North Vale", "NorthVale"),
    ("North Vale", "\ufeffNorth Vale"),
    ("Gießen", "GIESSEN"),
    ("O'Brien", "O\u2019Brien"),
    ("Miami-Dade", "Miami\u2013Dade"),
    ("A1", "\uff21\uff11"),
    ("St. Louis", "St Louis"),
    ("01001", "1001"),
]


def named_areas():
    data, links = sae.datasets.simulate_areas(40, outliers=0)
    named = {f"Vale {i}": [f"Vale {j}" for j in others] for i, others in links.items()}
    return data.assign(area=data["area"].map("Vale {}".format)), named


def periods_of(labels):
    column = pd.Series(labels, name="t")
    return infer_grid(column, column.index).locate(column, column.index)[0].tolist()


@pytest.mark.parametrize(("one", "other"), TWINS)
def test_look_alikes_are_named_and_kept_apart(one, other):
    survey = pd.DataFrame({"area": [one, other, "South"] * 2, "y": [1.0, 2, 3, 3, 6, 9]})
    with pytest.warns(sae.DataWarning, match="spell them alike") as caught:
        direct = sae.survey.direct_estimates(survey, "y", area="area")
    assert f"{one!r}, {other!r}." in str(caught[0].message)
    close(direct.set_index("area").loc[[one, other], "estimate"], [2, 4])


def test_labels_that_differ_in_a_letter_or_a_digit_pass():
    column = pd.Series(["Hà Nam", "Ha Nam", "1.1", "1.10", "10", "100", "A-1", "A1", "Vale"])
    assert len(encode_labels(column, column.index).labels) == len(column)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_of_a_factor(dtype):
    data = named_areas()[0].assign(
        g=pd.Series(["urban", "rural", "Urban", "rural"] * 10, dtype=dtype)
    )
    with pytest.warns(sae.DataWarning, match="'Urban', 'urban'"):
        model = saf.rfh("y ~ g", data, **KEYS)
    assert "'Urban'" in str(model.fit().summary())


def test_a_new_row_that_resembles_a_fitted_area():
    data = named_areas()[0]
    results = saf.rfh("y ~ x", data, **KEYS).fit()
    with pytest.warns(sae.DataWarning, match="'VALE 1' and 'Vale 1' in the fitted areas"):
        estimate = results.predict(data.head(1).assign(area="VALE 1"))
    close(estimate, [results.params @ [1, data["x"][0]]])
    results.predict(data.head(1).assign(area="Vale 99"))


def test_a_neighbor_that_resembles_an_area():
    data, links = named_areas()
    links["Vale 1"] = [*links["Vale 1"], "vale\xa02"]
    with pytest.warns(sae.DataWarning, match=r"vale.xa02'.* 'Vale 2'"):
        saf.rsfh("y ~ x", data, neighbors=links, **KEYS)


def test_chunks_of_a_census_that_spell_an_area_differently():
    sample, census = (
        frame.assign(area=frame["area"].map("Vale {}".format))
        for frame in sae.datasets.simulate_survey(10, outliers=0)
    )
    results = saf.rbhf("income ~ age", sample, area="area").fit("reml")
    chunks = [census, census.head(5).assign(area="VALE 1")]
    with pytest.warns(sae.DataWarning, match="'VALE 1' and 'Vale 1'"):
        results.predict(sae.Population.from_units(chunks, area="area"))


@pytest.mark.parametrize(
    "labels",
    [
        ["1998-1999", "1999-2000", "2001-2002"],
        ["1998/99", "1999/00", "2001/02"],
        ["2010-11", "2011-12", "2013-14"],
        ["2010\u20132014", "2011 - 2015", "2013-2017"],
        ["2020q3", "2020\xa0Q4", "2021  Q2"],
        ["2011-11", "2011-12", "2012-02"],
        [20150101, 20160101, 20180101],
        [20150101, 20150102, 20150104],
        ["2021/01/01", "2021/04/01", "2021/10/01"],
        ["1 Dec 2020", "1 JAN 2021", "1 Mar 2021"],
        ["December 2020", "January 2021", "March 2021"],
        [30, 60, 120],
    ],
)
def test_periods_count_elapsed_time(labels):
    assert periods_of(labels) == [0, 1, 3]


def test_an_ordered_categorical_of_spans_goes_by_its_categories():
    assert periods_of(pd.Categorical(["2010/11", "2011/12", "2015/16"], ordered=True)) == [0, 1, 2]


def test_spans_of_unequal_length_have_no_order():
    with pytest.raises(ValueError, match="no evident order"):
        periods_of(["2010-2011", "2011-2015", "2016-2017"])


def test_a_new_period_is_read_like_the_fitted_ones():
    new = pd.Series(["2011-12"])
    for fitted, expected in ((["2008-09", "2009-10"], 3), (["2011-01", "2011-02"], 11)):
        column = pd.Series(fitted)
        assert infer_grid(column, column.index).locate(new, new.index)[0] == [expected]


def test_one_period_in_two_spellings():
    data = sae.datasets.simulate_panel(10, 4)[0]
    data["t"] = (data["year"] - 2014).map("2020Q{}".format)
    data.loc[0, "t"] = data.loc[0, "t"].lower()
    with pytest.raises(ValueError, match="one period in two ways"):
        saf.rtfh("y ~ x", data, time="t", **KEYS)


@pytest.mark.parametrize(
    "numbers",
    [
        [44197, 44228, 44256],  # months in a spreadsheet
        [21915, 22281, 22646],  # years in Stata
        [1609459200, 1612137600, 1614556800],  # months in Unix time
        [20200101, 20200701, 20210101],
    ],
)
def test_dates_held_as_numbers(numbers):
    with pytest.warns(sae.DataWarning, match="dates as numbers"):
        periods = periods_of(numbers)
    offsets = np.subtract(numbers, numbers[0])
    assert periods == list(offsets // np.gcd.reduce(offsets))


def test_the_order_of_periods_goes_by_time():
    assert period_order(pd.Index(["9", "10", "8"])).tolist() == [2, 0, 1]
