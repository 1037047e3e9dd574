"""What is known of the population that a unit-level model predicts for."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.wording import in_full, listing
from statsmodels_sae.exceptions import KeywordError
from statsmodels_sae.inputs.columns import (
    as_frame,
    joined_name,
)
from statsmodels_sae.inputs.population.parts import Part, Source
from statsmodels_sae.inputs.population.stored import Stored, as_stored

_LISTED_COLUMNS = 12
#: From version 3 on, pandas itself copies a shared column before that is changed.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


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


def population_overview(
    is_census: bool, tally: Tally | None, stored: Stored | None, given: dict[str, object]
) -> Overview:
    """Describe a population from its tally, if it has been read, and its keywords."""
    facts = []
    if stored is not None:
        facts.append(("Rows", stored.description))
        facts.append(("Columns", listing(stored.columns, _LISTED_COLUMNS)))
    elif tally is None:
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


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict)


def _copied_frames(data: Any) -> list[pd.DataFrame]:
    """Copy a frame or an iterable of them, so that the user's later changes have no effect."""
    if _is_frame(data):
        data = [data]
    elif isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise ValueError(f"The population must be a data frame, not {type(data).__name__}.")
    return [as_frame(chunk, "The population").copy(deep=not _COPIES_ON_WRITE) for chunk in data]


class Population(Displayed):
    """The areas to predict for, with their covariates. It includes the sampled units.

    Create one with `from_means` or `from_units`. It is independent of any model: its columns
    are read when a fit predicts for it.
    """

    _source: Source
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
        stored = as_stored(data)
        in_chunks = stored is not None or not _is_frame(data)
        if in_chunks:
            area, cluster = joined_name(area), joined_name(cluster)
        by_name = all(isinstance(value, str | None) for value in (area, size, weights, cluster))
        if in_chunks and not by_name:
            raise ValueError(
                "For a census in chunks or on disk, area, counts, weights and cluster must be "
                "column names."
            )
        self = cls.__new__(cls)
        self.is_census = is_census
        self._source = Source(is_census, area, size, weights, cluster, stored)
        if stored is not None:
            self._source.check_stored_columns()
        elif in_chunks and callable(data):
            self._source = replace(self._source, chunks=data)
        else:
            frames = _copied_frames(data)
            self._source = replace(self._source, chunks=frames.__iter__, is_in_memory=True)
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
        frame : DataFrame, path, lazy table, iterable of DataFrame, or callable
            One row for each unit, or for each cell of units with equal covariates, in any order.
            A census that is too large for memory may be the path of a Parquet file or folder, a
            list of files, an Arrow dataset, a polars ``LazyFrame`` or a Dask frame. Each
            prediction then reads the columns that it needs, a part at a time. So it does from a
            function that returns an iterable of frames. Such an iterable itself is read once, and
            kept.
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
        name = getattr(self._source.weights, "name", self._source.weights)
        return name if isinstance(name, str) else None

    @property
    def counted_by(self) -> str | None:
        """What a report calls its weights, if it has any."""
        return None if self._source.weights is None else self.weights_name or "weights"

    def has_details(self, clusters: bool) -> bool:
        """Whether it has weights, or names its clusters if those matter."""
        return self._source.weights is not None or (clusters and self._source.cluster is not None)

    @property
    def source(self) -> Source:
        """Where its rows come from. That is for the package's own use, and may change."""
        return self._source

    def parts(self) -> Iterator[Part]:
        """Yield the rows, a part at a time."""
        stored = self._source.stored
        return self._source.parts(() if stored is None else stored.columns)

    def _overview(self) -> Overview:
        given = {
            "area": self._source.area,
            "counts" if self.is_census else "size": self._source.size,
            "weights": self._source.weights,
            "cluster": self._source.cluster,
        }
        return population_overview(self.is_census, self._tally, self._source.stored, given)
