"""Notice tables and matrices that can be read as a map, but are something else or are shifted."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing, near_matches
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.labels import whole_numbers

#: In a map of each area's one nearest, about 1.4 areas point to each neighbour. From this many on,
#: the neighbours are groups.
_AREAS_PER_GROUP = 3
#: The areas, and the neighbours of each, whose weights are tried as distances.
_MOST_TRIED = 50
#: Fewer triangles may all meet the triangle inequality by chance.
_FEWEST_TRIANGLES = 100
#: Three weights within this factor always meet it. Of distances, this share or more vary further.
_UNEVEN = 2
_UNEVEN_SHARE = 0.2
#: Distances that were rounded may miss the triangle inequality by this share of the largest.
_ROUNDING = 0.02
_WHAT_A_MAP_IS = (
    "A map lists the areas that each area touches; libpysal builds one from shapes or coordinates."
)


def check_links(weights: sparse.csr_array, labels: pd.Index, fitted: Array) -> None:
    """Check that links join areas; `fitted` has the positions of the data's areas."""
    degrees = np.diff(weights.indptr)
    if weights.nnz == 0:
        return
    times_named = np.bincount(weights.indices, minlength=len(labels))
    is_area = degrees > 0
    is_area[fitted] = True
    strangers = (times_named > 0) & ~is_area
    links_to_strangers = times_named[strangers].sum()
    one_link_each = degrees.max() == 1
    # Neighbours that are no areas still tie together those that share them.
    may_be_borders = not one_link_each and times_named.max() > 1
    are_measurements = any(isinstance(label, float) and label % 1 for label in labels[strangers])

    if links_to_strangers == weights.nnz and (are_measurements or not may_be_borders):
        raise ValueError(
            f"neighbors is no map: none of its neighbors, {listing(labels[strangers])}, is an "
            f"area. {_WHAT_A_MAP_IS}"
        )
    if links_to_strangers > weights.nnz / 2:
        note(
            f"Most links in neighbors lead to {listing(labels[strangers])}, which have neither "
            f"data nor neighbors of their own. {_WHAT_A_MAP_IS}"
        )
    elif one_link_each and weights.nnz >= _AREAS_PER_GROUP * np.count_nonzero(times_named):
        note(
            f"neighbors gives each area one neighbor, out of {listing(labels[times_named > 0])}, "
            f"as a table of regions would. {_WHAT_A_MAP_IS}"
        )
    else:
        _check_reverses(weights, labels, fitted)


def _is_symmetric(weights: sparse.csr_array) -> bool:
    """Whether every link has its reverse."""
    by_column = weights.tocsc()
    same_counts = np.array_equal(weights.indptr, by_column.indptr)
    return same_counts and np.array_equal(weights.indices, by_column.indices)


def _check_reverses(weights: sparse.csr_array, labels: pd.Index, fitted: Array) -> None:
    """Note a map with half its links, or one that would be symmetric but for a misspelling."""
    if _is_symmetric(weights):
        return
    links = weights.tocoo()
    starts = links.row.astype(np.int64)
    ends = links.col.astype(np.int64)
    has_reverse = np.isin(
        ends * len(labels) + starts, starts * len(labels) + ends, assume_unique=True
    )
    if not has_reverse.any():
        if weights.nnz > len(labels):  # more than a river's or a tree's
            note(
                "No link in neighbors has its reverse, so each acts in one direction only. If the "
                "map lists each pair of areas once, add the pairs reversed."
            )
        return

    is_stray = np.ones(len(labels), dtype=bool)
    is_stray[fitted] = False
    is_stray[starts[has_reverse]] = False
    from_stray = is_stray[starts]
    to_stray = is_stray[ends]
    lacks_reverse = ~(has_reverse | from_stray | to_stray)
    # The reverse of a link is there, but with a stray label at one of its ends.
    misspelt_start = np.isin(starts[lacks_reverse], ends[from_stray])
    misspelt_end = np.isin(ends[lacks_reverse], starts[to_stray])
    if lacks_reverse.any() and (misspelt_start | misspelt_end).all():
        strays = labels[np.concatenate([starts[from_stray], ends[to_stray]])].tolist()
        suspected = labels[np.concatenate([starts[lacks_reverse], ends[lacks_reverse]])].tolist()
        note(
            f"neighbors has {listing(strays)}, without data, where the reverse of a link is "
            f"missing. If that is a misspelling, correct it.{near_matches(strays, suspected)}"
        )


