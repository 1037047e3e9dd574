"""What the user adds to a summary, and odd labels, reach every format."""

import io

import pandas as pd
import pytest
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_sae import report
from tests.zoo import ZOO, fitted

ODD = ["a\ufffe", "b\uffff", "c\x00", "#N/A"]


def formats(summary):
    return summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()


def odd_fit():
    labels = pd.Series(ODD + [f"area {i}" for i in range(26)], dtype=object)
    return ZOO["rfh"].fit(ZOO["rfh"].data().head(30).assign(id=labels))


def test_added_text_follows_the_notes_in_every_format():
    with pytest.warns(ConvergenceWarning):
        results = ZOO["rfh"].build().fit(maxiter=1)
    added, appended, second = results.summary(), results.summary(), results.summary2()
    added.add_extra_txt(["PROVISIONAL <b>"])
    appended.extra_txt += "\nPROVISIONAL <b>"
    second.add_text("PROVISIONAL <b>")
    for summary in (added, appended, second):
        for text in formats(summary):
            assert text.count("PROVISIONAL") == text.count("did not converge") == 1
        assert "<b>" not in summary.as_html()


def test_added_tables_and_titles_reach_every_format():
    first, second = fitted("rfh").summary(), fitted("rfh").summary2()
    first.tables.append(SimpleTable([["March"]], headers=["month"], stubs=["survey"]))
    second.add_dict({"survey": "March"})
    second.add_df(pd.DataFrame({"rate": [0.126]}), float_format="%.2f")
    second.add_title("Second draft")
    assert all("March" in text for text in formats(first) + formats(second))
    assert all("Second draft" in text for text in formats(second))
    assert second.as_csv().count(",rate\n0,0.13\n") == 1


def test_the_workbook_opens_whatever_the_labels():
    openpyxl = pytest.importorskip("openpyxl")
    report.write_excel(fitted("rfh"), book := io.BytesIO(), title="".join(ODD) + "\ud800")
    assert openpyxl.load_workbook(book)["About"]["A1"].value == "a\ufffdb\ufffdc\ufffd#N/A\ufffd"
    report.write_excel(odd_fit(), book := io.BytesIO())
    labels = [row[0] for row in openpyxl.load_workbook(book)["Estimates"].values]
    assert labels[1:5] == ["a\ufffd", "b\ufffd", "c\ufffd", "#N/A"]
