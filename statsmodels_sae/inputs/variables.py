"""The response and the covariates of a model, from plain arrays or from a formula."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.inputs.design import (
    ARRAY_CONSTANT,
    Design,
    DesignMatrix,
    check_finite,
    formula_error,
)
from statsmodels_sae.inputs.design_learning import learn_design
from statsmodels_sae.inputs.formula import bare_name, clean_covariate, collect, parse, usage_of
from statsmodels_sae.inputs.selection import Gaps, Selection, take_rows


class ArrayFrame(NamedTuple):
    """The arrays `endog` and `exog`, as pandas objects."""

    frame: pd.DataFrame  #: the covariates
    response: pd.Series  #: by position
    labelled: bool  #: whether either had labels


def array_frame(endog: Any, exog: Any) -> ArrayFrame:
    """Return the covariates as a frame, the response by position, and whether either has labels."""
    variables = ArrayVariables(endog, exog)
    return ArrayFrame(variables.frame, variables.response, variables.labelled)


class ArrayVariables:
    """The variables of a model that was given `endog` and `exog`."""

    formula = None
    subset = None

    def __init__(self, endog: Any, exog: Any) -> None:
        self.labelled = _is_pandas(endog) or hasattr(exog, "columns")
        if exog is None:
            index = endog.index if _is_pandas(endog) else None
            exog = pd.DataFrame({ARRAY_CONSTANT: np.ones(len(endog))}, index=index)

        if isinstance(exog, pd.Series) or hasattr(exog, "columns"):
            self.frame = _named_covariates(exog)
            has_index = _is_pandas(exog)
        else:
            self.frame = _numbered_covariates(exog)
            has_index = _is_pandas(endog) and len(endog) == len(self.frame)
            if has_index:
                self.frame.index = endog.index
        # Without an index of the user's, there is nothing to align a Series with.
        self._by_position = not has_index

        self.response = per_row(
            self.frame, endog, "endog", by_position=self._by_position, default_name="y"
        )
        self.response_name = str(self.response.name)
        self.covariates = {name: self.frame[name].reset_index(drop=True) for name in self.frame}

    def per_row(self, value: Any, role: str) -> pd.Series:
        """Resolve a column's name or a value for each row."""
        return per_row(self.frame, value, role, by_position=self._by_position)

    def response_gaps(self) -> Gaps:
        """Return where the response is missing."""
        return Gaps.of(self.response)

    def response_values(self, observed: Array) -> Array:
        """Return the response in the marked rows."""
        return as_numbers(take_rows(self.response, observed))

    def design(self, selection: Selection) -> DesignMatrix:
        """Return the design of the selected rows."""
        return numeric_design(self.covariates, selection, order="F")

    def extra_design(self, selection: Selection) -> DesignMatrix | None:
        """Return None, since arrays come with no second formula."""
        return None


def _is_pandas(values: object) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _named_covariates(exog: Any) -> pd.DataFrame:
    frame = exog.to_frame() if isinstance(exog, pd.Series) else as_frame(exog)
    frame = frame.rename(columns=str)
    check_rows(frame.columns.duplicated(), frame.columns, "exog has two columns", "Drop one.")
    return frame


def _numbered_covariates(exog: Any) -> pd.DataFrame:
    """Name an array's columns as statsmodels does: "const" for the first of ones, else x1, x2."""
    if np.ma.isMaskedArray(exog):
        exog = np.ma.filled(exog.astype(float), np.nan)
    matrix = np.asarray(exog)
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise ValueError(f"exog must have a row an observation; its shape is {matrix.shape}.")
    frame = pd.DataFrame(matrix)
    all_ones = [bool((column.dropna() == 1).all()) for _, column in frame.items()]
    constant = all_ones.index(True) if any(all_ones) else None
    numbers = itertools.count(1)
    frame.columns = [ARRAY_CONSTANT if j == constant else f"x{next(numbers)}" for j in frame]
    return frame


def numeric_design(
    columns: dict[str, pd.Series], selection: Selection, order: Literal["C", "F"]
) -> DesignMatrix:
    """Return numeric columns as they stand, in a matrix with the given order in memory."""
    design = Design(list(columns))
    values = [as_numbers(selection.take(column)) for column in columns.values()]
    matrix = np.array(values).T if order == "F" else np.column_stack(values)
    check_finite(matrix, design.columns, selection.named)
    return DesignMatrix(design, matrix)


