"""Merge the rows of a census that agree in all that a model reads."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.population.parts import Part

#: The rows, evenly spread, from which it is judged whether many are equal.
_INSPECTED_ROWS = 5_000
#: Merging equal rows repays its cost if it removes at least this share of them.
_WORTH_MERGING = 0.5


def combinations(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Number the combinations of some codes as they appear, and return each one's first row."""
    number = np.zeros(1, dtype=np.int64)
    for codes in columns:
        if len(number) < len(codes) or codes.any():
            # Renumbered after each column, so that the numbers cannot overflow.
            number = pd.factorize(number * (codes.max() + 1) + codes)[0]
    # The running maximum rises at each first row.
    return number, np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))


def merged(part: Part, names: list[str]) -> tuple[Part, Array | None]:
    """Count each row's units, and merge those that agree in area and in the named columns.

    If any are merged, the number of rows behind each comes second.
    """
    frame = part.frame
    names = list(dict.fromkeys(names))
    counts = np.ones(len(frame)) if part.counts is None else part.counts
    if not _worth_merging(frame, names):
        return part._replace(counts=counts), None

    details = [values for values in (part.persons, part.cluster) if values is not None]
    columns = [part.area, *(frame[name] for name in names), *details]
    cell, first_rows = combinations(pd.factorize(own, use_na_sentinel=False)[0] for own in columns)
    return part.sliced(first_rows)._replace(counts=np.bincount(cell, counts)), np.bincount(cell)


def _worth_merging(frame: pd.DataFrame, names: list[str]) -> bool:
    if not set(names) <= set(frame.columns) or frame.columns.has_duplicates:
        return False  # the design explains what is wrong
    if not names:
        return True
    step = max(len(frame) // _INSPECTED_ROWS, 1)
    return bool(frame.iloc[::step][names].duplicated().mean() >= _WORTH_MERGING)
