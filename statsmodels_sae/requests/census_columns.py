"""Look a census' column up for the sampled units, a block at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.requests.linking import Keyed, Nearest, nearest_values

#: Gives a block's values of one column.
Values = Callable[[Cells], Array]


class Extremes(NamedTuple):
    """The least and the greatest value of each group."""

    low: Array
    high: Array


def _extremes(values_of: Values, block: Cells) -> tuple[Array, Array, Array]:
    starts = np.flatnonzero(np.diff(block.group, prepend=-1))
    values = values_of(block)
    low, high = (extreme.reduceat(values, starts) for extreme in (np.minimum, np.maximum))
    return block.group[starts], low, high


def _nearest(
    values_of: Values, area_of_group: Array, params: Array, sample: Keyed, block: Cells
) -> tuple[Array, Nearest | None, Array]:
    """Return the records of a block's areas, what it says of them, and its total and its units."""
    cells = Keyed(area_of_group[block.group], block.exog @ params)
    values = values_of(block)
    sums = np.array([block.counts @ values, block.counts.sum()])
    records = np.flatnonzero(np.isin(sample.area, cells.area))
    if len(records) == 0:
        return records, None, sums
    own = Keyed(sample.area[records], sample.key[records])
    return records, nearest_values(cells, block.counts, values, own), sums


class CensusColumn:
    """A number that each of a census' cells has."""

    def __init__(self, census: Census, values_of: Values) -> None:
        assert census.blocks is not None
        self._area = census.area
        self._blocks = census.blocks
        self._values_of = values_of

    @cached_property
    def extremes(self) -> Extremes:
        """Its range in each group."""
        found = Extremes(*np.empty((2, len(self._area))))
        for group, low, high in self._blocks.each(partial(_extremes, self._values_of)):
            found.low[group] = low
            found.high[group] = high
        return found

    def has_all(self, numbers: Array) -> bool:
        """Whether each of some numbers occurs in it."""
        values_of = self._values_of
        found = list(self._blocks.each(lambda block: np.isin(numbers, values_of(block))))
        return bool(np.any(found, axis=0).all())

    def nearest(self, sample: Keyed, params: Array) -> Nearest:
        """Return `nearest_values` by the linear predictor. Without cells, an area gets the mean."""
        count = len(sample.key)
        found = Nearest(
            np.full(count, np.nan), np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        )
        sums = np.zeros(2)
        task = partial(_nearest, self._values_of, self._area, params, sample)
        for records, nearest, own_sums in self._blocks.each(task):
            sums += own_sums
            for whole, own in zip(found, nearest or (), strict=False):
                whole[records] = own
        total, n_units = sums
        return found._replace(mean=np.nan_to_num(found.mean, nan=total / n_units))
