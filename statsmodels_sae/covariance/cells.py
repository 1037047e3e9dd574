"""What an area-level covariance structure is built on."""

from __future__ import annotations

from dataclasses import dataclass

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.sar import Map


@dataclass(frozen=True)
class Cells:
    """The areas, or areas by periods, of a model, sorted by area and then by time.

    They are the rows of the data and any new rows that are to be predicted.

    Attributes
    ----------
    sampling_var : ndarray
        Infinite for a cell without a direct estimate.
    area : ndarray of int
    n_areas : int
        The number of areas, including those of a map that have no cell.
    time : ndarray of int, optional
    area_map : Map, optional
    group : ndarray of int, optional
        Each cell's variance group; -1 for a cell with a fixed effect. By default all are in one.
    group_labels : tuple of str, optional
        The groups' labels, if the user gave groups.
    """

    sampling_var: Array
    area: Array
    n_areas: int
    time: Array | None = None
    area_map: Map | None = None
    group: Array | None = None
    group_labels: tuple[str, ...] | None = None
