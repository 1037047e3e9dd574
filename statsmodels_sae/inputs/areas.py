"""Check the rows of an area-level model: direct estimates, their variances, map and time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice
from statsmodels_sae.inputs.columns import as_numbers, check_rows, is_missing
from statsmodels_sae.inputs.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.labels import encode_labels, locate_fixed_areas, plain_index
from statsmodels_sae.inputs.neighbors import read_neighbors
from statsmodels_sae.inputs.periods import TimeGrid, infer_grid
from statsmodels_sae.inputs.scales import to_model_scale
from statsmodels_sae.inputs.table import Rows, Table, add_fixed_areas, read_table
from statsmodels_sae.transforms import SCALES
from statsmodels_sae.wording import listing

_SMOOTH = "`statsmodels_sae.survey.smooth_variances` can supply one."


@dataclass(frozen=True, kw_only=True)
class AreaRows(Rows):
    """The rows of an area-level model, sampled or not.

    Attributes
    ----------
    endog, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row.
    direct, direct_var : ndarray
        As the user gave them.
    targets : Index
        The label of each row's estimate.
    area : ndarray of int
        Each row's position in `areas`.
    areas : Index
        The data's `n_areas` areas, then the map's others.
    neighbors : tuple of ndarray, optional
        The row-standardised map as compressed sparse rows.
    sources : dict
        The names of the columns behind the keywords, by which new rows are read.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (
        *Rows.BY_ROW,
        *("sampling_var", "direct", "direct_var", "targets", "area", "time", "group", "neighbors"),
    )

    sampling_var: Array
    direct: Array
    direct_var: Array
    targets: pd.Index
    area: Array
    areas: pd.Index
    n_areas: int
    sources: dict[str, str]
    fixed: Array
    transform: str | None
    time: Array | None = None
    grid: TimeGrid | None = None
    neighbors: tuple[Array, Array, Array] | None = None
    group: Array | None = None
    groups: pd.Index | None = None

    def fitted_rows(self) -> Array | slice:
        sampled = ~np.isnan(self.endog)
        return slice(None) if sampled.all() else np.flatnonzero(sampled)


def _variances(
    table: Table, targets: pd.Index, transform: str | None
) -> tuple[Array, Array | None]:
    """Return the sampling variances as given, and any effective sample sizes."""
    keys = [key for key in ("sampling_var", "sampling_se", "sample_size") if key in table.columns]
    if len(keys) != 1:
        raise ValueError(
            "Give exactly one of sampling_var and sampling_se (or, for rates under the logit or "
            "arcsine transform, sample_size)."
        )
    column = table.columns[keys[0]]
    values, y = as_numbers(column), table.rows.endog
    bad = (values < 0) | (np.isinf(values) & ~np.isnan(y))
    check_rows(bad, targets, f"{column.name!r} is negative or infinite", "Correct it.")
    if keys[0] != "sample_size":
        return values**2 if keys[0] == "sampling_se" else values, None
    if transform not in ("logit", "arcsine"):
        raise ValueError("sample_size is for rates: pass transform='arcsine' or 'logit' with it.")
    sizes = np.where(values > 0, values, np.nan)
    return y * (1 - y) / sizes, sizes


def _read_map(table: Table, neighbors: Any, areas: pd.Index) -> tuple[Any, pd.Index]:
    if "area" in table.all_columns:
        column = table.all_columns["area"]
        return read_neighbors(neighbors, areas, plain_index(column[~is_missing(column)].unique()))
    present = ~table.empty if table.empty.any() else slice(None)
    numbered = table.all_index.equals(pd.RangeIndex(len(table.kept))) and not table.all_index.name
    if numbered and isinstance(neighbors, Mapping) and not {0, "0"} & set(neighbors):
        raise ValueError("neighbors goes by label, so name the data's areas with `area=`.")
    if table.all_index[present].is_unique:
        return read_neighbors(neighbors, areas, table.all_index[present])
    if getattr(neighbors, "shape", None) is None or hasattr(neighbors, "columns"):
        raise ValueError("The data's index repeats labels, so name the areas with `area=`.")
    positions = pd.RangeIndex(len(table.kept))
    weights, labels = read_neighbors(neighbors, positions[table.kept], positions[present])
    return weights, table.all_index[labels]


def _check_panel(area: Array, time: Array, sampled: Array) -> None:
    periods = len(np.unique(time[sampled]))
    order = np.lexsort((time[sampled], area[sampled]))
    same = np.diff(area[sampled][order]) == 0
    lags = np.unique(np.diff(time[sampled][order])[same])
    if periods < 3 or (np.bincount(area[sampled]).max() < 3 and len(lags) < 2):
        raise ValueError(
            f"Too few periods to identify the model: the data has {periods}, and at most "
            f"{np.bincount(area[sampled]).max()} in one area. Telling area_var, time_var and "
            "time_rho apart needs 3; fit a model without time instead."
        )


