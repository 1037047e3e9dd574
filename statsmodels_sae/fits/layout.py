"""Arrange an area-level model's rows, and any new ones, as the cells of a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import AreaStructure
from statsmodels_sae.covariance.cells import Cells
from statsmodels_sae.covariance.sar import Map
from statsmodels_sae.transforms import Scale

#: Usually the class of a structure.
StructureBuilder = Callable[[Cells], AreaStructure]

#: An exact direct estimate gets this share of the typical variance, which keeps V definite.
_EXACT_SHARE = 1e-10


@dataclass(frozen=True)
class RowKeys:
    """The codes of some rows' areas, periods and variance groups."""

    area: Array
    time: Array | None = None
    group: Array | None = None

    def followed_by(self, new: RowKeys) -> RowKeys:
        """Return the keys of these rows and then of the new ones."""

        def joined(own: Array | None, more: Array | None) -> Array | None:
            return None if own is None or more is None else np.append(own, more)

        area = np.append(self.area, new.area)
        return RowKeys(area, joined(self.time, new.time), joined(self.group, new.group))

    def ranks(self) -> Array:
        """Return a number for each row that orders the rows by area and then by time."""
        if self.time is None:
            return self.area
        elapsed = self.time - self.time.min()
        return self.area * (elapsed.max() + 1) + elapsed


@dataclass(frozen=True)
class AreaData:
    """The rows of an area-level model, sampled or not, in the data's order.

    Attributes
    ----------
    y, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row.
    direct, direct_var : ndarray
        The same on the original scale.
    sample_size : ndarray or float
        The units behind each direct estimate; NaN if they are not known.
    scale : Scale, optional
        The transformation between the two.
    n_areas : int
        The number of areas, including those that only the map has.
    fixed : ndarray of int
        The areas whose effects are coefficients.
    """

    y: Array
    sampling_var: Array
    exog: Array
    direct: Array
    direct_var: Array
    sample_size: Array | float
    scale: Scale | None
    keys: RowKeys
    n_areas: int
    fixed: Array
    area_map: Map | None
    group_labels: tuple[str, ...] | None

    @property
    def sampled(self) -> Array | slice:
        """The rows that enter the fit."""
        sampled = ~np.isnan(self.y)
        return slice(None) if sampled.all() else np.flatnonzero(sampled)


@dataclass(frozen=True)
class Layout:
    """Where the rows are among the cells, and the cells among the observations.

    Attributes
    ----------
    cells : Cells
    cell, new_cell : ndarray of int
        The cell of each row of the data, and of each new row.
    observation : ndarray of int
        Each cell's position among the observations, or -1.
    order : ndarray of int, optional
        The fitted row that each observation is; None if the two orders are the same.
    """

    cells: Cells
    cell: Array
    new_cell: Array
    observation: Array
    order: Array | None


def _ascending(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _floored(sampling_var: Array, y: Array) -> Array:
    """Replace each sampling variance of zero by one that is negligible on any scale."""
    if sampling_var.all():
        return sampling_var
    positive = sampling_var[sampling_var > 0]
    scales = [np.median(positive)] if len(positive) else []
    if np.var(y) > 0:
        scales.append(np.var(y))
    return np.where(sampling_var > 0, sampling_var, _EXACT_SHARE * min(scales, default=1.0))


def lay_out(data: AreaData, new: RowKeys | None = None) -> Layout:
    """Give each distinct area, or area and period, of the data and the new rows a cell."""
    keys = data.keys if new is None else data.keys.followed_by(new)
    ranks = keys.ranks()
    if _ascending(ranks):
        first_row = cell = np.arange(len(ranks))
    else:
        _, first_row, cell = np.unique(ranks, return_index=True, return_inverse=True)
    n_cells = len(first_row)
    cell, new_cell = np.split(cell, [len(data.y)])

    sampled = data.sampled
    observed = cell[sampled]
    observation = np.full(n_cells, -1)
    observation[np.sort(observed)] = np.arange(len(observed))
    sampling_var = np.full(n_cells, np.inf)
    sampling_var[observed] = _floored(data.sampling_var[sampled], data.y[sampled])

    area = keys.area[first_row]
    group = np.zeros(n_cells, dtype=np.intp) if keys.group is None else keys.group[first_row]
    group[np.isin(area, data.fixed)] = -1
    cells = Cells(
        sampling_var=sampling_var,
        area=area,
        n_areas=max(data.n_areas, int(area.max()) + 1),
        time=None if keys.time is None else keys.time[first_row],
        area_map=data.area_map,
        group=group,
        group_labels=data.group_labels,
    )
    order = None if _ascending(observed) else np.argsort(observed)
    return Layout(cells, cell, new_cell, observation, order)
