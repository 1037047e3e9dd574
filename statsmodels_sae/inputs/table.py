"""Read a formula with its frame, or plain arrays, into one checked table of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.checks.codes import note_codes, numbers_in
from statsmodels_sae.inputs.checks.extremes import Outline, note_leverage
from statsmodels_sae.inputs.checks.identification import (
    check_total_label,
    check_total_row,
    independent_columns,
)
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.formula.binding import formula_columns
from statsmodels_sae.inputs.formula.design import FORMULA_CONSTANT, Design, DesignMatrix
from statsmodels_sae.inputs.formula.uses import parse
from statsmodels_sae.inputs.formula.variables import (
    ArrayVariables,
    FormulaSource,
    FormulaVariables,
    array_frame,
    formula_design,
    numeric_design,
)
from statsmodels_sae.inputs.learner import Learner
from statsmodels_sae.inputs.selection import Gaps, Selection, select_rows
from statsmodels_sae.learning.training import check_learner

__all__ = [
    "FormulaSource",
    "Rows",
    "Table",
    "add_fixed_areas",
    "array_frame",
    "read_covariates",
    "read_table",
]

R = TypeVar("R", bound="Rows")


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The checked rows that every model has, in the data's order.

    Attributes
    ----------
    names : list of str
        The coefficients: the design's columns, then any that the model adds.
    labelled : bool
        Whether the input was pandas, so that results carry labels.
    notes : list of str
        What the user was warned of.
    doubted : ndarray of int, optional
        The rows with a value that was warned of, and that leaves their estimates not credible.
    moments : ndarray, optional
        The means and the standard deviations of `design_matrix`, once that has been removed.
    features : ndarray, optional
        In a model with a learner, the design's columns. `exog` then has the learned ones.
    learner : Learner, optional
    """

    #: The fields that `remove_data` drops.
    BY_ROW: ClassVar[tuple[str, ...]] = ("endog", "exog", "index", "doubted", "features")

    endog: Array
    exog: Array
    index: pd.Index
    design: Design
    names: list[str]
    response: str
    formula: str | None
    labelled: bool
    nobs: int
    n_dropped: int
    notes: list[str]
    doubted: Array | None = None
    moments: Array | None = None
    features: Array | None = None
    learner: Learner | None = None

    @property
    def design_matrix(self) -> Array:
        """The design's columns; without a learner, followed by any that the model adds."""
        return self.exog if self.features is None else self.features

    def build(self, data: Any, role: str = "exog") -> Array:
        """Return the design's columns for new rows."""
        if self.learner is not None:
            data = self.learner.with_known_levels(data, role)
        return self.design.build(data, role)

    def numeric_inputs(self) -> list[str]:
        """Return the names of the user's columns that the design does not read as levels."""
        return _numeric_inputs(self.design)

    def outlines(self) -> list[Outline]:
        """Describe each column of `design_matrix`, if anything is left of it."""
        if self.exog is not None:
            return [Outline.of(column) for column in self.design_matrix.T]
        if self.moments is None:
            return []
        return [Outline.of_moments(mean, sd) for mean, sd in self.moments.T]

    def doubting(self: R, marked: Array) -> R:
        """Return a copy that doubts the marked rows too."""
        if not marked.any():
            return self
        doubted = np.flatnonzero(marked)
        if self.doubted is not None:
            doubted = np.union1d(doubted, self.doubted)
        return replace(self, doubted=doubted)

    def transform_name(self) -> str | None:
        """Return the value of the model's `transform=` that gives its scale."""
        return None

    def fitted_rows(self) -> Array | slice:
        """Return the rows that enter the fit."""
        return slice(None)

    def stripped(self: R) -> R:
        """Return a copy without any array that has an entry for each row."""
        nothing: dict[str, Any] = dict.fromkeys(self.BY_ROW)
        moments = self.moments
        if self.exog is not None:
            moments = np.array([self.design_matrix.mean(axis=0), self.design_matrix.std(axis=0)])
        return replace(self, moments=moments, **nothing)


