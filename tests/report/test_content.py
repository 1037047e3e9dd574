"""What a report says, and what it withholds."""

import warnings
from functools import cache
from itertools import takewhile

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import survey
from tests.cases import close
from tests.report.reading import book_of, book_text, page_of, sheet_table
from tests.zoo import ZOO, fitted


@cache
def villages():
    sample, households = sae.datasets.simulate_villages(12)
    census = sae.Population.from_units(households, area="district", weights="persons")
    model = saf.rbhf(
        "income ~ age + C(educ)", sample, area="district", survey_weights="weight", transform="log"
    )
    return sample, census, model.fit("reml")


@cache
def indicators(by=None):
    _, census, results = villages()
    wanted = ["poverty_rate", "mean", "median"]
    options = {"poverty_line": 9_000, "draws": 4, "reps": 3, "by": by}
    return results.get_prediction(census, indicator=wanted, **options)


@cache
def thin_survey():
    """Return a fit to a survey whose first three areas have one, two and three units."""
    data = ZOO["rbhf"].data()
    sample = data[data.groupby("id").cumcount() < np.where(data["id"] <= 3, data["id"], np.inf)]
    results = ZOO["rbhf"].fit(sample)
    return sample, results, results.get_prediction(*ZOO["rbhf"].target())


def test_both_formats_say_what_was_estimated_and_how():
    results = villages()[2]
    options = {"prediction": indicators()["poverty_rate"], "unit": "euros a year"}
    for text in (page_of(results, **options).text, book_text(book_of(results, **options))):
        for words in (
            "Poverty rate",
            "whose income is below the poverty line",
            "9,000 euros a year",
            "Restricted maximum likelihood",
            "The column 'weight'",
            "column 'persons'",
            "bootstrap with 3 replicates",
            "Benchmarking None",
            "coefficient of variation",
        ):
            assert words in text


@pytest.mark.parametrize("name", ["mquantile", "median_logit"])
def test_the_fit_is_named_in_words(name):
    results = fitted(name)
    book = book_of(results, prediction=results.get_prediction(*ZOO[name].target()))
    assert "limits the pull of outliers" in dict(book["About"].values)["Fitted by"]


def test_benchmarking_is_stated():
    results = fitted("rfh")
    target = round(results.predict().mean(), 1)
    benchmarked = survey.benchmark(results.get_prediction(), target, weights=np.ones(60))
    text = book_text(book_of(results, prediction=benchmarked))
    assert f"benchmarked to the given mean, {target:g}, by a common factor" in text
    assert "Benchmarking None" not in text


def test_several_indicators_and_levels_each_get_a_table():
    sample, _, results = villages()
    levels = [indicators(), indicators("region")]
    page = page_of(results, prediction=levels)
    assert page.headings[:6] == [
        f"{name}, by {level}"
        for level in ("district", "region")
        for name in ("Poverty rate", "Mean income", "Median income")
    ]
    book = book_of(results, prediction=levels)
    by_region = sheet_table(book.worksheets[3]).set_index("Region")
    close(by_region["Poverty rate"], indicators("region")["poverty_rate"].estimate, 1e-14)
    by_district = sheet_table(book.worksheets[0]).set_index("District")
    counts = sample.groupby("district").size().reindex(by_district.index, fill_value=0)
    assert by_district["Sample size"].tolist() == counts.tolist()
    assert by_region["Sample size"].sum() == len(sample)


def test_a_column_has_the_same_decimals_and_the_cv_is_in_percent():
    rate = indicators()["poverty_rate"]
    table = page_of(villages()[2], prediction=rate).table()
    assert table["Poverty rate"].str.fullmatch(r"\d+\.\d%").all()
    assert table["CV"].tolist() == [f"{cv:.1%}" for cv in np.sqrt(rate.mspe) / rate.estimate]


def test_a_scale_is_for_the_shares_alone():
    book = book_of(villages()[2], prediction=indicators(), per=1_000)
    rates = sheet_table(book.worksheets[0])["Poverty rate (per 1,000)"]
    close(rates, 1_000 * indicators()["poverty_rate"].estimate, 1e-14)
    means = sheet_table(book.worksheets[1])["Mean income"]
    assert np.abs(means - indicators()["mean"].estimate.to_numpy()).max() <= 50


def test_names_are_matched_by_label_and_may_be_a_column():
    data = ZOO["rfh"].data()
    data["town"] = "Town " + data["id"].astype(str)
    results = ZOO["rfh"].fit(data)
    for names in ("town", data.set_index("id")["town"].iloc[::-1]):
        table = sheet_table(book_of(results, names=names)["Estimates"])
        assert table["Name"].tolist() == [f"Town {code}" for code in table["Id"]]


