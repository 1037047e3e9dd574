"""The recipe that turns covariates into design columns, in a form that can be saved."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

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
from statsmodels_sae.inputs.formula import Usage, bare_name
from statsmodels_sae.inputs.labels import encode_labels, locate_labels
from statsmodels_sae.wording import listing

#: The most levels of a categorical covariate.
MAX_LEVELS = 2_000
_KEEP_NAN = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class Design:
    """Design columns, and how to make them for new rows.

    patsy's own objects cannot be pickled, so their content is kept here as plain lists, from
    which `info` rebuilds them.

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
    variables: dict[str, Any] = field(default_factory=dict)
    factors: list[dict[str, Any]] = field(default_factory=list)
    terms: list[dict[str, Any]] = field(default_factory=list)
    environment: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "info"}

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """The design as patsy describes it."""
        # A function that was defined in a script is looked for in the script now running.
        scopes = [_restore_environment(self.environment), vars(sys.modules["__main__"])]
        infos = {}
        for saved in self.factors:
            factor, state = patsy.EvalFactor(saved["code"]), dict[str, Any]()
            factor.memorize_passes_needed(state, patsy.EvalEnvironment(scopes))
            for name, transform in state["transforms"].items():
                vars(transform).update(saved["transforms"][name])
            kind = "numerical" if saved["levels"] is None else "categorical"
            infos[factor] = patsy.FactorInfo(factor, kind, state, saved["width"], saved["levels"])
        codings = OrderedDict()
        for term in self.terms:
            codings[patsy.Term(map(patsy.EvalFactor, term["factors"]))] = [
                patsy.SubtermInfo(
                    [patsy.EvalFactor(code) for code in codes],
                    {patsy.EvalFactor(c): patsy.ContrastMatrix(*m) for c, m in contrasts.items()},
                    width,
                )
                for codes, contrasts, width in term["parts"]
            ]
        return patsy.DesignInfo(self.columns, infos, codings)

    def term_slices(self) -> dict[str, slice]:
        """Return the columns of each term."""
        if self.terms:
            return dict(self.info.term_name_slices)
        return {name: slice(j, j + 1) for j, name in enumerate(self.columns)}

    def linear_source(self, column: str) -> str | None:
        """Return the variable that a design column equals, if there is one."""
        code = column.removesuffix("[T.True]")
        name = bare_name(code) if any(f["code"] == code for f in self.factors) else None
        return name if name is not None and self.variables.get(name) in ("number", "bool") else None

    def build(self, data: Any, role: str = "exog") -> Array:
        """Return the design columns of new rows, which must be complete."""
        if self.pooled:
            raise ValueError(
                f"{listing(self.pooled)} in the formula depends on the other rows, so it would "
                f"mean something else in {role}. Use center() or standardize(), which remember the "
                "fitted data, or compute the column beforehand."
            )
        if not self.terms:
            matrix, rows = self._from_array(data, role)
        else:
            frame = as_frame(data, role)
            rows = frame.index
            columns = {name: self._variable(frame, name, role) for name in self.variables}
            matrix = _evaluate(self.info, columns, len(frame))
        check_finite(matrix, self.columns, rows)
        return matrix

    def _variable(self, frame: pd.DataFrame, name: str, role: str) -> Any:
        column, kind = find_column(frame, name, f"the formula in {role}"), self.variables[name]
        if (missing := is_missing(column)).any():
            raise ValueError(
                f"{name!r} is missing in {role}, in rows {listing(frame.index[missing].tolist())}. "
                "Fill it in, or drop those rows."
            )
        if isinstance(kind, list):
            codes, seen = encode_labels(column, frame.index)
            levels = pd.Index(kind, tupleize_cols=False)
            remedy = f"The model has no coefficient for them; it knows {listing(kind, 10)}."
            found = locate_labels(seen, levels, f"the fitted data's {name!r}", remedy, "Levels")
            return pd.Categorical.from_codes(found[codes], levels)
        if kind == "object":
            return column.to_numpy(object) if column.dtype.kind != "M" else column.array
        numbers = as_numbers(column)
        if kind == "bool":
            problem = f"{name!r} is neither true nor false in {role}"
            check_rows((numbers != 0) & (numbers != 1), frame.index, problem, "Correct it.")
        return numbers.astype(bool) if kind == "bool" else numbers

    def _from_array(self, data: Any, role: str) -> tuple[Array, pd.Index]:
        if hasattr(data, "columns"):
            frame = as_frame(data, role).rename(columns=str)
            columns = [
                np.ones(len(frame))
                if name == "const" and name not in frame
                else as_numbers(find_column(frame, name, role))
                for name in self.columns
            ]
            return np.column_stack(columns), frame.index
        matrix = np.array(data, dtype=float)
        matrix = matrix.reshape(-1, 1) if len(self.columns) == 1 else np.atleast_2d(matrix)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.columns):
            raise ValueError(
                f"{role} needs the columns {self.columns}; its shape is {matrix.shape}."
            )
        return matrix, pd.RangeIndex(len(matrix))


def check_finite(matrix: Array, names: list[str], rows: Any) -> None:
    """Refuse design columns with infinite or undefined values."""
    if not np.isfinite(matrix).all():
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


