"""Add up the summaries of a population's parts, whose labels are matched on the way."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.labels import extend_labels
from statsmodels_sae.inputs.population.reading import PartSummary, Sums

#: Two codes make one number, of which each has so many bits.
_CODE_BITS = 32
_OTHER_COLUMNS = "The chunks of the census must all have the same columns."


class Totals:
    """Running `Sums`. Its keys are numbered as they first appear."""

    def __init__(self, first: Sums) -> None:
        self.keys = first.keys[:0]
        self.sums = {name: values[:0] for name, values in first.sums.items()}
        self._pairs = [pd.Index([], dtype=np.int64) for _ in first.keys.T]

    def _numbered(self, keys: Array) -> Array:
        """Return the number of each distinct row of keys, taking in one column at a time."""
        number = np.zeros(len(keys), dtype=np.int64)
        for j, column in enumerate(keys.T):
            pairs = number << _CODE_BITS | column
            is_new = self._pairs[j].get_indexer(pairs) < 0
            if is_new.any():
                self._pairs[j] = self._pairs[j].append(pd.Index(pd.unique(pairs[is_new])))
            number = self._pairs[j].get_indexer(pairs).astype(np.int64)
        return number

    def add(self, more: Sums) -> Array:
        """Add some sums, and return their positions."""
        if more.sums.keys() != self.sums.keys():
            raise ValueError(_OTHER_COLUMNS)
        position = self._numbered(more.keys)
        is_new = position >= len(self.keys)
        self.keys = np.concatenate([self.keys, more.keys[is_new]])
        for name, values in more.sums.items():
            if is_new.any():
                self.sums[name] = np.concatenate([self.sums[name], np.zeros_like(values[is_new])])
            self.sums[name][position] += values
        return position


def _extended(labels: pd.Index, known: pd.Index) -> tuple[Array, pd.Index]:
    if labels is known:
        return np.arange(len(known)), known
    return extend_labels(labels, known, "the census' earlier chunks")


class Tallies:
    """The summaries so far. The attributes are those of a `PartSummary`, for all of them.

    Attributes
    ----------
    group_maps : list of ndarray
        For each part, the position of each of its groups.
    """

    def __init__(self, first: PartSummary) -> None:
        self.labels = list(first.labels)
        self.clusters = first.clusters
        self.has_periods = first.has_periods
        self.pieces = Totals(first.pieces)
        self.groups = Totals(first.groups)
        self.codes: dict[str, list[pd.Series]] = {}
        self.group_maps: list[Array] = []
        self._said: set[str] = set()

    def add(self, part: PartSummary) -> None:
        """Take in one more, and pass on what is new in its notes."""
        for text in part.notes:
            if text not in self._said:
                self._said.add(text)
                note(text)
        if part.has_periods != self.has_periods:
            raise ValueError(_OTHER_COLUMNS)
        for name, found in part.codes.items():
            self.codes.setdefault(name, []).append(found)

        piece_keys = part.pieces.keys.copy()
        for j, labels in enumerate(part.labels):
            positions, self.labels[j] = _extended(labels, self.labels[j])
            piece_keys[:, j] = positions[piece_keys[:, j]]
        piece = self.pieces.add(Sums(piece_keys, part.pieces.sums))

        own_piece, cluster = part.groups.keys.T
        if part.clusters is not None:
            positions, self.clusters = _extended(part.clusters, self.clusters)
            cluster = positions[cluster]
        group_keys = np.column_stack([piece[own_piece], cluster])
        self.group_maps.append(self.groups.add(Sums(group_keys, part.groups.sums)).astype(np.int32))
