"""Summaries that look like statsmodels' own, and keep users' labels as text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from statsmodels_sae.prediction.table import Prediction

WIDTH = 78
#: Figures outside this range are written with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e6
#: Where the labels and the values stand in a row of facts.
_FACT_LABELS = (0, 2)
_FACT_VALUES = (1, 3)
_LATEX = {char: "\\" + char for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


class Caveat(NamedTuple):
    """A remark that holds only for some of a fit's predictions."""

    text: str
    concerns: Callable[[Prediction], bool]

    @classmethod
    def of_errors(cls, text: str, *methods: str) -> Caveat:
        """Return one that concerns the errors from some estimators of the MSPE."""
        # A benchmarked prediction has more words after the estimator's name.
        return cls(text, lambda prediction: prediction.method.split(",")[0] in methods)


class Note(NamedTuple):
    """A remark for the summary, and the warning that `fit` gives with it, if any.

    Attributes
    ----------
    general : str
        What holds for every prediction; it may be empty.
    plain : str
        What it means to a reader of the estimates, if it casts doubt on those that it concerns.
    """

    general: str
    category: type[Warning] | None = None
    caveat: Caveat | None = None
    plain: str = ""

    @property
    def text(self) -> str:
        """All of it."""
        parts = [self.general] if self.caveat is None else [self.general, self.caveat.text]
        return " ".join(parts).strip()


@dataclass(frozen=True)
class Block:
    """A table of text; each row starts with its label."""

    header: list[str] | None
    rows: list[list[str]]

    def lines(self) -> list[list[str]]:
        """Return the header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    def label_columns(self, line: list[str]) -> Sequence[int]:
        """Return the positions of the labels in one of `lines`."""
        if self.header is None:
            return _FACT_LABELS
        return range(len(line)) if line is self.header else [0]

    @property
    def alignment(self) -> str:
        """A letter for each column: left or right."""
        return "lrlr" if self.header is None else "l" + "r" * (len(self.header) - 1)


@dataclass(frozen=True)
class Table:
    """Figures, with the function that turns each column's values into text."""

    frame: pd.DataFrame
    formats: list[Callable[..., str]]

    def block(self) -> Block:
        """Return the table as text; its index's name heads the labels."""
        rows = [
            [str(label), *(show(value) for show, value in zip(self.formats, values, strict=True))]
            for label, *values in self.frame.itertuples()
        ]
        return Block([str(self.frame.index.name or ""), *map(str, self.frame.columns)], rows)


@dataclass(frozen=True)
class Content:
    """What a summary says. Its `facts` are two columns of labels, each with its values.

    `notes` are all that it prints. `of_fit` are those among them that are about the solution.
    """

    heading: str
    facts: Block
    tables: list[Table]
    notes: list[str]
    of_fit: Sequence[Note] = ()

    def fact_pairs(self) -> list[tuple[str, str]]:
        """Return each fact's label and value, the first column before the second."""
        return [(row[j], row[j + 1]) for j in _FACT_LABELS for row in self.facts.rows if row[j]]

    def blocks(self) -> list[Block]:
        """Return the facts and the tables as text."""
        return [self.facts, *(table.block() for table in self.tables)]


def number(value: float, digits: int = 4) -> str:
    """Format a figure with fixed decimals, or an exponent where those would hide it."""
    size = abs(value)
    if np.isnan(value):
        return ""
    if value == 0 or 10.0 ** (2 - digits) <= size < _LARGEST_PLAIN:
        return f"{value:.{digits}f}"
    if _SMALLEST_PLAIN <= size < 1:
        return f"{value:.3g}"
    return f"{value:.3e}"


def spreadsheet_text(text: str) -> str:
    """Stop a spreadsheet from running a CSV cell as a formula."""
    numeric = re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", text)
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") and not numeric else text


