"""Find the sampled units in a census."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Groups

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


def _matched_cells(cells: Keyed, counts: Array, sample: Keyed) -> Array:
    """Return the cell that each record is taken from; no area has more records than units.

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
    taken = np.empty(len(unit), dtype=np.intp)
    taken[record_order] = cell_order[np.searchsorted(cell_ends, unit, side="right")]
    return taken


def link_records(stages: Iterable[tuple[Keyed, Keyed]], counts: Array, n_records: int) -> Array:
    """Return the cell of each record, or -1 if no stage has room for it.

    A stage gives the cells and the records their groups, as areas, with -1 for a record in none.
    A record is linked in the first stage in which its group has a unit left.
    """
    link = np.full(n_records, -1)
    for cells, sample in stages:
        left = counts - np.bincount(link[link >= 0], minlength=len(counts))
        waiting = np.flatnonzero((link < 0) & (sample.area >= 0))
        if len(waiting) == 0:
            continue
        waiting = waiting[np.argsort(sample.area[waiting], kind="stable")]
        group = sample.area[waiting]
        room = np.bincount(cells.area, left, group[-1] + 1)
        chosen = waiting[Groups(group, len(room)).positions() < room[group]]
        if len(chosen):
            records = Keyed(sample.area[chosen], sample.key[chosen])
            link[chosen] = _matched_cells(cells, left, records)
    return link


class Nearest(NamedTuple):
    """What the nearest cells say of each record.

    Attributes
    ----------
    mean : ndarray
        Of a value, over those cells.
    is_guess : ndarray of bool
        Whether they differ in the value, or from the record in its key.
    is_crowded : ndarray of bool
        Whether they have more records than units.
    """

    mean: Array
    is_guess: Array
    is_crowded: Array


def nearest_values(cells: Keyed, counts: Array, values: Array, sample: Keyed) -> Nearest:
    """Average a value over the cells of a record's area that have its key, or else the next one.

    Each record's area has some cells, and no cell is empty.
    """
    order = np.lexsort((cells.key, cells.area))
    area = cells.area[order]
    key = cells.key[order]
    slack = _KEY_ROUNDING * np.abs(key).max()
    starts = np.flatnonzero(
        (np.diff(area, prepend=-1) > 0) | (np.diff(key, prepend=key[0]) > slack)
    )
    sorted_values = values[order]
    totals = np.add.reduceat(counts[order] * sorted_values, starts)
    n_units = np.add.reduceat(counts[order], starts)
    mean = totals / n_units
    varies = np.maximum.reduceat(sorted_values, starts) > np.minimum.reduceat(sorted_values, starts)

    record_order = np.lexsort((sample.key, sample.area))
    records = Keyed(sample.area[record_order], sample.key[record_order] - slack)
    found = np.empty(len(record_order), dtype=np.intp)
    found[record_order] = _first_cell_from(Keyed(area[starts], key[starts]), records)
    last_of_area = np.searchsorted(area[starts], sample.area, side="right") - 1
    found = np.minimum(found, last_of_area)
    exact = np.abs(key[starts][found] - sample.key) <= slack
    is_crowded = np.bincount(found)[found] > n_units[found]
    return Nearest(mean[found], ~exact | varies[found], is_crowded)
