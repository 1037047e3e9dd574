"""Learn a formula's design from the data that a model is fitted to."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.inputs.formula.covariates import Covariate, covariate_frame
from statsmodels_sae.inputs.formula.design import (
    KEEP_NAN,
    Design,
    DesignMatrix,
    describe_factors,
    describe_terms,
    evaluate,
)
from statsmodels_sae.inputs.formula.factors import formula_error
from statsmodels_sae.inputs.formula.saved_names import (
    describe_environment,
    describe_trials,
    script_names,
)
from statsmodels_sae.inputs.formula.uses import Usage

#: The most levels of a categorical covariate. Each takes a dense column, and so many are far
#: more often an identifier than a covariate.
MAX_LEVELS = 2_000
#: The rows at each end of the data that are evaluated alone: few, so that it costs little.
_TRIAL_ROWS = 20
#: A value from those rows alone is the same as before if they differ only by rounding.
_SAME_RELATIVE = 1e-9
_SAME_ABSOLUTE = 1e-12
#: The name of a function or method that is called, and the commonest that see one row at a time.
_CALL = re.compile(r"(\w+)\(")
_ROW_BY_ROW = frozenset({"I", "C", "Q", "log", "log1p", "exp", "sqrt"})
#: The rows, evenly spread, that nearly always suffice to show that columns span no constant.
_GLANCE_ROWS = 1_000
#: Columns span a constant if they reproduce a column of ones this closely.
_CONSTANT_ERROR = 1e-8


def learn_design(
    terms: list[patsy.Term],
    usage: Usage,
    covariates: dict[str, Covariate],
    index: pd.Index,
    env: patsy.EvalEnvironment,
    wide: bool,
) -> DesignMatrix:
    """Build the design of cleaned covariates, and record how; if `wide`, of any width."""
    if not terms:
        raise ValueError("The formula has no term on its right; write 'y ~ 1' for a mean alone.")
    n_rows = len(index)
    _check_levels({name: covariates[name] for name in usage.bare | usage.coded})
    info = _learn_info(terms, usage, covariates, index, env)
    if len(info.column_names) > n_rows and not wide:
        raise ValueError(
            f"The formula makes {len(info.column_names):,} columns from only {n_rows:,} rows: too "
            "few to identify the model. Drop terms, or merge levels."
        )
    matrix = evaluate(info, covariates, index, order="F")
    other_names = sorted((usage.called | set(usage.names)) - set(covariates))
    environment = describe_environment(other_names, env.namespace)
    read = {name: values for name, values in covariates.items() if name in usage.in_expressions}
    design = Design(
        columns=list(info.column_names),
        variables={name: _kind_of(values, name in read) for name, values in covariates.items()},
        factors=describe_factors(info),
        terms=describe_terms(info),
        environment=environment,
        pooled=_pooled_columns(info, covariates, index, matrix) if read else [],
        integers=[name for name, values in read.items() if _are_integers(values)],
        texts=[name for name, values in read.items() if _is_text(values)],
        categories={
            name: (values.categories.tolist(), bool(values.ordered))
            for name, values in read.items()
            if isinstance(values, pd.Categorical)
        },
        trials=describe_trials(info, covariates, script_names(environment)),
        has_constant=patsy.INTERCEPT in terms or spans_constant(matrix),
        learned=info,
    )
    return DesignMatrix(design, matrix)


def spans_constant(matrix: Array) -> bool:
    """Whether a column is constant, or some add up to one, as those of ``0 + g`` do."""
    glance = matrix[:: max(len(matrix) // _GLANCE_ROWS, 1)]
    may_be_constant = (glance == glance[0]).all(axis=0) & (glance[0] != 0)
    if any((matrix[:, j] == matrix[0, j]).all() for j in np.flatnonzero(may_be_constant)):
        return True
    return _fits_ones(glance) and _fits_ones(matrix)


def _fits_ones(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        return False  # the caller refuses such a design
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), TINY)
    weights = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=None)[0]
    return bool(np.abs(scaled @ weights - 1).max() < _CONSTANT_ERROR)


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
    index: pd.Index,
    env: patsy.EvalEnvironment,
) -> patsy.DesignInfo:
    """Let patsy find the levels, the contrasts and the state of any transforms."""
    all_numeric = all(values.dtype.kind in "if" for values in covariates.values())
    all_bare = usage.bare == set(usage.names) and not usage.in_expressions
    try:
        with np.errstate(all="ignore"):
            # A frame is slow to make, and only levels and expressions need one.
            data = covariates if all_numeric and all_bare else covariate_frame(covariates, index)
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([data]), env, KEEP_NAN)
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    for term in info.terms:
        for factor in term.factors:
            factor.levels = info.factor_infos[factor].categories
    return info


def _are_integers(values: Covariate) -> bool:
    return values.dtype.kind == "i"


def _is_text(values: Covariate) -> bool:
    return values.dtype == object and pd.api.types.infer_dtype(values) == "string"


def _kind_of(values: Covariate, in_expression: bool) -> str | list[Hashable]:
    """Return a covariate's entry in `Design.variables`."""
    if isinstance(values, pd.Categorical) and not in_expression:
        return values.categories.tolist()
    if values.dtype.kind == "b":
        return "bool"
    if values.dtype.kind in "if":
        return "number"
    return "object"


def _pooled_columns(
    info: patsy.DesignInfo, covariates: dict[str, Covariate], index: pd.Index, matrix: Array
) -> list[str]:
    """Find the columns that change when a few rows are evaluated without the others."""
    changed = np.zeros(matrix.shape[1], dtype=bool)
    for rows in _trial_rows(info, matrix):
        alone = {name: values[rows] for name, values in covariates.items()}
        # A term that fails on a few rows gives its own error when new ones are predicted.
        with contextlib.suppress(ValueError):
            again = evaluate(info, alone, index[rows])
            same = np.isclose(again, matrix[rows], rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE)
            changed |= ~same.all(axis=0)
    return [info.column_names[j] for j in np.flatnonzero(changed)]


def _trial_rows(info: patsy.DesignInfo, matrix: Array) -> list[slice]:
    """Return the two ends of the data, and singly the rows where a function is at its extremes.

    The ends alone may share the data's minimum, or be whole groups.
    """
    n_rows = len(matrix)
    n_trial = min(n_rows // 2, _TRIAL_ROWS)
    if n_trial == 0:
        return []
    extremes = set()
    for term, columns in info.term_slices.items():
        if any(_may_pool(factor.expression) for factor in term.factors):
            first = matrix[:, columns][:, :1]
            extremes |= {*first.argmin(axis=0), *first.argmax(axis=0)}
    singles = [slice(row, row + 1) for row in sorted(extremes)]
    return [slice(0, n_trial), slice(n_rows - n_trial, n_rows), *singles]


def _may_pool(expression: str) -> bool:
    """Whether an expression calls anything but what surely goes row by row."""
    return bool(set(_CALL.findall(expression)) - _ROW_BY_ROW)
