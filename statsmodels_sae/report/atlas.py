"""Match a report's geometry with each of its tables. The shapes may be of any one level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from statsmodels_sae.exceptions import note
from statsmodels_sae.graphics.shapes import Shapes, check_geometry, label_column, read_shapes
from statsmodels_sae.inputs.labels import find_labels, plain_index
from statsmodels_sae.report.release import Release


def _areas_of(own: Release) -> pd.Index | None:
    """Return a table's areas, if a map could show it."""
    index = own.shown.index
    has_periods = own.part.prediction.relations.periods is not None
    if index.nlevels != 1 + has_periods:
        return None
    if not index.is_unique:
        note(f"There is no map of {own.part.heading!r}, since some of its areas repeat.")
        return None
    return index.unique(0)


class Atlas:
    """A report's geometry, which is matched once with the areas of each level.

    Parameters
    ----------
    geometry : geopandas.GeoDataFrame
    area : str, optional
        Its column with the labels of its shapes.
    level : str, optional
        What the model calls its areas.
    """

    def __init__(self, geometry: Any, area: str | None, level: Any) -> None:
        check_geometry(geometry)
        self._geometry = geometry
        self._area = area
        self._level = level
        self._matched: list[tuple[pd.Index, Shapes]] = []

    def _read(self, geometry: Any, areas: pd.Index, column: str | None) -> Shapes:
        for known, shapes in self._matched:
            if known.name == areas.name and known.equals(areas):
                return shapes
        shapes = read_shapes(geometry, areas, column)
        self._matched.append((areas, shapes))
        return shapes

    def _has_column(self, name: Any) -> bool:
        return name in [*self._geometry.columns, *self._geometry.index.names]

    def _has_one_shape_each(self, regions: pd.Index) -> bool:
        """Whether the shapes' own labels are those of some regions, no more and no fewer."""
        labels = plain_index(label_column(self._geometry, regions, self._area).dropna().unique())
        are_named = self._area is not None or labels.dtype.kind not in "iu"
        if len(labels) != len(regions) or not are_named:
            return False
        return bool((find_labels(regions, labels, "the geometry") >= 0).all())

    def _with_regions(self, own: Release, regions: pd.Index) -> Any:
        """Return the areas' shapes with their regions from the population; None if it has none."""
        columns = own.part.prediction.relations.columns
        if columns is None or columns.population is None:
            return None
        areas = pd.Index([], name=self._level)
        try:
            of_areas = columns.by_estimate(regions.name, areas)
        except ValueError:  # it has no such column, or the regions cut through the areas
            return None
        codes, labels = pd.factorize(label_column(self._geometry, areas, self._area))
        found = find_labels(plain_index(labels), of_areas.index, "the population")[codes]
        is_known = (found >= 0) & (codes >= 0)
        return self._geometry[is_known].assign(**{regions.name: of_areas.array[found[is_known]]})

    def _of_regions(self, own: Release, regions: pd.Index) -> Shapes | None:
        if regions.name is None or len(regions) == 1:
            return None
        try:
            if regions.name == self._level:  # as are a panel's means over time
                return self._read(self._geometry, regions, self._area)
            if self._has_column(regions.name):
                return self._read(self._geometry, regions, regions.name)
            if self._has_one_shape_each(regions):
                return self._read(self._geometry, regions, self._area)
            if (joined := self._with_regions(own, regions)) is not None:
                return self._read(joined, regions, regions.name)
        except ValueError as error:
            note(f"There is no map by {regions.name}. {error}")
        return None

    def shapes_of(self, releases: Sequence[Release]) -> list[Shapes | None]:
        """Return the shapes of each table, or None if the geometry does not have its level."""
        areas = [_areas_of(own) for own in releases]
        are_regions = [own.part.prediction.description.aggregated for own in releases]
        found = [
            self._of_regions(own, labels) if is_regional and labels is not None else None
            for own, labels, is_regional in zip(releases, areas, are_regions, strict=True)
        ]
        # With a row for each region, the geometry is not meant for the areas.
        n_rows = len(self._geometry)
        is_of_regions = any(own is not None and len(own.labels) == n_rows for own in found)
        for j, labels in enumerate(areas):
            if labels is None or are_regions[j]:
                continue
            if not (is_of_regions and n_rows < len(labels)):
                found[j] = self._read(self._geometry, labels, self._area)
        return found
