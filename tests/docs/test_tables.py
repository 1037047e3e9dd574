"""The benchmarks rewrite their tables where these stand in the manual."""

import re

import pytest

from benchmarks import common
from benchmarks.headline import headline
from benchmarks.manual import ROOT, markers, page_with, read_table
from tests.docs.reading import PAGES, text_of

START, END = markers("errors")
ROWS = [{"Fit": "REML", "MSE": "1.00"}, {"Fit": "Huber"}]
TABLE = "| Fit | MSE |\n| --- | --- |\n| REML | 1.00 |\n| Huber |  |\n"


@pytest.fixture
def manual(tmp_path, monkeypatch):
    """Return a function that makes its texts the manual's pages."""

    def make(*texts):
        paths = [tmp_path / f"page_{i}.md" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        monkeypatch.setattr(common, "pages", lambda: paths)
        return paths

    return make


def test_only_the_table_changes(manual):
    neighbour = "\nold\n".join(markers("errors_too"))
    other, page = manual("Šidák", f"Šidák\n{START}\nold\n{END}\n{neighbour}\n")
    for _ in range(2):
        common.write_table("errors", ROWS)
        assert page.read_text("utf-8") == f"Šidák\n{START}\n\n{TABLE}\n{END}\n{neighbour}\n"
    assert other.read_text("utf-8") == "Šidák"


def test_a_cell_with_several_figures_gives_a_row_for_each(manual):
    (page,) = manual(START + END)
    common.write_table("errors", [{"Fit": "ML", "Bias": {"Ours": "1", "Theirs": "2"}, "Runs": "9"}])
    assert read_table("errors", [page]) == [
        {"Fit": "ML", "Figure": "Ours", "Bias": "1", "Runs": "9"},
        {"Fit": "ML", "Figure": "Theirs", "Bias": "2", "Runs": ""},
    ]


def test_the_readme_has_the_figures_of_the_validation():
    gathered = [{key: str(cell) for key, cell in row.items()} for row in headline()]
    assert read_table("headline", PAGES.values()) == gathered


def test_a_trial_only_prints(manual, capsys):
    (page,) = manual(START + END)
    common.write_table("errors", ROWS, publish=False)
    assert TABLE in capsys.readouterr().out
    assert page.read_text() == START + END


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["nothing"], f"No page has the marker {START}"),
        ([START], f"No page has the marker {END}"),
        ([START + START + END], f"{START} occurs 2 times"),
        ([START + END + END], f"{END} occurs 2 times"),
        ([START + END, START + END], "page_0.md, page_1.md"),
        ([END + START], "must come after"),
        ([START, END], "must come after"),
    ],
)
def test_wrong_markers_are_refused_and_lose_nothing(manual, capsys, texts, message):
    paths = manual(*texts)
    with pytest.raises(ValueError, match=message):
        common.write_table("errors", ROWS)
    assert [path.read_text() for path in paths] == texts
    assert TABLE in capsys.readouterr().out


def test_the_manual_and_the_benchmarks_name_the_same_tables():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "benchmarks").glob("*.py"))
    manual = "".join(text_of(name) for name in PAGES)
    placed = set(re.findall(r"^<!-- table: (\w+) -->$", manual, re.M))
    written = set(re.findall(r'(?:write_table|study\.table)\("(\w+)"', code))
    assert written
    assert written <= placed
    for name in placed:
        assert f'"{name}"' in code, f"no benchmark writes the table {name}"
        start, end = markers(name)
        assert page_with(start, PAGES.values()) == page_with(end, PAGES.values())
