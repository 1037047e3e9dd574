"""The response and the covariates of a model, from plain arrays or from a formula."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import (
    as_frame,
    as_numbers,
    check_rows,
    from_other_library,
    is_missing,
    is_text,
    looks_numeric,
    per_row,
)
from statsmodels_sae.inputs.formula.binding import FormulaColumns, formula_columns
from statsmodels_sae.inputs.formula.building import learn_design, spans_constant
from statsmodels_sae.inputs.formula.covariates import Covariate, clean_covariate, covariate_frame
from statsmodels_sae.inputs.formula.design import ARRAY_CONSTANT, Design, DesignMatrix, check_finite
from statsmodels_sae.inputs.formula.factors import (
    Factor,
    State,
    factors_of,
    formula_error,
    usage_of,
)
from statsmodels_sae.inputs.formula.uses import Usage, bare_name, parse
from statsmodels_sae.inputs.selection import Gaps, Selection, take_rows


def evaluate_response(
    factor: Factor, columns: dict[str, pd.Series], index: pd.Index, env: patsy.EvalEnvironment
) -> Array:
    """Evaluate ``y``, or an expression such as ``np.log(y)`` or ``I(status == "poor")``."""
    name = bare_name(factor.expression)
    if name is not None:
        return as_numbers(columns[name])
    if factor.code.startswith("C("):
        raise ValueError("The response cannot be categorical: write it without C(), as a number.")
    values = {name: _operand(column, factor.usage) for name, column in columns.items()}
    if "+" in factor.expression or "-" in factor.expression:
        return _counting_booleans(factor, values, index, env)
    return _evaluate(factor, values, index, env)


def _operand(column: pd.Series, usage: Usage) -> Covariate:
    """Clean a column as a covariate is, except that numbers may be held as text."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if (is_text(column) or is_categorical) and column.name not in usage.compared:
        holds_text = types.infer_dtype(column.astype(object)) in (
            "string",
            "mixed",
            "mixed-integer",
        )
        if holds_text and looks_numeric(column):
            return as_numbers(column)
    return clean_covariate(column, usage, had_gaps=False)


def _counting_booleans(
    factor: Factor, values: dict[str, Covariate], index: pd.Index, env: patsy.EvalEnvironment
) -> Array:
    """Evaluate a sum or a difference, in which a boolean counts as 0 or 1 if it can."""
    booleans = [name for name, column in values.items() if column.dtype == bool]
    if not booleans:
        return _evaluate(factor, values, index, env)
    numbers = values | {name: values[name].astype(float) for name in booleans}
    outcomes = []
    errors = []
    for typed in (numbers, values):
        try:
            outcomes.append(_evaluate(factor, typed, index, env))
        except ValueError as error:
            errors.append(error)
    if not outcomes:
        raise errors[-1]
    if not np.array_equal(outcomes[0], outcomes[-1], equal_nan=True):
        note(
            f"The response {factor.code!r} adds booleans. They are counted here, so that two make "
            "2, though patsy reads their sum as 'or'. Write `|` for 'or', or `.astype(int)`."
        )
    return outcomes[0]


def _evaluate(
    factor: Factor, values: dict[str, Covariate], index: pd.Index, env: patsy.EvalEnvironment
) -> Array:
    frame = covariate_frame(values, index)
    state: State = {}
    try:
        with np.errstate(all="ignore"):
            # A transform such as center() learns from the data before it can be applied.
            for which_pass in range(factor.memorize_passes_needed(state, env)):
                factor.memorize_chunk(state, which_pass, frame)
                factor.memorize_finish(state, which_pass)
            response = np.asarray(factor.raw_value(state, frame))
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    if response.size != len(index):
        raise ValueError(
            f"The response {factor.code!r} must be one number for each of the {len(index):,} "
            f"rows; its shape is {response.shape}."
        )
    return as_numbers(pd.Series(response.reshape(len(index)), name=factor.code))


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

        exog = from_other_library(exog)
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
        self.covariates = {name: per_row(self.frame, name, "exog") for name in self.frame}

    def per_row(self, value: Any, role: str) -> pd.Series:
        """Resolve a column's name or a value for each row."""
        return per_row(self.frame, value, role, by_position=self._by_position)

    def response_gaps(self) -> Gaps:
        """Return where the response is missing."""
        return Gaps.of(self.response)

    def response_values(self, observed: Array) -> Array:
        """Return the response in the marked rows."""
        return as_numbers(take_rows(self.response, observed))

    def design(self, selection: Selection, wide: bool) -> DesignMatrix:
        """Return the design of the selected rows; if `wide`, it may have more columns than rows."""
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
        raise ValueError(f"exog must have one row per observation; its shape is {matrix.shape}.")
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
    values = [as_numbers(selection.take(column)) for column in columns.values()]
    matrix = np.array(values).T if order == "F" else np.column_stack(values)
    check_finite(matrix, list(columns), selection.named)
    return DesignMatrix(Design(list(columns), has_constant=spans_constant(matrix)), matrix)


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
        self._left = formula_columns(left_side, self.frame, self._env)
        self._right = formula_columns(described.rhs_termlist, self.frame, self._env)
        self.covariates = self._right.required()
        self._extra = None
        if extra_formula is not None:
            self._extra = formula_columns(parse(extra_formula).rhs_termlist, self.frame, self._env)
            self.covariates |= self._extra.required()

    def per_row(self, value: Any, role: str) -> pd.Series:
        """Resolve a column's name or a value for each row."""
        return per_row(self.frame, value, role)

    def response_gaps(self) -> Gaps:
        """Return where any column of the left side is missing."""
        missing = np.zeros(len(self.frame), dtype=bool)
        for column in self._left.required().values():
            missing |= is_missing(column)
        return Gaps(self.response_name, missing)

    def response_values(self, observed: Array) -> Array:
        """Evaluate the left side in the marked rows."""
        columns = {name: take_rows(column, observed) for name, column in self._left.items()}
        (factor,) = factors_of(self._left.terms)
        return evaluate_response(factor, columns, self.frame.index[observed], self._left.env)

    def design(self, selection: Selection, wide: bool) -> DesignMatrix:
        """Return the design of the selected rows; if `wide`, it may have more columns than rows."""
        return formula_design(self._right, selection, wide)

    def extra_design(self, selection: Selection) -> DesignMatrix | None:
        """Return the design of the second formula, if there is one."""
        return None if self._extra is None else formula_design(self._extra, selection)


def formula_design(bound: FormulaColumns, selection: Selection, wide: bool = False) -> DesignMatrix:
    """Build the design of the terms that the columns were read for, in the selected rows."""
    usage = usage_of(bound.terms)
    covariates = {
        name: clean_covariate(selection.take(column), usage, selection.had_gaps(column))
        for name, column in bound.items()
    }
    built = learn_design(bound.terms, usage, covariates, selection.index, bound.env, wide)
    check_finite(built.matrix, built.design.columns, selection.named)
    return built