@dataclass(frozen=True, kw_only=True)
class Table:
    """Checked rows, with the columns that a model asked for by keyword.

    Attributes
    ----------
    columns, all_columns : dict of Series
        By keyword, its column: for the selected rows, and for every row of the data.
    frame : DataFrame
        The data.
    selected, blank : ndarray of bool
        Which rows of the data are in `rows`, and which have no value at all.
    named : Index
        What to call each selected row in a message.
    extra : (Design, ndarray), optional
        The design of a second formula, or of the extra columns.
    """

    rows: Rows
    columns: dict[str, pd.Series]
    all_columns: dict[str, pd.Series]
    frame: pd.DataFrame
    selected: Array
    blank: Array
    named: pd.Index
    extra: DesignMatrix | None = None


def read_table(
    endog: Any,
    exog: Any,
    keywords: dict[str, Any],
    missing: str,
    *,
    keep_unobserved: bool = False,
    wide: bool = False,
    needed: tuple[str, ...] = (),
    extra_formula: str | None = None,
    extra_columns: dict[str, Any] | None = None,
) -> Table:
    """Select the usable rows, and build their response and design.

    Parameters
    ----------
    endog, exog : array_like
        Or a `FormulaSource` and None.
    keywords : dict
        The per-row keywords, each a column's name, an array or None.
    missing : {"drop", "raise"}
    keep_unobserved : bool
        Whether a row without a response stays, with NaN.
    wide : bool
        Whether the design may have more columns than rows.
    needed : tuple of str
        The keywords without which a row is incomplete.
    extra_formula : str, optional
        A second right-hand side, built on the same rows.
    extra_columns : dict, optional
        In its place, further numeric columns under the user's names. A row without one of them
        is incomplete.
    """
    check_choice("missing", missing, ("drop", "raise"))
    variables: ArrayVariables | FormulaVariables
    if isinstance(endog, FormulaSource):
        variables = FormulaVariables(endog, extra_formula)
    else:
        variables = ArrayVariables(endog, exog)
    # The first is keyed by our keywords and the second by the user's names, so they never merge.
    by_keyword = {
        keyword: variables.per_row(value, keyword)
        for keyword, value in keywords.items()
        if value is not None
    }
    by_name = {
        name: variables.per_row(value, name) for name, value in (extra_columns or {}).items()
    }

    required = [
        *variables.covariates.values(),
        *(by_keyword[keyword] for keyword in needed if keyword in by_keyword),
        *by_name.values(),
    ]
    selection = select_rows(
        variables.frame,
        response=variables.response_gaps(),
        required=[Gaps.of(column) for column in required],
        optional=list(by_keyword.values()),
        area=by_keyword.get("area"),
        subset=variables.subset,
        missing=missing,
        keep_unobserved=keep_unobserved,
    )

    y = np.full(selection.n_rows, np.nan)
    observed = selection.observed[selection.selected]
    y[slice(None) if observed.all() else observed] = variables.response_values(selection.observed)
    design, matrix = variables.design(selection, wide)
    extra = variables.extra_design(selection)
    if extra is None and by_name:
        extra = numeric_design(by_name, selection, order="C")
    _check_response(y, variables.response_name, selection)

    rows = Rows(
        endog=y,
        exog=matrix,
        index=selection.index,
        design=design,
        names=design.columns,
        response=variables.response_name,
        formula=variables.formula,
        labelled=variables.labelled,
        nobs=int(np.count_nonzero(selection.observed)),
        n_dropped=selection.n_dropped,
        notes=selection.notes,
    )
    numeric = {name: variables.covariates.get(name) for name in _numeric_inputs(design)}
    if extra is not None:
        sources = variables.covariates | by_name
        numeric |= {name: sources.get(name) for name in _numeric_inputs(extra.design)}
    if isinstance(endog, FormulaSource):  # an expression would hide the response's codes
        left_side = parse(endog.formula).lhs_termlist
        numeric |= formula_columns(left_side, variables.frame, endog.env)
    return Table(
        rows=rows.doubting(_note_odd_values(rows, numeric, selection)),
        columns={keyword: selection.take(column) for keyword, column in by_keyword.items()},
        all_columns=by_keyword,
        frame=variables.frame,
        selected=selection.selected,
        blank=selection.blank,
        named=selection.named,
        extra=extra,
    )


