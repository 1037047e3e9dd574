"""Match estimates with the shapes of a geometry, and turn those into paths."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import note, require
from statsmodels_sae.inputs.checks.maps import check_row_numbers
from statsmodels_sae.inputs.columns import is_text, per_row
from statsmodels_sae.inputs.labels import encode_labels, find_labels, locate_labels, plain_index

if TYPE_CHECKING:
    from matplotlib.path import Path

_NAME_THE_LABELS = "Name its labels with `area=`, or make them its index."
_ADD_THE_SHAPES = (
    "Every estimate needs a shape: correct the labels, or add a row for each, whose shape may be "
    "None."
)
#: A point or a line is widened by this share of the map's extent, over the root of their number.
_WIDENING = 0.15
#: Nearer to a pole than this latitude, a map is stretched no further.
_HIGHEST_LATITUDE = 80


@dataclass(frozen=True)
class Shapes:
    """One shape for each label of a geometry.

    Attributes
    ----------
    labels : Index
    outlines : list of shapely geometries
    paths : list of matplotlib.path.Path
    bounds : ndarray
        Their left, bottom, right and top.
    aspect : float
        The length on paper of a vertical unit, over that of a horizontal one.
    """

    labels: pd.Index
    outlines: list[Any]
    paths: list[Path]
    bounds: Array
    aspect: float

    @property
    def height_to_width(self) -> float:
        """The proportions of the map on paper."""
        left, bottom, right, top = self.bounds
        return self.aspect * (top - bottom) / (right - left)

    def locate(self, areas: pd.Index) -> Array:
        """Return the position of each area's shape."""
        codes, distinct = pd.factorize(areas)
        return locate_labels(distinct, self.labels, "the geometry", _NAME_THE_LABELS)[codes]


def check_geometry(geometry: Any) -> None:
    """Refuse what is no GeoDataFrame."""
    if not isinstance(geometry, require("geopandas", "geo").GeoDataFrame):
        raise ValueError(f"geometry must be a GeoDataFrame, not {type(geometry).__name__}.")


def label_column(geometry: pd.DataFrame, areas: pd.Index, area: str | None) -> pd.Series:
    """Return the label of each row of a geometry."""
    if area is None and areas.name in geometry.columns:
        area = areas.name
    return geometry.index.to_series() if area is None else per_row(geometry, area, "area")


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


def _polygons(outline: Any) -> Iterator[Any]:
    if outline.geom_type == "Polygon" and not outline.is_empty:
        yield outline
    for part in getattr(outline, "geoms", ()):
        yield from _polygons(part)


def _as_path(outline: Any) -> Path:
    path_class = require("matplotlib.path", "plot").Path
    rings = []
    for polygon in _polygons(outline):
        for position, ring in enumerate([polygon.exterior, *polygon.interiors]):
            corners = np.asarray(ring.coords)[:, :2]
            # A hole stays unfilled only if it runs against the outer ring.
            is_outer = position == 0
            directed = corners if ring.is_ccw == is_outer else corners[::-1]
            rings.append(path_class(directed, closed=True))
    return path_class.make_compound_path(*rings) if rings else path_class(np.empty((0, 2)))


def _joined(parts: list[Any]) -> Any:
    """Return the one shape that some rows of a geometry make up."""
    if len(parts) == 1:
        return parts[0]
    make_valid = require("shapely.validation", "geo").make_valid
    return require("shapely.ops", "geo").unary_union([make_valid(part) for part in parts])


def _outlines(geometry: Any, codes: Array, n_labels: int) -> list[Any]:
    parts: list[list[Any]] = [[] for _ in range(n_labels)]
    for code, part in zip(codes, geometry.geometry, strict=True):
        if part is not None and not part.is_empty:
            parts[code].append(part)
    if not any(parts):
        raise ValueError("The geometry has no shapes: all of them are missing or empty.")
    left, bottom, right, top = geometry.total_bounds
    radius = _WIDENING * (max(right - left, top - bottom) or 1.0) / np.sqrt(n_labels)
    outlines = map(_joined, parts)
    return [own if any(_polygons(own)) else own.buffer(radius) for own in outlines]


def read_shapes(geometry: Any, areas: pd.Index, area: str | None) -> Shapes:
    """Return a geometry's shapes, which must include some distinct areas."""
    check_geometry(geometry)
    codes, known = encode_labels(label_column(geometry, areas, area), geometry.index)
    by_unnamed_index = area is None and known.name is None
    if by_unnamed_index or areas.name is None:
        check_row_numbers(areas, known, "the geometry", _NAME_THE_LABELS)
    some_match = (find_labels(areas, known, "the geometry") >= 0).any()
    remedy = _ADD_THE_SHAPES if some_match and not by_unnamed_index else _NAME_THE_LABELS
    found = locate_labels(areas, known, "the geometry", remedy)
    if by_unnamed_index and known.dtype.kind in "iu" and areas.name is not None:
        _note_rival_column(areas, geometry, found)

    outlines = _outlines(geometry, codes, len(known))
    paths = [_as_path(outline) for outline in outlines]
    corners = np.concatenate([path.vertices for path in paths])
    bounds = np.append(corners.min(axis=0), corners.max(axis=0))
    aspect = 1.0
    if geometry.crs is not None and geometry.crs.is_geographic:
        latitude = min(abs(bounds[1] + bounds[3]) / 2, _HIGHEST_LATITUDE)
        aspect = 1 / np.cos(np.radians(latitude))
    return Shapes(known, outlines, paths, bounds, aspect)
