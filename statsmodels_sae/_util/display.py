"""What an object shows of itself, in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

from statsmodels_sae._util.arrays import Array

#: A longer table shows only so many rows at each of its ends.
_MOST_ROWS = 12
_END_ROWS = 5
#: The characters of a table's cell, and of a fact.
_LONGEST_CELL = 40
_LONGEST_FACT = 200
_GAP = "..."
_DIGITS = 4
#: Figures beyond these sizes are written with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e12
_LEFT = ' style="text-align: left"'

#: A label with its text.
Fact = tuple[str, str]


def _cut(text: str, most: int) -> str:
    """Return text as one short line, without what a terminal would take for a command."""
    line = "".join(character if character.isprintable() else " " for character in text[: most + 1])
    return line if len(line) <= most else line[: most - len(_GAP)] + _GAP


def figures(values: Array) -> list[str]:
    """Write a column's figures with the same decimals, about four digits of the largest."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    if not _SMALLEST_PLAIN <= largest < _LARGEST_PLAIN:
        return [f"{value:.{_DIGITS - 1}e}" for value in values]
    decimals = max(_DIGITS - 1 - int(np.floor(np.log10(largest))), 0)
    return [f"{value:,.{decimals}f}" for value in values]


@dataclass(frozen=True)
class Excerpt:
    """The first and the last rows of a table, as text. Its first columns are labels."""

    headings: list[str]
    rows: list[list[str]]
    n_labels: int

    @classmethod
    def of(
        cls,
        n_rows: int,
        columns_at: Callable[[Array], Sequence[tuple[str, list[str]]]],
        n_labels: int,
    ) -> Excerpt:
        """Take the rows to show from a function that returns their columns, each with a heading."""
        shown = np.arange(n_rows)
        if n_rows > _MOST_ROWS:
            shown = np.append(shown[:_END_ROWS], shown[-_END_ROWS:])
        headings, columns = zip(*columns_at(shown), strict=True)
        rows = [[_cut(cell, _LONGEST_CELL) for cell in row] for row in zip(*columns, strict=True)]
        if len(shown) < n_rows:
            rows.insert(_END_ROWS, [_GAP] * len(headings))
        return cls([_cut(heading, _LONGEST_CELL) for heading in headings], rows, n_labels)

    def lines(self) -> list[str]:
        """Return it as lines of text."""
        table = [self.headings, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        sides = ["<" if j < self.n_labels else ">" for j in range(len(widths))]
        formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
        return ["  ".join(map(format, row, formats)).rstrip() for row in table]

    def _row_html(self, tag: str, row: Sequence[str]) -> str:
        cells = (
            f"<{tag}{_LEFT if j < self.n_labels else ''}>{escape(cell)}</{tag}>"
            for j, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    def html(self) -> str:
        """Return it as a table."""
        head = self._row_html("th", self.headings)
        body = "".join(self._row_html("td", row) for row in self.rows)
        return (
            f'<table style="text-align: right"><thead>{head}</thead><tbody>{body}</tbody></table>'
        )


@dataclass(frozen=True)
class Overview:
    """A title, some facts, perhaps a table, and a hint at where there is more."""

    title: str
    facts: list[Fact] = field(default_factory=list)
    table: Excerpt | None = None
    hint: str = ""

    def _short_facts(self) -> list[Fact]:
        return [(f"{label}:", _cut(text, _LONGEST_FACT)) for label, text in self.facts]

    def text(self) -> str:
        """Return it for a terminal."""
        facts = self._short_facts()
        width = max((len(label) for label, _ in facts), default=0)
        lines = [f"<{_cut(self.title, _LONGEST_FACT)}>"]
        lines += [f"{label:<{width}} {text}" for label, text in facts]
        if self.table is not None:
            lines += ["", *self.table.lines()]
        if self.hint:
            lines += ["", self.hint]
        return "\n".join(lines)

    def html(self) -> str:
        """Return it for a notebook."""
        lines = [f"<strong>{escape(_cut(self.title, _LONGEST_FACT))}</strong>"]
        lines += [f"{escape(label)} {escape(text)}" for label, text in self._short_facts()]
        table = "" if self.table is None else self.table.html()
        hint = f"<p><small>{escape(self.hint)}</small></p>" if self.hint else ""
        # The two classes keep MathJax from reading a pair of dollar signs as a formula.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p>{'<br>'.join(lines)}</p>{table}{hint}</div>"


class Displayed:
    """An object that shows its `Overview`, for which it computes nothing costly."""

    def _overview(self) -> Overview:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._overview().text()

    def _repr_html_(self) -> str:
        return self._overview().html()
