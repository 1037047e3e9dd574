"""The pieces of a web page. Every text in them is escaped."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources

from statsmodels_sae._util.display import Fact
from statsmodels_sae.report.tables import Column, Table

#: A label with a word of more letters than this may be broken anywhere, to leave the figures room.
_LONG_WORD = 14


def _class_of(column: Column) -> str:
    is_label = column.rounding is None
    words = (word for text in column.texts() for word in text.split()) if is_label else ()
    is_long = max(map(len, words), default=0) > _LONG_WORD
    marks = {"label": is_label, "long": is_long, "minor": column.is_minor}
    names = " ".join(name for name, applies in marks.items() if applies)
    return f' class="{names}"' if names else ""


def table_markup(table: Table, row_classes: Sequence[str] = ()) -> str:
    """Return a table, whose rows may each have a class."""
    classes = list(map(_class_of, table.columns))

    def cells(tag: str, texts: Iterable[str]) -> str:
        pairs = zip(classes, texts, strict=True)
        return "".join(f"<{tag}{own}>{escape(text)}</{tag}>" for own, text in pairs)

    head = cells("th", (column.heading for column in table.columns))
    rows = []
    for i, texts in enumerate(zip(*(column.texts() for column in table.columns), strict=True)):
        opening = f'<tr class="{row_classes[i]}">' if row_classes and row_classes[i] else "<tr>"
        rows.append(f"{opening}{cells('td', texts)}</tr>")
    body = "\n".join(rows)
    return (
        f'<div class="scroll" tabindex="0"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>\n{body}\n</tbody></table></div>"
    )


def estimates_markup(table: Table, row_classes: Sequence[str], number: int) -> str:
    """Return a table that a reader can search and sort, given its number on the page."""
    switch = ""
    if any(column.is_minor for column in table.columns):
        switch = f'<input type="checkbox" class="more" id="more-{number}">'
        switch += f'<label for="more-{number}">Show all columns</label>'
    return f'<div class="estimates">{switch}{table_markup(table, row_classes)}</div>'


def facts_markup(facts: Iterable[Fact]) -> str:
    """Return labels, each with its text."""
    entries = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts)
    return f"<dl>{entries}</dl>" if entries else ""


def notes_markup(notes: Iterable[str]) -> str:
    """Return a banner for each note."""
    return "".join(f'<p class="warning">{escape(note)}</p>' for note in notes)


def _own_file(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _policy(script: str) -> str:
    """Return the rule by which a browser loads nothing, and runs no other script than ours."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    allowed = f"img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return f"default-src 'none'; {allowed}"


def page_markup(
    title: str, opening: str, notes: Sequence[str], chapters: Sequence[tuple[str, str]]
) -> str:
    """Return the whole page. The `opening` comes before its contents.

    Each chapter is a heading and its markup.
    """
    links = []
    bodies = []
    for number, (heading, body) in enumerate(chapters, 1):
        links.append(f'<li><a href="#part-{number}">{escape(heading)}</a></li>')
        bodies.append(f'<h2 id="part-{number}">{escape(heading)}</h2>{body}')
    script = _own_file("page.js")
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_policy(script)}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{_own_file('page.css')}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        opening,
        f"<nav><ul>{''.join(links)}</ul></nav>",
        notes_markup(notes),
        *bodies,
        f"<script>{script}</script>",
        "</body></html>",
    ]
    return "\n".join(lines)
