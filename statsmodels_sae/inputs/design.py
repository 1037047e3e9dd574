"""The recipe that turns covariates into design columns, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Container, Hashable
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import (
    as_frame,
    as_numbers,
    check_rows,
    find_column,
    is_missing,
)
from statsmodels_sae.inputs.design_state import SavedFactor, SavedName, SavedTerm, restore_info
from statsmodels_sae.inputs.formula import Covariate, bare_name
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.wording import listing

#: What patsy and statsmodels call the column of ones.
FORMULA_CONSTANT = "Intercept"
ARRAY_CONSTANT = "const"
#: patsy must not drop rows: an undefined value is reported afterwards, with its row's name.
KEEP_NAN = patsy.NAAction(NA_types=[])
#: The most levels of a covariate in a message, which keeps it to a line or two.
_LISTED_LEVELS = 10


@dataclass(frozen=True)
class Design:
    """Design columns, and how to make them for new rows.

    patsy's own objects cannot be pickled, so their content is kept here as plain lists, from
    which `info` rebuilds them. Until it is saved, a design made with `learned` uses that instead,
    and so can still reach the caller's local functions.

    Attributes
    ----------
    columns : list of str
    variables : dict
        For each column that the formula reads: its levels, or "number", "bool" or "object".
    factors, terms : list of dict
        patsy's factors with their learned state, and its terms with their contrasts. Both are
        empty for a model made from arrays.
    environment : dict
        The formula's other names, as ("module", name), ("member", module, name) or ("value", x).
    pooled : list of str
        The columns whose value in one row depends on other rows, as that of ``x - x.mean()``.
    """

    columns: list[str]
    variables: dict[str, str | list[Hashable]] = field(default_factory=dict)
    factors: list[SavedFactor] = field(default_factory=list)
    terms: list[SavedTerm] = field(default_factory=list)
    environment: dict[str, SavedName] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)
    learned: InitVar[patsy.DesignInfo | None] = None

    def __post_init__(self, learned: patsy.DesignInfo | None) -> None:
        if learned is not None:
            vars(self)["info"] = learned  # where the cached property looks first

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "info"}

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """The design as patsy describes it."""
        return restore_info(self.columns, self.factors, self.terms, self.environment)

    def inputs(self) -> list[str]:
        """Return the names of the user's columns that `build` reads."""
        return list(self.variables if self.terms else self.columns)

    def term_slices(self) -> dict[str, slice]:
        """Return the columns of each term."""
        if self.terms:
            return dict(self.info.term_name_slices)
        return {name: slice(j, j + 1) for j, name in enumerate(self.columns)}

    def is_constant(self, column: str, supplied: Container[str]) -> bool:
        """Whether a design column is the column of ones, given the columns that a user supplies.

        A formula's terms tell its intercept from a covariate of that name. Arrays have only the
        names to go by, so a column that the user supplies is taken at its value.
        """
        if self.terms:
            has_intercept = any(not term["factors"] for term in self.terms)
            return has_intercept and column == FORMULA_CONSTANT
        return column in (FORMULA_CONSTANT, ARRAY_CONSTANT) and column not in supplied

    def linear_source(self, column: str) -> str | None:
        """Return the variable that a design column equals, if there is one."""
        code = column.removesuffix("[T.True]")
        if not any(factor["code"] == code for factor in self.factors):
            return None
        name = bare_name(code)
        if name is not None and self.variables.get(name) in ("number", "bool"):
            return name
        return None

    def build(self, data: Any, role: str = "exog") -> Array:
        """Return the design columns of new rows, which must be complete."""
        if self.pooled:
            raise ValueError(
                f"{listing(self.pooled)} in the formula depends on the other rows, so it would "
                f"mean something else in {role}. Use center() or standardize(), which remember the "
                "fitted data, or compute the column beforehand."
            )
        if self.terms or hasattr(data, "columns"):
            frame = as_frame(data, role)
            matrix = self._by_formula(frame, role) if self.terms else self._by_name(frame, role)
            rows = frame.index
        else:
            matrix = self._by_position(data, role)
            rows = pd.RangeIndex(len(matrix))
        check_finite(matrix, self.columns, rows)
        return matrix

    def _by_formula(self, frame: pd.DataFrame, role: str) -> Array:
        covariates = {name: self._covariate(frame, name, role) for name in self.variables}
        return evaluate(self.info, covariates, len(frame))

    def _covariate(self, frame: pd.DataFrame, name: str, role: str) -> Covariate:
        """Return a column of new rows in the type that it had in the fit."""
        column = find_column(frame, name, f"the formula in {role}")
        missing = is_missing(column)
        if missing.any():
            raise ValueError(
                f"{name!r} is missing in {role}, in rows {listing(frame.index[missing].tolist())}. "
                "Fill it in, or drop those rows."
            )
        kind = self.variables[name]
        if isinstance(kind, list):
            return _with_fitted_levels(column, name, kind)
        if kind == "object":
            is_date = column.dtype.kind == "M"
            return column.array if is_date else column.to_numpy(object)
        numbers = as_numbers(column)
        if kind == "bool":
            problem = f"{name!r} is neither true nor false in {role}"
            check_rows((numbers != 0) & (numbers != 1), frame.index, problem, "Correct it.")
            return numbers.astype(bool)
        return numbers

    def _by_name(self, frame: pd.DataFrame, role: str) -> Array:
        frame = frame.rename(columns=str)
        columns = []
        for name in self.columns:
            if name == ARRAY_CONSTANT and name not in frame:
                columns.append(np.ones(len(frame)))
            else:
                columns.append(as_numbers(find_column(frame, name, role)))
        return np.column_stack(columns)

    def _by_position(self, data: Any, role: str) -> Array:
        matrix = np.array(data, dtype=float)
        # A flat array is the only column of many rows, or else one row.
        matrix = matrix.reshape(-1, 1) if len(self.columns) == 1 else np.atleast_2d(matrix)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.columns):
            raise ValueError(
                f"{role} needs the columns {self.columns}; its shape is {matrix.shape}."
            )
        return matrix


