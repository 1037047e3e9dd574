"""A choropleth of estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.base.prediction import as_table
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import as_text, prepare
from statsmodels_sae.inputs.columns import as_numbers, find_column, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.wording import listing


def plot_map(
    prediction: Any,
    geometry: Any,
    *,
    column: str = "estimate",
    area: str | None = None,
    period: Any = None,
    ax: Any = None,
) -> Any:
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
    values = (
        prediction
        if isinstance(prediction, pd.Series)
        else find_column(as_table(prediction), column, "the map")
    )
    title = as_text(values.name or "estimate")
    if values.index.nlevels == 2:
        periods = values.index.unique(1)
        period = periods.max() if period is None else period
        if period not in periods:
            raise ValueError(f"Unknown period {period!r}. Valid: {listing(periods, 30)}.")
        values, title = values.xs(period, level=1), f"{title}, {as_text(period)}"
    area = values.index.name if area is None and values.index.name in geometry.columns else area
    labels = geometry.index.to_series() if area is None else per_row(geometry, area, "area")
    codes, known = encode_labels(labels, geometry.index)
    shown = np.full(len(known), np.nan)
    shown[locate_labels(values.index, known, "the geometry", "Name its labels with `area=`.")] = (
        as_numbers(values)
    )
    ax, edge = prepare(ax, title), 0.4 if len(geometry) <= 500 else 0.0
    left, bottom, right, top = geometry.total_bounds
    bar = {
        "orientation": "horizontal" if right - left > 1.8 * (top - bottom) else "vertical",
        "shrink": 0.7,
    }
    missing = (
        {"missing_kwds": {"color": "0.9", "hatch": "///", "edgecolor": "0.6"}}
        if np.isnan(shown).any()
        else {}
    )
    geometry.plot(
        column=shown[codes],
        ax=ax,
        legend=True,
        legend_kwds=bar,
        edgecolor="white",
        linewidth=edge,
        **missing,
    )
    ax.set_axis_off()
    return ax.figure
