"""Arrange an area-level model's rows, and any new ones, as the cells of a covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.cells import Cells
from statsmodels_sae.covariance.diagonal import DiagonalStructure
from statsmodels_sae.covariance.layered import LayeredStructure
from statsmodels_sae.covariance.sar import Map
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.columns import as_frame, check_rows, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, match_labels

#: An exact direct estimate gets this share of the typical variance, which keeps V definite.
_EXACT = 1e-10


@dataclass(frozen=True)
class NewRows:
    """Rows to be predicted; an area that the model does not know has a code past its own."""

    exog: Array
    labels: pd.Index
    area: Array
    time: Array | None
    group: Array | None


def _known_rows(rows: AreaRows, frame: pd.DataFrame, exog: Array) -> Array:
    """Return the model's row that each new one is, going by the index, or -1.

    Labels are taken at their word. Row numbers recur in any frame, so they count only if the
    covariates agree as well, and the frame is the whole data or has its variance column.
    """
    found = np.full(len(frame), -1)
    if frame.index.equals(rows.index):
        found = np.arange(len(frame))
    elif rows.index.is_unique and rows.index.nlevels == frame.index.nlevels:
        found = rows.index.get_indexer(frame.index)
    numbered = rows.index.dtype.kind in "iu" and rows.index.name is None
    if "area" not in rows.sources and not numbered:
        return found
    seen = found >= 0
    agree = np.allclose(exog[seen], rows.exog[found[seen], : exog.shape[1]], rtol=1e-9, atol=0)
    from_data = seen.sum() == len(rows.index) or frame.columns.isin(rows.sources.values()).any()
    return found if agree and from_data else np.full(len(frame), -1)


def read_new_rows(rows: AreaRows, data: Any) -> NewRows:
    """Check the `exog` of a prediction."""
    exog, n_known = rows.design.build(data), len(rows.areas)
    labelled = rows.design.terms or hasattr(data, "columns")
    frame = as_frame(data, "exog") if labelled else pd.DataFrame(index=pd.RangeIndex(len(exog)))
    labels, area = frame.index, n_known + np.arange(len(exog))
    time = group = None

    def column(key: str) -> pd.Series:
        return per_row(frame, rows.sources[key], f"{key} in exog")

    mapped = rows.neighbors is not None
    named = rows.sources.get("area") in (*frame.columns, *frame.index.names)
    if mapped or ("area" in rows.sources and (named or rows.design.terms or rows.grid)):
        own = (
            column("area")
            if "area" in rows.sources
            else frame.index.to_series(name=frame.index.name)
        )
        codes, seen = encode_labels(own, frame.index)
        if mapped:
            remedy = "Add them to neighbors, and fit again."
            found = locate_labels(seen, rows.areas, "the map", remedy)
        else:
            found = match_labels(seen, rows.areas, "the fitted areas")
            found[found < 0] = n_known + np.arange((found < 0).sum())
        labels, area = seen[codes], found[codes]
    else:
        known = _known_rows(rows, frame, exog)
        area = np.where(known >= 0, rows.area[known], area)
    if rows.grid is not None:
        time, periods = rows.grid.locate(column("time"), frame.index)
        labels = pd.MultiIndex.from_arrays([labels, periods])
    if rows.groups is not None:
        codes, seen = encode_labels(column("variance_groups"), frame.index)
        remedy = "The model has no variance for them."
        group = locate_labels(seen, rows.groups, "variance_groups", remedy, "Groups")[codes]
    if len(exog) == 0:
        raise ValueError("exog has no rows.")
    if rows.time is not None and time is not None:
        far = np.abs(time - time.clip(rows.time.min(), rows.time.max())) > 1_000
        check_rows(far, labels, "The period is over 1,000 from the data's", "Correct it.")
    return NewRows(np.hstack([exog, area[:, None] == rows.fixed]), labels, area, time, group)


class Layout:
    """The cells of a model, sorted by area and time.

    Attributes
    ----------
    structure : Structure
    cell : ndarray of int
        The cell of each row of the data, followed by that of each new row.
    observation : ndarray of int
        Each cell's position among the observations, or -1.
    order : ndarray of int, optional
        The fitted rows in the order of the observations; None if that is their own.
    """

    def __init__(self, rows: AreaRows, area_map: Map | None, new: NewRows | None = None) -> None:
        def joined(name: str) -> Any:
            own = getattr(rows, name)
            return own if new is None or own is None else np.append(own, getattr(new, name))

        area, time, group = joined("area"), joined("time"), joined("group")
        key = area if time is None else area * (np.ptp(time) + 1) + time - time.min()
        if (key[1:] > key[:-1]).all():
            first = self.cell = np.arange(len(key))
        else:
            _, first, self.cell = np.unique(key, return_index=True, return_inverse=True)
        sampled = ~np.isnan(rows.endog)
        own = self.cell[: len(sampled)][sampled]
        self.order = None if (own[1:] > own[:-1]).all() else np.argsort(own)
        self.observation = np.full(len(first), -1)
        self.observation[np.sort(own)] = np.arange(len(own))
        sampling_var = np.full(len(first), np.inf)
        sampling_var[own] = _floored(rows.sampling_var[sampled], rows.endog[sampled])

        self.structure: Structure
        n_areas = max(len(rows.areas), int(area.max()) + 1)
        if time is None and area_map is None:
            labels = None if rows.groups is None else tuple(f"{g}" for g in rows.groups)
            group = np.zeros(len(first), dtype=np.intp) if group is None else group[first]
            group[np.isin(area[first], rows.fixed)] = -1
            cells = Cells(sampling_var, area[first], n_areas, group=group, group_labels=labels)
            self.structure = DiagonalStructure(cells)
        else:
            periods = None if time is None else time[first]
            cells = Cells(sampling_var, area[first], n_areas, periods, area_map)
            self.structure = LayeredStructure(cells)


def _floored(sampling_var: Array, y: Array) -> Array:
    if sampling_var.all():
        return sampling_var
    positive = sampling_var[sampling_var > 0]
    typical = min(np.median(positive), np.var(y) or np.inf) if len(positive) else np.var(y) or 1.0
    return np.where(sampling_var > 0, sampling_var, _EXACT * typical)
