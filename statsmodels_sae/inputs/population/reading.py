"""Read one part of a population for a model: check it, code its cells, and add them up.

That needs no other part, so any worker can do it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae.exceptions import unsaid_notes
from statsmodels_sae.inputs.checks.codes import is_code, numbers_in
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column, per_row
from statsmodels_sae.inputs.formula.coding import Coder
from statsmodels_sae.inputs.formula.design import ARRAY_CONSTANT, Design
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.inputs.learner import Learner
from statsmodels_sae.inputs.population.cells import Cells, fingerprints
from statsmodels_sae.inputs.population.merging import combinations, merged
from statsmodels_sae.inputs.population.parts import Part, errors_in
from statsmodels_sae.inputs.units import UnitRows

#: A learner gets the design columns of so many cells at a time.
_LEARNED_ROWS = 50_000
_ROLE = "the population"


class ExtraColumns(NamedTuple):
    """What a prediction reads of a population, beyond the model's own columns.

    Attributes
    ----------
    by, numbers : tuple of str
        The columns that define its domains, and those that hold poverty lines.
    keep_absent : bool
        Whether it may lack some of the sample's areas.
    """

    by: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    keep_absent: bool = False


class Sums(NamedTuple):
    """Some sums, by their names, for each distinct row of `keys`."""

    keys: Array
    sums: dict[str, Array]


class PartSummary(NamedTuple):
    """All that a part tells of the whole population.

    A *piece* is a part of an area in one period and one domain, and a *group* is that of a piece in
    one cluster.

    Attributes
    ----------
    labels : list of Index
        Of the areas, and then of each column of ``by=``.
    pieces : Sums
        Of the design columns. The keys are a position in each of `labels`, and the period.
    groups : Sums
        Of the units and their weights. The keys are the piece, and the position in `clusters`.
    codes : dict
        By column, the values that seem to be codes, indexed by their areas.
    """

    labels: list[pd.Index]
    clusters: pd.Index | None
    pieces: Sums
    groups: Sums
    has_periods: bool
    codes: dict[str, pd.Series]
    notes: list[str]


class PartReader:
    """Reads parts for a model. With `averaging`, a census' periods and clusters are left out."""

    def __init__(
        self, rows: UnitRows, extra: ExtraColumns, is_census: bool, averaging: bool
    ) -> None:
        self._rows = rows
        self._extra = extra
        self._is_census = is_census
        self._averaging = averaging
        self._coder = Coder(rows.design) if is_census else None

    def columns(self) -> tuple[list[str], list[str]]:
        """Return the columns that are needed, and those that are read if present."""
        rows = self._rows
        names = [name for design in rows.designs() for name in design.inputs()]
        needed = [name for name in names if name != ARRAY_CONSTANT]
        optional = [rows.sources.get(keyword) for keyword in ("precision_weights", "time")]
        return [*needed, *self._extra.by, *self._extra.numbers], [
            ARRAY_CONSTANT,
            *filter(None, optional),
        ]

    def __call__(self, part: Part) -> tuple[PartSummary, Cells]:
        with unsaid_notes() as notes, errors_in(part.origin):
            summary, cells = self._read(part)
            codes = self._find_codes(part)
        return summary._replace(codes=codes, notes=notes), cells

    def _find_codes(self, part: Part) -> dict[str, pd.Series]:
        names = self._rows.numeric_inputs()
        columns = {name: numbers_in(part.frame[name]) for name in names if name in part.frame}
        columns |= {"counts" if self._is_census else "size": part.counts, "weights": part.persons}
        return {
            name: _distinct(part, values, coded)
            for name, values in columns.items()
            if values is not None and (coded := is_code(values)).any()
        }

    def _optional_column(self, keyword: str, frame: pd.DataFrame) -> pd.Series | None:
        """Return the sample's column for a keyword, if the census has it too."""
        name = self._rows.sources.get(keyword)
        return (
            frame[name] if self._is_census and name is not None and name in frame.columns else None
        )

    def _read(self, part: Part) -> tuple[PartSummary, Cells]:
        rows = self._rows
        if rows.clusters is None or self._averaging:
            part = part._replace(cluster=None, clusters=None)
        n_rows = None
        if self._is_census:
            needed, optional = self.columns()
            present = [name for name in optional if name in part.frame.columns]
            part, n_rows = merged(part, needed + present)
        frame = part.frame
        cells = self._census_cells(part) if self._is_census else _mean_cells(part, rows)
        lines = {name: _poverty_lines(part, name) for name in self._extra.numbers}
        cells = replace(cells, persons=part.persons, numbers=lines)

        by = [encode_labels(per_row(frame, name, "by"), frame.index) for name in self._extra.by]
        period = self._period(frame)
        none = np.zeros(len(frame), dtype=np.intp)
        keys = [part.area, *(own.codes for own in by), none if period is None else period]
        piece, piece_rows = combinations(keys)
        group_keys = [piece, none if part.cluster is None else part.cluster]
        group, group_rows = combinations(group_keys)

        by_piece: dict[str, Array] = {}
        if self._is_census:
            vectors = [*cells.exog.by_row(), *lines.values(), cells.persons, cells.error_scale]
            vectors += [] if cells.slopes is None else list(cells.slopes.T)
            given = (own for own in vectors if own is not None)
            cells = replace(cells, fingerprint=fingerprints(given, len(frame)))
        if rows.learner is not None:
            cells, by_piece = _learned(rows.learner, cells, part, piece, len(piece_rows))
        by_piece |= _design_sums(cells, piece, len(piece_rows))
        by_piece["rows"] = np.bincount(piece, n_rows)

        summary = PartSummary(
            labels=[part.areas, *(own.labels for own in by)],
            clusters=part.clusters,
            pieces=Sums(np.column_stack([key[piece_rows] for key in keys]), by_piece),
            groups=Sums(
                np.column_stack([key[group_rows] for key in group_keys]), _unit_sums(cells, group)
            ),
            has_periods=period is not None,
            codes={},
            notes=[],
        )
        cells = replace(cells, group=group.astype(np.int32))
        return summary, cells if cells.counts.all() else cells.take(np.flatnonzero(cells.counts))

    def _census_cells(self, part: Part) -> Cells:
        rows = self._rows
        frame = part.frame
        assert self._coder is not None
        known = frame if rows.learner is None else rows.learner.with_known_levels(frame, _ROLE)
        exog = self._coder.code(known, _ROLE)
        slopes = None if rows.slopes_design is None else rows.slopes_design.build(frame, _ROLE)
        error_scale = rows.modelled_error_scale(frame)
        if (column := self._optional_column("precision_weights", frame)) is not None:
            error_scale = _error_scale(column, part.areas[part.area])
        return Cells(part.area, np.asarray(part.counts), exog, slopes, error_scale)

    def _period(self, frame: pd.DataFrame) -> Array | None:
        column = self._optional_column("time", frame)
        if column is None or self._rows.periods is None:
            return None
        codes, labels = encode_labels(column, column.index)
        remedy = "The model predicts for its own periods."
        period = locate_labels(labels, self._rows.periods, "the sample", remedy, "Periods")[codes]
        return None if self._averaging else period


