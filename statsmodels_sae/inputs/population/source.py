"""What is known of the population that a unit-level model predicts for."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.wording import in_full, listing
from statsmodels_sae.exceptions import KeywordError
from statsmodels_sae.inputs.columns import (
    as_frame,
    as_numbers,
    check_rows,
    is_missing,
    joined_name,
    per_row,
)
from statsmodels_sae.inputs.labels import encode_labels

_LISTED_COLUMNS = 12


#: The most rows in a part, which bounds the memory that its design columns take.
_PART_ROWS = 500_000


@dataclass
class Tally:
    """The counts of a population's rows, as they are read."""

    n_rows: int = 0
    n_units: float = 0.0
    areas: set[Hashable] = field(default_factory=set)
    columns: list[Hashable] = field(default_factory=list)

    def add(self, frame: pd.DataFrame, areas: pd.Index, counts: Array | None) -> None:
        """Count some more rows, each of one unit unless it has a count."""
        self.n_rows += len(frame)
        self.n_units += len(frame) if counts is None else float(counts.sum())
        self.areas.update(areas.tolist())
        self.columns = frame.columns.tolist()


def population_overview(is_census: bool, tally: Tally | None, given: dict[str, object]) -> Overview:
    """Describe a population from its tally, if it has been read, and its keywords."""
    facts = []
    if tally is None:
        facts.append(("Rows", "read in chunks, for each prediction"))
    else:
        facts.append(("Areas", f"{len(tally.areas):,}"))
        if is_census or given["size"] is not None:
            facts.append(("Units", in_full(tally.n_units)))
        if is_census and tally.n_rows != tally.n_units:
            facts.append(("Rows", f"{tally.n_rows:,}"))
        facts.append(("Columns", listing(tally.columns, _LISTED_COLUMNS)))
    roles = [
        f"{keyword}={value!r}" if isinstance(value, str) else f"{keyword} as an array"
        for keyword, value in given.items()
        if value is not None
    ]
    if roles:
        facts.append(("Given", ", ".join(roles)))
    return Overview(f"Population of {'units' if is_census else 'area means'}", facts)


class Part(NamedTuple):
    """Consecutive rows of a population."""

    frame: pd.DataFrame
    area: Array  #: each row's position in `areas`
    areas: pd.Index  #: the labels in the whole chunk that the rows come from
    counts: Array | None  #: the units in each row, if they were given
    persons: Array | None = None  #: the weight of each of those units
    cluster: Array | None = None  #: each row's position in `clusters`
    clusters: pd.Index | None = None  #: the labels in the whole chunk

    def sliced(self, rows: slice | Array) -> Part:
        """Return some of the rows."""
        by_row = {"counts": self.counts, "persons": self.persons, "cluster": self.cluster}
        present = {name: values[rows] for name, values in by_row.items() if values is not None}
        return self._replace(frame=self.frame.iloc[rows], area=self.area[rows], **present)


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict)


def _copied_frames(data: Any) -> list[pd.DataFrame]:
    """Copy a frame or an iterable of them, so that the user's later changes have no effect."""
    if _is_frame(data):
        data = [data]
    elif isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise ValueError(f"The population must be a data frame, not {type(data).__name__}.")
    return [as_frame(chunk, "The population").copy() for chunk in data]


def _not_blank(frame: pd.DataFrame, area: pd.Series) -> Array | slice:
    """Return the rows that have any value."""
    blank = is_missing(area)
    if not blank.any():
        return slice(None)
    for _, column in frame.items():
        blank = blank & is_missing(column)
    return ~blank


