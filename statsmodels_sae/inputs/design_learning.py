"""Learn a formula's design from the data that a model is fitted to."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.design import (
    KEEP_NAN,
    Design,
    DesignMatrix,
    covariate_frame,
    evaluate,
    formula_error,
)
from statsmodels_sae.inputs.design_state import (
    describe_environment,
    describe_factors,
    describe_terms,
)
from statsmodels_sae.inputs.formula import Covariate, Usage

#: The most levels of a categorical covariate. Each takes a dense column, and so many are far
#: more often an identifier than a covariate.
MAX_LEVELS = 2_000
#: The rows at each end of the data that are evaluated alone: few, so that it costs little.
_TRIAL_ROWS = 20
#: A value from those rows alone is the same as before if they differ only by rounding.
_SAME_RELATIVE = 1e-9
_SAME_ABSOLUTE = 1e-12


def learn_design(
    terms: list[patsy.Term],
    usage: Usage,
    covariates: dict[str, Covariate],
    n_rows: int,
    env: patsy.EvalEnvironment,
) -> DesignMatrix:
    """Build the design of cleaned covariates, and record how."""
    if not terms:
        raise ValueError("The formula has no term on its right; write 'y ~ 1' for a mean alone.")
    _check_levels(covariates)
    info = _learn_info(terms, usage, covariates, n_rows, env)
    if len(info.column_names) > n_rows:
        raise ValueError(
            f"The formula makes {len(info.column_names):,} columns from only {n_rows:,} rows: too "
            "few to identify the model. Drop terms, or merge levels."
        )
    matrix = evaluate(info, covariates, n_rows)
    other_names = sorted((usage.called | set(usage.names)) - set(covariates))
    design = Design(
        columns=list(info.column_names),
        variables={name: _kind_of(values) for name, values in covariates.items()},
        factors=describe_factors(info),
        terms=describe_terms(info),
        environment=describe_environment(other_names, env.namespace),
        pooled=_pooled_columns(info, covariates, matrix) if usage.in_expressions else [],
        learned=info,
    )
    return DesignMatrix(design, matrix)


def _check_levels(covariates: dict[str, Covariate]) -> None:
    for name, values in covariates.items():
        if isinstance(values, pd.Categorical) and len(values.categories) > MAX_LEVELS:
            raise ValueError(
                f"{name!r} has {len(values.categories):,} levels, past the limit of "
                f"{MAX_LEVELS:,} for a term with a column each. Merge levels; the areas "
                "themselves belong in `area=`."
            )


def _learn_info(
    terms: list[patsy.Term],
    usage: Usage,
    covariates: dict[str, Covariate],
    n_rows: int,
    env: patsy.EvalEnvironment,
) -> patsy.DesignInfo:
    """Let patsy find the levels, the contrasts and the state of any transforms."""
    all_numeric = all(values.dtype.kind in "if" for values in covariates.values())
    all_bare = usage.bare == set(usage.names) and not usage.in_expressions
    try:
        with np.errstate(all="ignore"):
            # A frame is slow to make, and only levels and expressions need one.
            data = covariates if all_numeric and all_bare else covariate_frame(covariates, n_rows)
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([data]), env, KEEP_NAN)
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    return info


def _kind_of(values: Covariate) -> str | list[Hashable]:
    """Return a covariate's entry in `Design.variables`."""
    if isinstance(values, pd.Categorical):
        return values.categories.tolist()
    if values.dtype.kind == "b":
        return "bool"
    if values.dtype.kind in "if":
        return "number"
    return "object"


def _pooled_columns(
    info: patsy.DesignInfo, covariates: dict[str, Covariate], matrix: Array
) -> list[str]:
    """Find the columns that change when a few rows are evaluated without the others."""
    n_rows, n_columns = matrix.shape
    n_trial = min(n_rows // 2, _TRIAL_ROWS)
    if n_trial == 0:
        return []
    changed = np.zeros(n_columns, dtype=bool)
    for rows in (slice(0, n_trial), slice(n_rows - n_trial, n_rows)):
        alone = {name: values[rows] for name, values in covariates.items()}
        # A term that fails on a few rows gives its own error when new ones are predicted.
        with contextlib.suppress(ValueError):
            again = evaluate(info, alone, n_trial)
            same = np.isclose(again, matrix[rows], rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE)
            changed |= ~same.all(axis=0)
    return [info.column_names[j] for j in np.flatnonzero(changed)]