def _read_groups(table: Table, targets: pd.Index, random: Array) -> dict[str, Any]:
    codes, labels = encode_labels(table.columns["variance_groups"], targets)
    order = np.argsort(labels.astype(str) if labels.dtype == object else labels)
    codes, labels = np.argsort(order)[codes], labels[order]
    few = np.bincount(codes[random], minlength=len(labels)) < 2
    problem = "variance_groups has fewer than 2 sampled areas with a random effect"
    check_rows(few, labels, problem, "Merge those groups with others.")
    return {"group": codes, "groups": labels}


def read_areas(
    endog: Any,
    exog: Any,
    keywords: dict[str, Any],
    *,
    missing: str,
    transform: str | None,
    neighbors: Any = None,
    fixed_areas: Any = None,
) -> AreaRows:
    """Check the input of an area-level model; `keywords` holds its per-row keywords."""
    check_choice("transform", transform, (None, *SCALES))
    table = read_table(endog, exog, keywords, missing, keep_unobserved=True)
    rows, columns, more = table.rows, table.columns, dict[str, Any]()
    if "area" in columns:
        area, areas = encode_labels(columns["area"], rows.index)
        targets, cell = areas[area], area
    else:
        cell = area = np.arange(len(rows.index))
        targets = areas = rows.index
    if "time" in columns:
        grid = infer_grid(columns["time"], rows.index)
        time, periods = grid.locate(columns["time"], rows.index)
        targets, cell = (
            pd.MultiIndex.from_arrays([targets, periods]),
            area * (time.max() + 1) + time,
        )
        more |= {"time": time, "grid": grid}
    remedy = "Keep one row each" + ("." if more else "; several periods need a temporal model.")
    check_rows(pd.Index(cell).duplicated(), targets, "The data has duplicate rows", remedy)

    direct_var, sizes = _variances(table, targets, transform)
    notes, direct = list(rows.notes), rows.endog
    if (lone := ~np.isnan(direct) & np.isnan(direct_var)).any():
        notes.append(
            f"{listing(targets[lone].tolist())}: a response but no sampling variance, so treated "
            f"as unsampled. Variance smoothing by {_SMOOTH}"
        )
    y = np.where(np.isnan(direct_var), np.nan, direct)
    var = np.where(np.isnan(y), np.nan, direct_var)
    if transform is not None:
        y, var = to_model_scale(transform, y, var, sizes, targets, notes)
    sampled = ~np.isnan(y)
    if (exact := var == 0).any():
        notes.append(
            f"{listing(targets[exact].tolist())}: a sampling variance of zero, so fitted as "
            f"exact. If that is an accident of a small sample, variance smoothing by {_SMOOTH}"
        )

    if rows.formula and "(" in rows.response and np.nanmedian(var) > 20 * np.nanvar(y):
        notes.append(
            f"The sampling variances are far larger than the variance of {rows.response!r}. They "
            "must be on its scale; or leave the response as it is, and pass `transform=`."
        )

    fixed, spare = np.zeros(0, dtype=np.intp), 1
    if fixed_areas is not None:
        if not areas.is_unique:
            raise ValueError("The data's index repeats labels, so name the areas with `area=`.")
        fixed = locate_fixed_areas(fixed_areas, areas)
        problem = "fixed_areas needs a direct estimate, but there is none"
        check_rows(~sampled[fixed], areas[fixed], problem, "Leave those areas random.")
        rows = add_fixed_areas(rows, area, areas, fixed)
    if "variance_groups" in columns:
        more |= _read_groups(table, targets, sampled & ~np.isin(area, fixed))
        spare = len(more["groups"])
    spare += (neighbors is not None) + 2 * ("time" in more)
    unit = "sampled rows" if "time" in more else "sampled areas"
    check_rank(rows.exog if sampled.all() else rows.exog[sampled], rows.names, spare, unit)
    n_areas = len(areas)
    if "time" in more:
        _check_panel(area, more["time"], sampled)
        check_area_variation(rows.exog[sampled], area[sampled], 1 + (neighbors is not None))
    if neighbors is not None:
        weights, areas = _read_map(table, neighbors, areas)
        seen = np.unique(area[sampled])
        if weights[seen].nnz + weights[:, seen].nnz == 0:
            raise ValueError("No sampled area has a neighbor, so spatial_rho is not identified.")
        more["neighbors"] = (weights.data, weights.indices, weights.indptr)
    return AreaRows(
        **vars(replace(rows, endog=y, nobs=int(sampled.sum()), notes=notes)),
        sampling_var=var,
        direct=direct,
        direct_var=direct_var,
        targets=targets,
        area=area,
        areas=areas,
        n_areas=n_areas,
        sources={key: str(column.name) for key, column in columns.items()},
        fixed=fixed,
        transform=transform,
        **more,
    )
