"""The two formats: they are safe to open, and hold the same figures."""

import io
import sys

import pytest

from statsmodels_sae import report
from tests.cases import close
from tests.report.reading import as_displayed, book_of, page_of, sheet_table
from tests.zoo import ZOO, fitted

HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)", "01001", "a & b"]


def hostile_fit():
    data = ZOO["rfh"].data()
    return ZOO["rfh"].fit(data.assign(id=HOSTILE + [f"area {i}" for i in range(56)]))


def test_the_page_is_self_contained_and_keeps_labels_as_text():
    page = page_of(hostile_fit(), title="<b>Rates", label="<b>y", unit="<b>kg")
    assert "b" not in page.tags and page.tags.count("script") == 1  # the page's own
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.pictures and all(page.pictures)
    assert page.table()["Id"].tolist()[:4] == HOSTILE
    assert "area_var" in page.texts


def test_the_workbook_holds_numbers_as_numbers_and_labels_as_text():
    results = hostile_fit()
    book = book_of(results, thresholds=[0.001, 0.002], title="=1+1")
    assert book.sheetnames == ["Estimates", "About", "Model", "Diagnostics"]
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    table = sheet_table(book["Estimates"])
    assert table["Id"].tolist()[:4] == HOSTILE
    assert set(table["Quality"]) == {"suppress"}
    close(table["Y"], results.predict(), 1e-14)


def test_the_workbook_shows_the_summary_with_its_printed_digits():
    results = fitted("rfh")
    sheet = book_of(results)["Model"]
    coefficient, *_, p_value = next(row[1:5] for row in sheet if row[0].value == "Intercept")
    assert coefficient.value == round(results.params["Intercept"], 4)
    assert coefficient.number_format == "0.0000"
    assert (p_value.value, p_value.number_format) == (0, "0.000")
    equation = [row[1] for row in sheet if row[0].value == "Intercept"][-1]
    assert equation.number_format == "0.0E+00"


def test_the_workbook_has_a_filter_and_frozen_headings():
    sheet = book_of(fitted("rfh"))["Estimates"]
    assert sheet.auto_filter.ref == sheet.dimensions
    assert sheet.freeze_panes == "B2"


@pytest.mark.parametrize("name", list(ZOO))
def test_both_formats_show_the_same_figures(name):
    results = fitted(name)
    prediction = results.get_prediction(*ZOO[name].target(), mspe="bootstrap", reps=2, rng=0)
    page = page_of(results, prediction=prediction)
    sheet = book_of(results, prediction=prediction)["Estimates"]
    assert ZOO[name].model.__name__ in page.texts
    assert "bootstrap with 2 replicates" in page.text
    assert len(page.table()) == len(prediction.estimate)
    assert [[as_displayed(cell) for cell in row] for row in sheet] == page.rows_of_tables[0]


def test_a_report_that_needs_a_bootstrap_is_the_same_on_every_run():
    results = fitted("mquantile")
    [population] = ZOO["mquantile"].target()
    first, second = (page_of(results, prediction=population) for _ in range(2))
    assert first.content == second.content


def test_a_missing_extra_says_what_to_install(monkeypatch):
    for module in ("matplotlib", "matplotlib.pyplot", "openpyxl", "geopandas"):
        monkeypatch.setitem(sys.modules, module, None)
    calls = {
        "matplotlib": fitted("rfh").plot_qq,
        "openpyxl": lambda: report.write_excel(fitted("rfh"), io.BytesIO()),
        "geopandas": lambda: fitted("rfh").plot_map(None),
    }
    for package, call in calls.items():
        with pytest.raises(ImportError, match=f"pip install {package}"):
            call()