@dataclass(frozen=True)
class FormulaSource:
    """What `from_formula` hands to a model's constructor in place of `endog`."""

    formula: str
    data: Any
    subset: Any
    env: patsy.EvalEnvironment


class FormulaVariables:
    """The variables of a model that was given a formula, and perhaps a second right side."""

    labelled = True

    def __init__(self, source: FormulaSource, extra_formula: str | None) -> None:
        self.formula = source.formula
        self.subset = source.subset
        self.frame = as_frame(source.data)
        self._env = source.env

        described = parse(source.formula)
        left_side = described.lhs_termlist
        if len(left_side) != 1 or len(left_side[0].factors) != 1:
            raise ValueError("The formula needs one response on its left, as in 'y ~ x'.")
        self.response_name: str = left_side[0].factors[0].code
        self._terms = described.rhs_termlist
        self._extra_terms = None if extra_formula is None else parse(extra_formula).rhs_termlist

        self._response_columns = formula_columns(left_side, self.frame, self._env)
        all_terms = [*self._terms, *(self._extra_terms or [])]
        self.covariates = formula_columns(all_terms, self.frame, self._env)

    def per_row(self, value: Any, role: str) -> pd.Series:
        """Resolve a column's name or a value for each row."""
        return per_row(self.frame, value, role)

    def response_gaps(self) -> Gaps:
        """Return where any column of the left side is missing."""
        missing = np.zeros(len(self.frame), dtype=bool)
        for column in self._response_columns.values():
            missing |= is_missing(column)
        return Gaps(self.response_name, missing)

    def response_values(self, observed: Array) -> Array:
        """Evaluate the left side in the marked rows."""
        columns = {
            name: take_rows(column, observed) for name, column in self._response_columns.items()
        }
        name = bare_name(self.response_name)
        if name is not None:
            return as_numbers(columns[name])
        factor = patsy.EvalFactor(self.response_name)
        return _evaluate_response(factor, columns, int(observed.sum()), self._env)

    def design(self, selection: Selection) -> DesignMatrix:
        """Return the design of the selected rows."""
        return formula_design(self._terms, self.covariates, selection, self._env)

    def extra_design(self, selection: Selection) -> DesignMatrix | None:
        """Return the design of the second formula, if there is one."""
        if self._extra_terms is None:
            return None
        return formula_design(self._extra_terms, self.covariates, selection, self._env)


def formula_columns(
    terms: list[patsy.Term], frame: pd.DataFrame, env: patsy.EvalEnvironment
) -> dict[str, pd.Series]:
    """Return the variables that some terms read, by position."""
    return collect(frame, usage_of(terms), env.namespace)


def formula_design(
    terms: list[patsy.Term],
    columns: dict[str, pd.Series],
    selection: Selection,
    env: patsy.EvalEnvironment,
) -> DesignMatrix:
    """Build the design of some terms for the selected rows; `columns` has all rows."""
    usage = usage_of(terms)
    covariates = {}
    for name in usage.names:
        if name in columns:
            had_gaps = selection.had_gaps(columns[name])
            covariates[name] = clean_covariate(selection.take(columns[name]), usage, had_gaps)
    built = learn_design(terms, usage, covariates, selection.n_rows, env)
    check_finite(built.matrix, built.design.columns, selection.named)
    return built


def _evaluate_response(
    factor: patsy.EvalFactor,
    columns: dict[str, pd.Series],
    n_rows: int,
    env: patsy.EvalEnvironment,
) -> Array:
    """Evaluate an expression such as ``np.log(y)`` or ``I(status == "poor")``."""
    may_be_text = usage_of([patsy.Term([factor])]).compared
    values = {
        name: column if name in may_be_text else pd.Series(as_numbers(column))
        for name, column in columns.items()
    }
    state: dict[str, object] = {}
    try:
        with np.errstate(all="ignore"):
            # A transform such as center() learns from the data before it can be applied.
            for which_pass in range(factor.memorize_passes_needed(state, env)):
                factor.memorize_chunk(state, which_pass, values)
                factor.memorize_finish(state, which_pass)
            return np.array(factor.eval(state, values), dtype=float).reshape(n_rows)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise formula_error(error) from error
