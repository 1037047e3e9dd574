"""The plots of one table. They are drawn from what it shows, and so withhold what it does."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.graphics.axes import size_with_names
from statsmodels_sae.graphics.classes import CLASSES, class_limits
from statsmodels_sae.graphics.estimates import draw_cv, draw_estimates
from statsmodels_sae.graphics.maps import (
    draw_map,
    draw_period_maps,
    map_size,
    sheet_axes,
    sheet_size,
)
from statsmodels_sae.graphics.panels import draw_over_time
from statsmodels_sae.graphics.shapes import Shapes, read_shapes
from statsmodels_sae.graphics.shown import Shown, names_or_labels
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.report.images import Image, as_png, blank_figure, image_of
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release
from statsmodels_sae.wording import level_names

#: A longer panel has maps of this many of its last periods; more would be too small to read.
_MOST_MAPS = 24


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
        has_periods = prediction.subject.periods is not None
        if self._geometry is None or index.nlevels != 1 + has_periods:
            return None
        if not index.is_unique:
            note(f"There is no map of {own.part.heading!r}, since some of its areas repeat.")
            return None
        areas = index.unique(0)
        if not prediction.about.pooled:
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
    is_difference = part.prediction.about.is_difference
    return Shown(
        table=own.scaled(part.per),
        label=part.title_with_unit,
        names=names_or_labels(own.shown.index, own.names),
        suppressed=own.withheld,
        unreliable=own.is_worst,
        times=part.prediction.subject.periods,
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
