"""Give a formula's columns the plain types that patsy and NumPy handle, and no other meaning."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import as_numbers, is_missing, is_number, is_text, looks_numeric
from statsmodels_sae.inputs.formula.uses import Usage
from statsmodels_sae.inputs.labels import (
    check_spelling,
    encode_labels,
    extend_labels,
    locate_labels,
    plain_index,
)

#: A variable as patsy gets it: a plain array, a categorical, or pandas' own array of dates.
Covariate: TypeAlias = "Array | pd.api.extensions.ExtensionArray"

#: What `infer_dtype` calls a column of objects that are all numbers.
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
#: The most levels of a covariate in a message, which keeps it to a line or two.
_LISTED_LEVELS = 10
#: Classes such as "0", "1", "2", "3 or more" are deliberate. More numbers than this are a measure.
_MOST_NUMBERED_CLASSES = 20
#: What typing or an export leaves on a label: final punctuation, bold type, HTML, colour codes,
#: and whatever follows a control character.
_STRAY_MARKS = re.compile(r"[.,;:]+$|\*\*|</?\w+>|&nbsp;|\x1b\[\d*m|[\0\t\n].*", re.S)
#: Whole floats from here on do not fit in 64 bits.
_INTEGER_LIMIT = 2.0**63


def clean_covariate(column: pd.Series, usage: Usage, had_gaps: bool) -> Covariate:
    """Give a column the plain type that patsy should see.

    `had_gaps` says that rows with missing values were left out, for whose sake integers may have
    become floats.
    """
    name = column.name
    if name not in usage.complete and is_missing(column).any():
        return with_gaps(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categorical(column, usage)
    if is_text(column):
        return _clean_objects(column, usage, had_gaps)
    if types.is_bool_dtype(column.dtype):
        return column.to_numpy(bool)
    if types.is_numeric_dtype(column.dtype):
        return _clean_numbers(column, usage, maybe_integers=had_gaps)

    # What is left are dates and the like.
    if name in usage.bare:
        raise ValueError(f"{name!r} has type {column.dtype}. Make it a number, or write C({name}).")
    if name in usage.in_expressions:
        return column.array
    return _as_levels(column, maybe_integers=had_gaps)


def with_gaps(column: pd.Series) -> Covariate:
    """Return a column whose missing values the formula deals with, with NaN for them."""
    if types.infer_dtype(column) in _NUMBER_KINDS:
        return as_numbers(column)
    marked = column.mask(is_missing(column))
    if is_text(column) or column.dtype.kind == "b":
        return marked.to_numpy(object, na_value=np.nan)
    return marked.array


def _clean_categorical(column: pd.Series, usage: Usage) -> pd.Categorical:
    name = column.name
    codes = column.cat.codes.to_numpy()
    are_all_used = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories)).all()
    used = column if are_all_used else column.cat.remove_unused_categories()
    levels = plain_index(used.cat.categories, name)
    if name in usage.bare | usage.ranked:
        _note_labelled_numbers(column, levels, is_bare=name in usage.bare)
    if name not in usage.in_expressions:
        _check_levels(levels)
        return pd.Categorical.from_codes(used.cat.codes.to_numpy(), levels)
    if name in usage.computed and is_text(pd.Series(levels)):
        _refuse_numbers_as_text(pd.Series(levels, name=name))
    _note_spelling(levels)
    return column.array  # an expression may compare it with a level that no row has


def _note_labelled_numbers(column: pd.Series, used: pd.Index, is_bare: bool) -> None:
    """Point out a measure that is categorical only since a few of its values have labels."""
    categories = column.cat.categories.tolist()
    labels = [value for value in categories if isinstance(value, str) and not is_number(value)]
    n_numbers = len(categories) - len(labels)
    if not labels or n_numbers <= len(labels):
        return
    all_text = all(isinstance(value, str) for value in categories)
    if all_text and n_numbers <= _MOST_NUMBERED_CLASSES:
        return
    if is_bare:
        effect = f"Each of its {len(used):,} values is fitted as a level of its own"
    elif used.isin(labels).any():
        effect = "The labels are compared as if they were numbers"
    else:
        return
    note(
        f"{column.name!r} is categorical, but holds numbers apart from {listing(labels)}, as when "
        f"a Stata or SPSS file labels some values. {effect}. If it is a number, convert it with "
        f"`pandas.to_numeric(..., errors='coerce')`; if not, write C({column.name})."
    )


def _check_levels(levels: pd.Index) -> None:
    """Check the levels' spelling, and point out one that is another with stray marks."""
    check_spelling(levels)
    if levels.dtype.kind != "O":
        return
    known = set(levels.tolist())
    texts = [level for level in levels.tolist() if isinstance(level, str)]
    for text in texts:
        bare = _STRAY_MARKS.sub("", text)
        if bare and bare != text and bare in known:
            note(
                f"{levels.name!r} has the levels {bare!r} and {text!r}, which differ only in stray "
                "marks. They are kept apart; if they mean the same, spell them alike."
            )
            return


def _note_spelling(levels: pd.Index) -> None:
    """Point out labels that an expression tells apart, though a reader would not."""
    try:
        _check_levels(levels)
    except ValueError as error:
        note(str(error))


