"""The recipe that turns covariates into design columns, in a form that can be saved.

patsy's objects cannot be pickled, so they are described by plain lists and dicts, and rebuilt from
those. These are part of the saved format, so their keys and their order must stay.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Container, Hashable
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.columns import (
    as_frame,
    as_numbers,
    check_rows,
    find_column,
    is_missing,
    is_text,
)
from statsmodels_sae.inputs.formula.covariates import (
    Covariate,
    as_fitted_numbers,
    covariate_frame,
    with_fitted_levels,
    with_further_levels,
    with_gaps,
)
from statsmodels_sae.inputs.formula.factors import Factor, formula_error, values_of
from statsmodels_sae.inputs.formula.saved_names import (
    SavedName,
    SavedTrial,
    check_trial,
    restore_namespace,
)
from statsmodels_sae.inputs.formula.uses import Usage, bare_name, categorised_name, usage_in

#: A contrast matrix, and the suffixes of its columns' names.
SavedContrast: TypeAlias = tuple[Array, list[str]]
#: A block of a term's columns: its factors, the contrasts of the categorical ones, its width.
SavedPart: TypeAlias = tuple[list[str], dict[str, SavedContrast], int]


#: What patsy and statsmodels call the column of ones.
FORMULA_CONSTANT = "Intercept"
ARRAY_CONSTANT = "const"
#: patsy must not drop rows: an undefined value is reported afterwards, with its row's name.
KEEP_NAN = patsy.NAAction(NA_types=[])


class SavedFactor(TypedDict):
    """An expression in a formula, with what was learned about it from the data."""

    code: str
    expression: str  #: the code as it is evaluated; format 1 lacks it
    width: int | None  #: the columns of a numerical factor
    levels: list[Hashable] | None  #: the levels of a categorical one
    transforms: dict[str, dict[str, object]]  #: the attributes of each stateful transform


class SavedTerm(TypedDict):
    """A product of factors, and how it is coded."""

    factors: list[str]
    parts: list[SavedPart]


def describe_factors(info: patsy.DesignInfo) -> list[SavedFactor]:
    """Return the factors of a design."""
    return [_describe_factor(about) for about in info.factor_infos.values()]


def _describe_factor(about: patsy.FactorInfo) -> SavedFactor:
    transforms = about.state["transforms"]
    return SavedFactor(
        code=about.factor.code,
        expression=about.factor.expression,
        width=about.num_columns,
        levels=None if about.categories is None else list(about.categories),
        transforms={name: dict(vars(transform)) for name, transform in transforms.items()},
    )


def describe_terms(info: patsy.DesignInfo) -> list[SavedTerm]:
    """Return the terms of a design."""
    return [
        SavedTerm(
            factors=[factor.code for factor in term.factors],
            parts=[_describe_part(part) for part in parts],
        )
        for term, parts in info.term_codings.items()
    ]


def _describe_part(part: patsy.SubtermInfo) -> SavedPart:
    codes = [factor.code for factor in part.factors]
    contrasts = {
        factor.code: (contrast.matrix, contrast.column_suffixes)
        for factor, contrast in part.contrast_matrices.items()
    }
    return codes, contrasts, part.num_columns


def expression_of(saved: SavedFactor) -> str:
    """Return the code that a saved factor evaluates."""
    return saved.get("expression", saved["code"])


def restore_info(
    columns: list[str],
    factors: list[SavedFactor],
    terms: list[SavedTerm],
    environment: dict[str, SavedName],
) -> patsy.DesignInfo:
    """Rebuild patsy's description of a design."""
    restored = [_restore_factor(saved, environment) for saved in factors]
    factor_infos = {about.factor: about for about in restored}
    term_codings = OrderedDict()
    for saved in terms:
        term = patsy.Term([patsy.EvalFactor(code) for code in saved["factors"]])
        term_codings[term] = [_restore_part(part) for part in saved["parts"]]
    return patsy.DesignInfo(columns, factor_infos, term_codings)


def _restore_factor(saved: SavedFactor, environment: dict[str, SavedName]) -> patsy.FactorInfo:
    factor = Factor(saved["code"], expression_of(saved))
    factor.levels = saved["levels"]
    env = patsy.EvalEnvironment([restore_namespace(factor.usage, environment, saved["transforms"])])
    # patsy fills this in. Of its entries, only the dict of transforms is read here.
    state: dict[str, dict[str, object]] = {}
    factor.memorize_passes_needed(state, env)
    for name, transform in state["transforms"].items():
        # As unpickling would: patsy has no other way to give a transform what it has learned.
        vars(transform).update(saved["transforms"].get(name, {}))
    kind = "numerical" if saved["levels"] is None else "categorical"
    return patsy.FactorInfo(factor, kind, state, saved["width"], saved["levels"])


