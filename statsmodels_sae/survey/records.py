"""Check survey records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import DataWarning, note, warn
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.checks.identification import ends_in_its_total
from statsmodels_sae.inputs.columns import as_numbers, check_rows, is_missing, per_row
from statsmodels_sae.predictors.indicators.definitions import Indicator, checked_line
from statsmodels_sae.predictors.indicators.direct import DomainSample
from statsmodels_sae.survey.design import DesignColumns, SampleDesign, constant_within
from statsmodels_sae.survey.domains import Domains, read_area_columns

#: Weights whose sum, or whose mean, is this near to one have been scaled to it.
_NORMALISED = 0.05
#: Weights and sizes count different things if their sums differ by this factor,
_OTHER_TOTAL = 1.25
#: and by so many standard errors of the weights' sum.
_BEYOND_CHANCE = 5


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
    frame: pd.DataFrame,
    keywords: dict[str, Any],
    sizes_by_label: Any,
    least_weight: float,
    subset: Any,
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

    domains = Domains(areas, columns.get("time"), rows)
    design = DesignColumns(columns.get("strata"), columns.get("cluster"), columns.get("fpc"))

    wanted = _read_subset(frame, subset)[~blank]
    y = np.where(wanted, as_numbers(columns["y"]), np.nan)
    weights = np.ones(len(y))
    if "weights" in columns:
        weights = as_numbers(columns["weights"])
    elif design.fpc is not None:
        weights = SampleDesign(design, domains.period, rows, "certainty").weights()
    check_rows(np.isinf(y), rows, f"{columns['y'].name!r} is infinite", "Correct those rows.")
    weights[np.isnan(y) & np.isnan(weights)] = least_weight  # a nonrespondent needs none
    bad_weight = ~np.isfinite(weights) | (weights < least_weight)
    problem = "The weight is missing, infinite or too small"
    check_rows(bad_weight, rows, problem, "Correct those rows.")
    _report_nonresponse(y[wanted], columns["y"])
    if ends_in_its_total(y):
        note(
            f"The last record, {listing(rows[-1:])}, seems to be the total of the others. Drop it."
        )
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
        design=design,
        labels=domains.labels,
        names=domains.index,
        n=n,
        sizes=sizes,
    )


def _read_subset(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    column = per_row(frame, subset, "subset")
    values = as_numbers(column)
    problem = "subset is neither true nor false"
    check_rows((values != 0) & (values != 1), frame.index, problem, "Correct those rows.")
    if not values.any():
        raise ValueError("subset is false for every record.")
    return values == 1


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


def with_relative_line(records: Records, function: Callable[..., float]) -> Records:
    """Give each record the poverty line that a function finds in its period's responses."""
    line = np.ones(len(records.y))
    for period in np.unique(records.period[records.used]):
        own = records.used & (records.period == period)
        weights = records.weights[own] / records.weights[own].mean()
        line[own] = checked_line(Indicator(function).of_sample(records.y[own], weights))
    return replace(records, poverty_line=line)


def note_sum_of_weights(records: Records) -> None:
    """Note weights that do not add up to the population, as a weighted total needs."""
    weights = records.weights[records.used]
    total = weights.sum()
    if records.sizes is None:
        is_normalised = np.isclose(total, [1, len(weights)], rtol=_NORMALISED).any()
        if is_normalised and (weights < 1).any():
            note(
                f"The {len(weights):,} weights add up to {total:,.6g}, as if they had been "
                "normalised. A total needs those that add up to the population, or else `size=` "
                "with the default estimator."
            )
        return
    size = records.sizes[records.n > 0].sum()
    beyond_chance = abs(total - size) > _BEYOND_CHANCE * np.linalg.norm(weights)
    if beyond_chance and not 1 / _OTHER_TOTAL < total / size < _OTHER_TOTAL:
        note(
            f"The weights add up to {total:,.6g} and the sizes to {size:,.6g}, so the "
            "Horvitz-Thompson estimates are off by that factor. Rescale the weights, or leave "
            "`estimator` out."
        )
