"""What speaks against publishing an estimate, whatever its error, and how a table carries that."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array

#: The key under which a table's ``attrs`` list the labels of estimates that are not credible.
NOT_CREDIBLE = "not_credible"
#: The same for estimates that do not add up to what their sample says.
NOT_ADDING_UP = "not_adding_up"
#: An error below this share of its estimate is rounding.
_LAST_DIGITS = 1e-13
#: A row that is fitted as exact keeps an error of some 1e-5 of the usual one, well under this.
_EXACT = 1e-4


def storable(label: Hashable) -> Hashable:
    """Return a label as JSON can hold it, which is how Parquet files keep a table's ``attrs``."""
    if isinstance(label, tuple | list):
        return tuple(map(storable, label))
    if isinstance(label, np.generic):
        label = label.item()
    return label if isinstance(label, str | int | float) else str(label)


def has_error(estimate: Array, rmspe: Array, direct_se: Array) -> Array:
    """Mark the estimates whose error is more than rounding residue."""
    spread = np.nanmax(estimate, initial=-np.inf) - np.nanmin(estimate, initial=np.inf)
    scale = max(np.nanmax(rmspe, initial=0.0), spread)
    fitted_as_exact = (direct_se == 0) & (rmspe <= _EXACT * scale)
    return (rmspe > _LAST_DIGITS * np.abs(estimate)) & ~fitted_as_exact


def mark(table: pd.DataFrame, key: str, rows: Array) -> None:
    """List the labels of some rows in a table's ``attrs``, if there are any."""
    if rows.any():
        table.attrs[key] = list(map(storable, table.index[rows]))


def marked(table: pd.DataFrame, key: str) -> Array:
    """Return the rows that `mark` has listed."""
    labels = set(map(storable, table.attrs.get(key) or ()))
    if not labels:
        return np.zeros(len(table), dtype=bool)
    return np.array([storable(label) in labels for label in table.index], dtype=bool)
