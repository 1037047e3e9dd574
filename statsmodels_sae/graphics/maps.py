"""A choropleth of estimates."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import as_text, prepare
from statsmodels_sae.inputs.columns import as_numbers, find_column, is_text, per_row
from statsmodels_sae.inputs.labels import encode_labels, find_labels, locate_labels, plain_index
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.inputs.periods import latest_period
from statsmodels_sae.inputs.row_numbers import check_row_numbers
from statsmodels_sae.prediction import as_table
from statsmodels_sae.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A map that is this many times as wide as it is high gets its legend below.
_WIDE = 1.8
#: With more areas than this, their borders would hide them.
_MOST_OUTLINED = 500
_NAME_THE_LABELS = "Name its labels with `area=` of plot_map, or make them its index."


def _by_shape(values: pd.Series, geometry: pd.DataFrame, area: str | None) -> Array:
    """Return the value of each row of the geometry; NaN where there is none."""
    if area is None and values.index.name in geometry.columns:
        area = values.index.name
    labels = geometry.index.to_series() if area is None else per_row(geometry, area, "area")
    codes, known = encode_labels(labels, geometry.index)
    by_unnamed_index = area is None and known.name is None
    if by_unnamed_index or values.index.name is None:
        check_row_numbers(values.index, known, "the geometry", _NAME_THE_LABELS)
    found = locate_labels(values.index, known, "the geometry", _NAME_THE_LABELS)
    if by_unnamed_index and known.dtype.kind in "iu" and values.index.name is not None:
        _note_rival_column(values.index, geometry, found)
    by_label = np.full(len(known), np.nan)
    by_label[found] = as_numbers(values)
    return by_label[codes]


def _note_rival_column(areas: pd.Index, geometry: pd.DataFrame, found: Array) -> None:
    """Note a column that has all the areas too, in other rows than the geometry's index has."""
    if not geometry.index.is_unique:
        return
    for name, column in geometry.items():
        if column.dtype.kind not in "iuf" and not is_text(column):
            continue
        # A column that holds lists, or one label twice, does not name the shapes.
        with contextlib.suppress(TypeError, ValueError, pd.errors.InvalidIndexError):
            rows = find_labels(areas, plain_index(column), "the geometry")
            if (rows >= 0).all() and (rows != found).any():
                note(
                    f"The areas are matched to the geometry's unnamed index, but its column "
                    f"{name!r} has them too, in other rows. {_NAME_THE_LABELS}"
                )
                return


def plot_map(
    prediction: Any,
    geometry: Any,
    *,
    column: str = "estimate",
    area: str | None = None,
    period: Any = None,
    ax: Any = None,
) -> Figure:
    """Colour each area of a map by its estimate. Areas without one are hatched.

    Parameters
    ----------
    prediction : Prediction, its table, a Series by area, or area-level results
    geometry : geopandas.GeoDataFrame
    column : str
        The column of the prediction's table to show.
    area : str, optional
        The column of `geometry` with the areas' labels. The default is the one named like the
        estimates' index, or else its index.
    period : optional
        For estimates by area and time; the latest by default.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(geometry, require("geopandas", "geo").GeoDataFrame):
        raise ValueError(f"geometry must be a GeoDataFrame, not {type(geometry).__name__}.")
    if isinstance(prediction, pd.Series):
        values = prediction
    else:
        values = find_column(as_table(prediction), column, "the map")
    title = as_text(values.name or "estimate")
    if values.index.nlevels == 2:
        periods = values.index.unique(1)
        period = latest_period(periods) if period is None else period
        if period not in periods:
            raise ValueError(f"Unknown period {period!r}. Valid: {listing(periods, 30)}.")
        values = values.xs(period, level=1)
        title = f"{title}, {as_text(period)}"
    shown = _by_shape(values, geometry, area)

    ax = prepare(ax, title)
    left, bottom, right, top = geometry.total_bounds
    wide = right - left > _WIDE * (top - bottom)
    style: dict[str, object] = {
        "legend": True,
        "legend_kwds": {"orientation": "horizontal" if wide else "vertical", "shrink": 0.7},
        "edgecolor": "white",
        "linewidth": 0.4 if len(geometry) <= _MOST_OUTLINED else 0.0,
    }
    if np.isnan(shown).any():
        style["missing_kwds"] = {"color": "0.9", "hatch": "///", "edgecolor": "0.6"}
    geometry.plot(column=shown, ax=ax, **style)
    ax.set_axis_off()
    return ax.figure