class Population(Displayed):
    """The areas to predict for, with their covariates. It includes the sampled units.

    Create one with `from_means` or `from_units`. It is independent of any model: its columns
    are read when a fit predicts for it.
    """

    _chunks: Callable[[], Iterable[Any]]
    _area: Any = None
    _size: Any = None
    _weights: Any = None
    _cluster: Any = None
    _tally: Tally | None = None
    #: Whether the rows are units or cells of a census, and not the areas' means.
    is_census: bool

    # The constructor takes arguments only to say what to call instead.
    __signature__ = inspect.Signature()

    def __init__(self, *args: Any, **keywords: Any) -> None:
        raise KeywordError(
            "Create a Population with Population.from_units(frame, area=), if a row is a unit of "
            "a census, or with Population.from_means(frame, area=), if it holds an area's means."
        )

    @classmethod
    def _create(
        cls,
        data: Any,
        area: Any,
        size: Any,
        is_census: bool,
        weights: Any = None,
        cluster: Any = None,
    ) -> Population:
        in_chunks = not _is_frame(data)
        if in_chunks:
            area, cluster = joined_name(area), joined_name(cluster)
        by_name = all(isinstance(value, str | None) for value in (area, size, weights, cluster))
        if in_chunks and not by_name:
            raise ValueError(
                "For a census in chunks, area, counts, weights and cluster must be column names."
            )
        self = cls.__new__(cls)
        self._area = area
        self._size = size
        self._weights = weights
        self._cluster = cluster
        self.is_census = is_census
        if in_chunks and callable(data):
            self._chunks = data
        else:
            self._chunks = _copied_frames(data).__iter__
            self._tally = Tally()
            for part in self.parts():  # reading them checks the labels and the sizes now
                self._tally.add(part.frame, part.areas, part.counts)
        return self

    @classmethod
    @strict
    def from_means(cls, frame: Any, *, area: Any, size: Any = None) -> Population:
        """Describe the population by its areas' means of the covariates.

        Parameters
        ----------
        frame : DataFrame
            One row for each area. A term such as ``np.log(x)`` or ``C(g)`` needs the mean of its
            design column, under that column's name: the mean of a log is not the log of a mean.
        area : str or array_like
            The areas' labels.
        size : str or array_like, optional
            The areas' numbers of units. With them, estimates use the finite-population formula
            and totals are available.

        Returns
        -------
        Population
        """
        return cls._create(as_frame(frame, "The population"), area, size, is_census=False)

    @classmethod
    @strict
    def from_units(
        cls, frame: Any, *, area: Any, counts: Any = None, weights: Any = None, cluster: Any = None
    ) -> Population:
        """Describe the population by a census, or by its cells.

        Parameters
        ----------
        frame : DataFrame, iterable of DataFrame, or callable
            One row for each unit, or for each cell of units with equal covariates. A census may
            come in chunks.
            An iterable of them is read once and kept; a function that returns such an iterable
            is called for each prediction, so that the raw census is never all in memory.
        area : str or array_like
            Each row's area.
        counts : str or array_like, optional
            The number of units in each row, each with a response of its own. This is not the
            size of a household; see `weights`.
        weights : str or array_like, optional
            How often a unit's one response counts in every indicator, such as the persons of a
            household. They may be fractions. If the survey has a column of the same name, it
            gives the sampled units' persons.
        cluster : str or array_like, optional
            Each row's cluster, labelled as in the survey. In a model with `cluster=`, a sampled
            cluster then gets its own effect.

        Returns
        -------
        Population
        """
        return cls._create(frame, area, counts, True, weights, cluster)

    @property
    def weights_name(self) -> str | None:
        """The name of the column of weights, if it has one."""
        name = getattr(self._weights, "name", self._weights)
        return name if isinstance(name, str) else None

    @property
    def counted_by(self) -> str | None:
        """What a report calls its weights, if it has any."""
        return None if self._weights is None else self.weights_name or "weights"

    def has_details(self, clusters: bool) -> bool:
        """Whether it has weights, or names its clusters if those matter."""
        return self._weights is not None or (clusters and self._cluster is not None)

    def parts(self) -> Iterator[Part]:
        """Yield pieces of the frame, each with its area codes, their labels and its sizes."""
        n_rows = 0
        for chunk in self._chunks():
            whole = self._read_chunk(as_frame(chunk, "The population"))
            n_rows += len(whole.frame)
            for first in range(0, len(whole.frame), _PART_ROWS):
                yield whole.sliced(slice(first, first + _PART_ROWS))
        if n_rows == 0:
            raise ValueError("The population has no rows.")

    def _read_chunk(self, frame: pd.DataFrame) -> Part:
        area_column = per_row(frame, self._area, "area in the population")
        rows = _not_blank(frame, area_column)
        area, areas = encode_labels(area_column[rows], frame.index[rows])
        counts = None
        if self._size is not None:
            counts = self._read_counts(frame, rows, areas[area])
        if not self.is_census and len(areas) < len(area):
            repeated = pd.Index(area).duplicated()
            remedy = "Keep one row for each area; for a census, use Population.from_units."
            check_rows(repeated, areas[area], "The population has duplicate rows", remedy)
        part = Part(frame[rows], area, areas, counts)
        if self._weights is not None:
            part = part._replace(persons=self._read_persons(frame, rows, areas[area]))
        if self._cluster is not None:
            column = per_row(frame, self._cluster, "cluster in the population")
            cluster, clusters = encode_labels(column[rows], frame.index[rows])
            part = part._replace(cluster=cluster, clusters=clusters)
        return part

    def _read_persons(self, frame: pd.DataFrame, rows: Array | slice, named: pd.Index) -> Array:
        column = per_row(frame, self._weights, "weights")
        persons = as_numbers(column)[rows]
        problem = f"{column.name!r} is missing or not a positive weight"
        remedy = "Correct it, or drop the units that count for nothing."
        check_rows(~(persons > 0) | np.isinf(persons), named, problem, remedy)
        return persons

    def _read_counts(self, frame: pd.DataFrame, rows: Array | slice, named: pd.Index) -> Array:
        column = per_row(frame, self._size, "counts" if self.is_census else "size")
        counts = as_numbers(column)[rows]
        # A cell of a census may be empty, but a whole area may not.
        too_few = counts < 0 if self.is_census else counts <= 0
        problem = f"{column.name!r} is missing or not a possible number of units"
        check_rows(~np.isfinite(counts) | too_few, named, problem, "Correct it.")
        return counts

    def _overview(self) -> Overview:
        given = {
            "area": self._area,
            "counts" if self.is_census else "size": self._size,
            "weights": self._weights,
            "cluster": self._cluster,
        }
        return population_overview(self.is_census, self._tally, given)


class PopulationParts(Population):
    """A population whose parts have been read and checked by another."""

    def __init__(self, parts: Iterable[Part], is_census: bool) -> None:
        self._parts = parts
        self.is_census = is_census

    def parts(self) -> Iterator[Part]:
        return iter(self._parts)
