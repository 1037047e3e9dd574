"""The report as one self-contained web page."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import DataWarning, require, warn
from statsmodels_sae.report.content import Content, Section, gather
from statsmodels_sae.report.findings import BRACKETS
from statsmodels_sae.report.images import Image, gallery
from statsmodels_sae.report.markup import (
    estimates_markup,
    facts_markup,
    notes_markup,
    page_markup,
    table_markup,
)
from statsmodels_sae.report.options import MIN_SAMPLE, Options
from statsmodels_sae.report.pictures import Pictures, draw
from statsmodels_sae.report.tables import Table
from statsmodels_sae.storage.state import write_bytes


def _table_markup(section: Section, number: int) -> str:
    flags = section.release.flags
    ends = {0: "", len(flags.cat.categories) - 1: "worst"}
    row_classes = [ends.get(rank, "middle") for rank in flags.cat.codes]
    return estimates_markup(section.table, row_classes, number)


def _sections(content: Content, images: Sequence[Sequence[Image]]) -> list[tuple[str, str]]:
    chapters = []
    for number, (section, own) in enumerate(zip(content.sections, images, strict=True), 1):
        words = notes_markup(section.notes) + facts_markup(section.facts)
        body = words + _table_markup(section, number) + gallery(own)
        chapters.append((section.table.heading, body))
    return chapters


def _check_markup(table: Table) -> str:
    legend = f'<p class="legend">{escape(table.legend)}</p>' if table.legend else ""
    rows = table_markup(table) if table.n_rows else ""
    return f"<h3>{escape(table.heading)}</h3>{legend}{rows}"


def _for_analysts(content: Content, pictures: Pictures) -> str:
    assert content.summary is not None
    summary = f'<div class="wide">{content.summary.as_html()}</div>'
    chapters = [
        *_sections(content, pictures.of_sections),
        ("Glossary", facts_markup(content.glossary)),
        ("The model", facts_markup(content.facts) + summary),
        ("Diagnostics", "".join(map(_check_markup, content.checks)) + gallery(pictures.of_fit)),
    ]
    return page_markup(content.options.title, "", [*content.notes, *pictures.notes], chapters)


def _for_the_public(content: Content, pictures: Pictures) -> str:
    # The first map moves up to the findings; without one, the first plot does.
    images = [image for own in pictures.of_sections for image in own]
    leading = [image for image in images if image.outlines][:1] or images[:1]
    others = [[image for image in own if image not in leading] for own in pictures.of_sections]
    legend = f'<p class="legend">{escape(BRACKETS)}</p>'
    words = notes_markup(content.notes) + legend + facts_markup(content.findings)
    side_by_side = f'<div class="opening"><div>{words}</div>{gallery(leading)}</div>'
    opening = f"<h2>Main findings</h2>{side_by_side}"
    chapters = [
        *_sections(content, others),
        ("How the figures were made", facts_markup([*content.facts, *content.glossary])),
    ]
    return page_markup(content.options.title, opening, [], chapters)


@strict
def write_html(
    results: Any,
    fname: Any,
    *,
    prediction: Any = None,
    audience: str = "analyst",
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

    The page needs no other file and no network. A reader can search and sort its tables and point
    at its maps; without scripts, all of it still shows. Writing it needs matplotlib.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction : Prediction, Predictions or Population, or a list or dict of those, optional
        The estimates to report, perhaps benchmarked or at several levels. Each gets a table, and
        a dict's keys go into the headings. A unit-level model needs them, or the population to
        predict for.
    audience : {"analyst", "public"}
        "public" opens with the main findings and a map. It has a short note on the method in place
        of the model and its diagnostics, and says in plain words if a check has failed.
    geometry : geopandas.GeoDataFrame, optional
        The shapes of the areas, or of a table's regions. Those of the areas also give maps of any
        region that is a column of the geometry or of the population.
    area : str, optional
        The column of `geometry` with its shapes' labels; see `statsmodels_sae.graphics.plot_map`.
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
        As in `statsmodels_sae.diagnostics.release_flags`. For the public, the default labels read
        "good", "use with care" and "unreliable".

    Notes
    -----
    Withholding guards against showing a figure, not against working it out from others, as from
    a region's total and its other areas.
    """
    require("matplotlib", "plot")
    options = Options(
        audience=audience,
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

    page = (_for_the_public if options.is_public else _for_analysts)(content, pictures)
    write_bytes(fname, page.encode(errors="replace"))
