"""Check the rows of a unit-level model: survey records with their areas."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.design import Design, check_finite
from statsmodels_sae.inputs.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.labels import encode_labels, locate_fixed_areas
from statsmodels_sae.inputs.table import Rows, Table, add_fixed_areas, read_table


@dataclass(frozen=True, kw_only=True)
class UnitRows(Rows):
    """The units of a sample.

    Attributes
    ----------
    area, period : ndarray of int
        Each unit's position in `areas` and in `periods`.
    weights : ndarray, optional
        The precision weights, or a binomial model's numbers of trials.
    slopes, slopes_design : optional
        The covariates with random coefficients.
    sources : dict
        The names of the columns behind the keywords.
    settings : dict
        The model's other keywords.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (*Rows.BY_ROW, "area", "weights", "slopes", "period")

    area: Array
    areas: pd.Index
    sources: dict[str, str]
    fixed: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    weights: Array | None = None
    slopes: Array | None = None
    slopes_design: Design | None = None
    period: Array | None = None
    periods: pd.Index | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def unit_rows(table: Table, **more: Any) -> UnitRows:
    """Add the areas to a table's rows; without an area column, all rows form one area."""
    if "area" in table.columns:
        area, areas = encode_labels(table.columns["area"], table.rows.index)
    else:
        area, areas = np.zeros(table.rows.nobs, dtype=np.intp), pd.Index([0])
    sources = {key: str(column.name) for key, column in table.columns.items()}
    return UnitRows(**vars(table.rows), area=area, areas=areas, sources=sources, **more)


def check_repeats(rows: UnitRows) -> None:
    """Refuse a sample in which no area has two units."""
    if len(rows.areas) == rows.nobs:
        raise ValueError(
            f"Every one of the {rows.nobs:,} areas has one unit, so the variance between areas "
            "cannot be told from that within. With known sampling variances, use RobustFayHerriot."
        )


def _check_within_variation(rows: UnitRows) -> None:
    """Refuse a response that the areas and the covariates determine exactly."""
    some = slice(None) if rows.nobs <= 5_000 else np.flatnonzero(rows.area < 20)[:5_000]
    for part in (some, slice(None)):
        area, both = rows.area[part], np.column_stack([rows.exog[part], rows.endog[part]])
        size = np.maximum(np.abs(both).max(axis=0), np.finfo(float).tiny)
        first = np.unique(area, return_index=True)
        both = (both - both[first[1][np.searchsorted(first[0], area)]]) / size
        x, y = both[:, :-1], both[:, -1]
        if np.abs(y - x @ np.linalg.lstsq(x, y, rcond=1e-13)[0]).max() > 1e-13:
            return
    raise ValueError(
        f"{rows.response!r} does not vary within areas once the covariates are allowed for "
        f"({rows.nobs:,} units in {len(rows.areas):,} areas), so unit_var cannot be estimated. "
        "It needs more units an area, or an area-level model."
    )


def read_units(
    endog: Any,
    exog: Any,
    *,
    area: Any,
    missing: str,
    precision_weights: Any = None,
    fixed_areas: Any = None,
    re_formula: str | None = None,
    more_columns: dict[str, Any] | None = None,
    settings: dict[str, Any] | None = None,
) -> UnitRows:
    """Check the input of a linear unit-level model.

    `more_columns` holds the covariates with random coefficients where there is no formula.
    """
    if area is None:
        raise ValueError("This model needs `area=`.")
    keywords = {"area": area, "precision_weights": precision_weights} | (more_columns or {})
    needed = ("precision_weights", *(more_columns or ()))
    table = read_table(endog, exog, keywords, missing, needed=needed, extra_formula=re_formula)
    rows = unit_rows(table, settings=settings or {})
    if precision_weights is not None:
        column = table.columns["precision_weights"]
        weights = as_numbers(column)
        problem = f"{column.name!r} is not a positive, finite weight in some units"
        check_rows(~(weights > 0) | np.isinf(weights), table.named, problem, "Correct it.")
        rows = replace(rows, weights=weights)
    if table.extra is not None:
        rows = replace(rows, slopes_design=table.extra[0], slopes=table.extra[1])
    elif more_columns:
        slopes = np.column_stack([as_numbers(table.columns[key]) for key in more_columns])
        check_finite(slopes, list(more_columns), table.named)
        rows = replace(rows, slopes_design=Design(list(more_columns)), slopes=slopes)
    if len(fixed := locate_fixed_areas(fixed_areas, rows.areas)):
        rows = replace(add_fixed_areas(rows, rows.area, rows.areas, fixed), fixed=fixed)
    check_repeats(rows)
    check_rank(rows.exog, rows.names, 2, "units")
    check_area_variation(rows.exog, rows.area)
    if rows.slopes is not None and rows.slopes_design is not None:
        check_rank(rows.slopes, rows.slopes_design.columns, 0, "units")
    _check_within_variation(rows)
    return rows
