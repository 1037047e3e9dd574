"""The report as one self-contained web page. Every text in it is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from statsmodels_sae._util.display import Fact
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import DataWarning, require, warn
from statsmodels_sae.report.content import Section, gather
from statsmodels_sae.report.options import MIN_SAMPLE, Options
from statsmodels_sae.report.pictures import draw
from statsmodels_sae.report.tables import Table
from statsmodels_sae.storage.state import write_bytes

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


def _section_markup(section: Section, pictures: str) -> str:
    flags = section.release.flags
    ends = {0: "", len(flags.cat.categories) - 1: "worst"}
    row_classes = [ends.get(rank, "middle") for rank in flags.cat.codes]
    table = table_markup(section.table, row_classes)
    return notes_markup(section.notes) + facts_markup(section.facts) + table + pictures


def _check_markup(table: Table) -> str:
    legend = f'<p class="legend">{escape(table.legend)}</p>' if table.legend else ""
    rows = table_markup(table) if table.n_rows else ""
    return f"<h3>{escape(table.heading)}</h3>{legend}{rows}"


@strict
def write_html(
    results: Any,
    fname: Any,
    *,
    prediction: Any = None,
    geometry: Any = None,
    area: str | None = None,
    title: str = "Small area estimates",
    label: str | None = None,
    unit: str | None = None,
    per: float | None = None,
    names: Any = None,
    sample_size: Any = None,
    min_sample: int = MIN_SAMPLE,
    withhold: bool = False,
    alpha: float = 0.05,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] = LABELS,
) -> None:
    """Write a report as one web page: the estimates, how they were made, plots and diagnostics.

    The page needs no other file and no network, and has no scripts. It needs matplotlib.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction : Prediction, Predictions or Population, or a list or dict of those, optional
        The estimates to report, perhaps benchmarked or at several levels. Each gets a table, and
        a dict's keys go into the headings. A unit-level model needs them, or the population to
        predict for.
    geometry : geopandas.GeoDataFrame, optional
        Adds maps of the model's areas, and of any other level that is one of its columns.
    area : str, optional
        The column of `geometry` with the areas' labels; see `statsmodels_sae.graphics.plot_map`.
    title : str
    label : str, optional
        What to call the indicator, if there is only one. An area-level model otherwise knows
        only the name of its response's column.
    unit : str, optional
        The response's unit, such as "euros a year"; for a rate, what it is a rate of.
    per : float, optional
        A scale, such as 1000 for "per 1,000", or 100 for percent. If some indicators are shares,
        it is for those alone. By default shares are in percent, and other figures as they are.
    names : Series, dict or str, or a list of Series, optional
        The areas' names, by their labels or as a column of the model's data. A Series whose index
        is named after another level, such as "region", is for that level.
    sample_size : Series, dict or str, or a list of Series, optional
        The sample sizes, given as `names` are, for an area-level model that does not know them;
        see `Prediction.sample_size`.
    min_sample : int
        A direct estimate is withheld if it rests on fewer units, if their number is not known, or
        if it is a quantile, which is one unit's own value. So is an estimate that equals it, and
        no single unit is listed. With 1, everything shows.
    withhold : bool
        Whether to leave out the figures of the estimates that have the worst flag.
    alpha : float
        One minus the coverage of the intervals.
    thresholds, labels
        As in `statsmodels_sae.diagnostics.release_flags`.

    Notes
    -----
    Withholding guards against showing a figure, not against working it out from others, as from
    a region's total and its other areas.
    """
    require("matplotlib", "plot")
    options = Options(
        title=title,
        label=label,
        unit=unit,
        per=per,
        names=names,
        sample_size=sample_size,
        min_sample=min_sample,
        withhold=withhold,
        alpha=alpha,
        thresholds=thresholds,
        labels=labels,
    )
    content = gather(results, prediction, options)
    pictures = draw(content, geometry, area)
    for note in pictures.notes:
        warn(note, DataWarning)

    chapters = [
        (section.table.heading, _section_markup(section, own))
        for section, own in zip(content.sections, pictures.of_sections, strict=True)
    ]
    summary = f'<div class="wide">{content.summary.as_html()}</div>'
    chapters += [
        ("Glossary", facts_markup(content.glossary)),
        ("The model", facts_markup(content.facts) + summary),
        ("Diagnostics", "".join(map(_check_markup, content.checks)) + pictures.of_fit),
    ]
    page = page_markup(title, [*content.notes, *pictures.notes], chapters)
    write_bytes(fname, page.encode(errors="replace"))
