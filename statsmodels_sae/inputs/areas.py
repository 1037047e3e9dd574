"""Check the rows of an area-level model: direct estimates, their variances, map and time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.transforms import SCALES
from statsmodels_sae.exceptions import gathers_notes
from statsmodels_sae.families.base import FAMILIES, Family
from statsmodels_sae.families.counts import Counts
from statsmodels_sae.inputs.checks.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.columns import as_numbers, check_rows, is_missing
from statsmodels_sae.inputs.counts import read_counts, read_family
from statsmodels_sae.inputs.labels import encode_labels, locate_fixed_areas, plain_index
from statsmodels_sae.inputs.neighbors import LabelledMap, read_neighbors
from statsmodels_sae.inputs.periods import TimeGrid, infer_grid
from statsmodels_sae.inputs.sampling_correlations import note_overlap, read_sampling_corr
from statsmodels_sae.inputs.sampling_variances import USUAL_MOE_LEVEL, read_response
from statsmodels_sae.inputs.table import Rows, Table, add_fixed_areas, read_table, with_regression

#: The variance and two different lags tell area_var, time_var and time_rho apart.
_LEAST_LAGS = 2
_LEAST_PERIODS = _LEAST_LAGS + 1
#: The fewest areas from which a group's variance can be estimated.
_LEAST_GROUP_AREAS = 2
_REPEATED_INDEX = "The data's index repeats labels, so name the areas with `area=`."


@dataclass(frozen=True, kw_only=True)
class AreaRows(Rows):
    """The rows of an area-level model, sampled or not.

    Attributes
    ----------
    endog, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row. With a family they are the response as the
        user gave it, and `direct_var`.
    direct, direct_var : ndarray
        As the user gave them. With a family, the rates and their variances at those rates.
    targets : Index
        The label of each row's estimate.
    area : ndarray of int
        Each row's position in `areas`.
    areas : Index
        The data's `n_areas` areas, then the map's others.
    fixed : ndarray of int
        The positions in `areas` of those with a fixed effect.
    time : ndarray of int, optional
        Each row's period on `grid`.
    group : ndarray of int, optional
        Each row's position in `groups`, which each have their own area variance.
    neighbors : tuple of ndarray, optional
        The row-standardised map as compressed sparse rows.
    sample_size : ndarray, optional
        The units behind each direct estimate, if the data say.
    sampling_corr : ndarray, optional
        Between the sampling errors of the data's distinct periods, if the user gave any.
    family : str, optional
    exposure : ndarray, optional
        With a family, each row's trials or exposure.
    sources : dict
        The names of the columns behind the keywords, by which new rows are read.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (
        *Rows.BY_ROW,
        "sampling_var",
        "direct",
        "direct_var",
        "sample_size",
        "exposure",
        "targets",
        "area",
        "time",
        "group",
        "neighbors",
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
    sample_size: Array | None = None
    sampling_corr: Array | None = None
    family: str | None = None
    exposure: Array | None = None

    def counts(self) -> Counts | None:
        """Return the events and the sizes of the fitted rows, if the model has a family."""
        if self.family is None or self.exposure is None:
            return None
        every_row = Counts(FAMILIES[self.family], self.direct * self.exposure, self.exposure)
        return every_row.part(self.fitted_rows())

    def transform_name(self) -> str | None:
        return self.transform

    def fitted_rows(self) -> Array | slice:
        sampled = ~np.isnan(self.endog)
        return slice(None) if sampled.all() else np.flatnonzero(sampled)

    def row_labels(self) -> pd.Index:
        """Return what to call each fitted row."""
        return self.targets[self.fitted_rows()]

    def domain_labels(self) -> pd.Index:
        """Return what to call each sampled area, or area and period."""
        return self.row_labels()

    def data_areas(self) -> pd.Index:
        """Return the areas that the data have."""
        return self.areas[: self.n_areas]


@dataclass(frozen=True)
class _Layout:
    """Where each row is in space and time. The fields are those of `AreaRows`."""

    targets: pd.Index
    area: Array
    areas: pd.Index
    time: Array | None = None
    grid: TimeGrid | None = None


@gathers_notes
def read_areas(
    endog: Any,
    exog: Any,
    keywords: dict[str, Any],
    *,
    missing: str,
    transform: str | None,
    neighbors: Any = None,
    fixed_areas: Any = None,
    moe_level: float = USUAL_MOE_LEVEL,
    learner: Any = None,
    collinear: str = "raise",
    sampling_corr: Any = None,
    family: Any = None,
) -> AreaRows:
    """Check the input of an area-level model; `keywords` holds its per-row keywords."""
    check_choice("transform", transform, (None, *SCALES))
    table = read_table(
        endog, exog, keywords, missing, keep_unobserved=True, wide=learner is not None
    )
    own_family = read_family(family, transform)
    rows = with_regression(_area_rows(table, transform, moe_level, own_family), learner, collinear)
    if fixed_areas is not None:
        rows = _with_fixed_areas(rows, fixed_areas)
    if "variance_groups" in table.columns:
        rows = _with_groups(rows, table.columns["variance_groups"])
    _check_identified(rows, spatial=neighbors is not None)
    if rows.grid is not None:
        rows = _with_sampling_corr(rows, rows.grid, sampling_corr)
    if neighbors is not None:
        rows = _with_map(rows, _read_map(table, neighbors, rows.areas))
    return rows


def _area_rows(
    table: Table, transform: str | None, moe_level: float, family: Family | None
) -> AreaRows:
    """Add the areas, any periods and the sampling variances to a table's rows."""
    layout = _read_layout(table)
    if family is None:
        response = read_response(table, layout.targets, transform, moe_level)
    else:
        response = read_counts(table, layout.targets, family)
    rows = replace(
        table.rows.doubting(response.doubted),
        endog=response.y,
        nobs=int(np.count_nonzero(~np.isnan(response.y))),
        notes=[*table.rows.notes, *response.notes],
    )
    return AreaRows(
        **vars(rows),
        sampling_var=response.sampling_var,
        direct=response.direct,
        direct_var=response.direct_var,
        targets=layout.targets,
        area=layout.area,
        areas=layout.areas,
        n_areas=len(layout.areas),
        sources={keyword: str(column.name) for keyword, column in table.columns.items()},
        fixed=np.zeros(0, dtype=np.intp),
        transform=transform,
        time=layout.time,
        grid=layout.grid,
        sample_size=_read_sample_size(table),
        family=None if family is None else family.name,
        exposure=response.exposure,
    )


def _read_sample_size(table: Table) -> Array | None:
    """Return the ``n`` of a table from `direct_estimates`, or else the model's `sample_size`."""
    columns = list(table.frame.columns)
    if "estimate" in columns and columns.count("n") == 1:
        n = table.frame["n"][table.selected]
        if n.dtype.kind in "iuf":
            return as_numbers(n)
    given = table.columns.get("sample_size")
    return None if given is None else as_numbers(given)


def _read_layout(table: Table) -> _Layout:
    index = table.rows.index
    if "area" in table.columns:
        area, areas = encode_labels(table.columns["area"], index)
        targets = areas[area]
    else:
        area = np.arange(len(index))
        targets = areas = index
    if "time" not in table.columns:
        _check_distinct(area, targets, "Keep one row each; several periods need a temporal model.")
        return _Layout(targets, area, areas)

    grid = infer_grid(table.columns["time"], index)
    time, period_labels = grid.locate(table.columns["time"], index)
    targets = pd.MultiIndex.from_arrays([targets, period_labels])
    area_and_period = area * (time.max() + 1) + time
    _check_distinct(area_and_period, targets, "Keep one row each.")
    return _Layout(targets, area, areas, time, grid)


def _check_distinct(codes: Array, targets: pd.Index, remedy: str) -> None:
    check_rows(pd.Index(codes).duplicated(), targets, "The data has duplicate rows", remedy)


def _is_sampled(rows: AreaRows) -> Array:
    return ~np.isnan(rows.endog)


def _with_fixed_areas(rows: AreaRows, fixed_areas: Any) -> AreaRows:
    if not rows.areas.is_unique:
        raise ValueError(_REPEATED_INDEX)
    fixed = locate_fixed_areas(fixed_areas, rows.areas)
    problem = "fixed_areas needs a direct estimate, but there is none"
    check_rows(~_is_sampled(rows)[fixed], rows.areas[fixed], problem, "Leave those areas random.")
    return replace(add_fixed_areas(rows, rows.area, rows.areas, fixed), fixed=fixed)


def _with_groups(rows: AreaRows, column: pd.Series) -> AreaRows:
    """Add the variance groups, in the order of their labels."""
    codes, labels = encode_labels(column, rows.targets)
    # Labels of mixed types can be compared only as text.
    order = np.argsort(labels.astype(str) if labels.dtype == object else labels)
    rank = np.argsort(order)
    group = rank[codes]
    groups = labels[order]

    has_random_effect = _is_sampled(rows) & ~np.isin(rows.area, rows.fixed)
    sizes = np.bincount(group[has_random_effect], minlength=len(groups))
    problem = (
        f"variance_groups has fewer than {_LEAST_GROUP_AREAS} sampled areas with a random effect"
    )
    check_rows(sizes < _LEAST_GROUP_AREAS, groups, problem, "Merge those groups with others.")
    return replace(rows, group=group, groups=groups)


def _with_sampling_corr(rows: AreaRows, grid: TimeGrid, given: Any) -> AreaRows:
    periods, first_rows = np.unique(np.asarray(rows.time), return_index=True)
    labels = rows.targets[first_rows].get_level_values(-1)
    if given is None:
        note_overlap(labels)
        return rows
    return replace(rows, sampling_corr=read_sampling_corr(given, periods, labels, grid))


def _check_identified(rows: AreaRows, spatial: bool) -> None:
    """Refuse a sample that is too small for the coefficients and the variance parameters."""
    sampled = rows.fitted_rows()
    exog = rows.exog[sampled]
    n_variances = 1 if rows.groups is None else len(rows.groups)
    if spatial:
        n_variances += 1  # spatial_rho
    if rows.time is None:
        check_rank(exog, rows.names, n_variances, "sampled areas")
        return

    n_variances += 2  # time_var and time_rho
    check_rank(exog, rows.names, n_variances, "sampled rows")
    _check_panel(rows.area[sampled], rows.time[sampled])
    n_between_areas = 2 if spatial else 1  # area_var, and any spatial_rho
    check_area_variation(exog, rows.area[sampled], n_between_areas)


def _check_panel(area: Array, time: Array) -> None:
    """Refuse sampled rows that show too few lags within areas."""
    n_periods = len(np.unique(time))
    longest_series = np.bincount(area).max()
    order = np.lexsort((time, area))
    within_area = np.diff(area[order]) == 0
    lags = np.unique(np.diff(time[order])[within_area])
    enough_lags = longest_series >= _LEAST_PERIODS or len(lags) >= _LEAST_LAGS
    if n_periods < _LEAST_PERIODS or not enough_lags:
        raise ValueError(
            f"Too few periods to identify the model: the data has {n_periods}, and at most "
            f"{longest_series} in one area. Telling area_var, time_var and "
            f"time_rho apart needs {_LEAST_PERIODS}; fit a model without time instead."
        )


def _read_map(table: Table, neighbors: Any, areas: pd.Index) -> LabelledMap:
    """Match the map to the area column, or else to the data's index, or else to positions."""
    if "area" in table.all_columns:
        column = table.all_columns["area"]
        all_areas = plain_index(column[~is_missing(column)].unique())
        return read_neighbors(neighbors, areas, all_areas)

    index = table.frame.index
    positions = pd.RangeIndex(len(index))
    has_default_index = index.equals(positions) and not index.name
    # Row numbers start at 0, so a dict without that key is keyed by something else.
    if has_default_index and isinstance(neighbors, Mapping) and not {0, "0"} & set(neighbors):
        raise ValueError("neighbors goes by label, so name the data's areas with `area=`.")
    not_blank = ~table.blank if table.blank.any() else slice(None)
    if index[not_blank].is_unique:
        return read_neighbors(neighbors, areas, index[not_blank])

    is_matrix = getattr(neighbors, "shape", None) is not None and not hasattr(neighbors, "columns")
    if not is_matrix:
        raise ValueError(_REPEATED_INDEX)
    by_position = read_neighbors(neighbors, positions[table.selected], positions[not_blank])
    return LabelledMap(by_position.weights, index[by_position.labels])


def _with_map(rows: AreaRows, area_map: LabelledMap) -> AreaRows:
    weights = area_map.weights
    sampled_areas = np.unique(rows.area[_is_sampled(rows)])
    n_links = weights[sampled_areas].nnz + weights[:, sampled_areas].nnz
    if n_links == 0:
        raise ValueError("No sampled area has a neighbor, so spatial_rho is not identified.")
    compressed_rows = (weights.data, weights.indices, weights.indptr)
    return replace(rows, areas=area_map.labels, neighbors=compressed_rows)