def _as_frame(columns: dict[str, Any], n: int) -> pd.DataFrame:
    series = {
        name: pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
        for name, values in columns.items()
    }
    return pd.DataFrame(series, index=pd.RangeIndex(n), copy=False)


def _evaluate(info: patsy.DesignInfo, columns: dict[str, Any], n: int) -> Array:
    plain = {"Intercept": np.ones(n)} | {
        name: values
        for name, values in columns.items()
        if name.isidentifier() and isinstance(values, np.ndarray) and values.dtype.kind in "if"
    }
    if all(name in plain for name in info.column_names):  # patsy would only copy these, slowly
        return np.column_stack([plain[name] for name in info.column_names]).astype(
            float, copy=False
        )
    try:
        with np.errstate(all="ignore"):
            built = patsy.build_design_matrices([info], _as_frame(columns, n), NA_action=_KEEP_NAN)
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    return np.asarray(built[0])


def learn_design(
    terms: list[patsy.Term], used: Usage, columns: dict[str, Any], n: int, env: Any
) -> tuple[Design, Array]:
    """Build the design of cleaned columns, and record how."""
    if not terms:
        raise ValueError("The formula has no term on its right; write 'y ~ 1' for a mean alone.")
    for name, values in columns.items():
        if isinstance(values, pd.Categorical) and len(values.categories) > MAX_LEVELS:
            raise ValueError(
                f"{name!r} has {len(values.categories):,} levels, past the limit of "
                f"{MAX_LEVELS:,} for a "
                "term with a column each. Merge levels; the areas themselves belong in `area=`."
            )
    try:
        with np.errstate(all="ignore"):
            numbers = all(values.dtype.kind in "if" for values in columns.values())
            frame = (
                columns
                if numbers and used.bare == set(used.names) and not used.computed | used.compared
                else _as_frame(columns, n)
            )
            info = patsy.design_matrix_builders([terms], lambda: iter([frame]), env, _KEEP_NAN)[0]
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    if len(info.column_names) > n:
        raise ValueError(
            f"The formula makes {len(info.column_names):,} columns from only {n:,} rows: too few "
            "to identify the model. Drop terms, or merge levels."
        )
    factors = [
        {
            "code": factor.code,
            "width": about.num_columns,
            "levels": None if about.categories is None else list(about.categories),
            "transforms": {k: dict(vars(t)) for k, t in about.state["transforms"].items()},
        }
        for factor, about in info.factor_infos.items()
    ]
    saved_terms = [
        {
            "factors": [factor.code for factor in term.factors],
            "parts": [
                (
                    [factor.code for factor in part.factors],
                    {
                        f.code: (m.matrix, m.column_suffixes)
                        for f, m in part.contrast_matrices.items()
                    },
                    part.num_columns,
                )
                for part in parts
            ],
        }
        for term, parts in info.term_codings.items()
    ]
    kinds = {"b": "bool", "i": "number", "f": "number"}
    variables = {
        name: values.categories.tolist()
        if isinstance(values, pd.Categorical)
        else kinds.get(values.dtype.kind, "object")
        for name, values in columns.items()
    }
    names = sorted((used.other | set(used.names)) - set(columns))
    environment = _describe_environment(names, env.namespace)
    matrix = _evaluate(info, columns, n)
    pooled = _pooled_columns(info, columns, matrix) if used.computed or used.compared else []
    design = Design(list(info.column_names), variables, factors, saved_terms, environment, pooled)
    vars(design)["info"] = info
    return design, matrix


def _pooled_columns(info: patsy.DesignInfo, columns: dict[str, Any], matrix: Array) -> list[str]:
    """Find the columns that change when a few rows are evaluated without the others."""
    n, changed = len(matrix), np.zeros(matrix.shape[1], dtype=bool)
    k = min(n // 2, 20)
    for part in (slice(0, k), slice(n - k, n)) if k else ():
        # A term that fails on a few rows gives its own error when new ones are predicted.
        with contextlib.suppress(ValueError):
            again = _evaluate(info, {name: values[part] for name, values in columns.items()}, k)
            changed |= ~np.isclose(again, matrix[part], rtol=1e-9, atol=1e-12).all(axis=0)
    return [name for name, flag in zip(info.column_names, changed, strict=True) if flag]


def _describe_environment(names: list[str], namespace: Any) -> dict[str, tuple[Any, ...]]:
    described: dict[str, tuple[Any, ...]] = {}
    for name in (name for name in names if name in namespace):
        value = namespace[name]
        own = getattr(value, "__name__", "")
        if isinstance(value, ModuleType):
            described[name] = ("module", own)
        elif isinstance(value, str | int | float | list | tuple | dict | np.ndarray | np.generic):
            described[name] = ("value", value)
        else:
            for home in (getattr(value, "__module__", None), "numpy", "scipy.special"):
                if home != "__main__" and getattr(sys.modules.get(home or ""), own, None) is value:
                    described[name] = ("member", home, own)
                    break
    return described


def _restore_environment(described: dict[str, tuple[Any, ...]]) -> dict[str, Any]:
    namespace = {}
    for name, (kind, first, *rest) in described.items():
        # What cannot be found is missed only when new rows are predicted, and named then.
        with contextlib.suppress(ImportError, AttributeError):
            value = first if kind == "value" else importlib.import_module(first)
            namespace[name] = getattr(value, rest[0]) if rest else value
    return namespace