def _distinct(part: Part, values: Array, marked: Array) -> pd.Series:
    """Return the marked values, once for each area that has them."""
    pairs = pd.DataFrame({"area": part.area[marked], "value": values[marked]}).drop_duplicates()
    return pd.Series(pairs["value"].to_numpy(), part.areas[pairs["area"].to_numpy()])


def _learned(
    learner: Learner, cells: Cells, part: Part, piece: Array, n_pieces: int
) -> tuple[Cells, dict[str, Array]]:
    """Return the cells in the learner's columns, and the sums of its features by piece."""
    columns = []
    beyond = np.zeros((n_pieces, cells.exog.width))
    for first in range(0, len(piece), _LEARNED_ROWS):
        rows = slice(first, first + _LEARNED_ROWS)
        features = cells.exog.dense(rows)
        columns.append(learner.columns(features, part.area[rows], part.areas))
        cell, column = np.nonzero(learner.is_beyond(features))
        np.add.at(beyond, (piece[rows][cell], column), cells.counts[rows][cell])
    sums = {"features": cells.exog.sums(piece, cells.counts, n_pieces), "beyond": beyond}
    return replace(cells, exog=CodedMatrix.of(np.vstack(columns))), sums


def _design_sums(cells: Cells, piece: Array, n_pieces: int) -> dict[str, Array]:
    sums = {"by_units": cells.exog.sums(piece, cells.counts, n_pieces)}
    weights = cells.counts
    if cells.persons is not None:
        weights = weights * cells.persons
        sums["by_persons"] = cells.exog.sums(piece, weights, n_pieces)
    if cells.slopes is not None:
        sums["slopes"] = CodedMatrix.of(cells.slopes).sums(piece, weights, n_pieces)
    return sums


def _unit_sums(cells: Cells, group: Array) -> dict[str, Array]:
    persons = 1.0 if cells.persons is None else cells.persons
    values = {
        "units": cells.counts,
        "persons": cells.counts * persons,
        "squares": cells.counts * persons**2,
        "fractions": cells.counts != np.floor(cells.counts),
    }
    if cells.error_scale is not None:
        values["scaled_squares"] = values["squares"] * cells.error_scale
    return {name: np.bincount(group, own) for name, own in values.items()}


def _poverty_lines(part: Part, name: str) -> Array:
    lines = as_numbers(per_row(part.frame, name, "poverty_line"))
    problem = f"The poverty line {name!r} is missing or not positive"
    check_rows(~(lines > 0) | np.isinf(lines), part.areas[part.area], problem, "Correct it.")
    return lines


def _error_scale(column: pd.Series, named: pd.Index) -> Array:
    weights = as_numbers(column)
    problem = "The population's precision weights are not positive"
    check_rows(~(weights > 0), named, problem, "Correct them.")
    return 1 / weights


def _mean_cells(part: Part, rows: UnitRows) -> Cells:
    named = part.areas[part.area]
    exog = _mean_columns(rows.design, part.frame, named)
    slopes = None
    if rows.slopes_design is not None:
        slopes = _mean_columns(rows.slopes_design, part.frame, named)
    counts = np.ones(len(named)) if part.counts is None else part.counts
    return Cells(part.area, counts, CodedMatrix.of(exog), slopes)


def _mean_columns(design: Design, frame: pd.DataFrame, named: pd.Index) -> Array:
    """Return the areas' means of the design columns."""
    frame = frame.rename(columns=str)
    return np.column_stack([_mean_column(design, name, frame, named) for name in design.columns])


def _mean_column(design: Design, name: str, frame: pd.DataFrame, named: pd.Index) -> Array:
    if design.is_constant(name, frame.columns):
        return np.ones(len(frame))
    source = name if name in frame.columns else design.linear_source(name)
    if source is None and design.terms:
        raise ValueError(
            f"The population's means have no column {name!r}. The mean of a transformed, "
            "coded or interacted covariate does not follow from the covariates' means: add "
            "that column under exactly this name, or use Population.from_units."
        )
    means = as_numbers(find_column(frame, source or name, "the population's means"))
    problem = f"The population's mean of {name!r} is missing or infinite"
    check_rows(~np.isfinite(means), named, problem, "Fill it in.")
    return means
