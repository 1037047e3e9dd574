"""Evaluate the left side of a formula."""

from __future__ import annotations

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_numbers, is_text, looks_numeric
from statsmodels_sae.inputs.covariates import Covariate, clean_covariate, covariate_frame
from statsmodels_sae.inputs.factors import Factor, State, formula_error
from statsmodels_sae.inputs.formula import Usage, bare_name
from statsmodels_sae.inputs.notes import note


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
