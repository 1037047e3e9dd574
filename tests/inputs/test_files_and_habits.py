"""Files as their readers leave them, and formulas and maps as users of R write them."""

import io

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.survey import direct_estimates, smooth_variances
from tests.cases import close
from tests.ordinary import areas_in_a_row, records, reloaded

#: What `pandas.read_sas` returns for every zero of a SAS transport file.
SAS_ZERO = 2.0**-260
ROW = {i: [j for j in (i - 1, i + 1) if 1 <= j <= 29] for i in range(1, 30)}


def spatial(data, neighbors, **options):
    return saf.rsfh("y ~ 1", data, sampling_var="var", neighbors=neighbors, **options)


def test_sas_zeros_are_zeros_in_every_role():
    data = records().assign(
        old=lambda frame: (frame["age"] > 50) * 1.0, case=lambda d: d.case * 1.0
    )
    as_read = data.replace(0.0, SAS_ZERO)

    def predicted(survey, census):
        results = saf.logit_bhf("case ~ x + C(old)", survey, area="area").fit()
        return results.predict(sae.Population.from_units(pd.concat([census] * 2), area="area"))

    close(predicted(as_read, data), predicted(data, data), 0)
    close(predicted(data, as_read), predicted(data, data), 0)
    as_read.loc[::20, "y"] = SAS_ZERO
    with pytest.raises(ValueError, match=r"'y' above 0.*a shift over 0,"):
        saf.rbhf("y ~ x", as_read, area="area", transform="log")


@pytest.mark.parametrize("column", ["y", "x"])
def test_statas_missing_values_are_missing(column):
    data = records().drop(columns="case")
    data.loc[::50, column] = np.nan
    data.to_stata(file := io.BytesIO(), write_index=False)
    as_read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    with pytest.warns(sae.DataWarning, match=f"'{column}'"):
        fits = [saf.rbhf("y ~ x", one, area="area").fit("reml") for one in (as_read, data)]
    close(fits[0].params, fits[1].params, 0)


@pytest.mark.parametrize(
    ("answers", "codes"),
    [([0, 1], [8]), ([1, 2], [7, 8]), ([1, 2], [6, 9]), ([1, 2, 3, 4, 5], [8]), ([1, 2], [7])],
)
def test_one_digit_codes_beside_a_list_of_answers(answers, codes):
    data = records()
    data["answer"] = np.resize(answers, len(data))
    direct_estimates(data, "answer", area="area")
    for start, code in enumerate(codes):
        data.loc[start::90, "answer"] = code
    with pytest.warns(sae.DataWarning, match=f"'answer' has {codes[0]}.*code"):
        direct_estimates(data, "answer", area="area")


def test_a_variance_computed_from_a_code():
    data = areas_in_a_row().assign(n=10)
    data.loc[3, "var"] = (-555555555 / 1.645) ** 2
    with pytest.warns(sae.DataWarning, match="'var' gives 3 a variance of 1.14e"):
        prediction = saf.rfh("y ~ 1", data, sampling_var="var").fit("reml").get_prediction()
    assert prediction.credible.tolist() == [row != 3 for row in range(30)]
    with pytest.warns(sae.DataWarning, match="'var' gives 3 a variance"):
        smooth_variances(data)


@pytest.mark.parametrize("mark", [-555555555, "*****"])
def test_the_mark_of_a_controlled_figure(mark):
    data = areas_in_a_row().assign(moe=[mark] + [1.6] * 29)
    with pytest.raises(ValueError, match=r"controlled figure for 0.*set it to zero"):
        saf.rfh("y ~ 1", data, sampling_moe="moe")


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "I((age - 40)^2)", "(age | area)"])
def test_rs_operators_on_whole_numbers_are_remarked_on(term):
    with pytest.warns(sae.DataWarning, match="whole numbers' bits"):
        saf.rbhf(f"y ~ {term}", records(), area="area")


@pytest.mark.parametrize(
    ("term", "hint"),
    [("I(x^2)", r"x\*\*2"), ("(x + age)^2", r"as `\*\*`"), ("(x | area)", "area=")],
)
def test_rs_operators_that_fail_get_a_hint(term, hint):
    with pytest.raises(ValueError, match=hint):
        saf.rbhf(f"y ~ {term}", records(), area="area")


def test_logical_operators_on_truth_values_pass():
    data = records().assign(old=lambda frame: (frame["age"] > 50) * 1)
    model = saf.rbhf("y ~ I((age < 20) | (age > 70)) + I(old ^ case)", data, area="area")
    close(model.exog[:, 2], data["old"] != data["case"])


