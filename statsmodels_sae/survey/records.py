"""Check survey records."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.predictors.indicators.direct import DomainSample
from statsmodels_sae.survey.design import DesignColumns, constant_within
from statsmodels_sae.survey.domains import Domains, read_area_columns


@dataclass(frozen=True, kw_only=True)
class Records(DomainSample):
    """The records of a survey.

    Attributes
    ----------
    denominator, poverty_line : ndarray or None
        Those columns, if they were given; one where a record is not used.
    kept : ndarray of bool
        Which rows of the user's frame are records, and not blank.
    answered : ndarray of bool
        Whether a record has a response and any denominator. With a positive weight it is `used`.
    period : ndarray of int
    rows : Index
        What to call each record in a message.
    labels : DataFrame
        A row for each domain, with its area and any period under the user's names.
    names : Index
        What to call each domain in a message.
    """

    denominator: Array | None
    poverty_line: Array | None
    kept: Array
    answered: Array
    period: Array
    rows: pd.Index
    design: DesignColumns
    labels: pd.DataFrame
    names: pd.Index


def read_records(
    frame: pd.DataFrame, keywords: dict[str, Any], sizes_by_label: Any, least_weight: float
) -> Records:
    """Check the records; `keywords` holds the per-row keywords of `direct_estimates`."""
    columns = {
        keyword: per_row(frame, value, keyword)
        for keyword, value in keywords.items()
        if value is not None and keyword != "area"
    }
    areas = read_area_columns(frame, keywords["area"])
    blank = np.logical_and.reduce([is_missing(column) for column in [*columns.values(), *areas]])
    areas = [column[~blank] for column in areas]
    columns = {keyword: column[~blank] for keyword, column in columns.items()}
    rows = frame.index[~blank]

    y = as_numbers(columns["y"])
    weights = as_numbers(columns["weights"]) if "weights" in columns else np.ones(len(y))
    check_rows(np.isinf(y), rows, f"{columns['y'].name!r} is infinite", "Correct those rows.")
    bad_weight = ~np.isfinite(weights) | (weights < least_weight)
    problem = "The weight is missing, infinite or too small"
    check_rows(bad_weight, rows, problem, "Correct those rows.")
    _report_nonresponse(y, columns["y"])
    answered = ~np.isnan(y)
    denominator = None
    if "denominator" in columns:
        denominator = _read_denominator(columns["denominator"], answered, rows)
        answered &= ~np.isnan(denominator)
    used = answered & (weights > 0)
    line = None
    if "poverty_line" in columns:
        line = np.where(used, as_numbers(columns["poverty_line"]), 1.0)
        problem = "poverty_line is missing, infinite or not positive"
        check_rows(~np.isfinite(line) | (line <= 0), rows, problem, "Correct those rows.")
    note_codes(np.where(used, y, np.nan), columns["y"].name, rows)
    if "weights" in columns:
        note_codes(np.where(used, weights, np.nan), columns["weights"].name, rows)

    domains = Domains(areas, columns.get("time"), rows)
    n = np.bincount(domains.codes, used)
    sizes = None
    if "size" in columns:
        sizes = constant_within(columns["size"], domains.codes, domains.index, "area")
    elif sizes_by_label is not None:
        sizes = domains.look_up_sizes(pd.Series(sizes_by_label))
    if sizes is not None:
        check_rows(sizes < n, domains.index, "size is smaller than the sample", "Correct it.")
        note_codes(sizes, "size", domains.index)

    return Records(
        y=np.where(used, y, 0.0),
        weights=np.where(used, weights, 0.0),
        denominator=None if denominator is None else np.where(used, denominator, 1.0),
        poverty_line=line,
        kept=~blank,
        answered=answered,
        used=used,
        domain=domains.codes,
        period=domains.period,
        rows=rows,
        design=DesignColumns(columns.get("strata"), columns.get("cluster"), columns.get("fpc")),
        labels=domains.labels,
        names=domains.index,
        n=n,
        sizes=sizes,
    )


def _report_nonresponse(y: Array, column: pd.Series) -> None:
    absent = np.isnan(y)
    if absent.any():
        warn(f"{absent.sum():,} records have no {column.name!r} and are left out.", DataWarning)
    if absent.all():
        raise ValueError("No record has a response.")


def _read_denominator(column: pd.Series, has_response: Array, rows: pd.Index) -> Array:
    values = as_numbers(column)
    check_rows(np.isinf(values), rows, f"{column.name!r} is infinite", "Correct those rows.")
    _report_nonresponse(values[has_response], column)
    note_codes(np.where(has_response, values, np.nan), column.name, rows)
    return values
