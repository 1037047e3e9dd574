"""Evaluate a formula's factors as patsy does, but for a few exceptions.

Integers become floats where they would overflow or cannot be used, and a categorical stands for
its values where pandas refuses it. A level that no row has gets no column, and no row is dropped.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.formula.uses import OPERATOR_HINTS, Usage, usage_in

#: What patsy keeps of a factor between calls.
State: TypeAlias = dict[str, Any]
Columns: TypeAlias = dict[str, pd.Series]

#: What ``C(x)`` returns: the values, with any contrast and levels.
_Coded = type(patsy.builtins.C(0))
#: Code that reads the rows' labels, and code that turns numbers into text.
_READS_INDEX = re.compile(r"\.index\b|\blevel\s*=")
_MAKES_TEXT = re.compile(r"\bstr\b")
#: Two evaluations agree if they differ only by rounding.
_SAME_RELATIVE = 1e-9
#: The rows that are evaluated again in Python's unbounded integers, which are slow.
_EXACT_ROWS = 20
#: The most levels in a message, which keeps it to a line or two.
_LISTED_LEVELS = 10


class Factor(patsy.EvalFactor):
    """A factor of patsy's, named by what the user wrote.

    Attributes
    ----------
    expression : str
        The code that is evaluated, in which any reference to another frame is resolved.
    usage : Usage
        The names in the expression.
    levels : sequence, optional
        The levels of a categorical factor, once they have been learned.
    """

    def __init__(self, code: str, expression: str) -> None:
        super().__init__(code)
        self.expression = expression
        self.usage = usage_in([expression])
        self.levels: Sequence[Hashable] | None = None
        self._plain = patsy.EvalFactor(expression)
        self._by_label = False

    def memorize_passes_needed(self, state: State, eval_env: patsy.EvalEnvironment) -> int:
        """Prepare `state`, and return how often the transforms must see the data."""
        outside = [eval_env.namespace.get(name) for name in self.usage.in_expressions]
        aligns = any(isinstance(value, pd.Series | pd.DataFrame) for value in outside)
        self._by_label = aligns or bool(_READS_INDEX.search(self.expression))
        return self._plain.memorize_passes_needed(state, eval_env)

    def memorize_chunk(self, state: State, which_pass: int, data: Any) -> None:
        """Show the data to the transforms."""
        self._plain.memorize_chunk(state, which_pass, self._typed(state, self._columns(data)))

    def eval(self, memorize_state: State, data: Any) -> Any:
        """Return the factor's values for the rows of `data`, by position."""
        if self.expression in data and self.levels is None:
            values = data[self.expression]
            if isinstance(values, np.ndarray):
                return values
        value = self.raw_value(memorize_state, data)
        is_coded = isinstance(value, _Coded)
        values = value.data if is_coded else value
        if np.ndim(values) != 1 or not (is_coded or self.levels or _is_categorical(values)):
            return value
        if getattr(values, "dtype", None) == np.dtype(bool):
            return value
        return self._categories(value, values)

    def raw_value(self, state: State, data: Any) -> Any:
        """Return what the expression gives, without any index."""
        columns = self._columns(data)
        value = self._plain.eval(state, self._typed(state, columns))
        if isinstance(value, _Coded):
            values = self._by_position(value.data, columns, data, is_coded=True)
            return patsy.builtins.C(values, value.contrast, value.levels)
        return self._by_position(value, columns, data, is_coded=False)

    def _columns(self, data: Any) -> Columns:
        """Return the columns that the expression reads, with their labels only if it needs them."""
        columns = {}
        for name in self.usage.names:
            if name not in data:
                continue
            column = data[name]
            if np.ndim(column) == 1 and not isinstance(column, pd.Series):
                column = pd.Series(column)
            if isinstance(column, pd.Series) and not self._by_label:
                column = column.reset_index(drop=True)
            # Only in single precision does a stored 0.1 equal the 0.1 that it is compared with.
            if getattr(column, "dtype", None) == np.float32 and name not in self.usage.thresholded:
                column = column.astype(float)
            columns[name] = column
        return columns

    def _by_position(self, value: Any, columns: Columns, data: Any, is_coded: bool) -> Any:
        if not isinstance(value, pd.Series | pd.DataFrame):
            return value
        own = next(iter(columns.values()), data)
        if isinstance(own, pd.Series | pd.DataFrame) and not value.index.equals(own.index):
            raise ValueError(
                f"The index of {self.code!r} in the formula does not match the data's. Make it a "
                "column of the data, or look values up with `.map()`."
            )
        if _has_categories(value):
            return value.array
        if value.ndim == 1 and value.dtype != bool and (is_coded or value.dtype.kind in "Mm"):
            return pd.Index(value, tupleize_cols=False)  # whose items name levels as a Series' do
        return value.to_numpy()

    def _categories(self, value: Any, values: Any) -> Any:
        """Return a categorical factor in its learned levels, or else without unused ones."""
        if not isinstance(values, pd.Categorical | pd.Index | np.ndarray):
            values = pd.Series(values).array
        codes, distinct = pd.factorize(values)
        if (codes < 0).any():
            raise ValueError(
                f"{self.code!r} is undefined in {(codes < 0).sum():,} rows. Make it cover every "
                "value, or drop those rows."
            )
        if self.levels is not None:
            return self._in_levels(codes, pd.Index(distinct, tupleize_cols=False), self.levels)
        if not isinstance(values, pd.Categorical) or len(distinct) == len(values.categories):
            return value
        used = values.remove_unused_categories()
        if isinstance(value, _Coded):
            return patsy.builtins.C(used, value.contrast, value.levels)
        return used

    def _in_levels(
        self, codes: Array, found: pd.Index, levels: Sequence[Hashable]
    ) -> pd.Categorical:
        position = {level: j for j, level in enumerate(levels)}
        if unseen := [level for level in found if level not in position]:
            raise ValueError(
                f"Levels {listing(unseen)} are not in the fitted data's {self.code!r}. The model "
                f"has no coefficient for them; it knows {listing(levels, _LISTED_LEVELS)}."
            )
        positions = np.array([position[level] for level in found], dtype=np.intp)
        categories = pd.Index(list(levels), dtype=object, tupleize_cols=False)
        return pd.Categorical.from_codes(positions[codes], categories)

    def _typed(self, state: State, columns: Columns) -> Columns:
        """Return the columns in the first of their possible types in which the expression holds."""
        read = [columns[name] for name in self.usage.in_expressions if name in columns]
        if not any(_is_integer(column) or _has_categories(column) for column in read):
            return columns
        # The transforms may not have learned anything yet, so they let their argument through.
        trial_state = state | {"transforms": dict.fromkeys(state["transforms"], _Unchanged())}

        def attempt(typed: Columns) -> Array | None:
            return _array_or_none(lambda: self._plain.eval(trial_state, typed))

        typed = columns
        value = attempt(typed)
        if value is None:
            typed = {name: self._values(name, column) for name, column in columns.items()}
            value = attempt(typed)
        if not any(map(_is_integer, typed.values())):
            return typed
        floats = _integers_as(float, typed)
        approximate = attempt(floats)
        if approximate is None:
            return floats if value is None and state["transforms"] else typed
        if value is None or self._overflows(value, approximate, typed, attempt):
            return floats
        return typed

    def _values(self, name: str, column: pd.Series) -> pd.Series:
        """Return a categorical's values, unless they would be ranked in another order."""
        if not _has_categories(column):
            return column
        values = column.astype(object).infer_objects()
        by_order = column.cat.ordered and name in self.usage.ranked
        if by_order and values.dtype.kind not in "iufM":
            return column
        return values

    def _overflows(
        self,
        value: Array,
        approximate: Array,
        columns: Columns,
        attempt: Callable[[Columns], Array | None],
    ) -> bool:
        """Whether it is for lack of range that integers give another value than floats.

        They also differ as text, and past 2**53. Unbounded integers tell the cases apart.
        """
        if value.shape != approximate.shape or value.ndim == 0:
            return False
        rows = np.flatnonzero(differing_rows(value, approximate))[:_EXACT_ROWS]
        if len(rows) == 0:
            return False
        if approximate.dtype.kind == "f" and np.isinf(approximate[rows]).any():
            return True
        few = {name: column.iloc[rows] for name, column in columns.items()}
        bounded = attempt(few)
        exact = attempt(_integers_as(object, few))
        if bounded is None or exact is None or bounded.shape != exact.shape:
            # NumPy's functions take no such integers.
            return not _MAKES_TEXT.search(self.expression)
        if differing_rows(bounded, exact).any():
            return True
        # A sum over all rows may overflow where that over a few does not.
        floats = attempt(_integers_as(float, few))
        return floats is not None and not differing_rows(bounded, floats).any()


