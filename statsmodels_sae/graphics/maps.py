"""Choropleths of estimates: one map, or one for each period."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import (
    FIGURE_SIZE,
    MOST_VECTORS,
    Size,
    literal,
    new_figure,
    prepare,
    spelled,
    text_or,
    wrapped,
)
from statsmodels_sae.graphics.classes import CLASSES, class_colours, class_limits, is_dark
from statsmodels_sae.graphics.lettering import name_shapes
from statsmodels_sae.graphics.shapes import Shapes, check_geometry, label_column, read_shapes
from statsmodels_sae.graphics.shown import UNNAMED, Shown, read_estimates, read_names
from statsmodels_sae.inputs.columns import per_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A map that is this many times as wide as it is high gets its colours' key below.
_WIDE = 1.8
#: With more areas than these, their borders would hide them, and no name would fit.
_MOST_OUTLINED = 500
_MOST_NAMED = 200
#: Where a legend's top is, in shares of its map.
_BELOW_MAP = (0.5, -0.01)
#: In points.
_BORDER = 0.4
_GREY = (0.82, 0.82, 0.82, 1.0)
_BLANK = (1.0, 1.0, 1.0, 1.0)
_INK = "#333333"
#: The styles of the shapes that are set apart.
_UNRELIABLE: dict[str, Any] = {
    "facecolor": "none",
    "hatch": "////",
    "edgecolor": _INK,
    "linewidth": 0,
}
_SUPPRESSED: dict[str, Any] = {
    "facecolor": _BLANK,
    "hatch": "xxxx",
    "edgecolor": _INK,
    "linewidth": 0,
}
_MISSING: dict[str, Any] = {"facecolor": _GREY}
#: In inches: the width of a sheet of maps, the most height of one map on it, and the room for
#: a map's title and for the sheet's title and keys.
_SHEET_WIDTH = 10.0
_TALLEST_MAP = 4.0
_TITLE_ROOM = 0.35
_KEY_ROOM = 1.2
#: A sheet has this many maps side by side, unless they are wide or many.
_SHEET_COLUMNS = 4

#: By a column of a prediction's table: its title, given the figures' label.
_TITLES = {
    "estimate": "{}",
    "direct": "{}: direct estimate",
    "lower": "{}: lower limit",
    "upper": "{}: upper limit",
    "rmspe": "{}: standard error",
    "direct_se": "{}: standard error of the direct estimate",
    "cv": "{}: coefficient of variation",
    "in_sample": "{}: sampled areas",
}
#: The columns whose figures are negative where a difference is.
_SIGNED = ("estimate", "direct", "lower", "upper")


class _Layer(NamedTuple):
    """What one map shows, by shape."""

    values: Array
    unreliable: Array
    suppressed: Array

    @property
    def has_value(self) -> Array:
        """The shapes that get a class's colour."""
        return ~np.isnan(self.values)

    @property
    def missing(self) -> Array:
        """The shapes without any estimate."""
        return ~self.has_value & ~self.suppressed

    def colours(self, scale: Any) -> Array:
        """Return each shape's colour."""
        colours = np.where(self.suppressed[:, None], _BLANK, _GREY)
        if self.has_value.any():
            colours[self.has_value] = scale.to_rgba(self.values[self.has_value])
        return colours


def _layer(shown: Shown, shapes: Shapes) -> _Layer:
    areas = shown.table.index
    estimates = shown.column("estimate")
    found = shapes.locate(areas)
    values = np.full(len(shapes.labels), np.nan)
    values[found] = estimates
    if not np.array_equal(values[found], estimates, equal_nan=True):
        raise ValueError("A map needs one estimate for each area, but some have different ones.")
    unreliable, suppressed = np.zeros((2, len(values)), dtype=bool)
    unreliable[found] = shown.unreliable
    suppressed[found] = shown.suppressed
    return _Layer(values, unreliable & ~np.isnan(values), suppressed)


