"""Find columns, and turn whatever they hold into plain NumPy types."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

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
#: What `pandas.read_sas` makes of every zero in a SAS transport file.
_SAS_ZERO = 2.0**-260
#: What joins the names of several columns that together make one label.
JOINT = ", "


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
    if hasattr(data, "columns"):
        library = type(data).__module__.partition(".")[0]
        raise ValueError(
            f"{name} must be a data frame in memory, not {library}'s {type(data).__name__}. "
            "Convert it to pandas first."
        )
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


def _as_meant(column: pd.Series) -> pd.Series:
    """Undo what the readers of Arrow, SAS and Stata files leave in a column."""
    if types.is_float_dtype(column.dtype):
        is_zero = column.to_numpy(float, na_value=np.nan) == _SAS_ZERO
        return column.mask(is_zero, 0.0) if is_zero.any() else column
    if column.dtype == object and types.infer_dtype(column) in ("mixed", "mixed-integer"):
        is_absent = np.array([isinstance(value, StataMissingValue) for value in column])
        return column.mask(is_absent).infer_objects() if is_absent.any() else column
    return _without_arrow_dictionary(column)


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
    if isinstance(column, pd.DataFrame) and frame.columns.nlevels > 1:
        raise ValueError(
            f"The data has {frame.columns.nlevels} header rows, so {name!r} is no single column. "
            "Give each column one name, as with `data.columns = data.columns.get_level_values(0)`."
        )
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The column {name!r} occurs more than once. Drop or rename one.")
    return _as_meant(column)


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
    value : str, list of str or array_like
        The values of several columns are joined into tuples, under the name ``"first, second"``.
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
    if names := column_names(frame, value):
        columns = [_column_or_level(frame, name, role) for name in names]
        return columns[0] if len(columns) == 1 else _joined(columns)
    name = default_name or role
    if _is_polars(value) and hasattr(value, "dtype"):
        name = value.name or name
    value = _one_dimensional(from_other_library(value), len(frame), role)
    if not isinstance(value, pd.Series):
        return _as_meant(_as_series(value, name))
    if not by_position:
        value = _aligned(value, frame.index, role)
    if isinstance(value.name, str):
        name = value.name
    return _as_meant(value.reset_index(drop=True).rename(name))


def _all_names(frame: pd.DataFrame) -> list[Hashable]:
    return [*frame.columns, *frame.index.names]


def column_names(frame: pd.DataFrame, value: Any) -> list[str]:
    """Return the columns that a keyword names; none if it holds values."""
    known = _all_names(frame)
    if isinstance(value, str):
        parts = value.split(JOINT)
        is_joined = value not in known and all(part in known for part in parts)
        return parts if is_joined else [value]
    # A list with an entry for each row holds labels, even if columns have those names.
    if not isinstance(value, list | tuple) or len(value) == len(frame):
        return []
    are_names = all(isinstance(name, str) for name in value)
    return list(value) if are_names and any(name in known for name in value) else []


def joined_name(value: Any) -> Any:
    """Return a list of columns' names as the one name that `per_row` gives their tuples."""
    are_names = isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
    return JOINT.join(value) if are_names else value


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether `per_row` finds a name among a frame's columns and index levels."""
    return column_names(frame, name)[0] in _all_names(frame)


def _joined(columns: list[pd.Series]) -> pd.Series:
    """Return the rows of some columns as tuples, which are missing where any part is."""
    complete = ~np.logical_or.reduce([is_missing(column) for column in columns])
    codes = np.full(len(complete), -1)
    parts = pd.MultiIndex.from_arrays([column[complete] for column in columns])
    codes[complete], tuples = pd.factorize(parts.to_flat_index())
    categories = pd.Index(tuples.tolist(), dtype=object, tupleize_cols=False)
    name = joined_name([str(column.name) for column in columns])
    return pd.Series(pd.Categorical.from_codes(codes, categories), name=name)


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
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical or is_text(column):
        own = column.array
        codes, values = (own.codes, own.categories) if is_categorical else pd.factorize(column)
        blank = [isinstance(value, str) and not value.strip() for value in values.tolist()]
        # A missing value has the code -1, which picks the entry appended here.
        return np.array([*blank, True])[codes] if any(blank) else codes < 0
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
