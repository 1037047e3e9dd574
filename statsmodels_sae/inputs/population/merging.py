"""Merge the rows of a census that agree in all that a model reads."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae.inputs.population.source import Part

#: The rows, evenly spread, from which it is judged whether many are equal.
_INSPECTED_ROWS = 5_000
#: Merging equal rows repays its cost if it removes at least this share of them.
_WORTH_MERGING = 0.5


def merged(part: Part, names: list[str]) -> Part:
    """Count each row's units, and merge those that agree in area and in the named columns."""
    frame = part.frame
    names = list(dict.fromkeys(names))
    counts = np.ones(len(frame)) if part.counts is None else part.counts
    if not _worth_merging(frame, names):
        return part._replace(counts=counts)

    cell = part.area
    details = [values for values in (part.persons, part.cluster) if values is not None]
    for column in [*(frame[name] for name in names), *details]:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        # Renumbered after each column, so that the codes cannot overflow.
        cell = pd.factorize(cell * len(values) + codes)[0]
    cell = pd.factorize(cell)[0]
    # Cells are numbered as they appear, so the running maximum rises at each one's first row.
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(cell), prepend=-1))
    return part.sliced(first_rows)._replace(counts=np.bincount(cell, counts))


def _worth_merging(frame: pd.DataFrame, names: list[str]) -> bool:
    if not set(names) <= set(frame.columns) or frame.columns.has_duplicates:
        return False  # the design explains what is wrong
    if not names:
        return True
    step = max(len(frame) // _INSPECTED_ROWS, 1)
    return bool(frame[names].iloc[::step].duplicated().mean() >= _WORTH_MERGING)
