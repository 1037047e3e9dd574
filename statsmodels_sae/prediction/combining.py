"""Read the groups, weights and contrasts that combine estimates, as sparse matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import JOINT, as_numbers, check_rows, per_row
from statsmodels_sae.inputs.labels import (
    Coded,
    cross_labels,
    encode_labels,
    level_for,
    locate_labels,
    plain_index,
)
from statsmodels_sae.prediction.description import Relations
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import Direct, DirectRecords

#: Sums of whole numbers below this are exact in floating point, for millions of areas.
_TAGS = 2**30


class Combination(NamedTuple):
    """New estimates as combinations of old ones, a row each.

    Attributes
    ----------
    index : Index
        Their labels.
    sizes, periods, members : ndarray, optional
        As in `Relations`.
    doubted : ndarray of bool, optional
        Those that are unlikely to be what was meant.
    region : ndarray of int, optional
        For aggregates, the one that each old estimate goes into.
    """

    matrix: sparse.csr_array
    index: pd.Index
    sizes: Array | None = None
    periods: Array | None = None
    members: Array | None = None
    doubted: Array | None = None
    region: Array | None = None


def by_estimate(index: pd.Index, values: Any, role: str) -> pd.Series:
    """Return a value for each estimate, from values by label or in the estimates' order."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, str) and values not in index.names:
        raise ValueError(
            f"The estimates have no index level {values!r} for {role}. Pass the values by area, "
            f"as in `data.set_index(area)[{values!r}]`."
        )
    name = getattr(values, "name", None)
    if isinstance(values, pd.Series):
        values = values.set_axis(_in_the_form_of(index, values.index))
        if values.index.nlevels == 1 and not values.index.equals(index):
            values = _by_level(index, values, role)
    default_name = name if isinstance(name, str) else None
    return per_row(pd.DataFrame(index=index), values, role, default_name=default_name)


def _in_the_form_of(index: pd.Index, labels: pd.Index) -> pd.Index:
    """Put the levels of some labels in an index's order, or join them as its areas are joined."""
    if labels.nlevels == 1:
        return labels
    if labels.nlevels == index.nlevels and set(labels.names) == set(index.names) - {None}:
        return labels.reorder_levels(index.names)
    if labels.nlevels == len(str(index.names[0]).split(JOINT)):
        return labels.to_flat_index().rename(index.names[0])
    return labels


def _by_level(index: pd.Index, values: pd.Series, role: str) -> Any:
    """Match values with one level of an index."""
    repeated = pd.DataFrame({"area": values.index, "value": values.array}).duplicated()
    values = values[~repeated.to_numpy()]
    own = values.index
    check_rows(own.duplicated(), own, f"{role} has several values", "Keep one each.")
    remedy = "Index it by area, or pass `.to_numpy()` to match by position."
    numbered = own.name is None and own.equals(pd.RangeIndex(len(own)))
    if numbered and index.names[0] is not None:
        raise ValueError(f"The index of {role} holds row numbers, not areas. {remedy}")
    codes, areas = _level(index, level_for(own, index))
    found = locate_labels(areas, plain_index(own), role, remedy)
    if len(own) > len(areas):
        _note_other_level(index, own, role)
    return values.iloc[found[codes]].array


def _note_other_level(index: pd.Index, labels: pd.Index, role: str) -> None:
    """Note labels that are matched with an index's first level, but seem to be of another."""
    if labels.name is not None:
        is_other = labels.name not in index.names and index.names[0] is not None
    else:
        others = (index.unique(level) for level in range(1, index.nlevels))
        is_other = any(set(other) == set(labels) for other in others)
    if is_other:
        source = "its unnamed index" if labels.name is None else repr(labels.name)
        note(
            f"{role} goes by {source}, which is matched with the estimates' {index.names[0]!r}. "
            "If that is meant, give its index that name."
        )


def read_weights(index: pd.Index, weights: Any) -> Array:
    """Return a weight of zero or more for each estimate."""
    w = as_numbers(by_estimate(index, weights, "weights"))
    check_rows(~(w >= 0) | np.isinf(w), index, "The weight is missing or negative", "Correct it.")
    note_codes(w, "weights", index)
    return w


def area_weights(index: pd.Index, weights: Any, relations: Relations) -> Array:
    """Return a user's weights, or else the estimates' sizes, or else ones."""
    if weights is not None:
        return read_weights(index, weights)
    return np.ones(len(index)) if relations.sizes is None else relations.sizes


def _level(index: pd.Index, position: int) -> Coded:
    codes, labels = pd.factorize(index.get_level_values(position))
    return Coded(codes, labels.rename(index.names[position]))


def _group_keys(index: pd.Index, groups: Any) -> tuple[list[Coded], bool]:
    """Return the keys of the aggregates, and whether the index's last level is the last of them."""
    last = index.nlevels - 1
    names = [groups] if isinstance(groups, str) else groups
    if isinstance(names, list) and names and all(name in index.names for name in names):
        positions = sorted({index.names.index(name) for name in names})
        return [_level(index, j) for j in positions], positions[-1] == last

    if groups is None:
        first = Coded(np.zeros(len(index), dtype=np.intp), pd.Index(["all"], name=index.names[0]))
    else:
        first = encode_labels(by_estimate(index, groups, "groups"), index)
    grouped = level_for(groups.index, index) if isinstance(groups, pd.Series) else 0
    others = [_level(index, j) for j in range(index.nlevels) if j != grouped]
    return [first, *others], grouped == 0 or grouped != last