class _Unchanged:
    """Stands in for a stateful transform."""

    def transform(self, values: Any, *arguments: Any, **options: Any) -> Any:
        return values * 1.0


def _is_integer(column: object) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "iu"


def _has_categories(column: object) -> bool:
    return isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype)


def _is_categorical(values: Any) -> bool:
    return isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind not in "iufc"


def _integers_as(dtype: type, columns: Columns) -> Columns:
    return {
        name: column.astype(dtype) if _is_integer(column) else column
        for name, column in columns.items()
    }


def _array_or_none(evaluate: Callable[[], Any]) -> Array | None:
    try:
        return _as_array(evaluate())
    except patsy.PatsyError:
        return None


def _as_array(value: Any) -> Array:
    return np.asarray(value.data if isinstance(value, _Coded) else value)


def differing_rows(first: Array, second: Array) -> Array:
    """Mark the rows in which two arrays of one shape differ by more than rounding."""
    differs = np.asarray(first != second)
    if differs.any():
        try:
            a, b = first.astype(float), second.astype(float)
            differs = ~np.isclose(a, b, rtol=_SAME_RELATIVE, atol=0, equal_nan=True)
        except (TypeError, ValueError, OverflowError):
            differs &= ~(pd.isna(first) & pd.isna(second))
    return np.asarray(differs.reshape(len(differs), -1).any(axis=1))


def values_of(factor: Factor, state: State, data: Mapping[str, Any] | pd.DataFrame) -> Array:
    """Return a factor's values as an array, with a `ValueError` if it has none."""
    try:
        with np.errstate(all="ignore"):
            return _as_array(factor.raw_value(state, data))
    except patsy.PatsyError as error:
        raise formula_error(error) from error


def factors_of(terms: Iterable[patsy.Term]) -> list[Factor]:
    """Return the distinct factors of some terms."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def usage_of(terms: Iterable[patsy.Term]) -> Usage:
    """Classify the names in the terms' factors."""
    return usage_in(factor.expression for factor in factors_of(terms))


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
    elif "xor" in message or "for ^" in message:
        message += f". {OPERATOR_HINTS['^']}"
    elif "for |" in message:
        message += f". {OPERATOR_HINTS['|']}"
    return ValueError(f"The formula cannot be evaluated. {message}")
