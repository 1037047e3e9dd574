"""Read a map in any of its usual forms into a row-standardised sparse matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.sar import check_density
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, match_labels, plain_index

#: The most areas that a map held as a dense array may have.
MAX_DENSE_AREAS = 15_000


def read_neighbors(
    neighbors: Any, areas: pd.Index, all_areas: pd.Index
) -> tuple[sparse.csr_array, pd.Index]:
    """Return the row-standardised weights, and the labels of their rows.

    Parameters
    ----------
    neighbors : object
        A libpysal ``W`` or ``Graph``, a dict, an edge list, a labelled square frame, or an
        array or sparse matrix.
    areas : Index
        The areas to be fitted. They come first in the result, and the rest of the map follows.
    all_areas : Index
        The areas of the data before any row was left out: the labels of an unlabelled matrix.
    """
    weights, labels = _labelled(neighbors, all_areas)
    if labels.has_duplicates:
        check_rows(labels.duplicated(), labels, "neighbors has several rows", "Keep one each.")
    weights = sparse.csr_array(weights, dtype=float, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    owner = np.repeat(np.arange(len(labels)), np.diff(weights.indptr))
    faults = {
        "missing or infinite weights": ~np.isfinite(weights.data),
        "negative weights": weights.data < 0,
        "self-neighbors": owner == weights.indices,
    }
    for problem, bad in faults.items():
        at_fault = np.bincount(owner[bad], minlength=len(labels)) > 0
        check_rows(at_fault, labels, f"neighbors has {problem}", "Remove those links.")
    weights.data /= np.bincount(owner, weights.data, len(labels))[owner]
    remedy = "Add them: an island has an empty list, or an edge-list row with no neighbor."
    first = locate_labels(areas, labels, "neighbors", remedy)
    rest = np.setdiff1d(np.arange(len(labels)), first)
    order = np.concatenate([first, rest])
    weights = weights[order][:, order]
    weights.sort_indices()
    return weights, areas.append(labels[rest]).rename(areas.name) if len(rest) else areas


def _labelled(neighbors: Any, all_areas: pd.Index) -> tuple[Any, pd.Index]:
    if type(neighbors).__module__.startswith("libpysal"):
        ids = neighbors.unique_ids if hasattr(neighbors, "unique_ids") else neighbors.id_order
        return neighbors.sparse, all_areas if ids is None else plain_index(list(ids))
    if isinstance(neighbors, Mapping):
        return _from_dict(neighbors)
    if hasattr(neighbors, "columns"):
        return _from_frame(as_frame(neighbors, "neighbors"))
    if not sparse.issparse(neighbors):
        neighbors = np.asarray(neighbors)
    n = len(all_areas)
    if neighbors.shape != (n, n):
        raise ValueError(
            f"neighbors has shape {neighbors.shape}, but the data has {n:,} areas. A matrix "
            "needs a row and a column for each, in order of first appearance; a dict or an "
            "edge list is matched by label."
        )
    return neighbors if sparse.issparse(neighbors) else _from_dense(neighbors), all_areas


def _from_dense(matrix: Any) -> sparse.csr_array:
    if len(matrix) > MAX_DENSE_AREAS:
        raise ValueError(
            f"A dense map of {len(matrix):,} areas is past the limit of {MAX_DENSE_AREAS:,}. "
            "Pass a sparse matrix, a dict, an edge list or a libpysal object."
        )
    try:
        matrix = np.asarray(matrix)
        matrix = matrix if matrix.dtype.kind in "biuf" else matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weights in neighbors must be numbers: {error}") from None
    check_density(np.array([np.count_nonzero(row) for row in matrix]))
    return sparse.csr_array(matrix)


def _from_dict(neighbors: Mapping[Any, Any]) -> tuple[sparse.coo_array, pd.Index]:
    labels = plain_index(list(neighbors))
    lists = list(neighbors.values())
    single = np.array([isinstance(v, str) or not hasattr(v, "__len__") for v in lists], dtype=bool)
    check_rows(single, labels, "neighbors has no list", "Give each area a list of its neighbors.")
    degrees = np.array([len(links) for links in lists], dtype=np.intp)
    check_density(degrees)
    targets = pd.Series([j for links in lists for j in links], dtype=object, name="neighbor")
    values = [w for v in lists for w in (v.values() if isinstance(v, Mapping) else [1.0] * len(v))]
    owner = np.repeat(np.arange(len(labels)), degrees)
    return _from_edges(labels, owner, targets, as_numbers(pd.Series(values, name="weight")))


def _from_frame(frame: pd.DataFrame) -> tuple[Any, pd.Index]:
    if frame.shape[0] == frame.shape[1] > 3:
        labels, columns = plain_index(frame.index), plain_index(frame.columns)
        for axis in (labels, columns):
            check_rows(axis.duplicated(), axis, "neighbors repeats a label", "Keep one each.")
        remedy = "A square frame needs the areas' labels as both its index and its columns."
        return _from_dense(frame)[:, locate_labels(labels, columns, "its columns", remedy)], labels
    names = {str(name).strip().lower().replace("neighbour", "neighbor"): name for name in frame}
    if "area" in names and "neighbor" in names:
        frame = frame[[names[key] for key in ("area", "neighbor", "weight") if key in names]]
        if len(names) > 2 and "weight" not in names:
            raise ValueError(
                f"neighbors has the columns {list(names)}. Name the weights 'weight', or keep "
                "only 'area' and 'neighbor'."
            )
    elif frame.shape[1] not in (2, 3):
        raise ValueError(
            f"neighbors has shape {frame.shape}. A frame must be an edge list with the columns "
            "area, neighbor and optionally weight, or square with the areas' labels on both axes."
        )
    linked = ~is_missing(frame.iloc[:, 1])
    filled = linked | ~is_missing(frame.iloc[:, 0])
    frame, linked = frame[filled], linked[filled]
    owner, labels = encode_labels(frame.iloc[:, 0], frame.index)
    values = as_numbers(frame.iloc[:, 2]) if frame.shape[1] == 3 else np.ones(len(frame))
    return _from_edges(labels, owner[linked], frame.iloc[:, 1][linked], values[linked])


def _from_edges(
    labels: pd.Index, owner: Array, targets: pd.Series, values: Array
) -> tuple[sparse.coo_array, pd.Index]:
    codes, distinct = encode_labels(targets, labels[owner])
    found = match_labels(distinct, labels, "neighbors")
    if (new := found < 0).any():
        found[new] = len(labels) + np.arange(new.sum())
        labels = labels.append(distinct[new])
    edges = pd.DataFrame({"i": owner, "j": found[codes], "w": values}).drop_duplicates()
    twice = edges.duplicated(["i", "j"]).to_numpy()
    check_rows(twice, labels[edges["i"]], "neighbors gives a link two weights", "Keep one.")
    entries = (edges["w"].to_numpy(), (edges["i"].to_numpy(), edges["j"].to_numpy()))
    return sparse.coo_array(entries, shape=(len(labels), len(labels))), labels