def test_withheld_estimates_leave_no_figure():
    results = fitted("rfh")
    prediction = results.get_prediction()
    cv = (np.sqrt(prediction.mspe) / prediction.estimate.abs()).to_numpy()
    limit = np.median(cv)
    options = {"thresholds": [limit / 2, limit], "withhold": True, "min_sample": 1}
    table = sheet_table(book_of(results, **options)["Estimates"])
    figures = table.drop(columns=["Id", "Quality", "Sampled", "Remark"])
    assert figures[cv > limit].isna().all(axis=None)
    assert figures[cv <= limit].notna().all(axis=None)
    assert (table["Remark"] == "withheld").tolist() == (cv > limit).tolist()


def test_one_units_own_value_does_not_show_unasked():
    sample, results, prediction = thin_survey()
    means = sample.groupby("id")["y"].mean()
    book = book_of(results, prediction=prediction)
    direct = sheet_table(book["Estimates"]).set_index("Id")["Direct estimate"]
    assert direct.loc[[1, 2]].isna().all()
    close(direct.loc[3:], means.loc[3:], 1e-12)
    numbers = [v for sheet in book for row in sheet.values for v in row if isinstance(v, float)]
    assert not np.isclose(numbers, means[1], rtol=1e-9).any()

    everything = book_of(results, prediction=prediction, min_sample=1)
    close(sheet_table(everything["Estimates"])["Direct estimate"], means, 1e-12)


def test_outlying_units_are_counted_and_not_listed():
    data = ZOO["rbhf"].data()
    data.loc[5, "y"] += 12
    results = ZOO["rbhf"].fit(data)
    prediction = results.get_prediction(*ZOO["rbhf"].target())
    text = book_text(book_of(results, prediction=prediction))
    assert "How many units are outlying?" in text and "Which units" not in text
    assert "Which units" in book_text(book_of(results, prediction=prediction, min_sample=1))


def outlying_areas(book):
    """Return the labels in the table of outlying areas, and its legend."""
    labels = [row[0] for row in book["Diagnostics"].values]
    legend, *rows = labels[labels.index("Which areas are outlying?") + 1 :]
    return list(takewhile(lambda label: label is not None, rows))[1:], legend


def test_the_diagnostics_do_not_name_an_area_whose_sample_is_too_small():
    data = ZOO["rfh"].data()
    data.loc[data["id"].isin([41, 42]), "y"] += 40
    results = ZOO["rfh"].fit(data)
    sizes = pd.Series(np.where(data["id"] == 41, 2, 10), data["id"])
    book = book_of(results, sample_size=sizes)
    named, legend = outlying_areas(book)
    assert 42 in named and 41 not in named and "leaves out 1 " in legend
    assert "down-weighted areas" not in book_text(book)
    assert {41, 42} <= set(outlying_areas(book_of(results, min_sample=1))[0])
    assert outlying_areas(book_of(results))[0] == []  # no size is known


def test_a_panels_sample_sizes_may_have_blank_and_further_rows():
    data = ZOO["rtfh"].data().assign(n=20)
    results = ZOO["rtfh"].fit(data.reindex(range(len(data) + 2)))
    assert set(sheet_table(book_of(results, sample_size="n")["Estimates"])["Sample size"]) == {20}
    early = ZOO["rtfh"].fit(data[data["year"] < 2019])
    sizes = data.set_index(["id", "year"])["n"]
    assert set(sheet_table(book_of(early, sample_size=sizes)["Estimates"])["Sample size"]) == {20}


def test_sample_sizes_in_rows_without_an_area_are_ignored():
    data = ZOO["rfh"].data().assign(n=20)
    data = pd.concat([data, pd.DataFrame({"n": [1_200, 60]})], ignore_index=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.DataWarning)
        results = ZOO["rfh"].fit(data)
    assert set(sheet_table(book_of(results, sample_size="n")["Estimates"])["Sample size"]) == {20}


def test_the_check_of_totals_has_the_scale_of_its_table():
    results = fitted("logit_bhf")
    prediction = results.get_prediction(*ZOO["logit_bhf"].target())
    rate = ZOO["logit_bhf"].data()["poor"].mean()
    assert f"{rate:.1%}" in book_text(book_of(results, prediction=prediction))
    per_thousand = book_text(book_of(results, prediction=prediction, per=1000))
    assert f"the rate (per 1,000) {1000 * rate:.0f} {1000 * rate:.0f}" in per_thousand


