"""The report for the public: what it leads with, what it leaves out, and what it must not hide."""

import re

import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.graphics.looking import squares
from tests.misfit.populations import stale_census
from tests.report import poverty
from tests.report.reading import book_of, book_text, page_of, sheet_table
from tests.zoo import ZOO, fitted, names

CLEAN, _ = sae.datasets.simulate_areas(200, outliers=0)
#: What a client should never read.
JARGON = re.compile(r"\w\(['\")]|\w=|`|~|\w_\w|MSPE|REML|bootstrap|equation|Huber|adaptive|column")


def public_page(results, **options):
    return page_of(results, audience="public", **options)


def poverty_page(**options):
    options = {"prediction": poverty.predictions(), "names": poverty.NAMES[3:]} | options
    options["names"] = options["names"].reindex(poverty.NAMES.index)
    return public_page(poverty.fitted()[0], **options)


def test_it_opens_with_the_findings_and_a_map():
    page = poverty_page(geometry=poverty.districts())
    assert page.headings[0] == "Main findings"
    assert page.headings[-1] == "How the figures were made"
    assert page.pictures[0] == "Poverty rate (%), by district"
    assert page.tags.index("svg") < page.tags.index("table")
    assert page.table().columns.tolist() == [
        "District",
        "Name",
        "Poverty rate",
        "Likely from",
        "Likely up to",
        "Quality",
    ]
    assert set(page.table()["Quality"]) <= {"good", "use with care", "unreliable"}


def test_the_findings_are_those_of_the_table():
    page = poverty_page()
    rows = page.table().set_index("District")
    rates = poverty.predictions()["poverty_rate"].summary_frame()
    name, estimate, lower, upper, _ = rows.loc[str(rates["estimate"].idxmax())]
    assert f"highest estimate is for {name}, at {estimate} ({lower} to {upper})." in page.text
    assert rows["Quality"][str(rates["estimate"].idxmin())] == "unreliable"
    assert "The lowest estimate is too uncertain" in page.text

    persons = poverty.fitted()[1].groupby("district")["persons"].sum()
    overall = np.average(poverty.predictions()["poverty_rate"].estimate, weights=persons)
    assert f"Overall: {overall:.1%} (" in page.text
    assert f"overall figure: {(rates['lower'] > overall).sum()} of the 24." in page.text


def test_an_area_that_is_withheld_is_in_no_finding_and_has_no_figure_on_the_map():
    middle = poverty.predictions()["poverty_rate"].summary_frame()["cv"].median()
    options = {"geometry": poverty.districts(), "thresholds": (0.01, middle), "withhold": True}
    page = poverty_page(prediction=poverty.predictions()["poverty_rate"], **options)
    withheld = page.table().query("Remark == 'withheld' and Name != ''")["Name"]
    assert 0 < len(withheld) < 24
    for name in withheld:
        assert f"{name}: withheld" in page.texts
        assert f"{name}, at" not in page.text


@pytest.mark.parametrize("name", names())
def test_no_model_s_report_has_code_or_advice(name):
    results = fitted(name)
    prediction = results.get_prediction(*ZOO[name].target())
    assert JARGON.findall(public_page(results, prediction=prediction, label="Score").text) == []
    book = book_of(results, prediction=prediction, label="Score", audience="public")
    assert JARGON.findall(book_text(book)) == []


def test_the_workbook_opens_with_the_findings_and_has_no_diagnostics():
    book = book_of(poverty.fitted()[0], prediction=poverty.predictions()["mean"], audience="public")
    assert book.sheetnames == ["About", "Estimates"]
    assert "Main findings" in book_text(book)
    assert "Direct estimate" not in sheet_table(book["Estimates"])


def skewed_areas():
    """Return a model of areas of which a tenth lie far above the rest, and are poorly measured."""
    is_far = CLEAN.index >= 180
    data = CLEAN.assign(y=CLEAN["y"] + 25.0 * is_far, var=CLEAN["var"].mask(is_far, 12.0))
    return saf.rfh("y ~ x", data, sampling_var="var")


