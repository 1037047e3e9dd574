"""The pieces of HTML that the page is made of. Every text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from statsmodels_sae.display import Fact
from statsmodels_sae.report.tables import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.6rem; }
h3 { margin: 1.6rem 0 .2rem; }
a { color: #1f5f9e; }
nav ul { columns: 22rem; padding: 0; list-style: none; }
dl { display: grid; grid-template-columns: minmax(6rem, 10rem) 1fr; gap: .2rem 1rem; }
dt { color: #555; }
dd { margin: 0; min-width: 0; }
table { border-collapse: collapse; margin: 0 0 .8rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
td { white-space: nowrap; }
.label, .simpletable th:first-child, .simpletable caption { text-align: left; }
thead th { position: sticky; top: 0; background: #eef2f6; vertical-align: bottom; }
.scroll { max-height: 32rem; overflow: auto; margin: .6rem 0; }
.wide { overflow-x: auto; }
.legend { color: #555; margin: 0; }
.plots { display: grid; align-items: start; margin-top: 1.2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem; }
.plots img { width: 100%; }
.plots .whole { grid-column: 1 / -1; }
.warning { background: #fff4e0; border-left: 4px solid #d9822b; padding: .5rem .8rem; }
tr.middle { background: #fff8e6; }
tr.worst { background: #fdeaea; }
@media print {
  body { font-size: 11px; }
  .scroll { max-height: none; overflow: visible; }
  thead th { position: static; }
  .plots img, tr { break-inside: avoid; }
}
"""


def table_markup(table: Table, row_classes: Sequence[str] = ()) -> str:
    """Return a table, whose rows may each have a class."""
    sides = [' class="label"' if column.rounding is None else "" for column in table.columns]

    def cells(tag: str, texts: Iterable[str]) -> str:
        pairs = zip(sides, texts, strict=True)
        return "".join(f"<{tag}{side}>{escape(text)}</{tag}>" for side, text in pairs)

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


def facts_markup(facts: Iterable[Fact]) -> str:
    """Return labels, each with its text."""
    entries = (f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts)
    return f"<dl>{''.join(entries)}</dl>"


def notes_markup(notes: Iterable[str]) -> str:
    """Return a banner for each note."""
    return "".join(f'<p class="warning">{escape(note)}</p>' for note in notes)


def page_markup(title: str, notes: Sequence[str], chapters: Sequence[tuple[str, str]]) -> str:
    """Return the whole page; each chapter is a heading and its markup."""
    links = []
    bodies = []
    for number, (heading, body) in enumerate(chapters, 1):
        links.append(f'<li><a href="#part-{number}">{escape(heading)}</a></li>')
        bodies.append(f'<h2 id="part-{number}">{escape(heading)}</h2>{body}')
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        f"<nav><ul>{''.join(links)}</ul></nav>",
        notes_markup(notes),
        *bodies,
        "</body></html>",
    ]
    return "\n".join(lines)
