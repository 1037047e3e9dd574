"""Decide which rows of the data a model uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.columns import (
    as_numbers,
    check_rows,
    from_other_library,
    is_missing,
    per_row,
)


class Gaps(NamedTuple):
    """Where a variable is missing.

    Gaps are held in lists and not by name, since two variables may have one name: a covariate
    may be called "y" or "trials" beside an unnamed response or unnamed trials.
    """

    name: str
    missing: Array

    @classmethod
    def of(cls, column: pd.Series) -> Gaps:
        """Find the gaps in a column."""
        return cls(str(column.name), is_missing(column))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The rows that a model uses.

    Attributes
    ----------
    selected, observed, blank : ndarray of bool
        For each row of the data: whether it is used; whether it is used and has a response; and
        whether it has no value at all, as at the end of a spreadsheet.
    index, named : Index
        The selected rows' index, and what to call them in a message.
    n_dropped : int
        The rows that were left out as incomplete.
    notes : list of str
        What the user is to be warned of.
    """

    selected: Array
    observed: Array
    blank: Array
    index: pd.Index
    named: pd.Index
    n_dropped: int
    notes: list[str]

    @property
    def n_rows(self) -> int:
        """The number of selected rows."""
        return len(self.index)

    def take(self, column: pd.Series) -> pd.Series:
        """Return the selected rows of a column."""
        return take_rows(column, self.selected)

    def had_gaps(self, covariate: pd.Series) -> bool:
        """Whether a covariate has missing values, which can only be in the rows left out."""
        return not self.selected.all() and bool(is_missing(covariate[~self.selected]).any())


def take_rows(column: pd.Series, rows: Array) -> pd.Series:
    """Return the marked rows of a column, numbered from 0."""
    return column if rows.all() else column[rows].reset_index(drop=True)


def select_rows(
    frame: pd.DataFrame,
    *,
    required: Sequence[Gaps],
    missing: str,
    response: Gaps | None = None,
    optional: Sequence[pd.Series] = (),
    area: pd.Series | None = None,
    subset: Any = None,
    keep_unobserved: bool = False,
) -> Selection:
    """Select the complete rows of a subset.

    Parameters
    ----------
    frame : DataFrame
    required : list of Gaps
        Of the variables without which a row is incomplete.
    missing : {"drop", "raise"}
        What to do about an incomplete row. A blank one is passed over in silence.
    response : Gaps, optional
    optional : list of Series
        Further columns that the model reads, whose values keep a row from being blank.
    area : Series, optional
        Names the rows in messages, in place of the frame's index.
    subset : array_like or slice, optional
    keep_unobserved : bool
        Whether a row is complete without a response.
    """
    if len(frame) == 0:
        raise ValueError("No rows are left to fit: the data has none.")
    no_response = np.zeros(len(frame), dtype=bool) if response is None else response.missing
    blank = _blank_rows(no_response, required, optional)
    candidates = subset_mask(frame, subset) & ~blank
    if response is not None and not keep_unobserved:
        required = [*required, response]
    at_fault = [gaps for gaps in required if (gaps.missing & candidates).any()]
    named = frame.index if area is None else pd.Index(area)

    selected = candidates
    notes = []
    if at_fault:
        incomplete = candidates & np.logical_or.reduce([gaps.missing for gaps in at_fault])
        problem = (
            f"{incomplete.sum():,} rows have missing values in "
            f"{listing(gaps.name for gaps in at_fault)} "
            f"({'rows' if area is None else 'areas'} {listing(named[incomplete].tolist())})"
        )
        if missing == "raise":
            raise ValueError(f"{problem}. Fill them in, or pass missing='drop' to leave them out.")
        notes.append(f"{problem} and are left out.")
        selected = candidates & ~incomplete
    if not selected.any():
        raise ValueError(" ".join(["No rows are left to fit.", *notes]))

    all_selected = selected.all()
    return Selection(
        selected=selected,
        observed=selected & ~no_response,
        blank=blank,
        index=frame.index if all_selected else frame.index[selected],
        named=named if all_selected else named[selected],
        n_dropped=int(np.count_nonzero(candidates) - np.count_nonzero(selected)),
        notes=notes,
    )


def _blank_rows(
    no_response: Array, required: Sequence[Gaps], optional: Sequence[pd.Series]
) -> Array:
    blank = no_response.copy()
    if blank.any():
        for gaps in required:
            blank &= gaps.missing
        for column in optional:
            blank &= is_missing(column)
    return blank


def subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    """Mark the rows of a subset, given as a slice of labels, as booleans or as labels."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, slice):
        mask = np.zeros(len(frame), dtype=bool)
        mask[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        return mask
    subset = from_other_library(subset)
    if np.ndim(subset) != 1 and not isinstance(subset, pd.Index):
        raise ValueError("subset must be a boolean for each row, or labels of the data's index.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        return as_numbers(per_row(frame, subset, "subset")) == 1
    labels = pd.Index(subset)
    check_rows(~labels.isin(frame.index), labels, "The data's index has no row", "Correct subset.")
    return np.asarray(frame.index.isin(labels))
