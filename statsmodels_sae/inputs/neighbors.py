"""Read a map in any of its usual forms into a row-standardised sparse matrix."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.sar import check_density
from statsmodels_sae.inputs.checks.maps import (
    check_links,
    check_row_numbers,
    check_weights,
    note_distances,
)
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing
from statsmodels_sae.inputs.labels import (
    encode_labels,
    extend_labels,
    locate_labels,
    note_look_alikes,
    plain_index,
)

#: The most areas that a map held as a dense array may have: 1.8 GB of floats.
MAX_DENSE_AREAS = 15_000
#: The columns of an edge list. A square frame no wider than this is read as one, too.
_EDGE_COLUMNS = ("area", "neighbor", "weight")
#: The usual names of a column of distances, which is no column of weights.
_DISTANCE_NAME = re.compile(r"(near_)?dist(ance)?([ _]?(k?m|mi|miles))?|km|miles", re.I)
#: The rows of an edge list that are searched for a header that a title has pushed down.
_TITLE_ROWS = 5
_LABEL_THE_MAP = "Label the map with the areas' codes; libpysal takes them as `ids=` or the index."


class LabelledMap(NamedTuple):
    """The weights between areas."""

    weights: sparse.sparray  #: a row and a column for each area
    labels: pd.Index  #: the areas, in that order


def read_neighbors(neighbors: Any, areas: pd.Index, all_areas: pd.Index) -> LabelledMap:
    """Return the row-standardised weights as compressed sparse rows, and their labels.

    Parameters
    ----------
    neighbors : object
        A GeoDataFrame, a libpysal ``W`` or ``Graph``, a dict, an edge list, a labelled square
        frame, or an array or sparse matrix.
    areas : Index
        The areas to be fitted. They come first in the result, and the rest of the map follows.
    all_areas : Index
        The areas of the data before any row was left out: the labels of an unlabelled matrix.
    """
    if any(kind.__module__.startswith("geopandas") for kind in type(neighbors).__mro__):
        given = _from_shapes(neighbors, areas.name)
    else:
        given = _from_any_form(neighbors, all_areas)
    labels = given.labels
    if labels.has_duplicates:
        check_rows(labels.duplicated(), labels, "neighbors has several rows", "Keep one each.")
    weights = _row_standardised(given)

    if labels is not all_areas:
        check_row_numbers(_named_like(all_areas, areas), labels, "neighbors", _LABEL_THE_MAP)
    remedy = "Add them: an island has an empty list, or an edge-list row with no neighbor."
    fitted = locate_labels(areas, labels, "neighbors", remedy)
    check_links(weights, labels, fitted)
    others = np.setdiff1d(np.arange(len(labels)), fitted)
    order = np.concatenate([fitted, others])
    weights = weights[order][:, order]
    weights.sort_indices()
    if len(others):
        areas = areas.append(labels[others]).rename(areas.name)
    return LabelledMap(weights, areas)


def _named_like(all_areas: pd.Index, areas: pd.Index) -> pd.Index:
    return all_areas if all_areas.names == areas.names else all_areas.rename(areas.name)


def _row_standardised(given: LabelledMap) -> sparse.csr_array:
    """Check the links, and divide each by the sum of its row."""
    n_areas = len(given.labels)
    weights = sparse.csr_array(given.weights, dtype=float, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    row = np.repeat(np.arange(n_areas), np.diff(weights.indptr))

    def refuse(bad_links: Array, problem: str) -> None:
        at_fault = np.bincount(row[bad_links], minlength=n_areas) > 0
        check_rows(at_fault, given.labels, f"neighbors has {problem}", "Remove those links.")

    refuse(~np.isfinite(weights.data), "missing or infinite weights")
    refuse(weights.data < 0, "negative weights")
    refuse(row == weights.indices, "self-neighbors")
    check_weights(weights)
    row_sums = np.bincount(row, weights.data, n_areas)
    weights.data /= row_sums[row]
    return weights


def _from_any_form(neighbors: Any, all_areas: pd.Index) -> LabelledMap:
    if any(kind.__module__.startswith("libpysal") for kind in type(neighbors).__mro__):
        return _from_libpysal(neighbors, all_areas)
    if isinstance(neighbors, Mapping):
        return _from_dict(neighbors)
    if hasattr(neighbors, "columns"):
        frame = as_frame(neighbors, "neighbors")
        if frame.shape[0] == frame.shape[1] > len(_EDGE_COLUMNS):
            return _from_square_frame(frame)
        return _from_edge_list(frame)
    return _from_matrix(neighbors, all_areas)


def _from_shapes(shapes: Any, area_name: Hashable) -> LabelledMap:
    """Link the areas whose shapes have any point in common. An area may have several rows."""
    if area_name in getattr(shapes, "columns", ()):
        column = shapes[area_name]
    else:
        column = shapes.index.to_series()
    codes, labels = encode_labels(column, shapes.index)
    geometry = shapes.geometry
    is_polygon = geometry.geom_type.isin(["Polygon", "MultiPolygon"]) & ~geometry.is_empty
    remedy = "For points, make the links first, as with libpysal's KNN."
    check_rows(~is_polygon.to_numpy(), labels[codes], "neighbors has no polygon", remedy)
    row, end = codes[geometry.sindex.query(geometry, predicate="intersects")]
    row, end = np.unique([row[row != end], end[row != end]], axis=1)
    links = sparse.coo_array((np.ones(len(row)), (row, end)), shape=(len(labels), len(labels)))
    return LabelledMap(links, labels)


def _from_libpysal(neighbors: Any, all_areas: pd.Index) -> LabelledMap:
    is_graph = hasattr(neighbors, "unique_ids")
    ids = neighbors.unique_ids if is_graph else neighbors.id_order
    labels = all_areas if ids is None else plain_index(list(ids))
    return LabelledMap(neighbors.sparse, labels)


def _from_matrix(matrix: Any, all_areas: pd.Index) -> LabelledMap:
    if isinstance(matrix, str) or hasattr(matrix, "__fspath__"):
        raise ValueError(
            f"neighbors must be the map itself, not the name {str(matrix)!r}. Pass a dict, an edge "
            "list, a matrix or a libpysal object."
        )
    if _is_list_of_lists(matrix):
        raise ValueError(
            "neighbors is a list of lists, which says neither whose they are nor whether they "
            "count from 0 or 1. Pass a dict with each area's label and its neighbors' labels; for "
            "pairs of areas, pass a frame with the columns area and neighbor."
        )
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    n_areas = len(all_areas)
    if matrix.shape != (n_areas, n_areas):
        raise ValueError(
            f"neighbors has shape {matrix.shape}, but the data has {n_areas:,} areas. A matrix "
            "needs a row and a column for each, in order of first appearance; a dict or an "
            "edge list is matched by label."
        )
    if not sparse.issparse(matrix):
        matrix = _compressed(matrix)
    return LabelledMap(matrix, all_areas)


def _is_list_of_lists(matrix: Any) -> bool:
    """Whether a value has a list for each area or link, and is no square matrix."""
    if not isinstance(matrix, list | tuple | pd.Series) or not any(map(_is_collection, matrix)):
        return False
    lengths = {len(row) if _is_collection(row) else None for row in matrix}
    return lengths != {len(matrix)}


def _compressed(dense: Array | pd.DataFrame) -> sparse.csr_array:
    if len(dense) > MAX_DENSE_AREAS:
        raise ValueError(
            f"A dense map of {len(dense):,} areas is past the limit of {MAX_DENSE_AREAS:,}. "
            "Pass a sparse matrix, a dict, an edge list or a libpysal object."
        )
    try:
        matrix = np.asarray(dense)
        if matrix.dtype.kind not in "biuf":
            matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weights in neighbors must be numbers: {error}") from None
    # Row by row, so that no second array of this size is made.
    check_density(np.array([np.count_nonzero(row) for row in matrix]))
    return sparse.csr_array(matrix)


def _from_dict(neighbors: Mapping[Hashable, Any]) -> LabelledMap:
    """Read a list of neighbours for each area, or a dict of their weights."""
    if not neighbors:
        raise ValueError("neighbors is empty. A dict needs each area's list of neighbors.")
    labels = plain_index(list(neighbors))
    note_look_alikes(labels.set_names(["neighbors"]))
    lists = list(neighbors.values())
    no_list = np.array([not _is_collection(links) for links in lists], dtype=bool)
    check_rows(no_list, labels, "neighbors has no list", "Give each area a list of its neighbors.")
    degrees = np.array([len(links) for links in lists], dtype=np.intp)
    check_density(degrees)

    row = np.repeat(np.arange(len(labels)), degrees)
    ends = pd.Series([end for links in lists for end in links], dtype=object, name="neighbor")
    weights = pd.Series([w for links in lists for w in _link_weights(links)], name="weight")
    return _from_links(labels, row, ends, as_numbers(weights))


def _is_collection(links: object) -> bool:
    return hasattr(links, "__len__") and not isinstance(links, str)


def _link_weights(links: Collection[Hashable]) -> Iterable[object]:
    if isinstance(links, Mapping):
        return links.values()
    return [1.0] * len(links)


def _from_square_frame(frame: pd.DataFrame) -> LabelledMap:
    row_labels = plain_index(frame.index)
    column_labels = plain_index(frame.columns)
    for labels in (row_labels, column_labels):
        check_rows(labels.duplicated(), labels, "neighbors repeats a label", "Keep one each.")
    weights = _compressed(frame)
    remedy = "A square frame needs the areas' labels as both its index and its columns."
    column_order = locate_labels(row_labels, column_labels, "its columns", remedy)
    return LabelledMap(weights[:, column_order], row_labels)


def _edge_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the columns for area, neighbour and any weight: by name, or else as they stand."""
    spelled = {str(name).strip().lower().replace("neighbour", "neighbor"): name for name in frame}
    if "area" in spelled and "neighbor" in spelled:
        if len(spelled) > 2 and "weight" not in spelled:
            raise ValueError(
                f"neighbors has the columns {list(spelled)}. Name the weights 'weight', or keep "
                "only 'area' and 'neighbor'."
            )
        return frame[[spelled[key] for key in _EDGE_COLUMNS if key in spelled]]
    if frame.shape[1] not in (2, 3):
        raise ValueError(
            f"neighbors has shape {frame.shape}. A frame must be an edge list with the columns "
            "area, neighbor and optionally weight, or square with the areas' labels on both axes."
        )
    if _DISTANCE_NAME.fullmatch(str(frame.columns[-1]).strip()):
        note_distances(f"The column {frame.columns[-1]!r} of neighbors is taken for the weights")
    return frame


