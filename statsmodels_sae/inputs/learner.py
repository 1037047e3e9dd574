"""A learned regression, with the labels by which it meets new rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import as_frame, find_column
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.inputs.labels import find_labels, plain_index
from statsmodels_sae.learning.base import Learned

#: A value is beyond the sample if it lies outside its range by this share of that range.
_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Learner:
    """What a model keeps of its learner.

    Attributes
    ----------
    learned : Learned
    areas : Index
        The labels of the areas that it knows by their positions.
    lowest, highest : ndarray
        The range of each design column in the fitted rows.
    levels : dict
        For each categorical column of the user's, its fitted levels; the commonest comes first.
    never_negative : bool
        Whether the response has no transform, and no negative value.
    """

    learned: Learned
    areas: pd.Index
    lowest: Array
    highest: Array
    levels: dict[str, list[Hashable]]
    never_negative: bool

    def columns(self, features: Array, area: Array, labels: pd.Index) -> Array:
        """Return the model's columns for rows whose `area` is a position in some `labels`."""
        return self.learned.columns(features, find_labels(labels, self.areas, "the sample")[area])

    def is_beyond(self, features: Array) -> Array:
        """Mark the values that lie well outside the fitted rows' range, if those have one."""
        margin = _MARGIN * (self.highest - self.lowest)
        outside = (features < self.lowest - margin) | (features > self.highest + margin)
        return outside & (margin > 0)

    def with_known_levels(self, data: Any, role: str) -> Any:
        """Give the commonest level to the rows whose own was not sampled, and say so."""
        if not self.levels:
            return data
        frame = as_frame(data, role)
        for name, fitted in self.levels.items():
            if name not in frame.columns:
                continue
            column = find_column(frame, name, role)
            codes, labels = pd.factorize(column)
            known = pd.Index(fitted, tupleize_cols=False)
            found = find_labels(plain_index(labels, name), known, f"the fitted data's {name!r}")
            # If none of several levels is known, they are labelled otherwise. The design says so.
            is_mislabelled = len(found) > 1 and (found < 0).all()
            if (found >= 0).all() or is_mislabelled or (codes < 0).any():
                continue
            note(
                f"{name!r} has the levels {listing(labels[found < 0].tolist())} in {role}, which "
                f"the sample lacks. The learner takes them for the commonest, {fitted[0]!r}."
            )
            frame = frame.assign(**{name: known[found.clip(0)[codes]]})
        return frame


def beyond_note(names: Sequence[str], where: str) -> str:
    """Say that some columns lie beyond the range that a learner has seen."""
    return (
        f"The covariates {listing(names)} lie well beyond the sample's range {where}. A learner "
        "knows nothing of such values, and the errors do not allow for that."
    )


def levels_by_frequency(design: Design, frame: pd.DataFrame) -> dict[str, list[Hashable]]:
    """Return `Learner.levels`, given the user's frame."""
    by_column = {}
    for name, levels in design.levels().items():
        counts = frame[name].value_counts().to_dict() if name in frame.columns else {}
        order = np.argsort([-counts.get(level, 0) for level in levels], kind="stable")
        by_column[name] = [levels[j] for j in order]
    return by_column