def _colour_scale(shown: Shown, layers: Sequence[_Layer], classes: Any) -> Any:
    """Return the map from figures to colours that some layers share; None if they have none."""
    values = np.concatenate([layer.values for layer in layers])
    values = values[~np.isnan(values)]
    if len(values) == 0:
        return None
    limits = class_limits(values, classes, shown.is_difference)
    colors = require("matplotlib.colors", "plot")
    palette = colors.ListedColormap(class_colours(limits, shown.is_difference))
    norm = colors.BoundaryNorm(limits, palette.N)
    return require("matplotlib.cm", "plot").ScalarMappable(norm, palette)


def _add_shapes(ax: Any, shapes: Shapes, chosen: Array, **style: Any) -> None:
    if not chosen.any():
        return
    collection = require("matplotlib.collections", "plot").PathCollection(
        [shapes.paths[i] for i in np.flatnonzero(chosen)],
        rasterized=len(chosen) > MOST_VECTORS,
        **style,
    )
    ax.add_collection(collection, autolim=False)


def _paint(ax: Any, shapes: Shapes, layer: _Layer, scale: Any) -> None:
    outlined = len(shapes.labels) <= _MOST_OUTLINED
    border = _BORDER if outlined else 0.0
    # Without borders, smoothed edges would leave seams.
    edges = {"edgecolor": "white", "linewidth": border, "antialiased": outlined}
    if scale is not None:
        classed = {"array": layer.values[layer.has_value], "cmap": scale.cmap, "norm": scale.norm}
        _add_shapes(ax, shapes, layer.has_value, **classed, **edges)
    _add_shapes(ax, shapes, layer.missing, **_MISSING, **edges)
    dark = is_dark(layer.colours(scale))
    _add_shapes(ax, shapes, layer.unreliable & ~dark, **_UNRELIABLE)
    _add_shapes(ax, shapes, layer.unreliable & dark, **dict(_UNRELIABLE, edgecolor="white"))
    _add_shapes(ax, shapes, layer.suppressed, **dict(_SUPPRESSED, linewidth=border))
    ax.update_datalim(shapes.bounds.reshape(2, 2))
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect(shapes.aspect)
    ax.set_axis_off()


def _add_colour_key(axes: Sequence[Any], shown: Shown, scale: Any, below: bool) -> None:
    if scale is None:
        return
    limits = scale.norm.boundaries
    key = axes[0].figure.colorbar(
        scale,
        ax=axes[0] if len(axes) == 1 else list(axes),
        orientation="horizontal" if below else "vertical",
        ticks=limits,
        shrink=0.7,
        aspect=40 if below else 20,
    )
    key.set_ticklabels([shown.written(limit) for limit in limits], fontsize="small")
    key.outline.set_visible(False)


def _add_legend(owner: Any, shown: Shown, layers: Sequence[_Layer], **place: Any) -> None:
    """Give axes or a figure the legend of those marks that some layer uses."""
    patch = require("matplotlib.patches", "plot").Patch
    marks = [
        (shown.unreliable_word, _UNRELIABLE, [layer.unreliable for layer in layers]),
        (shown.suppressed_word, _SUPPRESSED, [layer.suppressed for layer in layers]),
        ("No estimate", _MISSING, [layer.missing for layer in layers]),
    ]
    handles = [patch(label=literal(word), **style) for word, style, used in marks if np.any(used)]
    if handles:
        style = {"frameon": False, "fontsize": "small", "handleheight": 1.3, "borderaxespad": 0}
        owner.legend(handles=handles, ncols=len(handles), **style, **place)


def _add_names(ax: Any, shown: Shown, shapes: Shapes, layer: _Layer, scale: Any) -> None:
    found = shapes.locate(shown.table.index)
    outlines = [shapes.outlines[i] for i in found]
    name_shapes(ax, list(shown.names), outlines, layer.colours(scale)[found])


def _is_wide(shapes: Shapes) -> bool:
    return _WIDE * shapes.height_to_width < 1


def map_size(shapes: Shapes) -> Size:
    """Return the size of a figure for one map."""
    width, height = FIGURE_SIZE
    if _is_wide(shapes):
        return width, width * shapes.height_to_width + _TITLE_ROOM + _KEY_ROOM
    beside_key = (width - _KEY_ROOM) * shapes.height_to_width
    return width, min(beside_key, height) + _KEY_ROOM