def check_weights(weights: sparse.csr_array) -> None:
    """Note weights, as the user gave them, that behave as distances between the areas."""
    if weights.nnz == 0 or weights.data.max() <= _UNEVEN * weights.data.min():
        return
    sides = np.sort(_triangles(weights), axis=1)
    if len(sides) < _FEWEST_TRIANGLES:
        return
    shortest, middle, longest = sides.T
    is_metric = (longest <= shortest + middle + _ROUNDING * longest.max()).all()
    if is_metric and np.mean(longest > _UNEVEN * shortest) >= _UNEVEN_SHARE:
        note_distances("The weights in neighbors look like distances")


def _triangles(weights: sparse.csr_array) -> Array:
    """Return the weights of three areas that are all linked, a row each, for some such areas."""
    n = weights.shape[0]
    found = []
    for area in np.linspace(0, n - 1, min(n, _MOST_TRIED)).astype(int):
        links = slice(weights.indptr[area], weights.indptr[area + 1])
        neighbors = weights.indices[links][:_MOST_TRIED]
        own = weights.data[links]
        between = weights[neighbors][:, neighbors].tocoo()
        found.append(np.column_stack([own[between.row], own[between.col], between.data]))
    return np.concatenate(found)


def note_distances(evidence: str) -> None:
    """Say what follows if the weights are distances."""
    note(
        f"{evidence}, so the farthest areas count most. Give weights that fall with distance, or "
        "link only the nearest areas."
    )


def _counts_from(numbers: Array, first: int) -> bool:
    """Whether distinct whole numbers are `first`, the next and so on, in any order."""
    return bool(numbers.min() == first and numbers.max() == first + len(numbers) - 1)


def check_row_numbers(areas: pd.Index, known: pd.Index, where: str, remedy: str) -> None:
    """Check the labels of all the data's areas against the distinct ones of a map.

    Row numbers count from 0, and codes mostly from 1. One of the two is shifted if the end
    that the shift leaves over has no data. An index without a name is taken for row numbers.
    """
    numbers = whole_numbers(known)
    codes = None if numbers is None else whole_numbers(areas)
    if numbers is None or codes is None:
        return
    last = int(numbers.max())
    in_order = np.array_equal(numbers, np.arange(len(numbers)))
    if in_order and areas.name is None and _counts_from(codes, 0) and (np.diff(codes) < 0).any():
        note(
            f"The labels of {where} are 0 to {last} in order, like row numbers, and are matched "
            "with the data's unnamed index, which is in another order. If the map was made after "
            "the rows were sorted, each area is in another's place: reset the index first. If "
            "before, give the index a name."
        )
    elif _counts_from(numbers, 0) and codes.min() > 0:
        text = (
            f"The labels of {where} are 0 to {last}, like row numbers, but the areas are "
            f"{codes.min()} to {codes.max()}"
        )
        if codes.max() == last + 1:
            raise ValueError(f"{text}, so {last + 1} is not in {where}. {remedy}")
        if areas.name is not None and codes.max() <= last:
            note(f"{text}. If they are row numbers, each area is in another's place. {remedy}")
    elif _counts_from(numbers, 1) and areas.name is None and np.all(codes < last) and codes.min():
        note(
            f"The areas go by the data's unnamed index, {codes.min()} to {codes.max()}, and the "
            f"labels of {where} are 1 to {last}. If that index holds row numbers, each area is in "
            "another's place: name the areas with the model's `area=`."
        )
