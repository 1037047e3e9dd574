"""Read a report back as its reader sees it."""

import io
from html.parser import HTMLParser

import pandas as pd
import pytest

from statsmodels_sae import report


class Page(HTMLParser):
    """The tags, links, texts and tables of a page, and the texts of its banners."""

    def __init__(self, content):
        super().__init__()
        self.content = content
        self.tags, self.links, self.texts, self.banners = [], [], [], []
        self.rows_of_tables, self.pictures, self.headings = [], [], []
        self._into = None
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.append(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        if tag == "img":
            self.pictures.append(attrs["alt"])
        elif tag == "table":
            self.rows_of_tables.append([])
        elif tag == "tr":
            self.rows_of_tables[-1].append([])
        elif tag in ("td", "th"):
            self._open(self.rows_of_tables[-1][-1])
        elif tag == "h2":
            self._open(self.headings)
        elif attrs.get("class") == "warning":
            self._open(self.banners)

    def _open(self, texts):
        texts.append("")
        self._into = texts

    def handle_endtag(self, tag):
        self._into = None

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.texts.append(data)
        if self._into is not None:
            self._into[-1] += data

    @property
    def text(self):
        return " ".join(self.texts)

    def table(self, position=0):
        header, *rows = self.rows_of_tables[position]
        return pd.DataFrame(rows, columns=header)


def page_of(results, **options):
    pytest.importorskip("matplotlib")
    report.write_html(results, file := io.BytesIO(), **options)
    return Page(file.getvalue())


def book_of(results, **options):
    openpyxl = pytest.importorskip("openpyxl")
    report.write_excel(results, file := io.BytesIO(), **options)
    return openpyxl.load_workbook(file)


def sheet_table(sheet):
    header, *rows = sheet.values
    return pd.DataFrame(rows, columns=header)


def book_text(book):
    return " ".join(str(v) for sheet in book for row in sheet.values for v in row if v is not None)


def as_displayed(cell):
    """Return what a spreadsheet shows in a cell, for the number formats that reports use."""
    if cell.value is None or isinstance(cell.value, str) or cell.number_format == "General":
        return "" if cell.value is None else str(cell.value)
    decimals = len(cell.number_format.rstrip("%").partition(".")[2])
    kind = "%" if cell.number_format.endswith("%") else "f"
    return f"{cell.value:,.{decimals}{kind}}"
