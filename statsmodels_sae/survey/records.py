"""Check survey records, and sort them into domains: areas, or areas in periods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.survey.design import DesignColumns, constant_within, cross

#: The columns that a table of direct estimates has after its labels.
ESTIMATE_COLUMNS = ("n", "estimate", "var", "se", "cv")


@dataclass(frozen=True, kw_only=True)
class Records:
    """The records of a survey.

    Attributes
    ----------
    y, weights : ndarray
        Both zero where a record is not used, so that it stays in the design and adds nothing.
    used : ndarray of bool
        Whether a record has a response and a positive weight.
    domain, period : ndarray of int
        Each record's row in `labels`, and its period.
    rows : Index
        What to call each record in a message.
    labels : DataFrame
        A row for each domain, with its area and any period under the user's names.
    n, sizes : ndarray
        Each domain's used records, and its units in the population if those are known.
    """

    y: Array
    weights: Array
    used: Array
    domain: Array
    period: Array
    rows: pd.Index
    design: DesignColumns
    labels: pd.DataFrame
    n: Array
    sizes: Array | None

    def sum(self, values: Array) -> Array:
        """Add up values by domain."""
        return np.bincount(self.domain, values)


def read_records(
    frame: pd.DataFrame, keywords: dict[str, Any], sizes_by_label: Any, least_weight: float
) -> Records:
    """Check the records; `keywords` holds the per-row keywords of `direct_estimates`."""
    columns = {
        keyword: per_row(frame, value, keyword)
        for keyword, value in keywords.items()
        if value is not None
    }
    blank = np.logical_and.reduce([is_missing(column) for column in columns.values()])
    columns = {keyword: column[~blank] for keyword, column in columns.items()}
    rows = frame.index[~blank]

    y = as_numbers(columns["y"])
    weights = as_numbers(columns["weights"]) if "weights" in columns else np.ones(len(y))
    check_rows(np.isinf(y), rows, f"{columns['y'].name!r} is infinite", "Correct those rows.")
    bad_weight = ~np.isfinite(weights) | (weights < least_weight)
    problem = "The weight is missing, infinite or too small"
    check_rows(bad_weight, rows, problem, "Correct those rows.")
    _report_nonresponse(y, columns["y"])
    used = ~np.isnan(y) & (weights > 0)
    note_codes(np.where(used, y, np.nan), columns["y"].name, rows)
    if "weights" in columns:
        note_codes(np.where(used, weights, np.nan), columns["weights"].name, rows)

    domains = _Domains(columns["area"], columns.get("time"), rows)
    n = np.bincount(domains.codes, used)
    sizes = None
    if "size" in columns:
        sizes = constant_within(columns["size"], domains.codes, domains.index, "area")
    elif sizes_by_label is not None:
        sizes = _look_up_sizes(pd.Series(sizes_by_label), domains.index)
    if sizes is not None:
        check_rows(sizes < n, domains.index, "size is smaller than the sample", "Correct it.")
        note_codes(sizes, "size", domains.index)

    return Records(
        y=np.where(used, y, 0.0),
        weights=np.where(used, weights, 0.0),
        used=used,
        domain=domains.codes,
        period=domains.period,
        rows=rows,
        design=DesignColumns(columns.get("strata"), columns.get("cluster"), columns.get("fpc")),
        labels=domains.labels,
        n=n,
        sizes=sizes,
    )


def _report_nonresponse(y: Array, column: pd.Series) -> None:
    absent = np.isnan(y)
    if absent.any():
        warn(f"{absent.sum():,} records have no {column.name!r} and are left out.", DataWarning)
    if absent.all():
        raise ValueError("No record has a response.")


class _Domains:
    """The domains in order of first appearance.

    Attributes
    ----------
    codes, period : ndarray of int
        Each record's domain and period.
    labels : DataFrame
    index : Index
        Each domain's area and any period, in two forms.
    """

    def __init__(self, area: pd.Series, time: pd.Series | None, rows: pd.Index) -> None:
        areas = encode_labels(area, rows)
        keys = [areas]
        self.period = np.zeros(len(rows), dtype=np.intp)
        if time is not None:
            periods = encode_labels(time, rows)
            keys.append(periods)
            self.period = periods.codes
        _check_names(area, time)

        self.codes = cross(areas.codes, self.period).codes
        first_rows = np.unique(self.codes, return_index=True)[1]
        self.labels = pd.DataFrame(
            {labels.name: labels[codes[first_rows]] for codes, labels in keys}
        )
        if time is None:
            self.index = pd.Index(self.labels.iloc[:, 0])
        else:
            self.index = pd.MultiIndex.from_frame(self.labels)


def _check_names(area: pd.Series, time: pd.Series | None) -> None:
    """Refuse names that the table of estimates would need for two columns."""
    names = [area.name] if time is None else [area.name, time.name]
    clashes = [name for name in names if name in ESTIMATE_COLUMNS]
    # An unnamed array is called by its keyword, which may be the name of the other's column.
    if time is not None and time.name == area.name and not time.equals(area):
        clashes.append(area.name)
    if clashes:
        raise ValueError(f"The column {clashes[0]!r} would clash with the estimates'. Rename it.")


def _look_up_sizes(known: pd.Series, domains: pd.Index) -> Array:
    """Return each domain's size, from sizes by area or by area and period."""
    if isinstance(domains, pd.MultiIndex) and isinstance(known.index, pd.MultiIndex):
        sizes = as_numbers(known.reindex(domains))
    else:
        codes, areas = pd.factorize(domains.get_level_values(0))
        known_sizes = as_numbers(known)
        positions = locate_labels(areas, plain_index(known.index), "size", "Add them.")
        sizes = known_sizes[positions[codes]]
    check_rows(~(sizes > 0), domains, "size is missing or not positive", "Correct it.")
    return sizes
