"""The share of every level of a categorical response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from statsmodels_sae.inputs.columns import is_missing
from statsmodels_sae.inputs.labels import encode_labels
from statsmodels_sae.survey.records import Records

#: A response with more levels is taken for a number.
_MOST_LEVELS = 200


def level_codes(column: pd.Series) -> tuple[pd.Series, pd.Index]:
    """Return each record's level as a number, or NaN; and the levels in their order."""
    missing = is_missing(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy()[~missing], column.cat.categories
    else:
        codes, levels = encode_labels(column[~missing], column.index[~missing])
        order = np.argsort(levels.astype(str) if levels.dtype == object else levels)
        codes, levels = np.argsort(order)[codes], levels[order]
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"{column.name!r} has {len(levels):,} values, too many for statistic='share'. Group "
            "them, as with `pd.cut`."
        )
    numbers = np.full(len(column), np.nan)
    numbers[~missing] = codes
    return pd.Series(numbers, column.index, name=column.name), levels.rename(column.name)


def by_level(
    records: Records, levels: pd.Index, table_of: Callable[[Records], pd.DataFrame]
) -> pd.DataFrame:
    """Return one table of the levels' shares, with a column of the levels before the figures."""
    tables = []
    for code in range(len(levels)):
        is_level = records.used & (records.y == code)
        table = table_of(replace(records, y=is_level.astype(float)))
        if levels.name in table.columns:
            raise ValueError(
                f"The column {levels.name!r} would stand twice in the table. Rename it."
            )
        table.insert(table.columns.get_loc("n"), levels.name, levels[[code] * len(table)])
        tables.append(table.reset_index(drop=True))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