def _from_edge_list(frame: pd.DataFrame) -> LabelledMap:
    """Read a row for each link; a row without a neighbour declares an island."""
    edges = _edge_columns(frame)
    if len(edges) == 0:
        raise ValueError("neighbors has no rows. An edge list needs a row for each link.")
    if any(str(cell).strip().lower() == "weight" for cell in edges.iloc[:_TITLE_ROWS, -1]):
        raise ValueError(
            "neighbors has its header among its rows. If the file has a title above its header, "
            "read it with `skiprows=`."
        )
    has_neighbor = ~is_missing(edges.iloc[:, 1])
    not_blank = has_neighbor | ~is_missing(edges.iloc[:, 0])
    edges = edges[not_blank]
    is_link = has_neighbor[not_blank]

    row, labels = encode_labels(edges.iloc[:, 0], edges.index)
    ends = edges.iloc[:, 1]
    weights = as_numbers(edges.iloc[:, 2]) if edges.shape[1] == 3 else np.ones(len(edges))
    return _from_links(labels, row[is_link], ends[is_link], weights[is_link])


def _marks_an_island(labels: pd.Index, row: Array, ends: pd.Series) -> Array:
    """Mark the zero that R's spdep lists as the only neighbour of an area without any."""
    is_zero = ends.astype(object).isin([0, "0"]).to_numpy()
    is_only_link = np.bincount(row)[row] == 1
    zero_is_an_area = labels.astype(object).isin([0, "0"]).any() or (is_zero & ~is_only_link).any()
    return is_zero & (not zero_is_an_area)


def _from_links(labels: pd.Index, row: Array, ends: pd.Series, weights: Array) -> LabelledMap:
    """Assemble links, each from the area ``labels[row]`` to the area named in `ends`."""
    is_link = ~_marks_an_island(labels, row, ends)
    row, ends, weights = row[is_link], ends[is_link], weights[is_link]
    end_codes, end_labels = encode_labels(ends, labels[row])
    end_positions, labels = extend_labels(end_labels, labels, "neighbors")
    links = pd.DataFrame({"row": row, "column": end_positions[end_codes], "weight": weights})
    links = links.drop_duplicates()
    conflicting = links.duplicated(["row", "column"]).to_numpy()
    check_rows(conflicting, labels[links["row"]], "neighbors gives a link two weights", "Keep one.")
    places = (links["row"].to_numpy(), links["column"].to_numpy())
    shape = (len(labels), len(labels))
    return LabelledMap(sparse.coo_array((links["weight"].to_numpy(), places), shape=shape), labels)