def _numeric_inputs(design: Design) -> list[str]:
    return [name for name in design.inputs() if not isinstance(design.variables.get(name), list)]


def _note_odd_values(
    rows: Rows, columns: dict[str, pd.Series | None], selection: Selection
) -> Array:
    """Note missing-value codes and extreme leverage; mark the rows whose estimates they spoil."""
    named = selection.named
    coded = note_codes(rows.endog, rows.response, named)
    for name, column in columns.items():
        if column is None or name == rows.response:
            continue
        values = numbers_in(selection.take(column))
        if values is not None:
            coded |= note_codes(values, name, named)
    far = note_leverage(rows.exog, rows.names, named, explained=coded)
    # A far row with a response pulls the regression to itself; one without is extrapolated to.
    return coded | (far & np.isnan(rows.endog))


def _check_response(y: Array, name: str, selection: Selection) -> None:
    observed = selection.observed[selection.selected]
    problem = f"The response {name!r} is infinite or undefined"
    remedy = "Correct it, or set it to missing."
    check_rows(observed & ~np.isfinite(y), selection.named, problem, remedy)
    if not observed.any():
        raise ValueError(f"The response {name!r} is missing in every row.")
    check_total_row(y, selection.named)


def read_covariates(
    right_side: str, frame: pd.DataFrame, env: patsy.EvalEnvironment
) -> DesignMatrix:
    """Build the design of a formula without a response. Every row must be complete."""
    terms = parse(f"~ {right_side}").rhs_termlist
    covariates = formula_columns(terms, frame, env)
    required = [Gaps.of(column) for column in covariates.values()]
    selection = select_rows(frame, required=required, missing="raise")
    built = formula_design(covariates, selection)
    check_total_label(selection.named)
    for name in _numeric_inputs(built.design):
        if name in covariates and (values := numbers_in(covariates[name])) is not None:
            note_codes(values, name, frame.index)
    return built


def add_fixed_areas(rows: R, area: Array, labels: pd.Index, fixed: Array) -> R:
    """Append an indicator column for each area with a fixed effect."""
    names = [f"{labels.name or 'area'}[{label}]" for label in labels[fixed].tolist()]
    indicators = area[:, None] == fixed
    return replace(rows, exog=np.hstack([rows.exog, indicators]), names=[*rows.names, *names])


def without_collinear(rows: R) -> R:
    """Drop the design's columns that those before them determine in the fitted rows, and say so."""
    n_columns = len(rows.design.columns)
    kept = independent_columns(rows.exog[rows.fitted_rows()])
    kept[n_columns:] = True
    if kept.all():
        return rows
    names = np.array(rows.names, dtype=object)
    note(
        f"The columns {listing(names[~kept].tolist(), len(names))} are collinear with those "
        "before them, and are dropped. A prediction takes the same to hold where it is made."
    )
    design = rows.design.only(kept[:n_columns])
    return replace(rows, design=design, exog=rows.exog[:, kept], names=names[kept].tolist())


def with_regression(rows: R, learner: Any, collinear: str) -> R:
    """Prepare the columns for the keywords `learner` and `collinear`.

    For a learner, they become its features, and the model has only a constant until it is trained.
    """
    check_learner(learner)
    check_choice("collinear", collinear, ("raise", "drop"))
    if learner is not None:
        constant = np.ones((len(rows.exog), 1))
        return replace(rows, features=rows.exog, exog=constant, names=[FORMULA_CONSTANT])
    return without_collinear(rows) if collinear == "drop" else rows