def test_a_warning_that_quotes_a_record_is_left_out():
    data = ZOO["rbhf"].data()
    data.loc[[5, 50, 100], "y"] = 99_999
    with pytest.warns(sae.DataWarning, match="99999") as caught:
        results = ZOO["rbhf"].fit(data)
    quotation = str(caught[0].message)
    prediction = results.get_prediction(*ZOO["rbhf"].target())
    text = book_text(book_of(results, prediction=prediction))
    assert "unlikely to be meant" in text and quotation not in text
    assert quotation in book_text(book_of(results, prediction=prediction, min_sample=1))


def test_a_note_on_every_table_is_said_once():
    data = ZOO["rbhf"].data()
    data.loc[::10, "y"] += 40
    results = ZOO["rbhf"].fit(data)
    areas = results.get_prediction(*ZOO["rbhf"].target())
    both = [areas, areas.aggregate(pd.Series(np.arange(20) // 10, range(1, 21), name="half"))]
    assert all("do not add up" in " ".join(own.notes) for own in both)
    assert book_text(book_of(results, prediction=both)).count("do not add up") == 1


def test_an_estimate_that_equals_a_withheld_direct_one_is_withheld():
    data = ZOO["rfh"].data()
    data.loc[0, "var"] = 0  # as for an area whose only unit was sampled
    with pytest.warns(sae.DataWarning, match="fitted as exact"):
        results = ZOO["rfh"].fit(data)
    sizes = pd.Series(np.where(data["id"] == 1, 1, 10), data["id"])
    table = sheet_table(book_of(results, sample_size=sizes)["Estimates"])
    assert table["Y"].isna().tolist() == [True] + [False] * 59
    assert table["Remark"][0] == "withheld"


def test_a_direct_quantile_is_a_units_own_value_and_so_is_withheld():
    book = book_of(villages()[2], prediction=indicators()["median"])
    assert "Direct estimate" not in sheet_table(book["Estimates"])


def test_an_area_level_model_shows_direct_estimates_of_a_known_size_only():
    results = fitted("rfh")
    assert "Direct estimate" not in sheet_table(book_of(results)["Estimates"])
    sizes = pd.Series(np.arange(1, 61), results.predict().index)
    table = sheet_table(book_of(results, sample_size=sizes)["Estimates"])
    assert table["Direct estimate"].notna().tolist() == (sizes >= 3).tolist()


def test_a_table_of_direct_estimates_brings_its_sample_sizes_through_a_save(tmp_path):
    sample = ZOO["rbhf"].data()
    direct = survey.direct_estimates(sample, "y", area="id")
    direct["var"] = survey.smooth_variances(direct)
    saf.rfh("estimate ~ 1", direct, sampling_var="var", area="id").fit().save(tmp_path / "f.sae")
    sizes = sae.load(tmp_path / "f.sae").get_prediction().sample_size
    assert sizes.tolist() == sample.groupby("id").size().tolist()


def test_a_change_is_judged_by_its_interval():
    results = fitted("rtfh")
    change = results.get_prediction().change()
    table = sheet_table(book_of(results, prediction=change)["Estimates"])
    clear = change.estimate.abs() > 1.959964 * np.sqrt(change.mspe)
    assert "CV" not in table
    assert (table["Differs from zero"] == "yes").tolist() == clear.tolist()


def test_advice_goes_once_it_is_taken():
    data = ZOO["rfh"].data()
    noise = np.sqrt(data["var"]) * np.where(np.arange(60) % 2, 1.08, -1.08)
    results = ZOO["rfh"].build(data.assign(y=10 + data["x1"] + noise)).fit("reml")
    before = page_of(results).banners
    after = page_of(results, prediction=results.get_prediction(mspe="posterior")).banners
    assert any("mspe='posterior'" in banner for banner in before)
    assert not any("mspe='posterior'" in banner for banner in after)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prediction": []}, "nothing to report"),
        ({"min_sample": 0}, "min_sample"),
        ({"per": -1}, "per"),
        ({"withhold": "yes"}, "True or False"),
        ({"names": [1, 2]}, "Series or a dict"),
        ({"names": pd.Series(["North"], pd.Index([1], name="region"))}, "no table needs them"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        book_of(fitted("rfh"), **options)


def test_the_prediction_must_be_of_the_same_fit():
    with pytest.raises(ValueError, match="another fit"):
        book_of(fitted("rfh"), prediction=fitted("rsfh").get_prediction())
