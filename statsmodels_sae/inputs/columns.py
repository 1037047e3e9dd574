"""Find columns, and turn whatever they hold into plain NumPy types."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsmodels_sae._typing import Array
from statsmodels_sae.wording import listing, near_matches

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
_NUMBER_LIKE = re.compile(r"[(+\-\u2212$€£\s]*\.?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£)-]*")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas view of a pandas or polars frame, an Arrow table or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_column"):
        # Column by column, because polars' own conversion needs pyarrow.
        return pd.DataFrame({c: _from_polars(data.get_column(c)) for c in data.columns})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) and data and all(np.isscalar(value) for value in data.values()):
        return pd.DataFrame([data])
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(f"{name} must be a data frame, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return column.to_numpy()


def find_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the named column, or raise an error that lists the columns."""
    if name not in frame.columns:
        hint = near_matches([name], frame.columns)
        if any(re.search("[;\t|]", str(column)) for column in frame.columns[:1]):
            hint = " The file seems to use another separator: read it with `sep=`."
        elif any(str(column).startswith("Unnamed: ") for column in frame.columns[1:]):
            hint += " If the file has a title above its header, read it with `skiprows=`."
        raise ValueError(
            f"There is no column {name!r} for {role}. Columns: {listing(frame.columns, 30)}.{hint}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The column {name!r} occurs more than once. Drop or rename one.")
    return column


def per_row(frame: pd.DataFrame, value: Any, role: str) -> pd.Series:
    """Resolve a keyword that takes a column's name or a value for each row.

    The result has positions for its index, and the column's name, or else `role`.
    """
    if isinstance(value, str):
        if value not in frame.columns and value in frame.index.names:
            return pd.Series(frame.index.get_level_values(value), name=value)
        return find_column(frame, value, role).reset_index(drop=True)
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else np.asarray(value)[:, 0]
    if np.ndim(value) != 1 or len(value) != len(frame):
        raise ValueError(
            f"{role} must be a column's name or have one value for each of the {len(frame):,} "
            f"rows; its shape is {np.shape(value)}."
        )
    if not isinstance(value, pd.Series):
        own = isinstance(value, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
        masked = np.ma.isMaskedArray(value)
        return pd.Series(value if own or masked else np.asarray(value), name=role)
    if not value.index.equals(frame.index) and not frame.attrs.get("positional"):
        unique = value.index.is_unique and frame.index.is_unique
        if not (unique and frame.index.isin(value.index).all()):
            raise ValueError(
                f"The index of {role} does not match the data's. Align it, or pass "
                "`.to_numpy()` to match by position."
            )
        value = value.reindex(frame.index)
    return value.reset_index(drop=True).rename(value.name if isinstance(value.name, str) else role)


def is_text(column: pd.Series) -> bool:
    """Whether a column may hold strings."""
    return column.dtype == object or types.is_string_dtype(column.dtype)


def is_missing(column: pd.Series) -> Array:
    """Mark missing values, blank text among them."""
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column)
        blank = [isinstance(value, str) and not value.strip() for value in values.tolist()]
        return np.array([*blank, True])[codes]
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of a text column's distinct values read as numbers, in any locale."""
    values = pd.unique(column.iloc[:5_000]).tolist()
    hits = sum(not isinstance(v, str) or bool(_NUMBER_LIKE.fullmatch(v.strip())) for v in values)
    return 2 * hits > len(values)


def as_numbers(column: pd.Series) -> Array:
    """Return a fresh float array, with NaN for missing values; text must be plain numbers."""
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan, copy=True)
    codes, values = pd.factorize(column)
    numbers, bad = [], []
    for value in values.tolist():
        if isinstance(value, str):
            text = value.strip()
            good = not text or bool(_PLAIN_NUMBER.fullmatch(text))
            numbers.append(float(text or "nan") if good else np.nan)
        else:
            good = hasattr(value, "__float__") and not isinstance(value, complex)
            numbers.append(float(value) if good else np.nan)
        if not good:
            bad.append(value)
    if bad:
        remedy = "Convert it; `pandas.read_csv` takes `decimal=`, `thousands=` and `na_values=`."
        if len(bad) == len(values) == 2:
            remedy += f" For two categories, compare it with one: `== {bad[0]!r}`."
        raise ValueError(
            f"{column.name!r} must hold plain numbers, but has {listing(bad)}. {remedy}"
        )
    return np.array([*numbers, np.nan])[codes]


def check_rows(bad: Array, labels: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the first few rows at fault, if there are any."""
    if bad.any():
        raise ValueError(f"{problem} for {listing(labels[bad].tolist())}. {remedy}")