def _restore_part(saved: SavedPart) -> patsy.SubtermInfo:
    codes, contrasts, width = saved
    factors = [patsy.EvalFactor(code) for code in codes]
    matrices = {
        patsy.EvalFactor(code): patsy.ContrastMatrix(matrix, suffixes)
        for code, (matrix, suffixes) in contrasts.items()
    }
    return patsy.SubtermInfo(factors, matrices, width)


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
        The formula's other names; see `saved_names`.
    pooled : list of str
        The columns whose value in one row depends on other rows, as that of ``x - x.mean()``.
    integers, texts : list of str
        The variables in expressions that held integers, and those that held text.
    categories : dict
        For each categorical variable in an expression: its categories, and whether ordered.
    trials : dict
        By the code of each factor that calls a script's function: what it gave for some values.
    has_constant : bool, optional
        Whether the columns span a constant; unknown in format 1.
    all_columns : list of str, optional
        If some columns were dropped: those that the formula or the arrays give.
    """

    columns: list[str]
    variables: dict[str, str | list[Hashable]] = field(default_factory=dict)
    factors: list[SavedFactor] = field(default_factory=list)
    terms: list[SavedTerm] = field(default_factory=list)
    environment: dict[str, SavedName] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)
    integers: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    categories: dict[str, tuple[list[Hashable], bool]] = field(default_factory=dict)
    trials: dict[str, SavedTrial] = field(default_factory=dict)
    has_constant: bool | None = None
    all_columns: list[str] | None = None
    learned: InitVar[patsy.DesignInfo | None] = None

    def __post_init__(self, learned: patsy.DesignInfo | None) -> None:
        if learned is not None:
            vars(self)["_learned"] = learned  # where the cached property looks first

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _learned(self) -> patsy.DesignInfo | None:
        return None

    @property
    def info(self) -> patsy.DesignInfo:
        """The design as patsy describes it.

        A loaded one is rebuilt each time, since the script may have defined a function meanwhile.
        """
        if self._learned is not None:
            return self._learned
        columns = self.all_columns or self.columns
        return restore_info(columns, self.factors, self.terms, self.environment)

    def only(self, kept: Array) -> Design:
        """Return the design of the marked columns alone."""
        return replace(
            self,
            columns=[name for name, keeps in zip(self.columns, kept, strict=True) if keeps],
            all_columns=self.all_columns or self.columns,
            learned=self._learned,
        )

    def _kept(self, matrix: Array) -> Array:
        """Take the dropped columns out of a matrix that has them all."""
        if self.all_columns is None:
            return matrix
        return matrix[:, np.isin(self.all_columns, self.columns)]

    @cached_property
    def _usage(self) -> Usage:
        return usage_in(map(expression_of, self.factors))

    def inputs(self) -> list[str]:
        """Return the names of the user's columns that `build` reads."""
        return list(self.variables if self.terms else self.columns)

    def term_slices(self) -> dict[str, slice]:
        """Return the columns of each term."""
        if self.terms:
            is_kept = np.isin(self.all_columns or self.columns, self.columns)
            kept_before = [0, *np.cumsum(is_kept).tolist()]
            return {
                name: slice(kept_before[own.start], kept_before[own.stop])
                for name, own in self.info.term_name_slices.items()
                if is_kept[own].any()
            }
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
        expressions = {factor["code"]: expression_of(factor) for factor in self.factors}
        if code not in expressions:
            return None
        name = bare_name(expressions[code])
        if name is not None and self.variables.get(name) in ("number", "bool"):
            return name
        return None

    def levels(self) -> dict[str, list[Hashable]]:
        """Return the fitted levels of the user's columns that enter as categories, as they are."""
        found = {name: kind for name, kind in self.variables.items() if isinstance(kind, list)}
        for factor in self.factors:
            name = categorised_name(expression_of(factor))
            if name in self.variables and factor["levels"] is not None:
                found.setdefault(str(name), factor["levels"])
        return found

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

    def covariates(self, frame: pd.DataFrame, role: str) -> dict[str, Covariate]:
        """Return the variables of a formula for new rows, in the types that they had in the fit."""
        if self._learned is None:
            self._check_functions(self.info)
        return {name: self._covariate(frame, name, role) for name in self.variables}

    def _by_formula(self, frame: pd.DataFrame, role: str) -> Array:
        return self._kept(evaluate(self.info, self.covariates(frame, role), frame.index))

    def _check_functions(self, info: patsy.DesignInfo) -> None:
        """Refuse a function of the running script that is not the one that was fitted."""
        for factor, about in info.factor_infos.items():
            if factor.code in self.trials:
                inputs, expected = self.trials[factor.code]
                frame = pd.DataFrame(inputs)
                covariates = {name: self._covariate(frame, name, "the trial") for name in inputs}
                found = values_of(factor, about.state, covariate_frame(covariates, frame.index))
                check_trial(factor.code, found, expected)

    def _covariate(self, frame: pd.DataFrame, name: str, role: str) -> Covariate:
        """Return a column of new rows in the type that it had in the fit."""
        column = find_column(frame, name, f"the formula in {role}")
        kind = self.variables[name]
        if isinstance(kind, list) and is_text(column):  # each text is then looked at only once
            column = pd.Series(
                pd.Categorical.from_codes(*pd.factorize(column)), column.index, name=name
            )
        missing = is_missing(column)
        if missing.any() and name not in self._usage.complete:
            return self._with_gaps(column, name, missing)
        if missing.any():
            raise ValueError(
                f"{name!r} is missing in {role}, in rows {listing(frame.index[missing].tolist())}. "
                "Fill it in, or drop those rows."
            )
        if isinstance(kind, list):
            return with_fitted_levels(column, kind)
        if name in self.categories:
            return self._categorical(column, name)
        if kind == "object":
            return self._objects(column, name, role)
        if kind == "number":
            return as_fitted_numbers(column, were_integers=name in self.integers)
        numbers = as_numbers(column)
        problem = f"{name!r} is neither true nor false in {role}"
        check_rows((numbers != 0) & (numbers != 1), frame.index, problem, "Correct it.")
        return numbers.astype(bool)

    def _with_gaps(self, column: pd.Series, name: str, missing: Array) -> Covariate:
        if name in self.categories:
            present = self._categorical(column[~missing], name)
            return present.take(np.where(missing, -1, np.cumsum(~missing) - 1), allow_fill=True)
        return as_numbers(column) if self.variables[name] == "number" else with_gaps(column)

    def _categorical(self, column: pd.Series, name: str) -> pd.Categorical:
        """Return the categories of the fit, and any others unless their place would matter."""
        levels, ordered = self.categories[name]
        usage = self._usage
        has_own_order = ordered and not _are_rising_numbers(levels)
        by_order = has_own_order and name in usage.ranked | usage.computed
        by_code = name in usage.ranked and any(".cat." in saved["code"] for saved in self.factors)
        if by_order or by_code:
            return with_fitted_levels(column, levels, ordered)
        values = with_further_levels(column, levels, ordered)
        if _are_rising_numbers(levels) and values.categories.dtype.kind in "iuf":
            return values.reorder_categories(values.categories.sort_values())
        return values

    def _objects(self, column: pd.Series, name: str, role: str) -> Covariate:
        if name in self.texts and column.dtype.kind in "iufb":
            raise ValueError(
                f"{name!r} was text in the fit, but has type {column.dtype} in {role}, so the "
                "formula would read it differently. Read it as text, with `dtype=str`."
            )
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.cat.categories.dtype)
        is_time = column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)
        return column.array if is_time else column.to_numpy(object)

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
        if self.all_columns is not None and matrix.shape[-1:] == (len(self.all_columns),):
            return self._kept(np.atleast_2d(matrix))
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


