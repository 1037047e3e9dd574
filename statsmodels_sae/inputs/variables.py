"""The response and the covariates of a model, from plain arrays or from a formula."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.binding import FormulaColumns, formula_columns
from statsmodels_sae.inputs.columns import (
    as_frame,
    as_numbers,
    check_rows,
    from_other_library,
    is_missing,
    per_row,
)
from statsmodels_sae.inputs.covariates import clean_covariate
from statsmodels_sae.inputs.design import ARRAY_CONSTANT, Design, DesignMatrix, check_finite
from statsmodels_sae.inputs.design_learning import learn_design, spans_constant
from statsmodels_sae.inputs.factors import factors_of, usage_of
from statsmodels_sae.inputs.formula import parse
from statsmodels_sae.inputs.response import evaluate_response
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

    def design(self, selection: Selection) -> DesignMatrix:
        """Return the design of the selected rows."""
        return formula_design(self._right, selection)

    def extra_design(self, selection: Selection) -> DesignMatrix | None:
        """Return the design of the second formula, if there is one."""
        return None if self._extra is None else formula_design(self._extra, selection)


def formula_design(bound: FormulaColumns, selection: Selection) -> DesignMatrix:
    """Build the design of the terms that the columns were read for, in the selected rows."""
    usage = usage_of(bound.terms)
    covariates = {
        name: clean_covariate(selection.take(column), usage, selection.had_gaps(column))
        for name, column in bound.items()
    }
    built = learn_design(bound.terms, usage, covariates, selection.index, bound.env)
    check_finite(built.matrix, built.design.columns, selection.named)
    return built
