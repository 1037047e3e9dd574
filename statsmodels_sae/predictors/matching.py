"""Take the sampled units out of a census to which they have no link."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array

#: Keys closer than this share of their range are equal but for rounding.
_KEY_ROUNDING = 1e-10


class Keyed(NamedTuple):
    """The area of some rows, and the number by which they are matched."""

    area: Array
    key: Array


def _first_cell_from(cells: Keyed, records: Keyed) -> Array:
    """For sorted cells and records, find each record's first cell with no smaller area and key."""
    is_cell = np.repeat([False, True], [len(records.key), len(cells.key)])
    area = np.append(records.area, cells.area)
    key = np.append(records.key, cells.key)
    # The sort is stable, so a record stays ahead of the cells that equal it.
    merged = is_cell[np.lexsort((key, area))]
    return np.cumsum(merged)[~merged]


def unsampled_counts(cells: Keyed, counts: Array, sample: Keyed) -> Array:
    """Return how many units of each cell remain once the sampled ones are taken out.

    Each record is taken from a cell of its area with the same key, its linear predictor, or
    failing that from the next one in order. `counts` are whole numbers.
    """
    lowest, highest = cells.key.min(), cells.key.max()
    slack = _KEY_ROUNDING * (highest - lowest)
    sample_key = sample.key.clip(lowest, highest) - slack
    cell_order = np.lexsort((cells.key, cells.area))
    record_order = np.lexsort((sample_key, sample.area))
    area = sample.area[record_order]
    wanted_cell = _first_cell_from(
        Keyed(cells.area[cell_order], cells.key[cell_order]), Keyed(area, sample_key[record_order])
    )

    # Number the census' units along the sorted cells. A record asks for its cell's first.
    cell_ends = np.cumsum(counts[cell_order])
    unit = np.append(0, cell_ends)[wanted_cell]

    # Each record leaves room in its area for itself and the later ones.
    rank = np.arange(len(area))
    area_ends = np.cumsum(np.bincount(cells.area, counts)).astype(np.int64)
    still_to_place = np.cumsum(np.bincount(area))[area] - rank
    unit = np.minimum(unit, area_ends[area] - still_to_place)

    # No two records take one unit: each moves past the one before it.
    unit = np.maximum.accumulate(unit - rank) + rank
    taken = cell_order[np.searchsorted(cell_ends, unit, side="right")]
    return counts - np.bincount(taken, minlength=len(counts))