def _are_rising_numbers(levels: list[Hashable]) -> bool:
    index = pd.Index(levels, tupleize_cols=False)
    return index.dtype.kind in "iuf" and index.is_monotonic_increasing


def check_finite(matrix: Array, names: list[str], rows: pd.Index) -> None:
    """Refuse design columns with infinite or undefined values."""
    if np.isfinite(matrix).all():
        return
    for column, name in zip(matrix.T, names, strict=True):
        problem = f"{name!r} is infinite or undefined"
        check_rows(~np.isfinite(column), rows, problem, "Correct it, or drop those rows.")


def evaluate(
    info: patsy.DesignInfo,
    covariates: dict[str, Covariate],
    index: pd.Index,
    order: Literal["C", "F"] = "C",
) -> Array:
    """Return the design columns of cleaned covariates, whose rows have the given labels.

    The `order` "F" keeps each column together in memory, for checks that take one at a time.
    """
    n_rows = len(index)
    ready = [_ready_column(term, covariates, n_rows) for term in info.terms]
    columns = [column for column in ready if column is not None]
    if len(columns) == len(ready):  # patsy would only copy these, slowly
        stacked = np.empty((n_rows, len(columns)), order=order)
        for j, column in enumerate(columns):
            stacked[:, j] = column
        return stacked
    try:
        with np.errstate(all="ignore"):
            frame = covariate_frame(covariates, index)
            (matrix,) = patsy.build_design_matrices([info], frame, NA_action=KEEP_NAN)
    except patsy.PatsyError as error:
        raise formula_error(error) from error
    return np.asarray(matrix, dtype=float, order=order)


def _ready_column(term: patsy.Term, covariates: dict[str, Covariate], n_rows: int) -> Array | None:
    """Return the column of the intercept, or of a term that is just a numeric covariate."""
    if not term.factors:
        return np.broadcast_to(1.0, n_rows)
    code = term.factors[0].code
    if len(term.factors) > 1 or not code.isidentifier():
        return None
    values = covariates.get(code)
    if isinstance(values, np.ndarray) and values.dtype.kind in "if":
        return values
    return None