def test_a_failed_check_shows_without_its_remedy():
    results = skewed_areas().fit()
    assert "fit('adaptive')" in page_of(results).text
    page = public_page(results)
    assert any("lower than the survey's own" in banner for banner in page.banners)
    assert any("far from all others" in banner for banner in page.banners)
    assert JARGON.findall(page.text) == []
    assert public_page(saf.rfh("y ~ x", CLEAN, sampling_var="var").fit("adaptive")).banners == []


def test_a_fit_that_did_not_converge_names_no_area():
    with pytest.warns(match="did not converge"):
        results = skewed_areas().fit(maxiter=1)
    page = public_page(results)
    assert "should not be relied on" in page.banners[0]
    assert "highest estimate" not in page.text


def test_changes_are_counted_in_the_last_period():
    change = fitted("rtfh").get_prediction().change()
    table = change.summary_frame()
    last = table.xs(table.index.get_level_values(-1).max(), level=-1)
    rose = (last["lower"] > 0).sum()
    said = f"{rose} of the {len(last)}" if rose else "none"
    assert f"Clearly above zero: {said}." in public_page(fitted("rtfh"), prediction=change).text


def test_another_audience_is_refused():
    with pytest.raises(ValueError, match="'analyst', 'public'"):
        page_of(fitted("rfh"), audience="client")


@pytest.mark.parametrize(
    ("shapes", "area", "mapped"),
    [
        ("districts", None, ["district", "region"]),
        ("region", None, ["region"]),
        ("code", "code", ["region"]),
    ],
)
def test_two_levels_with_the_shapes_of_one(shapes, area, mapped):
    regions = poverty.predictions("region")["mean"]
    geometry = (
        poverty.districts()
        if shapes == "districts"
        else squares(regions.estimate.index.to_numpy(), shapes)
    )
    levels = [poverty.predictions()["mean"], regions]
    page = page_of(poverty.fitted()[0], prediction=levels, geometry=geometry, area=area)
    assert [name.rpartition(", by ")[2] for name in page.pictures if ", by " in name] == mapped


def table_headed(page, *headings):
    [position] = [
        j
        for j, rows in enumerate(page.rows_of_tables)
        if tuple(rows[0][: len(headings)]) == headings
    ]
    return page.table(position).set_index(headings[0])


def test_the_analyst_sees_the_survey_beside_the_census_and_the_misfit():
    survey, _, census = stale_census()
    results = saf.rbhf("y ~ age + tv", survey, area="area", transform="log").fit("reml")
    prediction = results.get_prediction(sae.Population.from_units(census, area="area"), reps=20)
    page = page_of(results, prediction=prediction)
    means = table_headed(page, "Covariate", "Survey").loc["tv"]
    assert float(means["Survey"]) == pytest.approx(survey["tv"].mean(), abs=0.006)
    assert float(means["Census"]) == pytest.approx(census["tv"].mean(), abs=0.006)
    [share] = table_headed(page, "Table", "On average")["On average"]
    assert share == f"{prediction.misfit_share.mean():.0%}" != "0%"
    said = " ".join(public_page(results, prediction=prediction).banners)
    assert "ranges have been widened" in said and not JARGON.search(said)


def test_the_analyst_sees_what_a_learner_found():
    pytest.importorskip("lightgbm")
    results, _, census = poverty.fitted(learner="auto")
    page = page_of(results, prediction=results.get_prediction(census, reps=5))
    explained = table_headed(page, "Model", "All")["All"]
    assert explained.tolist() == [f"{share:.0%}" for share in results.held_out_r_squared["all"]]
    first = results.term_importance.index[0]
    assert table_headed(page, "Term", "Importance").index[0] == first
    assert f"The learner's effect of {first}" in page.pictures
