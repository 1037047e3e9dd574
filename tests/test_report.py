"""The HTML and Excel reports."""

import io
import sys
from html.parser import HTMLParser

import pytest

from statsmodels_sae import report
from tests.cases import close
from tests.zoo import ZOO, fitted

HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)", "01001", "a & b"]


def hostile_fit():
    data = ZOO["rfh"].data()
    return ZOO["rfh"].fit(data.assign(id=HOSTILE + [f"area {i}" for i in range(56)]))


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_self_contained_and_keeps_labels_as_text(tmp_path):
    pytest.importorskip("matplotlib")
    results = hostile_fit()
    report.write_html(results, tmp_path / "report.html", title="<b>Rates")
    page = Page((tmp_path / "report.html").read_bytes())
    assert not {"script", "b"} & set(page.tags) and page.tags.count("img") == 6
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert {*HOSTILE, "publish", "area_var", f"{results.predict().iloc[0]:.5g}"} <= set(page.texts)


def test_the_workbook_holds_numbers_as_numbers_and_labels_as_text(tmp_path):
    openpyxl, results = pytest.importorskip("openpyxl"), hostile_fit()
    report.write_excel(results, tmp_path / "report.xlsx", thresholds=[0.001, 0.002])
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert book.sheetnames == ["Estimates", "Model", "Diagnostics"]
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    rows = list(book["Estimates"].values)[1:]
    assert [row[0] for row in rows[:4]] == HOSTILE and {row[-1] for row in rows} == {"suppress"}
    close([row[1] for row in rows], results.predict(), 1e-14)


@pytest.mark.parametrize(
    "name", ["rstfh", "rbhf", "slopes_bhf", "mquantile", "logit_bhf", "median_logit"]
)
def test_other_models_report_too(name):
    pytest.importorskip("matplotlib")
    openpyxl, results = pytest.importorskip("openpyxl"), fitted(name)
    prediction = results.get_prediction(*ZOO[name].target(), mspe="bootstrap", reps=2, rng=0)
    report.write_html(results, page := io.BytesIO(), prediction=prediction)
    report.write_excel(results, book := io.BytesIO(), prediction=prediction)
    assert ZOO[name].model.__name__ in Page(page.getvalue()).texts
    assert openpyxl.load_workbook(book)["Estimates"].max_row == len(prediction.estimate) + 1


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
