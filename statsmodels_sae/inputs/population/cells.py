"""A census' rows as a model reads them, and their way into blocks of whole areas.

A block does not depend on the order of the rows, nor on how they were split into parts: its cells
are sorted by their contents. So neither does anything that is drawn at random for them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae.covariance.groups import sort_order

#: A block starts after about so many of the census' rows.
BLOCK_ROWS = 250_000
#: An odd number near 2^64 over the golden ratio, multiplying by which scatters all bits upwards.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
_HALF_THE_BITS = np.uint64(32)
#: Cells are sorted by so many bits of their linear predictor.
_LEVEL_BITS = 30


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of units that agree in all that a prediction reads.

    Attributes
    ----------
    group : ndarray of int
        Each one's row in the `Census`, which has its area, cluster, domain and period.
    counts, exog, slopes, error_scale, persons
        As in `Census`.
    numbers : dict of ndarray
        The further columns that were asked for, which hold poverty lines.
    fingerprint : ndarray of int, optional
        A hash of all these but the group and the count, until the cells are in their block.
    observation : ndarray of int, optional
        Once the sample is linked: the observation that a cell of one unit is, or else -1.
    """

    group: Array
    counts: Array
    exog: CodedMatrix
    slopes: Array | None = None
    error_scale: Array | None = None
    persons: Array | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    fingerprint: Array | None = None
    observation: Array | None = None

    def _arrays(self) -> dict[str, Array]:
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        return {name: own for name, own in values.items() if isinstance(own, np.ndarray)}

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        arrays = [*self._arrays().values(), *self.numbers.values(), *self.exog.by_row()]
        return sum(own.nbytes for own in arrays)

    def __sizeof__(self) -> int:
        # Dask goes by this when it shares out parts, and when it moves some to disk.
        return self.nbytes

    def take(self, rows: Array) -> Cells:
        """Return the cells at some positions."""
        return replace(
            self,
            **{name: own.take(rows, axis=0) for name, own in self._arrays().items()},
            exog=self.exog.take(rows),
            numbers={name: own.take(rows) for name, own in self.numbers.items()},
        )

    @staticmethod
    def stacked(parts: Sequence[Cells]) -> Cells:
        """Join some cells."""
        first = parts[0]
        if len(parts) == 1:
            return first

        def joined(of: Callable[[Cells], dict[str, Array]]) -> dict[str, Array]:
            return {name: np.concatenate([of(part)[name] for part in parts]) for name in of(first)}

        return replace(
            first,
            **joined(Cells._arrays),
            exog=CodedMatrix.stacked([part.exog for part in parts]),
            numbers=joined(lambda part: part.numbers),
        )

    def by_block(self, block_of_group: Array) -> dict[int, Cells]:
        """Deal the cells out to their groups' blocks. The block -1 is none."""
        block = block_of_group[self.group] + 1
        order = sort_order(block)
        order = np.arange(len(block)) if order is None else order
        ends = np.cumsum(np.bincount(block, minlength=1))
        members = np.split(order, ends[:-1])[1:]
        return {number: self.take(rows) for number, rows in enumerate(members) if len(rows)}


def fingerprints(columns: Iterable[Array], count: int) -> Array:
    """Hash the `count` rows of some columns to 64 bits."""
    hashed = np.zeros(count, dtype=np.uint64)
    for column in columns:
        # Adding zero turns -0 into 0.
        hashed += (column + 0.0).view(np.uint64) if column.dtype.kind == "f" else column
        hashed ^= hashed >> _HALF_THE_BITS
        hashed *= _SCATTER
    return hashed


def deal_out(rows: Array, rank: Array) -> Array:
    """Give some areas or domains their blocks, given their rows and the order to take them in."""
    order = np.argsort(rank)
    before = np.cumsum(rows[order]) - rows[order]
    return np.unique(before // BLOCK_ROWS, return_inverse=True)[1][rank]


def _levels(values: Array) -> Array:
    """Round values to whole steps of their range, which takes away their rounding errors."""
    spread = np.ptp(values)
    steps = (2**_LEVEL_BITS - 1) / spread if spread > 0 else 0.0
    return np.rint((values - values.min()) * steps).astype(np.int64)


def as_block(pieces: Sequence[Cells], group_rank: Array, params: Array | None) -> Cells:
    """Join some cells, sort them, and merge equal ones.

    They go by their groups' ranks, by their linear predictor under any `params`, and by their
    persons. So their order survives a change of units, or a further column.
    """
    cells = Cells.stacked(pieces)
    fingerprint = cells.fingerprint
    assert fingerprint is not None
    key = group_rank[cells.group].astype(np.int64) << _LEVEL_BITS
    if params is not None:
        key += _levels(cells.exog @ params)
    order = np.argsort(key)

    follows_equal = np.diff(key[order], prepend=-1) == 0
    is_tied = follows_equal | np.roll(follows_equal, -1)
    tied = order[is_tied]
    tie_keys = [own[tied] for own in (fingerprint, cells.persons, key) if own is not None]
    order[is_tied] = tied[np.lexsort(tie_keys)]

    is_repeat = follows_equal & (fingerprint[order] == np.roll(fingerprint[order], 1))
    starts = np.flatnonzero(~is_repeat)
    counts = np.add.reduceat(cells.counts[order], starts)
    return replace(replace(cells, fingerprint=None).take(order[starts]), counts=counts)
