"""Find columns, and turn whatever they hold into plain NumPy types."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing, near_matches

#: Text that means the same number in every locale.
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
#: Text that a person would read as a number, with currency signs and grouped digits.
_NUMBER_LIKE = re.compile(r"[(+\-\u2212$€£\s]*\.?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£)-]*")
#: The rows that `looks_numeric` reads: enough to judge by, and quick in a census.
_INSPECTED_ROWS = 5_000
#: The most column names in a message, which keeps it to a few lines.
_LISTED_COLUMNS = 30
#: Answers that count as 1, and as 0, in the languages of most surveys.
_AFFIRMATIVE = frozenset({"yes", "y", "true", "t", "ja", "oui", "si", "sí", "sì", "sim"})
_NEGATIVE = frozenset({"no", "n", "false", "f", "nein", "nee", "non", "não", "nao"})


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas view of a pandas or polars frame, an Arrow table or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "get_column"):
        # Column by column, because polars' own conversion needs pyarrow.
        return pd.DataFrame({key: _from_polars(data.get_column(key)) for key in data.columns})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        is_one_row = bool(data) and all(np.isscalar(value) for value in data.values())
        return pd.DataFrame([data] if is_one_row else _with_matrices_split(data))
    if _is_record_array(data):
        return pd.DataFrame(data)
    raise ValueError(f"{name} must be a data frame, not {type(data).__name__}.")


def _is_record_array(data: Any) -> bool:
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def matrix_column(name: str, position: int) -> str:
    """Return what a column of a matrix is called, which is patsy's name for it."""
    return f"{name}[{position}]"


def _with_matrices_split(data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    columns: dict[Hashable, Any] = {}
    for name, values in data.items():
        if getattr(values, "ndim", None) == 2:
            for j, column in enumerate(np.asarray(values).T):
                columns[matrix_column(str(name), j)] = column
        else:
            columns[name] = from_other_library(values)
    return columns


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def from_other_library(values: Any) -> Any:
    """Return a column of polars or Arrow as an array with its type, and anything else as it is."""
    if _is_polars(values) and hasattr(values, "null_count") and hasattr(values, "dtype"):
        return _from_polars(values)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        return values.to_pandas().array
    return values


def _from_polars(column: Any) -> Array | pd.api.extensions.ExtensionArray:
    """Convert a column, with all that NumPy would lose: categories, a zone, integers with gaps."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.cast(str).to_numpy())
    if kind == "Datetime" and column.dtype.time_zone is not None:
        universal = pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC")
        return universal.tz_convert(column.dtype.time_zone).array
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def _without_arrow_dictionary(column: pd.Series) -> pd.Series:
    """Return Arrow's categories as those of pandas: sorted, unless they have an order."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "ordered"):
        return column
    import pyarrow

    values = pyarrow.array(column).to_pandas().array
    if not values.ordered:
        values = values.reorder_categories(values.categories.sort_values())
    return pd.Series(values, column.index, name=column.name)


def find_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return the named column, or raise an error that lists the columns."""
    if name not in frame.columns:
        raise ValueError(
            f"There is no column {name!r} for {role}. "
            f"Columns: {listing(frame.columns, _LISTED_COLUMNS)}.{_why_absent(name, frame.columns)}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The column {name!r} occurs more than once. Drop or rename one.")
    return _without_arrow_dictionary(column)


def _why_absent(name: Hashable, columns: pd.Index) -> str:
    """Suggest a cause: a misspelling, or a file that was read with the wrong options."""
    if len(columns) and re.search("[;\t|]", str(columns[0])):
        return " The file seems to use another separator: read it with `sep=`."
    hint = near_matches([name], columns)
    if any(str(column).strip() == name for column in columns):
        hint += " Remove the spaces around the names with `.rename(columns=str.strip)`."
    if any(str(column).startswith("Unnamed: ") for column in columns[1:]):
        hint += " If the file has a title above its header, read it with `skiprows=`."
    return hint


def per_row(
    frame: pd.DataFrame,
    value: Any,
    role: str,
    *,
    by_position: bool = False,
    default_name: str | None = None,
) -> pd.Series:
    """Resolve a keyword that takes a column's name or a value for each row.

    Parameters
    ----------
    frame : DataFrame
    value : str or array_like
    role : str
        What to call the keyword in a message.
    by_position : bool
        Whether to ignore the index of a Series, because the frame's is not the user's.
    default_name : str, optional
        The name of values that have none; by default `role`.

    Returns
    -------
    Series
        With positions for its index.
    """
    if isinstance(value, str):
        return _column_or_level(frame, value, role)
    name = default_name or role
    if _is_polars(value) and hasattr(value, "dtype"):
        name = value.name or name
    value = _one_dimensional(from_other_library(value), len(frame), role)
    if not isinstance(value, pd.Series):
        return _without_arrow_dictionary(_as_series(value, name))
    if not by_position:
        value = _aligned(value, frame.index, role)
    if isinstance(value.name, str):
        name = value.name
    return _without_arrow_dictionary(value.reset_index(drop=True).rename(name))


def _column_or_level(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    if name not in frame.columns and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    return find_column(frame, name, role).reset_index(drop=True)


def _one_dimensional(values: Any, n_rows: int, role: str) -> Any:
    """Return the user's array-like with one dimension, which must have `n_rows` entries."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != n_rows:
        raise ValueError(
            f"{role} must be a column's name or have one value for each of the {n_rows:,} "
            f"rows; its shape is {np.shape(values)}."
        )
    return values


def _as_series(values: Any, name: str) -> pd.Series:
    # NumPy would lose these containers' mixed types, categories or masks.
    known_to_pandas = list | tuple | pd.Index | pd.api.extensions.ExtensionArray
    if isinstance(values, known_to_pandas) or np.ma.isMaskedArray(values):
        return pd.Series(values, name=name)
    return pd.Series(np.asarray(values), name=name)


def _aligned(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if values.index.equals(index):
        return values
    unambiguous = values.index.is_unique and index.is_unique
    if not (unambiguous and index.isin(values.index).all()):
        raise ValueError(
            f"The index of {role} does not match the data's. Align it, or pass "
            "`.to_numpy()` to match by position."
        )
    return values.reindex(index)


def is_text(column: pd.Series) -> bool:
    """Whether a column may hold strings."""
    return column.dtype == object or types.is_string_dtype(column.dtype)


def is_missing(column: pd.Series) -> Array:
    """Mark missing values, blank text among them."""
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column)
        blank = [isinstance(value, str) and not value.strip() for value in values.tolist()]
        # A missing value has the code -1, which picks the entry appended here.
        return np.array([*blank, True])[codes]
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of a text column's distinct values read as numbers, in any locale."""
    values = pd.unique(column.iloc[:_INSPECTED_ROWS]).tolist()
    words = [v for v in values if isinstance(v, str) and not _NUMBER_LIKE.fullmatch(v.strip())]
    return len(words) < len(values) / 2


def as_numbers(column: pd.Series) -> Array:
    """Return a fresh float array, with NaN for missing values; text must be plain numbers."""
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan, copy=True)
    codes, distinct = pd.factorize(column)
    values = distinct.tolist()
    numbers = [_as_number(value) for value in values]
    if None in numbers:
        bad = [value for value, number in zip(values, numbers, strict=True) if number is None]
        raise ValueError(
            f"{column.name!r} must hold plain numbers, but has {listing(bad)}. "
            f"{_how_to_convert(str(column.name), values)}"
        )
    # A missing value has the code -1, which picks the entry appended here.
    return np.array([*numbers, np.nan])[codes]


