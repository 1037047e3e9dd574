"""Read a formula with its frame, or plain arrays, into one checked table of rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice
from statsmodels_sae.inputs import formula as formulas
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.inputs.design import Design, check_finite, formula_error, learn_design
from statsmodels_sae.inputs.identification import check_total_row
from statsmodels_sae.wording import listing

R = TypeVar("R", bound="Rows")


@dataclass(frozen=True)
class FormulaSource:
    """What `from_formula` hands to a model's constructor in place of `endog`."""

    formula: str
    data: Any
    subset: Any
    env: patsy.EvalEnvironment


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
    """

    #: The fields that `remove_data` drops.
    BY_ROW: ClassVar[tuple[str, ...]] = ("endog", "exog", "index")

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

    def fitted_rows(self) -> Array | slice:
        """Return the rows that enter the fit."""
        return slice(None)

    def stripped(self: R) -> R:
        """Return a copy without any array that has an entry for each row."""
        nothing: dict[str, Any] = dict.fromkeys(self.BY_ROW)
        return replace(self, **nothing)


@dataclass
class Table:
    """Checked rows, with the columns that a model asked for by keyword.

    Attributes
    ----------
    columns, all_columns : dict of Series
        The keywords' columns for the kept rows, and for every row of the data.
    kept : ndarray of bool
        Which rows of the data were kept.
    named : Index
        What to call each kept row in a message.
    extra : (Design, ndarray), optional
        The design of a second formula.
    """

    rows: Rows
    columns: dict[str, pd.Series]
    all_columns: dict[str, pd.Series]
    all_index: pd.Index
    kept: Array
    empty: Array
    named: pd.Index
    extra: tuple[Design, Array] | None = field(default=None)


def _subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, slice):
        mask = np.zeros(len(frame), dtype=bool)
        mask[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        return mask
    if np.ndim(subset) != 1 and not isinstance(subset, pd.Index):
        raise ValueError("subset must be a boolean for each row, or labels of the data's index.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        return as_numbers(per_row(frame, subset, "subset")) == 1
    labels = pd.Index(subset)
    check_rows(~labels.isin(frame.index), labels, "The data's index has no row", "Correct subset.")
    return np.asarray(frame.index.isin(labels))


def array_frame(endog: Any, exog: Any) -> tuple[pd.DataFrame, pd.Series, bool]:
    """Return the covariates as a frame, the response by position, and whether either has labels."""
    labelled = isinstance(endog, pd.Series | pd.DataFrame) or hasattr(exog, "columns")
    if exog is None:
        exog = pd.DataFrame({"const": np.ones(len(endog))}, index=_index_of(endog))
    if isinstance(exog, pd.Series) or hasattr(exog, "columns"):
        frame = (exog.to_frame() if isinstance(exog, pd.Series) else as_frame(exog)).rename(
            columns=str
        )
        frame.attrs = {"positional": _index_of(exog) is None}
        check_rows(frame.columns.duplicated(), frame.columns, "exog has two columns", "Drop one.")
    else:
        matrix = (
            np.ma.filled(exog.astype(float), np.nan)
            if np.ma.isMaskedArray(exog)
            else np.asarray(exog)
        )
        if matrix.ndim not in (1, 2) or not matrix.size:
            raise ValueError(f"exog must have a row an observation; its shape is {matrix.shape}.")
        frame = pd.DataFrame(matrix)
        constant = [bool((column.dropna() == 1).all()) for _, column in frame.items()]
        first = constant.index(True) if any(constant) else -1
        numbers = iter(range(1, frame.shape[1] + 1))
        frame.columns = ["const" if j == first else f"x{next(numbers)}" for j in frame]
        if (index := _index_of(endog)) is not None and len(index) == len(frame):
            frame.index = index
        else:
            frame.attrs["positional"] = True
    response = per_row(frame, endog, "endog")
    return frame, response.rename("y") if response.name == "endog" else response, labelled


def _index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def _response(source: FormulaSource, code: str, columns: dict[str, pd.Series], n: int) -> Array:
    """Evaluate the formula's left side on complete rows."""
    if (name := formulas.bare_name(code)) is not None:
        return as_numbers(columns[name])
    compared = formulas.usage([patsy.Term([patsy.EvalFactor(code)])]).compared
    values = {k: v if k in compared else pd.Series(as_numbers(v)) for k, v in columns.items()}
    factor, state = patsy.EvalFactor(code), dict[str, Any]()
    try:
        with np.errstate(all="ignore"):
            for which in range(factor.memorize_passes_needed(state, source.env)):
                factor.memorize_chunk(state, which, values)
                factor.memorize_finish(state, which)
            return np.array(factor.eval(state, values), dtype=float).reshape(n)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise formula_error(error) from error


