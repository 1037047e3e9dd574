"""What is known of the population that a unit-level model predicts for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import strict
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.inputs.labels import encode_labels

_CHUNK_ROWS = 500_000


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, dict)


def _without_empty_rows(frame: pd.DataFrame, area: pd.Series) -> Array | slice:
    """Return the rows that are not wholly empty."""
    empty = is_missing(area)
    if not empty.any():
        return slice(None)
    for _, column in frame.items():
        empty = empty & is_missing(column)
    return ~empty


class Population:
    """The areas to predict for, with their covariates. It always includes the sampled units.

    Create one with `from_means` or `from_units`. It is independent of any model: its columns
    are read when a fit predicts for it.
    """

    _chunks: Callable[[], Iterable[Any]]
    _area: Any
    _size: Any
    #: Whether the rows are units or cells of a census, and not the areas' means.
    is_census: bool

    def __init__(self) -> None:
        raise TypeError("Create a Population with Population.from_means or Population.from_units.")

    @classmethod
    def _create(cls, chunks: Any, area: Any, size: Any, is_census: bool) -> Population:
        self = cls.__new__(cls)
        self._area, self._size, self.is_census = area, size, is_census
        single = _is_frame(chunks)
        if not single and not all(isinstance(v, str | None) for v in (area, size)):
            raise ValueError("For a census in chunks, area and counts must be column names.")
        if callable(chunks) and not single:
            self._chunks = chunks
            return self
        if isinstance(chunks, str | bytes) or not (single or isinstance(chunks, Iterable)):
            raise ValueError(f"The population must be a data frame, not {type(chunks).__name__}.")
        frames = [
            as_frame(chunk, "The population").copy() for chunk in ([chunks] if single else chunks)
        ]
        self._chunks = frames.__iter__
        for _ in self.parts():
            pass  # reading them checks the labels and the sizes now
        return self

    @classmethod
    @strict
    def from_means(cls, frame: Any, *, area: Any, size: Any = None) -> Population:
        """Describe the population by its areas' means of the covariates.

        Parameters
        ----------
        frame : DataFrame
            A row an area. A term such as ``np.log(x)`` or ``C(g)`` needs the mean of its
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
    def from_units(cls, frame: Any, *, area: Any, counts: Any = None) -> Population:
        """Describe the population by a census, or by its cells.

        Parameters
        ----------
        frame : DataFrame, iterable of DataFrame, or callable
            A row a unit, or a cell of units with equal covariates. A census may come in chunks.
            An iterable of them is read once and kept; a function that returns such an iterable
            is called for each prediction, so that the raw census is never all in memory.
        area : str or array_like
            Each row's area.
        counts : str or array_like, optional
            The number of units in each row.

        Returns
        -------
        Population
        """
        return cls._create(frame, area, counts, is_census=True)

    def parts(self) -> Iterator[tuple[pd.DataFrame, Array, pd.Index, Array | None]]:
        """Yield pieces of the frame, each with its area codes, their labels and its sizes."""
        nothing = True
        for chunk in self._chunks():
            frame = as_frame(chunk, "The population")
            area = per_row(frame, self._area, "area in the population")
            rows, size = _without_empty_rows(frame, area), None
            codes, labels = encode_labels(area[rows], frame.index[rows])
            if self._size is not None:
                column = per_row(frame, self._size, "counts" if self.is_census else "size")
                size = as_numbers(column)[rows]
                bad = ~np.isfinite(size) | (size < 0 if self.is_census else size <= 0)
                problem = f"{column.name!r} is missing or not a possible number of units"
                check_rows(bad, labels[codes], problem, "Correct it.")
            if not self.is_census and len(labels) < len(codes):
                remedy = "Keep one row an area; for a census, use Population.from_units."
                twice = pd.Index(codes).duplicated()
                check_rows(twice, labels[codes], "The population has duplicate rows", remedy)
            frame = frame[rows]
            for first in range(0, len(frame), _CHUNK_ROWS):
                part, nothing = slice(first, first + _CHUNK_ROWS), False
                yield frame.iloc[part], codes[part], labels, None if size is None else size[part]
        if nothing:
            raise ValueError("The population has no rows.")

    def __repr__(self) -> str:
        return f"<Population of {'units' if self.is_census else 'area means'}>"