class _Formats:
    """The output formats, written from the blocks so that everything is escaped."""

    def _hold(self, content: Content) -> None:
        self.content = content
        self.heading = content.heading
        self.blocks = content.blocks()
        self.notes = content.notes

    def _added_blocks(self) -> list[Block]:
        """Return the tables that the user has added."""
        raise NotImplementedError

    def _added_text(self) -> list[str]:
        """Return the lines that the user has added."""
        raise NotImplementedError

    def _all_blocks(self) -> list[Block]:
        return [*self.blocks, *self._added_blocks()]

    def _all_notes(self) -> list[str]:
        return [*self.notes, *self._added_text()]

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts: list[str] = []
        for block in self._all_blocks():
            rows = [] if parts else [f"<caption>{html.escape(self.heading)}</caption>"]
            for line in block.lines():
                labels = block.label_columns(line)
                tags = ["th" if j in labels else "td" for j in range(len(line))]
                cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, line, strict=True))
                rows.append(f"<tr>{''.join(cells)}</tr>")
            parts.append('<table class="simpletable">\n' + "\n".join(rows) + "\n</table>")
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._all_notes()])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, for the booktabs package."""

        def text(cell: str) -> str:
            return "".join(_LATEX.get(char, char) for char in cell)

        parts = [r"\begin{center}", rf"\textbf{{{text(self.heading)}}}"]
        if label:
            parts.append(rf"\label{{{label}}}")
        for block in self._all_blocks():
            rows = [" & ".join(map(text, line)) + r" \\" for line in block.lines()]
            if block.header:
                rows.insert(1, r"\midrule")
            parts += ["", rf"\begin{{tabular}}{{{block.alignment}}}", r"\toprule", *rows]
            parts += [r"\bottomrule", r"\end{tabular}"]
        notes = [f"\n{text(note)}" for note in self._all_notes()]
        return "\n".join([*parts, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        out = io.StringIO()
        lines = [[self.heading], *(line for b in self._all_blocks() for line in b.lines())]
        lines += [[note] for note in self._all_notes()]
        csv.writer(out, lineterminator="\n").writerows(map(spreadsheet_text, row) for row in lines)
        return out.getvalue()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _wrapped(notes: list[str]) -> list[str]:
    numbered = (f"[{i}] {note}" for i, note in enumerate(notes, 1))
    return [textwrap.fill(note, WIDTH, subsequent_indent="    ") for note in numbered]


def _text_table(block: Block, title: str | None, width: int) -> SimpleTable:
    widths = _widths(block)
    spare = width - _least_width(block)
    growing = range(1, len(widths)) if block.header else _FACT_VALUES
    for turn in range(spare):
        widths[growing[turn % len(growing)]] += 1
    style = {
        "data_fmts": ["%s"],
        "data_aligns": block.alignment,
        "header_align": "r",
        "colwidths": widths,
        "colsep": " ",
        "table_dec_above": "=",
        "table_dec_below": "",
        "header_dec_below": "-",
    }
    if not block.header:
        rows = [[a, b, "  " + c, d] for a, b, c, d in block.rows]
        return SimpleTable(rows, title=title, txt_fmt=style)
    header = [block.header[0].ljust(widths[0]), *block.header[1:]]
    return SimpleTable(block.rows, headers=header, txt_fmt=style)


def _as_block(lines: list[list[str]]) -> Block:
    width = max(map(len, lines))
    header, *rows = (line + [""] * (width - len(line)) for line in lines)
    return Block(header, rows)


def _frame_block(frame: pd.DataFrame, index: bool, header: bool, float_format: str) -> Block:
    def text(value: object) -> str:
        return float_format % value if isinstance(value, float) else str(value)

    lines = [[str(label), *map(text, values)] for label, *values in frame.itertuples()]
    if header or not lines:
        lines.insert(0, ["", *map(str, frame.columns)])
    return _as_block(lines if index else [line[1:] for line in lines])


def _widths(block: Block) -> list[int]:
    widths = [max(map(len, column)) + 1 for column in zip(*block.lines(), strict=True)]
    if len(widths) > 2:
        widths[2] += 1  # sets the second column of facts apart from the first
    return widths


def _least_width(block: Block) -> int:
    widths = _widths(block)
    return sum(widths) + len(widths) - 1


class Summary(_Formats, summary.Summary):
    """The result of ``summary()``: print it, or call `as_html`, `as_latex` or `as_csv`."""

    def __init__(self, content: Content) -> None:
        summary.Summary.__init__(self)
        self._hold(content)
        width = max(WIDTH, *map(_least_width, self.blocks))
        self.tables = [_text_table(block, content.heading, width) for block in self.blocks]
        self._rule = "=" * width
        self._own_text = "\n".join(["Notes:", *_wrapped(content.notes)]) if content.notes else ""
        self.extra_txt = self._own_text or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Set the lines that follow the notes, in every format.

        Parameters
        ----------
        etext : list of str
        """
        text = "\n".join(etext)
        self.extra_txt = text if self._own_text in text else f"{self._own_text}\n{text}"

    def _added_text(self) -> list[str]:
        added = (self.extra_txt or "").replace(self._own_text, "")
        return [line for line in added.splitlines() if line]

    def _added_blocks(self) -> list[Block]:
        added = self.tables[len(self.blocks) :]
        return [_as_block([[str(cell) for cell in row] for row in table]) for table in added]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        parts = [*(table.as_text().rstrip("\n") for table in self.tables), self._rule]
        return "\n".join(parts) + (f"\n\n{self.extra_txt}" if self.extra_txt else "")


class Summary2(_Formats, summary2.Summary):
    """The result of ``summary2()``, whose `tables` are data frames."""

    def __init__(self, content: Content, float_format: str) -> None:
        summary2.Summary.__init__(self)
        self._hold(content)
        self.add_title(content.heading)
        self.add_df(pd.DataFrame(content.facts.rows), index=False, header=False, align="l")
        coefficients, *others = (table.frame for table in content.tables)
        renamed = coefficients.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        for frame in (renamed, *others):
            self.add_df(frame, float_format=float_format)
        for note in _wrapped(content.notes):
            self.add_text(note)

    def add_title(self, title: str | None = None, results: object = None) -> None:
        """Set the title, in every format.

        Parameters
        ----------
        title : str, optional
        results : results, optional
            Without a title, the name of their model makes one.
        """
        summary2.Summary.add_title(self, title, results)
        self.heading = self.title

    def _added_text(self) -> list[str]:
        own = _wrapped(self.notes)
        return [text for text in self.extra_txt if text not in own]

    def _added_blocks(self) -> list[Block]:
        added = list(zip(self.tables, self.settings, strict=False))[len(self.blocks) :]
        return [
            _frame_block(frame, style["index"], style["header"], style["float_format"])
            for frame, style in added
        ]
