"""The page's plots. Those of a table are drawn from what it shows, and withhold what it does."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import level_names
from statsmodels_sae.diagnostics.influence import cooks_distance
from statsmodels_sae.diagnostics.residuals import effect_scores, residual_scores
from statsmodels_sae.diagnostics.sensitivity import profile_of
from statsmodels_sae.exceptions import gathers_notes
from statsmodels_sae.graphics.axes import size_with_names
from statsmodels_sae.graphics.classes import CLASSES, class_limits
from statsmodels_sae.graphics.estimates import draw_cv, draw_estimates
from statsmodels_sae.graphics.fits import draw_weights, has_density, plot_density, plot_qq
from statsmodels_sae.graphics.maps import (
    draw_map,
    draw_period_maps,
    map_size,
    sheet_axes,
    sheet_size,
)
from statsmodels_sae.graphics.panels import draw_over_time
from statsmodels_sae.graphics.regression import plot_term
from statsmodels_sae.graphics.sensitivity import draw_influence, draw_profile
from statsmodels_sae.graphics.shapes import Shapes
from statsmodels_sae.graphics.shown import Shown, names_or_labels, with_other_levels
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.atlas import Atlas
from statsmodels_sae.report.checks import may_name
from statsmodels_sae.report.content import Content
from statsmodels_sae.report.images import Image, as_png, blank_figure, image_of
from statsmodels_sae.report.model_checks import telling_terms
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release
from statsmodels_sae.report.tables import capitalised

if TYPE_CHECKING:
    from matplotlib.path import Path

#: A longer panel has maps of this many of its last periods; more would be too small to read.
_MOST_MAPS = 24
#: Fewer values than these say nothing of their distribution, in a Q-Q plot and in a density.
_FEWEST_QUANTILES = 5
_FEWEST_FOR_DENSITY = 20
#: A profile costs some forty fits, which for this many units take a second or two.
_MOST_PROFILED_UNITS = 100_000
#: The influences take about a second at this many multiplications.
_MOST_INFLUENCE_WORK = 1e9
#: So many of a learner's terms get a plot.
_PLOTTED_TERMS = 2
_NOT_NAMED = "(withheld)"


def _as_shown(own: Release, options: Options) -> Shown:
    part = own.part
    is_difference = part.prediction.description.is_difference
    table = own.scaled(part.per).assign(words=own.figures_in_words)
    if options.is_public:
        table = table.assign(direct=np.nan)
    worst = options.flag_words[-1]
    worst = capitalised(worst) if options.is_public else f"Flagged '{worst}'"
    return Shown(
        table=table,
        label=part.title_with_unit,
        names=names_or_labels(own.shown.index, own.names),
        suppressed=own.withheld,
        unreliable=own.is_worst,
        times=part.prediction.relations.periods,
        coverage=options.coverage,
        is_difference=is_difference,
        suppressed_word="Withheld",
        unreliable_word="Error not known" if is_difference else worst,
    )


def _figures(shown: Shown) -> Array:
    """Return the estimates that may be shown."""
    estimates = shown.column("estimate")
    return estimates[~np.isnan(estimates)]


def _across_areas(shown: Shown, options: Options) -> Iterator[Image]:
    """Yield the plots that compare the estimates of one period."""
    if len(_figures(shown)) < 2:
        return
    size = size_with_names(shown.rows(np.flatnonzero(~shown.suppressed)).row_names())
    title = f"{shown.label}, with likely ranges" if options.is_public else None
    yield image_of(partial(draw_estimates, shown, title), size)
    if not (shown.is_difference or options.is_public):
        yield image_of(partial(draw_cv, shown), size)


def _sheet_of_maps(shown: Shown, shapes: Shapes, limits: Array) -> Image:
    periods = list(shown.periods().labels)
    title = f"{shown.label}, in each period"
    if len(periods) > _MOST_MAPS:
        title = f"{shown.label}, in the last {_MOST_MAPS} of {len(periods):,} periods"
        periods = periods[-_MOST_MAPS:]
    figure = blank_figure(sheet_size(shapes, len(periods)))
    axes = sheet_axes(figure, shapes, len(periods))
    draw_period_maps(shown, shapes, periods, axes, title, classes=limits)
    return Image(as_png(figure), title, whole=True)


def _pointed_at(shown: Shown, shapes: Shapes) -> list[tuple[Path, str]]:
    """Return each area's shape, with what a reader sees on pointing at it."""
    doubts = np.where(
        shown.unreliable & ~shown.suppressed, f"; {shown.unreliable_word.lower()}", ""
    )
    rows = zip(
        shapes.locate(shown.table.index), shown.names, shown.table["words"], doubts, strict=True
    )
    return [(shapes.paths[j], f"{name}: {words}{doubt}") for j, name, words, doubt in rows]