def draw_map(
    shown: Shown,
    shapes: Shapes,
    title: str | None = None,
    ax: Any = None,
    *,
    classes: Any = CLASSES,
    named: bool = True,
) -> Figure:
    """Draw `plot_map` for the estimates of one period."""
    layer = _layer(shown, shapes)
    scale = _colour_scale(shown, [layer], classes)
    ax = prepare(ax, text_or(shown.label, title), size=map_size(shapes))
    _paint(ax, shapes, layer, scale)
    _add_colour_key([ax], shown, scale, below=_is_wide(shapes))
    _add_legend(ax, shown, [layer], loc="upper center", bbox_to_anchor=_BELOW_MAP)
    if named and len(shown.table) <= _MOST_NAMED:
        _add_names(ax, shown, shapes, layer, scale)
    return ax.figure


def _sheet_grid(shapes: Shapes, count: int) -> tuple[int, int]:
    """Return the rows and the columns of a sheet of so many maps."""
    most = max(_SHEET_COLUMNS, math.ceil(math.sqrt(count)))
    n_rows = math.ceil(count / (most // 2 if _is_wide(shapes) else most))
    return n_rows, math.ceil(count / n_rows)


def sheet_size(shapes: Shapes, count: int) -> Size:
    """Return the size of a figure for so many maps."""
    n_rows, n_columns = _sheet_grid(shapes, count)
    height = min(_SHEET_WIDTH / n_columns * shapes.height_to_width, _TALLEST_MAP)
    return _SHEET_WIDTH, n_rows * (height + _TITLE_ROOM) + _KEY_ROOM


def sheet_axes(figure: Figure, shapes: Shapes, count: int) -> list[Any]:
    """Divide an empty figure among so many maps."""
    grid = figure.add_gridspec(*_sheet_grid(shapes, count))
    return [figure.add_subplot(grid[position]) for position in range(count)]


def draw_period_maps(
    shown: Shown,
    shapes: Shapes,
    periods: Sequence[Any],
    axes: Sequence[Any],
    title: str | None = None,
    *,
    classes: Any = CLASSES,
) -> Figure:
    """Draw `plot_period_maps` for estimates that have been read."""
    layers = [_layer(shown.at(period), shapes) for period in periods]
    scale = _colour_scale(shown, layers, classes)
    known = shown.periods()
    for ax, period, layer in zip(axes, periods, layers, strict=True):
        _paint(prepare(ax, known.name(known.position(period))), shapes, layer, scale)
    figure = axes[0].figure
    figure.suptitle(wrapped(text_or(shown.label, title)))
    _add_colour_key(axes, shown, scale, below=True)
    _add_legend(figure, shown, layers, loc="outside lower center")
    return figure


def _of_column(shown: Shown, column: str, label: str | None) -> Shown:
    """Return the estimates with another column's figures in their place."""
    if column == "estimate":
        return shown
    table = pd.DataFrame({"estimate": shown.column(column)}, shown.table.index)
    own_label = _TITLES[column].format(shown.label) if column in _TITLES else spelled(column)
    if shown.label == UNNAMED and column == "direct":
        own_label = "Direct estimate"
    return replace(
        shown,
        table=table,
        label=own_label if label is None else label,
        in_percent=column == "cv" or (shown.in_percent and column != "in_sample"),
        is_difference=shown.is_difference and column in _SIGNED,
    )


def _read(
    prediction: Any, column: str, label: str | None, suppressed: Any, unreliable: Any, names: Any
) -> Shown:
    if isinstance(prediction, pd.Series):
        column = "estimate"
    if unreliable is None:
        # A table does not say whether its figures are differences, whose CV means nothing.
        unreliable = column == "estimate" and not isinstance(prediction, pd.Series | pd.DataFrame)
    shown = read_estimates(
        prediction, label=label, names=names, suppressed=suppressed, unreliable=unreliable
    )
    if shown.table.index.nlevels > 2:
        raise ValueError("A map needs estimates by area, or by area and period. Select the rest.")
    return _of_column(shown, column, label)


def _names_in(geometry: Any, column: str, shown: Shown, area: str | None) -> pd.Series:
    """Return a column of a geometry, by area."""
    labels = label_column(geometry, shown.table.index, area)
    return per_row(geometry, column, "names").set_axis(pd.Index(labels, name=labels.name or "area"))


@strict
def plot_map(
    prediction: Any,
    geometry: Any,
    *,
    column: str = "estimate",
    area: str | None = None,
    period: Any = None,
    classes: Any = CLASSES,
    title: str | None = None,
    label: str | None = None,
    names: Any = None,
    suppressed: Any = None,
    unreliable: Any = None,
    ax: Any = None,
) -> Figure:
    """Colour each area of a map by the class of its estimate.

    An unreliable estimate is hatched over its colour. A suppressed one is cross-hatched and has
    no colour, and an area without an estimate is grey.

    Parameters
    ----------
    prediction : Prediction, its table, a Series by area, or area-level results
    geometry : geopandas.GeoDataFrame
        Rows with the same label are joined, so a map of districts also serves for their regions.
    column : str
        The column of the prediction's table to show.
    area : str, optional
        The column of `geometry` with the areas' labels. The default is the one named like the
        estimates' index, or else its index.
    period : optional
        For estimates by area and time; the latest by default.
    classes : int or sequence of float
        The number of classes, or their limits. By default they hold about equally many areas,
        so that an outlier only widens the outermost. Those of changes and contrasts are the same
        on both sides of zero.
    title, label, suppressed
        As in `plot_estimates`. Suppressed figures play no part in the classes.
    names : Series, dict, str or False, optional
        The areas' names, by their labels or as a column of `geometry`. Up to 200 areas get
        their name, or else their label, if it fits in their shape. False writes none.
    unreliable : bool, Series or list, optional
        The estimates to hatch, given as `suppressed` is. The default is True for the estimates
        of a prediction or of results, and False for a table or a Series.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_geometry(geometry)
    by_area = None if names is False or isinstance(names, str) else names
    shown = _read(prediction, column, label, suppressed, unreliable, by_area)
    if shown.table.index.nlevels == 2:
        shown = shown.at(period)
    shapes = read_shapes(geometry, shown.table.index.unique(), area)
    if isinstance(names, str):
        in_geometry = _names_in(geometry, names, shown, area)
        shown = replace(shown, names=read_names(shown.table.index, in_geometry))
    return draw_map(shown, shapes, title, ax, classes=classes, named=names is not False)


@strict
def plot_period_maps(
    prediction: Any,
    geometry: Any,
    *,
    column: str = "estimate",
    area: str | None = None,
    periods: Sequence[Any] | None = None,
    classes: Any = CLASSES,
    title: str | None = None,
    label: str | None = None,
    suppressed: Any = None,
    unreliable: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw a map for each period of a panel, all with the same classes.

    Parameters
    ----------
    prediction : Prediction, its table, a Series by area and time, or area-level results
    geometry : geopandas.GeoDataFrame
    column, area, classes, title, label, suppressed, unreliable
        As in `plot_map`.
    periods : list, optional
        Those to show; all by default.
    ax : array of matplotlib.axes.Axes, optional
        One for each period. The title and the legend go to their figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_geometry(geometry)
    shown = _read(prediction, column, label, suppressed, unreliable, names=None)
    known = shown.periods()
    if periods is None:
        periods = list(known.labels)
    if np.ndim(periods) != 1 or len(periods) == 0:
        raise ValueError(f"periods must be a list of one period or more, not {periods!r}.")
    chosen = [known.labels[known.position(period)] for period in periods]
    shapes = read_shapes(geometry, shown.table.index.unique(0), area)
    if ax is None:
        ax = sheet_axes(new_figure(sheet_size(shapes, len(chosen))), shapes, len(chosen))
    axes = list(np.ravel(ax))
    if len(axes) != len(chosen):
        raise ValueError(f"ax must hold {len(chosen)} axes, one for each period, not {len(axes)}.")
    return draw_period_maps(shown, shapes, chosen, axes, title, classes=classes)
