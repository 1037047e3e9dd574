"""Summaries that look like statsmodels' own, and keep users' labels as text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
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


@dataclass(frozen=True)
class Block:
    """A table of text; each row starts with its label."""

    header: list[str] | None
    rows: list[list[str]]

    def lines(self) -> list[list[str]]:
        """Return the header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows


def number(value: float, digits: int = 4) -> str:
    """Format a figure with fixed decimals, or an exponent where those would hide it."""
    if np.isnan(value):
        return ""
    plain = value == 0 or 10.0 ** (2 - digits) <= abs(value) < 1e6
    return (
        f"{value:.{digits}f}"
        if plain
        else f"{value:.3g}"
        if 1e-4 <= abs(value) < 1
        else f"{value:.3e}"
    )


def spreadsheet_text(text: str) -> str:
    """Stop a spreadsheet from running a CSV cell as a formula."""
    numeric = re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", text)
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") and not numeric else text


class _Formats:
    """The output formats, written from the blocks so that everything is escaped."""

    heading: str
    blocks: list[Block]
    notes: list[str]

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts: list[str] = []
        for block in self.blocks:
            rows = [] if parts else [f"<caption>{html.escape(self.heading)}</caption>"]
            for line in block.lines():
                labels = (
                    range(len(line)) if line is block.header else (0,) if block.header else (0, 2)
                )
                tags = ["th" if j in labels else "td" for j in range(len(line))]
                cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, line, strict=True))
                rows.append(f"<tr>{''.join(cells)}</tr>")
            parts.append('<table class="simpletable">\n' + "\n".join(rows) + "\n</table>")
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, for the booktabs package."""

        def text(cell: str) -> str:
            return "".join(_LATEX.get(char, char) for char in cell)

        parts = [r"\begin{center}", rf"\textbf{{{text(self.heading)}}}"]
        parts += [rf"\label{{{label}}}"] if label else []
        for block in self.blocks:
            rows = [" & ".join(map(text, line)) + r" \\" for line in block.lines()]
            rows[1:1] = [r"\midrule"] if block.header else []
            columns = "l" + "r" * (len(block.header) - 1) if block.header else "lrlr"
            parts += ["", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows]
            parts += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*parts, r"\end{center}", *(f"\n{text(note)}" for note in self.notes)])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        out = io.StringIO()
        lines = [[self.heading], *(line for b in self.blocks for line in b.lines())]
        lines += [[note] for note in self.notes]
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
    spare = width - sum(widths) - len(widths) + 1
    growing = range(1, len(widths)) if block.header else (1, 3)
    for turn in range(spare):
        widths[growing[turn % len(growing)]] += 1
    aligns = "l" + "r" * (len(widths) - 1) if block.header else "lrlr"
    style = {
        "data_fmts": ["%s"],
        "data_aligns": aligns,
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


def _widths(block: Block) -> list[int]:
    return [
        max(map(len, column)) + 1 + (j == 2)
        for j, column in enumerate(zip(*block.lines(), strict=True))
    ]


class Summary(_Formats, summary.Summary):
    """The result of ``summary()``: print it, or call `as_html`, `as_latex` or `as_csv`."""

    def __init__(self, heading: str, blocks: list[Block], notes: list[str]) -> None:
        summary.Summary.__init__(self)
        self.heading, self.blocks, self.notes = heading, blocks, notes
        width = max(WIDTH, *(sum(w := _widths(block)) + len(w) - 1 for block in blocks))
        self.tables = [_text_table(block, heading, width) for block in blocks]
        self._rule = "=" * width
        if notes:
            self.add_extra_txt(["Notes:", *_wrapped(notes)])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        parts = [*(table.as_text().rstrip("\n") for table in self.tables), self._rule]
        return "\n".join(parts) + (f"\n\n{self.extra_txt}" if self.extra_txt else "")


class Summary2(_Formats, summary2.Summary):
    """The result of ``summary2()``, whose `tables` are data frames."""

    def __init__(
        self,
        heading: str,
        blocks: list[Block],
        notes: list[str],
        frames: list[pd.DataFrame],
        float_format: str,
    ) -> None:
        summary2.Summary.__init__(self)
        self.heading, self.blocks, self.notes = heading, blocks, notes
        self.add_title(heading)
        self.add_df(pd.DataFrame(blocks[0].rows), index=False, header=False, align="l")
        for frame in frames:
            self.add_df(frame, float_format=float_format)
        for note in _wrapped(notes):
            self.add_text(note)


def frame_block(frame: pd.DataFrame, formats: list[Any]) -> Block:
    """Turn a frame into text, with a function a column; its index's name heads the labels."""
    rows = [
        [str(label), *(show(value) for show, value in zip(formats, values, strict=True))]
        for label, *values in frame.itertuples()
    ]
    return Block([str(frame.index.name or ""), *map(str, frame.columns)], rows)
