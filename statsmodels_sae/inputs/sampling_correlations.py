"""Read the correlations between the sampling errors of an area's periods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_number
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import whole_numbers
from statsmodels_sae.inputs.periods import TimeGrid, year_spans

#: A matrix may miss symmetry, and ones on its diagonal, by this much.
_ROUNDING = 1e-6
#: With a smaller eigenvalue, some combination of an area's direct estimates would be exact.
_LEAST_EIGENVALUE = 1e-6
_FORMS = "a number, a list by lag, a matrix of the periods, or 'overlap'"


def read_sampling_corr(given: Any, periods: Array, labels: pd.Index, grid: TimeGrid) -> Array:
    """Return the matrix of the data's `periods`, which ascend and have the given `labels`."""
    lags = np.abs(periods[:, None] - periods)
    if isinstance(given, str):
        matrix = _of_overlap(given, labels)
    elif isinstance(given, int | float | np.number):
        matrix = check_number("sampling_corr", given, -1, 1) ** lags
    elif isinstance(given, pd.DataFrame):
        matrix = _of_labelled_matrix(given, periods, labels, grid)
    elif isinstance(given, Mapping | pd.Series):
        matrix = _at_lags(_by_labelled_lag(pd.Series(given)), lags)
    elif np.ndim(given) == 1:
        matrix = _at_lags(_by_listed_lag(given), lags)
    elif np.ndim(given) == 2:
        matrix = _of_plain_matrix(given, labels)
    else:
        raise ValueError(f"sampling_corr must be {_FORMS}, not {given!r}.")
    return _checked(matrix)


def note_overlap(labels: pd.Index) -> None:
    """Say so if a period starts before the last year of the one before it.

    Periods that share only that year, as "2015/16" and "2016/17" do, usually follow each other.
    """
    spans = year_spans(labels)
    if spans is None or np.ptp(spans.last - spans.first) > 0:  # "2001-03" may be a month
        return
    overlapping = np.flatnonzero(spans.first[1:] < spans.last[:-1])
    if len(overlapping):
        pair = labels[overlapping[0] : overlapping[0] + 2]
        note(
            f"The periods {listing(pair)} overlap, so their sampling errors are correlated. Taken "
            "for independent, they give intervals that are far too short. Pass "
            "sampling_corr='overlap'; or 0, if the samples are independent after all."
        )


def _of_overlap(word: str, labels: pd.Index) -> Array:
    """Return the correlations of means over equally precise, independent years."""
    if word != "overlap":
        raise ValueError(f"sampling_corr must be {_FORMS}, not {word!r}.")
    spans = year_spans(labels)
    if spans is None or len(np.unique(spans.first)) < len(labels):
        raise ValueError(
            f"sampling_corr='overlap' needs periods such as '2015-2019', not {listing(labels, 2)}. "
            "For five-year figures that are labelled by one year, pass [0.8, 0.6, 0.4, 0.2]."
        )
    first, last = spans
    shared_years = np.minimum.outer(last, last) - np.maximum.outer(first, first) + 1
    years = last - first + 1
    return shared_years.clip(0) / np.sqrt(np.outer(years, years))


def _numbers(values: Any) -> Array:
    return as_numbers(pd.Series(np.ravel(values), name="sampling_corr")).reshape(np.shape(values))


def _by_listed_lag(given: Any) -> pd.Series:
    """Number a list from lag one on; from zero if it starts with one, as autocorrelations do."""
    values = _numbers(given)
    if len(values) == 0:
        raise ValueError("sampling_corr is empty. For independent errors, pass 0.")
    first_lag = 0 if values[0] == 1 and len(values) > 1 else 1
    return pd.Series(values, first_lag + np.arange(len(values)))


def _by_labelled_lag(given: pd.Series) -> pd.Series:
    lags = whole_numbers(given.index)
    if lags is None or not given.index.is_unique or (lags < 0).any() or lags.min(initial=2) > 1:
        raise ValueError(
            f"A Series or a dict for sampling_corr goes by lag, from 1 on, not by "
            f"{listing(given.index)}."
        )
    by_lag = pd.Series(_numbers(given), lags)
    if by_lag.get(0, 1.0) != 1:
        raise ValueError(
            "sampling_corr is labelled by lag, and at lag 0 a correlation is 1. If its values "
            "start at lag 1, pass them as a list."
        )
    return by_lag


def _at_lags(by_lag: pd.Series, lags: Array) -> Array:
    """Look each lag up. One that is not listed has no correlation."""
    found = by_lag.reindex(lags.ravel(), fill_value=0.0).to_numpy().reshape(lags.shape)
    return np.where(lags == 0, 1.0, found)


def _of_labelled_matrix(
    given: pd.DataFrame, periods: Array, labels: pd.Index, grid: TimeGrid
) -> Array:
    """Pick the data's periods from a frame, which may have others too."""

    def positions(own: pd.Index) -> Array:
        times = grid.times(own)
        if times is None or len(np.unique(times)) < len(times):
            raise ValueError(
                f"sampling_corr is labelled {listing(own)}, where each of the periods "
                f"{listing(labels)} should stand once."
            )
        found = pd.Index(times).get_indexer(grid.origin + grid.step * periods)
        remedy = "Label its rows and columns by period, or pass `.to_numpy()`."
        check_rows(found < 0, labels, "sampling_corr has no entry", remedy)
        return found

    return _numbers(given.iloc[positions(given.index), positions(given.columns)].to_numpy())


def _of_plain_matrix(given: Any, labels: pd.Index) -> Array:
    if np.shape(given) != (len(labels), len(labels)):
        raise ValueError(
            f"sampling_corr has the shape {np.shape(given)}, and the data have {len(labels)} "
            "periods. Give it a row and a column for each, in the order of time; or pass a frame "
            "that is labelled by period."
        )
    return _numbers(given)


def _checked(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        raise ValueError("sampling_corr has missing or infinite values. Write zero for none.")
    if np.abs(matrix.diagonal() - 1).max() > _ROUNDING or np.abs(matrix).max() > 1 + _ROUNDING:
        raise ValueError(
            "sampling_corr must hold correlations, which lie between -1 and 1, and are 1 within a "
            "period. Give neither percentages nor covariances."
        )
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        raise ValueError("sampling_corr is not symmetric.")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < _LEAST_EIGENVALUE:
        raise ValueError(
            f"No sampling errors can have these correlations over {len(matrix)} periods: their "
            f"matrix has the eigenvalue {least:.2g}. A list counts the lags after its end as zero, "
            "so list those too; or pass one number, whose powers are the correlations."
        )
    return matrix