def test_a_map_by_position_beside_a_shuffled_index():
    data = areas_in_a_row().sort_values("y")
    row = {i: [j for j in (i - 1, i + 1) if 0 <= j < 30] for i in range(30)}
    with pytest.warns(sae.DataWarning, match="unnamed index, which is in another order"):
        spatial(data, row)
    spatial(data.rename_axis("area"), row)
    spatial(data, {area: row[area] for area in data.index})


def test_distances_to_the_nearest_areas():
    points = np.random.default_rng(0).uniform(0, 100, (100, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    nearest = distance.argsort(axis=1)[:, 1:5]
    links = pd.DataFrame([(i, j, distance[i, j]) for i in range(100) for j in nearest[i]])
    with pytest.warns(sae.DataWarning, match="look like distances"):
        spatial(areas_in_a_row(100), links)
    for falling in (1 / links[2], np.exp(-links[2] / 20)):
        spatial(areas_in_a_row(100), links.assign(weight=falling).drop(columns=2))


def test_zero_as_the_neighbour_of_an_island():
    data = areas_in_a_row().assign(area=range(1, 31))
    as_spdep, island = (spatial(data, ROW | {30: own}, area="area") for own in ([0], []))
    assert list(as_spdep.rows.areas) == list(range(1, 31))
    close(as_spdep.fit("reml").predict(), island.fit("reml").predict(), 0)


@pytest.mark.parametrize("lists", [[*ROW.values(), [0]], [[i, i + 1] for i in range(30)]])
def test_a_list_of_lists_is_no_map(lists):
    with pytest.raises(ValueError, match=r"list of lists.*Pass a dict"):
        spatial(areas_in_a_row(), lists)


def test_a_subclass_of_libpysals_weights():
    class Commuting(pytest.importorskip("libpysal").weights.W):
        pass

    data = areas_in_a_row(29).assign(area=range(1, 30))
    fits = [spatial(data, form, area="area").fit("reml") for form in (Commuting(ROW), ROW)]
    close(fits[0].predict(), fits[1].predict(), 1e-12)


def test_an_area_of_two_columns_at_area_level():
    data = records()
    data["state"], data["puma"] = divmod(data["area"], 5)
    table = direct_estimates(data, "y", area=["state", "puma"], weights="weight")
    keys = list(zip(table["state"], table["puma"], strict=True))
    results = saf.rfh("estimate ~ 1", table, sampling_var="var", area=["state", "puma"]).fit()
    expected = saf.rfh("estimate ~ 1", table, sampling_var="var").fit().predict()
    for estimates in (results.predict(), reloaded(results).predict(table[::-1])[::-1]):
        assert list(estimates.index) == keys
        close(estimates, expected, 1e-12)

    state = table.set_index(["state", "puma"], drop=False)["state"][::-1]
    close(
        results.get_prediction().aggregate(state).estimate, expected.groupby(table["state"]).mean()
    )


def test_an_area_of_two_columns_at_unit_level():
    data = records()
    data["state"], data["puma"] = divmod(data["area"], 5)
    census = pd.concat([data] * 2).assign(state=lambda frame: frame["state"].map("{:02}".format))
    expected = saf.rbhf("y ~ x", data, area="area").fit()
    expected = expected.predict(sae.Population.from_units(census, area="area"))
    results = saf.rbhf("y ~ x", data, area=["state", "puma"]).fit()
    for source in (census, [census[:900], census[900:]]):
        population = sae.Population.from_units(source, area=["state", "puma"])
        close(results.predict(population), expected, 1e-12)
    data.loc[7, "puma"] = np.nan
    with pytest.raises(ValueError, match="'state, puma' is missing in rows 7"):
        saf.rbhf("y ~ x", data, area=["state", "puma"])


def test_two_header_rows():
    data = areas_in_a_row()
    data.columns = pd.MultiIndex.from_tuples([("y", "Estimate"), ("moe", "Margin of Error")])
    with pytest.raises(ValueError, match="2 header rows"):
        saf.rfh("y ~ 1", data, sampling_moe="moe")


def test_a_frame_that_is_not_in_memory_is_named():
    frame = pytest.importorskip("dask.dataframe").from_pandas(records(), npartitions=2)
    with pytest.raises(ValueError, match="not dask's DataFrame"):
        saf.rbhf("y ~ x", frame, area="area")


def test_a_total_row_among_survey_records():
    data = records()
    with pytest.warns(sae.DataWarning, match="total of the others"):
        direct_estimates(pd.concat([data, data.sum().to_frame().T]), "y", area="area")