def _how_to_convert(name: str, values: list[object]) -> str:
    """Give the remedy for a column with these distinct values, which are not all numbers."""
    words = [v for v in values if isinstance(v, str) and v.strip()]
    yes = [word for word in words if word.strip().casefold() in _AFFIRMATIVE]
    no = [word for word in words if word.strip().casefold() in _NEGATIVE]
    written = name if name.isidentifier() else f'Q("{name}")'
    if yes and no:
        coding = dict.fromkeys(yes, 1) | dict.fromkeys(no, 0)
        remedy = f"For the rate of {yes[0]!r}, recode it with `.map({coding})`"
        if len(words) > 2:
            return f"{remedy}, which makes any other answer missing."
        return f"{remedy}, or write I({written} == {yes[0]!r}) in a formula."
    if len(words) == len(values) == 2 and not any(map(_NUMBER_LIKE.fullmatch, words)):
        return (
            "Say which of the two counts as 1: in a formula, "
            f"I({written} == {words[0]!r}) gives the rate of {words[0]!r}, and "
            f"I({written} == {words[1]!r}) that of {words[1]!r}."
        )
    return "Convert it; `pandas.read_csv` takes `decimal=`, `thousands=` and `na_values=`."


def is_number(value: object) -> bool:
    """Whether a cell is a number, or the plain text of one."""
    return _as_number(value) is not None


def _as_number(value: Any) -> float | None:
    """Return a cell as a float: NaN if it is blank, and None if it is no number."""
    if isinstance(value, str):
        text = value.strip()
        if not text:
            return np.nan
        return float(text) if _PLAIN_NUMBER.fullmatch(text) else None
    if hasattr(value, "__float__") and not isinstance(value, complex):
        return float(value)
    return None


def check_rows(bad: Array, labels: pd.Index | Array, problem: str, remedy: str) -> None:
    """Raise an error that names the first few rows at fault, if there are any."""
    if bad.any():
        raise ValueError(f"{problem} for {listing(labels[bad].tolist())}. {remedy}")