def read_table(
    endog: Any,
    exog: Any,
    keywords: dict[str, Any],
    missing: str,
    *,
    keep_unobserved: bool = False,
    needed: tuple[str, ...] = (),
    extra_formula: str | None = None,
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
    needed : tuple of str
        The keywords without which a row is incomplete.
    extra_formula : str, optional
        A second right-hand side, built on the same rows.
    """
    check_choice("missing", missing, ("drop", "raise"))
    source = endog if isinstance(endog, FormulaSource) else None
    if source is None:
        frame, response, labelled = array_frame(endog, exog)
        left, name = {"endog": response}, str(response.name)
        right = {column: frame[column].reset_index(drop=True) for column in frame}
    else:
        frame, labelled, described = as_frame(source.data), True, formulas.parse(source.formula)
        if [len(term.factors) for term in described.lhs_termlist] != [1]:
            raise ValueError("The formula needs one response on its left, as in 'y ~ x'.")
        name = described.lhs_termlist[0].factors[0].code
        sides = [described.rhs_termlist]
        sides += [formulas.parse(extra_formula).rhs_termlist] if extra_formula is not None else []
        namespace = source.env.namespace
        left = formulas.collect(frame, formulas.usage(described.lhs_termlist), namespace)
        right = formulas.collect(frame, formulas.usage(t for s in sides for t in s), namespace)
    given = {
        key: per_row(frame, value, key) for key, value in keywords.items() if value is not None
    }

    gaps = {key: is_missing(column) for key, column in right.items()}
    no_response = np.zeros(len(frame), dtype=bool)
    for column in left.values():
        no_response |= is_missing(column)
    empty = no_response.copy()
    if empty.any():
        for gap in [*gaps.values(), *map(is_missing, given.values())]:
            empty &= gap
    chosen = _subset_mask(frame, source.subset if source else None) & ~empty
    faults = gaps | {str(given[key].name): is_missing(given[key]) for key in needed if key in given}
    faults |= {} if keep_unobserved else {name: no_response}
    faults = {key: gap & chosen for key, gap in faults.items() if (gap & chosen).any()}
    named = pd.Index(given["area"]) if "area" in given else frame.index
    kept, notes = chosen, []
    if faults:
        dropped = np.logical_or.reduce(list(faults.values()))
        where = f"{'areas' if 'area' in given else 'rows'} {listing(named[dropped].tolist())}"
        problem = f"{dropped.sum():,} rows have missing values in {listing(faults)} ({where})"
        if missing == "raise":
            raise ValueError(f"{problem}. Fill them in, or pass missing='drop' to leave them out.")
        notes.append(f"{problem} and are left out.")
        kept = chosen & ~dropped
    n = int(kept.sum())
    if n == 0:
        raise ValueError(" ".join(["No rows are left to fit.", *notes]))

    def take(column: pd.Series, rows: Array = kept) -> pd.Series:
        return column if rows.all() else column[rows].reset_index(drop=True)

    named, seen = named[kept] if n < len(frame) else named, kept & ~no_response
    observed = {key: take(column, seen) for key, column in left.items()}
    y, extra = np.full(n, np.nan), None
    if source is None:
        y[seen[kept]] = as_numbers(observed["endog"])
        design = Design(list(right))
        matrix = np.array([as_numbers(take(column)) for column in right.values()]).T
    else:
        y[seen[kept]] = _response(source, name, observed, int(seen.sum()))
        built = []
        for terms in sides:
            used = formulas.usage(terms)
            clean = {
                key: formulas.clean_covariate(take(right[key]), used, bool(gaps[key].any()))
                for key in used.names
                if key in right
            }
            built.append(learn_design(terms, used, clean, n, source.env))
            check_finite(built[-1][1], built[-1][0].columns, named)
        (design, matrix), extra = built[0], built[1] if len(built) > 1 else None
    if source is None:
        check_finite(matrix, design.columns, named)
    problem = f"The response {name!r} is infinite or undefined"
    check_rows(seen[kept] & ~np.isfinite(y), named, problem, "Correct it, or set it to missing.")
    if not seen.any():
        raise ValueError(f"The response {name!r} is missing in every row.")
    check_total_row(y, named)
    rows = Rows(
        endog=y,
        exog=matrix,
        index=frame.index if n == len(frame) else frame.index[kept],
        design=design,
        names=design.columns,
        response=name,
        formula=source.formula if source else None,
        labelled=labelled,
        nobs=int(seen.sum()),
        n_dropped=int(chosen.sum()) - n,
        notes=notes,
    )
    columns = {key: take(column) for key, column in given.items()}
    return Table(rows, columns, given, frame.index, kept, empty, named, extra)


def add_fixed_areas(rows: R, area: Array, labels: pd.Index, fixed: Array) -> R:
    """Append an indicator column for each area with a fixed effect."""
    names = [f"{labels.name or 'area'}[{label}]" for label in labels[fixed].tolist()]
    exog = np.hstack([rows.exog, area[:, None] == fixed])
    return replace(rows, exog=exog, names=[*rows.names, *names])