class DesignMatrix(NamedTuple):
    """A design, with its columns for some rows."""

    design: Design
    matrix: Array


def _with_fitted_levels(column: pd.Series, name: str, fitted: list[Hashable]) -> pd.Categorical:
    codes, labels = encode_labels(column, column.index)
    levels = pd.Index(fitted, tupleize_cols=False)
    remedy = f"The model has no coefficient for them; it knows {listing(fitted, _LISTED_LEVELS)}."
    positions = locate_labels(labels, levels, f"the fitted data's {name!r}", remedy, "Levels")
    return pd.Categorical.from_codes(positions[codes], levels)


def check_finite(matrix: Array, names: list[str], rows: pd.Index) -> None:
    """Refuse design columns with infinite or undefined values."""
    if np.isfinite(matrix).all():
        return
    for column, name in zip(matrix.T, names, strict=True):
        problem = f"{name!r} is infinite or undefined"
        check_rows(~np.isfinite(column), rows, problem, "Correct it, or drop those rows.")


def formula_error(error: Exception) -> ValueError:
    """Reword an error from evaluating a formula."""
    message = str(getattr(error, "message", error))
    if "NameError" in message:
        message += ". A function in a formula must be defined, also after loading a result."
    elif "outermost knots" in message:
        message = (
            "Some values lie outside the range of a bs() term. Give it lower_bound= and "
            "upper_bound= that span the population, or use cr(), which extrapolates."
        )
    elif "_CategoricalBox" in message:
        message = "The response cannot be categorical: write it without C(), as a number."
    return ValueError(f"The formula cannot be evaluated. {message}")


def covariate_frame(covariates: dict[str, Covariate], n_rows: int) -> pd.DataFrame:
    """Return covariates as a frame, without copying them or inferring a type for objects."""
    series = {
        name: pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
        for name, values in covariates.items()
    }
    return pd.DataFrame(series, index=pd.RangeIndex(n_rows), copy=False)


def evaluate(info: patsy.DesignInfo, covariates: dict[str, Covariate], n_rows: int) -> Array:
    """Return the design columns of cleaned covariates."""
    ready = [_ready_column(term, covariates, n_rows) for term in info.terms]
    columns = [column for column in ready if column is not None]
    if len(columns) == len(ready):  # patsy would only copy these, slowly
        return np.column_stack(columns).astype(float, copy=False)
    try:
        with np.errstate(all="ignore"):
            frame = covariate_frame(covariates, n_rows)
            (matrix,) = patsy.build_design_matrices([info], frame, NA_action=KEEP_NAN)
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    return np.asarray(matrix)


def _ready_column(term: patsy.Term, covariates: dict[str, Covariate], n_rows: int) -> Array | None:
    """Return the column of the intercept, or of a term that is just a numeric covariate."""
    if not term.factors:
        return np.ones(n_rows)
    code = term.factors[0].code
    if len(term.factors) > 1 or not code.isidentifier():
        return None
    values = covariates.get(code)
    if isinstance(values, np.ndarray) and values.dtype.kind in "if":
        return values
    return None