def _clean_objects(column: pd.Series, usage: Usage, had_gaps: bool) -> Covariate:
    """Clean a column of text, or of Python objects that may be booleans or numbers."""
    name = column.name
    kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.to_numpy(bool)
    if kind in _NUMBER_KINDS:
        numbers = pd.Series(as_fitted_numbers(column, were_integers=kind == "integer"), name=name)
        return _clean_numbers(numbers, usage, maybe_integers=had_gaps)
    if name in usage.bare | usage.computed:
        _refuse_numbers_as_text(column)
    if name not in usage.in_expressions:
        return _as_levels(column, maybe_integers=had_gaps)
    if kind == "string" and (name in usage.bare | usage.coded or name in usage.thresholded):
        _note_spelling(pd.Index(column.unique(), name=name))
    return column.to_numpy(object)


def _refuse_numbers_as_text(column: pd.Series) -> None:
    if types.infer_dtype(column) in ("string", "mixed", "mixed-integer") and looks_numeric(column):
        distinct = pd.unique(column).tolist()
        # The values that kept pandas from reading numbers come first.
        shown = sorted(distinct, key=is_number)[:3]
        cause = ""
        if all(map(is_number, shown)):
            cause = " A row of units or of notes in the file would cause that."
        raise ValueError(
            f"{column.name!r} is text that looks like numbers: {listing(shown)}.{cause} "
            f"Convert it with `pandas.to_numeric` (`read_csv` takes `decimal=`, `thousands=` and "
            f"`na_values=`), or write C({column.name}) if it holds categories."
        )


def _clean_numbers(column: pd.Series, usage: Usage, maybe_integers: bool) -> Covariate:
    is_only_bare = column.name in usage.bare and column.name not in usage.in_expressions
    if column.dtype == np.float64 and is_only_bare:
        return column.to_numpy()  # the design copies it, and no expression can write to it
    values = as_fitted_numbers(column, were_integers=types.is_integer_dtype(column.dtype))
    if usage.only_coded(column.name):
        wide = values.astype(float) if values.dtype.kind == "f" else values
        return _as_levels(pd.Series(wide, name=column.name), maybe_integers)
    return values


def as_fitted_numbers(column: pd.Series, were_integers: bool) -> Array:
    """Return floats, or 64-bit integers if they were so in the fit and the values allow it.

    Single precision stays, since only there does a stored 0.1 equal the 0.1 of a formula.
    """
    if getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32 and not were_integers:
        return column.to_numpy(np.float32)
    if were_integers and types.is_signed_integer_dtype(column.dtype):
        return column.to_numpy(np.int64)
    numbers = as_numbers(column)
    if not were_integers or not ((np.abs(numbers) < _INTEGER_LIMIT) & (numbers % 1 == 0)).all():
        return numbers
    if types.infer_dtype(column) == "integer":
        return column.to_numpy(np.int64)  # a float may have lost the last digits
    return numbers.astype(np.int64)


def _as_levels(column: pd.Series, maybe_integers: bool) -> pd.Categorical:
    """Return a categorical with sorted levels. Floats stay floats unless they were integers."""
    codes, levels = pd.factorize(column, sort=True)
    if maybe_integers or levels.dtype.kind != "f":
        levels = plain_index(levels)
    _check_levels(levels.rename(column.name))
    return pd.Categorical.from_codes(codes, levels)


def with_fitted_levels(
    column: pd.Series, fitted: list[Hashable], ordered: bool = False
) -> pd.Categorical:
    """Return a column of new rows in the categories of the fit, which must include its own."""
    levels = pd.Index(fitted, tupleize_cols=False)
    if isinstance(column.dtype, pd.CategoricalDtype) and is_text(pd.Series(levels)):
        positions = levels.get_indexer(column.cat.categories)
        if (positions >= 0).all() and not column.hasnans:  # nothing is left to check or to explain
            codes = positions.astype(np.min_scalar_type(-len(levels))).take(column.array.codes)
            return pd.Categorical.from_codes(codes, levels, ordered)
    codes, labels = encode_labels(column, column.index)
    remedy = f"The model has no coefficient for them; it knows {listing(fitted, _LISTED_LEVELS)}."
    where = f"the fitted data's {column.name!r}"
    positions = locate_labels(labels, levels, where, remedy, "Levels")
    return pd.Categorical.from_codes(positions[codes], levels, ordered)


def with_further_levels(column: pd.Series, fitted: list[Hashable], ordered: bool) -> pd.Categorical:
    """Return a column of new rows in the categories of the fit, followed by any of its own."""
    codes, labels = encode_labels(column, column.index)
    known = pd.Index(fitted, tupleize_cols=False)
    positions, levels = extend_labels(labels, known, f"the fitted data's {column.name!r}")
    return pd.Categorical.from_codes(positions[codes], levels, ordered)


def covariate_frame(covariates: dict[str, Covariate], index: pd.Index) -> pd.DataFrame:
    """Return covariates as a frame, without copying them or inferring a type for objects."""
    series = {
        name: pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
        for name, values in covariates.items()
    }
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    return frame