def of_estimates(own: Release, options: Options, shapes: Shapes | None) -> Iterator[Image]:
    """Yield the plots that have something to say of a table."""
    shown = _as_shown(own, options)
    if len(_figures(shown)) < 2:
        return
    latest = shown if shown.times is None else shown.at()
    has_several_periods = len(latest.table) < len(shown.table)
    # All the maps of a table share their classes, so that a colour has one meaning.
    limits = class_limits(_figures(shown), CLASSES, shown.is_difference)
    if shapes is not None:
        title = f"{latest.label}, by {level_names(own.shown.index.names)[0]}"
        plot = partial(draw_map, latest, shapes, title, classes=limits)
        yield image_of(plot, map_size(shapes), _pointed_at(latest, shapes))
    if has_several_periods and shown.table.index.is_unique:
        yield image_of(partial(draw_over_time, shown))
    yield from _across_areas(latest, options)
    if shapes is not None and has_several_periods:
        yield _sheet_of_maps(shown, shapes, limits)


def _area_names(content: Content, index: pd.Index) -> Array:
    """Return the names that the report's tables have for the areas of an index."""
    known: dict[Hashable, object] = {}
    for section in content.sections:
        own = section.release
        if own.names is not None and not own.part.prediction.description.aggregated:
            known.update(zip(own.shown.index.get_level_values(0), own.names, strict=True))
    return names_or_labels(index, [known.get(area) for area in index.get_level_values(0)])


def _may_name(content: Content, index: pd.Index) -> Array:
    return may_name(index, [section.release for section in content.sections], content.options)


def _of_rows(content: Content) -> Iterator[Image]:
    """Yield the plots of the residuals and the weights."""
    results = content.results
    fit = fit_of(results)
    if not fit.normal_errors:
        return
    scores = residual_scores(results).to_numpy()
    if len(scores) >= _FEWEST_FOR_DENSITY and has_density(scores):
        yield image_of(partial(plot_density, results))
    if content.options.protects_units and not fit.rows_are_domains:
        return  # the others have a point for each unit
    if len(scores) >= _FEWEST_QUANTILES and has_density(scores):
        yield image_of(partial(plot_qq, results))
    weights = fit.weights()
    names = results.rows.row_labels()
    title = "Robustness weights"
    if fit.rows_are_domains:
        named = _may_name(content, names)
        if not named.all():
            title += f" ({(~named).sum():,} withheld)"
        weights = weights[named]
        names = with_other_levels(_area_names(content, names[named]), names[named])
    if (weights < 1).any():
        plot = partial(draw_weights, weights, names, title)
        yield image_of(plot, size_with_names(names))


def _influence(content: Content) -> Iterator[Image]:
    results = content.results
    n_coefficients = len(results.params)
    n_areas = np.count_nonzero(np.bincount(fit_of(results).area))
    if n_coefficients**2 * (results.nobs + n_areas * n_coefficients) > _MOST_INFLUENCE_WORK:
        return
    try:
        distance = cooks_distance(results)
    except ValueError:  # the fit has no areas, or no standard errors
        return
    named = _may_name(content, distance.index)
    if named.any():
        names = np.where(named, _area_names(content, distance.index), _NOT_NAMED)
        yield image_of(partial(draw_influence, distance, names))


def _profile(results: Results) -> Iterator[Image]:
    has_transform = fit_of(results).solution.transform is not None
    if has_transform and results.nobs <= _MOST_PROFILED_UNITS:
        yield image_of(partial(draw_profile, profile_of(results)))


def of_fit(content: Content) -> Iterator[Image]:
    """Yield the plots of the fit."""
    results = content.results
    yield from _of_rows(content)
    effects = effect_scores(results).to_numpy()
    if len(effects) >= _FEWEST_QUANTILES and has_density(effects):
        yield image_of(partial(plot_qq, results, "effects"))
    yield from _influence(content)
    yield from _profile(results)
    if results.rows.learner is not None:
        for term in telling_terms(results).index[:_PLOTTED_TERMS]:
            yield image_of(partial(plot_term, results, term))


@dataclass(frozen=True)
class Pictures:
    """The plots of each table and of the fit, and what was noted while the geometry was matched."""

    of_sections: list[list[Image]]
    of_fit: list[Image]
    notes: list[str] = field(default_factory=list)


@gathers_notes
def draw(content: Content, geometry: Any, area: str | None) -> Pictures:
    """Draw the plots of each table, and for an analyst those of the fit."""
    options = content.options
    releases = [section.release for section in content.sections]
    shapes: list[Shapes | None] = [None] * len(releases)
    if geometry is not None:
        shapes = Atlas(geometry, area, content.results.rows.areas.name).shapes_of(releases)
    elif area is not None:
        raise ValueError("area names a column of the geometry, so it needs `geometry=`.")
    pairs = zip(releases, shapes, strict=True)
    of_sections = [list(of_estimates(own, options, own_shapes)) for own, own_shapes in pairs]
    return Pictures(of_sections, [] if options.is_public else list(of_fit(content)))