def area_tags(area: Array) -> Array:
    """Give each area an arbitrary number. Two sets of areas are then known by their sums."""
    return np.random.default_rng(0).integers(_TAGS, size=area.max() + 1)[area].astype(float)


def _areas_of_panel(index: pd.Index) -> Array:
    if index.nlevels == 1:
        return np.zeros(len(index), dtype=np.intp)
    return pd.factorize(index.droplevel(-1))[0]


def note_other_members(earlier: Array, later: Array, labels: pd.Index) -> Array:
    """Say so if some changes compare regions of different areas, and mark them."""
    differ = earlier != later
    if differ.any():
        note(
            f"The change of {listing(labels[differ].tolist())} compares different sets of areas, "
            "as some lack one of the two periods. For the same areas, use "
            "`.change().aggregate()`; or give every area a row in every period."
        )
    return differ


def aggregates(index: pd.Index, groups: Any, weights: Array, relations: Relations) -> Combination:
    """Return the weighted means, or the sums, of some groups of estimates."""
    periods = relations.periods
    keys, keeps_last_level = _group_keys(index, groups)
    if periods is not None and keeps_last_level:
        # Periods go in their own order, which need not be that of their labels.
        codes, labels = keys[-1]
        order = np.argsort(periods[np.unique(codes, return_index=True)[1]])
        keys[-1] = Coded(np.argsort(order)[codes], labels[order])
    has_periods = periods is not None and keeps_last_level
    code, labels = cross_labels(keys, n_sorted=len(keys) - has_periods)

    sizes = np.bincount(code, weights)
    check_rows(sizes == 0, labels, "The weights add up to zero", "Correct them.")
    entries = weights / sizes[code] if relations.combines == "mean" else 1.0
    matrix = sparse.csr_array(selection(code, len(labels), entries).T)
    matrix.eliminate_zeros()
    if periods is None or not has_periods:
        return Combination(matrix, labels, sizes, region=code)
    first_rows = np.unique(code, return_index=True)[1]
    members = area_tags(_areas_of_panel(index)) if relations.members is None else relations.members
    return Combination(
        matrix, labels, sizes, periods[first_rows], matrix.sign() @ members, region=code
    )


def regions_direct(
    index: pd.Index, of_areas: Direct, relations: Relations, region: Array, weights: Any
) -> Direct:
    """Return the survey's own estimates of some regions, from the records of their areas."""
    records = cast(DirectRecords, of_areas.records)
    by_area = area_weights(index, weights, relations)
    if weights is not None or relations.sizes is None:
        records = records.scaled_to(by_area)
    indicator = Indicator("total" if relations.combines == "sum" else "mean")
    [direct] = records.grouped(region).direct([indicator], np.bincount(region, by_area))
    return direct.without(np.bincount(region, np.isnan(of_areas.size)) > 0)


def changes(index: pd.Index, lag: int, relations: Relations) -> Combination:
    """Return each estimate less that of the same area `lag` periods before, where there is one."""
    periods = np.asarray(relations.periods)
    area = _areas_of_panel(index)
    sites = pd.MultiIndex.from_arrays([area, periods])
    check_rows(sites.duplicated(), index, "There are several estimates", "Keep one each.")
    before = sites.get_indexer(pd.MultiIndex.from_arrays([area, periods - lag]))
    later = np.flatnonzero(before >= 0)
    if len(later) == 0:
        raise ValueError(f"No area has two estimates that are {lag} periods apart.")
    earlier = before[later]
    matrix = selection(later, len(index)) - selection(earlier, len(index))
    sizes = None if relations.sizes is None else relations.sizes[later]
    if (members := relations.members) is None:
        return Combination(matrix, index[later], sizes, periods[later])
    doubted = note_other_members(members[earlier], members[later], index[later])
    return Combination(matrix, index[later], sizes, periods[later], members[later], doubted)


def _positions(labels: pd.Index, index: pd.Index) -> Array:
    """Return the estimate that each label of a contrast stands for."""
    labels = _in_the_form_of(index, labels)
    check_rows(labels.duplicated(), labels, "The contrast has several weights", "Keep one each.")
    check_rows(index.duplicated(), index, "There are several estimates", "Pass an array.")
    if index.nlevels == 1:
        remedy = "Label the contrast as the estimates are, or pass `.to_numpy()`."
        _note_other_level(index, labels, "The contrast")
        return locate_labels(plain_index(labels), index, "the estimates", remedy)
    found = index.get_indexer(labels.tolist())
    check_rows(
        found < 0, labels, "There is no estimate", "Label the contrast as the estimates are."
    )
    return found


def contrasts(index: pd.Index, matrix: Any) -> Combination:
    """Return the combinations that a user's matrix, or a single row of one, stands for."""
    if isinstance(matrix, Mapping):
        matrix = pd.Series(matrix)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame("contrast" if matrix.name is None else matrix.name).T
    if isinstance(matrix, pd.DataFrame):
        labels = matrix.index
        picks = selection(_positions(matrix.columns, index), len(index))
        weights = sparse.csr_array(matrix.to_numpy(float)) @ picks
    else:
        is_sparse = sparse.issparse(matrix)
        weights = sparse.csr_array(matrix if is_sparse else np.atleast_2d(matrix), dtype=float)
        labels = pd.RangeIndex(weights.shape[0], name="contrast")
    if weights.shape[1] != len(index):
        raise ValueError(
            f"The matrix must have a column for each of the {len(index):,} estimates, not "
            f"{weights.shape[1]:,}; or be a DataFrame whose columns are their labels."
        )
    if not np.isfinite(weights.data).all():
        raise ValueError("The contrast has missing or infinite weights. Write zero for none.")
    return Combination(weights, labels)
