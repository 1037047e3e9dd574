"""The page's plots. Those of a table are drawn from what it shows, and withhold what it does."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import level_names
from statsmodels_sae.diagnostics.residuals import effect_scores, residual_scores
from statsmodels_sae.diagnostics.sensitivity import cooks_distance, profile_of
from statsmodels_sae.exceptions import gathers_notes, note, require
from statsmodels_sae.graphics.axes import FIGURE_SIZE, Size, size_with_names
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
from statsmodels_sae.graphics.sensitivity import draw_influence, draw_profile
from statsmodels_sae.graphics.shapes import Shapes, check_geometry, read_shapes
from statsmodels_sae.graphics.shown import Shown, names_or_labels, with_other_levels
from statsmodels_sae.protocols import Results, fit_of
from statsmodels_sae.report.checks import may_name
from statsmodels_sae.report.content import Content
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120


#: A longer panel has maps of this many of its last periods; more would be too small to read.
_MOST_MAPS = 24
#: Fewer values than these say nothing of their distribution, in a Q-Q plot and in a density.
_FEWEST_QUANTILES = 5
_FEWEST_FOR_DENSITY = 20
#: A profile costs some forty fits, which for this many units take a second or two.
_MOST_PROFILED_UNITS = 100_000
#: The influences take about a second at this many multiplications.
_MOST_INFLUENCE_WORK = 1e9
_NOT_NAMED = "(withheld)"


class Image(NamedTuple):
    """A PNG file, what it shows in words, and whether it takes the page's whole width."""

    png: bytes
    description: str
    whole: bool = False


def blank_figure(size: Size) -> Figure:
    """Return a figure that pyplot knows nothing of, so that no window or notebook shows it."""
    return require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")


def as_png(figure: Figure) -> bytes:
    """Return a figure as a file, which does not name matplotlib's version."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return file.getvalue()


def image_of(plot: Callable[..., object], size: Size = FIGURE_SIZE) -> Image:
    """Call a function that draws on the axes `ax`; its title describes the image."""
    figure = blank_figure(size)
    ax = figure.add_subplot()
    plot(ax=ax)
    title = ax.get_title().replace(r"\$", "$").replace("\n", " ")
    return Image(as_png(figure), title)


def _markup(image: Image) -> str:
    data = base64.b64encode(image.png).decode()
    width = ' class="whole"' if image.whole else ""
    return f'<img{width} alt="{escape(image.description)}" src="data:image/png;base64,{data}">'


def gallery(images: Iterable[Image]) -> str:
    """Return the markup of some images side by side; nothing if there are none."""
    markup = "".join(map(_markup, images))
    return f'<div class="plots">{markup}</div>' if markup else ""


class Atlas:
    """A report's geometry, which is matched once with the areas of each level.

    Parameters
    ----------
    geometry : geopandas.GeoDataFrame, optional
    area : str, optional
        Its column with the labels of the model's areas.
    level : str, optional
        What the model calls those labels.
    """

    def __init__(self, geometry: Any, area: str | None, level: Any) -> None:
        self._geometry = geometry
        self._area = area
        self._level = level
        self._matched: list[tuple[pd.Index, Shapes]] = []

    def _read(self, areas: pd.Index, column: str | None) -> Shapes:
        for known, shapes in self._matched:
            if known.name == areas.name and known.equals(areas):
                return shapes
        shapes = read_shapes(self._geometry, areas, column)
        self._matched.append((areas, shapes))
        return shapes

    def shapes_of(self, own: Release) -> Shapes | None:
        """Return the shapes of a table's areas, if the geometry has its level."""
        prediction = own.part.prediction
        index = own.shown.index
        has_periods = prediction.relations.periods is not None
        if self._geometry is None or index.nlevels != 1 + has_periods:
            return None
        if not index.is_unique:
            note(f"There is no map of {own.part.heading!r}, since some of its areas repeat.")
            return None
        areas = index.unique(0)
        if not prediction.description.aggregated:
            return self._read(areas, self._area)
        in_geometry = areas.name in [*self._geometry.columns, *self._geometry.index.names]
        of_areas = areas.name == self._level  # as are a panel's means over time
        if areas.name is None or len(areas) == 1 or not (in_geometry or of_areas):
            return None
        try:
            return self._read(areas, self._area if of_areas else areas.name)
        except ValueError as error:
            note(f"There is no map by {areas.name}. {error}")
            return None


def _as_shown(own: Release, options: Options) -> Shown:
    part = own.part
    is_difference = part.prediction.description.is_difference
    return Shown(
        table=own.scaled(part.per),
        label=part.title_with_unit,
        names=names_or_labels(own.shown.index, own.names),
        suppressed=own.withheld,
        unreliable=own.is_worst,
        times=part.prediction.relations.periods,
        coverage=options.coverage,
        is_difference=is_difference,
        suppressed_word="Withheld",
        unreliable_word="Error not known" if is_difference else f"Flagged '{options.labels[-1]}'",
    )


def _figures(shown: Shown) -> Array:
    """Return the estimates that may be shown."""
    estimates = shown.column("estimate")
    return estimates[~np.isnan(estimates)]


def _across_areas(shown: Shown) -> Iterator[Image]:
    """Yield the plots that compare the estimates of one period."""
    if len(_figures(shown)) < 2:
        return
    size = size_with_names(shown.rows(np.flatnonzero(~shown.suppressed)).row_names())
    yield image_of(partial(draw_estimates, shown), size)
    if not shown.is_difference:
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


def of_estimates(own: Release, options: Options, atlas: Atlas) -> Iterator[Image]:
    """Yield the plots that have something to say of a table."""
    shown = _as_shown(own, options)
    shapes = atlas.shapes_of(own)
    if len(_figures(shown)) < 2:
        return
    latest = shown if shown.times is None else shown.at()
    has_several_periods = len(latest.table) < len(shown.table)
    # All the maps of a table share their classes, so that a colour has one meaning.
    limits = class_limits(_figures(shown), CLASSES, shown.is_difference)
    if shapes is not None:
        title = f"{latest.label}, by {level_names(own.shown.index.names)[0]}"
        yield image_of(partial(draw_map, latest, shapes, title, classes=limits), map_size(shapes))
    if has_several_periods and shown.table.index.is_unique:
        yield image_of(partial(draw_over_time, shown))
    yield from _across_areas(latest)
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


@dataclass(frozen=True)
class Pictures:
    """The plots as HTML, and what was noted while the geometry was matched."""

    of_sections: list[str]
    of_fit: str
    notes: list[str] = field(default_factory=list)


@gathers_notes
def draw(content: Content, geometry: Any, area: str | None) -> Pictures:
    """Draw the plots of each table, and those of the fit."""
    if geometry is not None:
        check_geometry(geometry)
    elif area is not None:
        raise ValueError("area names a column of the geometry, so it needs `geometry=`.")
    atlas = Atlas(geometry, area, content.results.rows.areas.name)
    of_sections = [
        gallery(of_estimates(section.release, content.options, atlas))
        for section in content.sections
    ]
    return Pictures(of_sections, gallery(of_fit(content)))
