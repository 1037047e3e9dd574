"""A population's rows, a part at a time, with their areas, counts, weights and clusters checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.columns import (
    JOINT,
    as_frame,
    as_numbers,
    check_rows,
    find_column,
    is_missing,
    per_row,
)
from statsmodels_sae.inputs.labels import encode_labels
from statsmodels_sae.inputs.population.stored import PART_ROWS, Chunk, Stored

NO_ROWS = "The population has no rows."


class Part(NamedTuple):
    """Consecutive rows of a population."""

    frame: pd.DataFrame
    area: Array  #: each row's position in `areas`
    areas: pd.Index  #: the labels in the whole chunk that the rows come from
    counts: Array | None  #: the units in each row, if they were given
    persons: Array | None = None  #: the weight of each of those units
    cluster: Array | None = None  #: each row's position in `clusters`
    clusters: pd.Index | None = None  #: the labels in the whole chunk
    origin: str | None = None  #: what a message calls the place that the rows are from

    def sliced(self, rows: slice | Array) -> Part:
        """Return some of the rows."""
        by_row = {"counts": self.counts, "persons": self.persons, "cluster": self.cluster}
        present: dict[str, Any] = {
            name: values[rows] for name, values in by_row.items() if values is not None
        }
        return self._replace(frame=self.frame.iloc[rows], area=self.area[rows], **present)


@contextlib.contextmanager
def errors_in(origin: str | None) -> Iterator[None]:
    """Add to an error which of a census' files it is about."""
    try:
        yield
    except ValueError as error:
        if origin is None:
            raise
        raise ValueError(f"In {origin}: {error}") from error


def _not_blank(frame: pd.DataFrame, area: pd.Series) -> Array | slice:
    """Return the rows that have any value."""
    blank = is_missing(area)
    if not blank.any():
        return slice(None)
    for _, column in frame.items():
        blank = blank & is_missing(column)
    return ~blank


@dataclass(frozen=True, eq=False)
class Source:
    """Where a population's rows come from, and what their columns stand for.

    Attributes
    ----------
    area, size, weights, cluster
        As the user gave them; `size` may be the counts of a census.
    chunks : callable
        Returns its frames, unless it is `stored`.
    is_in_memory : bool
        Whether those frames are held, and not made anew for each prediction.
    """

    is_census: bool
    area: Any
    size: Any
    weights: Any
    cluster: Any
    stored: Stored | None = None
    chunks: Callable[[], Iterable[Any]] = tuple
    is_in_memory: bool = False

    @property
    def has_sizes(self) -> bool:
        """Whether the number of each area's units is known."""
        return self.is_census or self.size is not None

    def _stored_columns(self, known: list[str], further: Iterable[str] = ()) -> list[str]:
        """Return the columns behind its own names and some further ones; one may join several."""
        own = (self.area, self.size, self.weights, self.cluster)
        names = [name for name in (*own, *further) if name is not None]
        each = ([name] if name in known else name.split(JOINT) for name in names)
        return list(dict.fromkeys(chain.from_iterable(each)))

    def check_stored_columns(self) -> None:
        """Refuse a stored table that lacks a named column, without reading it."""
        assert self.stored is not None
        known = self.stored.columns
        for name in self._stored_columns(known):
            find_column(pd.DataFrame(columns=known), name, "the population")

    def portions(self, needed: Sequence[str], optional: Sequence[str] = ()) -> Sequence[Any]:
        """Return what `parts_of` takes, for some columns of a stored census beside its own."""
        assert self.stored is not None
        known = self.stored.columns
        wanted = self._stored_columns(known, needed)
        if not set(wanted) <= set(known):
            return self.stored.portions(known)  # and what needs a column will say that it lacks
        return self.stored.portions([name for name in known if name in {*wanted, *optional}])

    @property
    def parts_of(self) -> Callable[[Any], Iterator[Part]]:
        """What reads one portion. It holds no other, so that it can go to a worker."""
        assert self.stored is not None
        return partial(_parts_of, replace(self, stored=None), self.stored.read)

    def parts(self, needed: Sequence[str] = (), optional: Sequence[str] = ()) -> Iterator[Part]:
        """Yield the rows, a part at a time. A stored census reads only the named columns."""
        if self.stored is None:
            parts = self.parts_in(map(Chunk, self.chunks()))
        else:
            parts = chain.from_iterable(map(self.parts_of, self.portions(needed, optional)))
        if (first := next(parts, None)) is None:
            raise ValueError(NO_ROWS)
        yield first
        del first  # it is not held while the others are read
        yield from parts

    def parts_in(self, chunks: Iterable[Chunk]) -> Iterator[Part]:
        """Check some chunks, and cut the large ones up."""
        for frame, origin in chunks:
            with errors_in(origin):
                whole = self._read_chunk(as_frame(frame, "The population"))._replace(origin=origin)
            n_rows = len(whole.frame)
            ends = np.linspace(0, n_rows, max(round(n_rows / PART_ROWS), 1) + 1).astype(int)
            yield from (whole.sliced(slice(*own)) for own in pairwise(ends) if n_rows)

    def _read_chunk(self, frame: pd.DataFrame) -> Part:
        area_column = per_row(frame, self.area, "area in the population")
        rows = _not_blank(frame, area_column)
        area, areas = encode_labels(area_column[rows], frame.index[rows])
        counts = None
        if self.size is not None:
            counts = self._read_counts(frame, rows, areas[area])
        if not self.is_census and len(areas) < len(area):
            repeated = pd.Index(area).duplicated()
            remedy = "Keep one row for each area; for a census, use Population.from_units."
            check_rows(repeated, areas[area], "The population has duplicate rows", remedy)
        part = Part(frame[rows], area, areas, counts)
        if self.weights is not None:
            part = part._replace(persons=self._read_persons(frame, rows, areas[area]))
        if self.cluster is not None:
            column = per_row(frame, self.cluster, "cluster in the population")
            cluster, clusters = encode_labels(column[rows], frame.index[rows])
            part = part._replace(cluster=cluster, clusters=clusters)
        return part

    def _read_persons(self, frame: pd.DataFrame, rows: Array | slice, named: pd.Index) -> Array:
        column = per_row(frame, self.weights, "weights")
        persons = as_numbers(column)[rows]
        problem = f"{column.name!r} is missing or not a positive weight"
        remedy = "Correct it, or drop the units that count for nothing."
        check_rows(~(persons > 0) | np.isinf(persons), named, problem, remedy)
        return persons

    def _read_counts(self, frame: pd.DataFrame, rows: Array | slice, named: pd.Index) -> Array:
        column = per_row(frame, self.size, "counts" if self.is_census else "size")
        counts = as_numbers(column)[rows]
        # A cell of a census may be empty, but a whole area may not.
        too_few = counts < 0 if self.is_census else counts <= 0
        problem = f"{column.name!r} is missing or not a possible number of units"
        check_rows(~np.isfinite(counts) | too_few, named, problem, "Correct it.")
        return counts


def _parts_of(
    source: Source, read: Callable[[Any], Iterator[Chunk]], portion: Any
) -> Iterator[Part]:
    return source.parts_in(read(portion))
