"""Quality measures of an estimator over replicates (Warnholz 6.1.2 and 6.2.2).

Each measure is a smooth function of means over the replicates. To first order its Monte Carlo
error is the mean of one influence for each replicate, whose spread gives the standard error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_alpha
from statsmodels_sae.inputs.columns import as_numbers, find_column
from statsmodels_sae.predictors.base import normal_interval


class _Measure(NamedTuple):
    """A measure with its linearisation."""

    value: Array  #: by area
    influence: Array  #: by row; NaN for a row that does not count


class _Areas:
    """The rows of a study grouped by area, and the measures that such groups have."""

    def __init__(self, frame: pd.DataFrame, by: list[str]) -> None:
        keys = [find_column(frame, name, "by") for name in by]
        grouped = frame.groupby(keys, sort=True, observed=True)
        if frame.duplicated([*by, "replicate"]).any():
            raise ValueError(
                f"A replicate has several rows for one value of {by}; aggregate, or extend `by`."
            )
        self.codes = grouped.ngroup().to_numpy()
        self.index = grouped.size().index

    def count(self, rows: Array) -> Array:
        """Count the marked rows."""
        return np.bincount(self.codes[rows], minlength=len(self.index))

    def mean(self, values: Array) -> _Measure:
        """Return the mean of the values that are not missing."""
        known = ~np.isnan(values)
        sums = np.bincount(self.codes[known], values[known], len(self.index))
        mean = sums / self.count(known)
        return _Measure(mean, values - mean[self.codes])

    def root_mean_square(self, values: Array) -> _Measure:
        """Return the root of the mean square; d sqrt(m) = dm / (2 sqrt(m))."""
        square = self.mean(values**2)
        root = np.sqrt(square.value)
        divisor = np.where(square.value > 0, 2 * root, 1.0)
        return _Measure(root, square.influence / divisor[self.codes])

    def relative_bias(self, estimated: _Measure, true: _Measure) -> _Measure:
        """Return ``estimated / true - 1``; d(a / b) = (da - (a / b) db) / b."""
        ratio = estimated.value / true.value
        numerator = estimated.influence - ratio[self.codes] * true.influence
        return _Measure(ratio - 1, numerator / true.value[self.codes])

    def relative_rmse(self, estimates: Array, true: _Measure) -> _Measure:
        """Return the root mean square of ``estimates / true - 1``, where `true` is measured too."""
        ratios = estimates / true.value[self.codes]
        spread = self.root_mean_square(ratios - 1)
        # Minus the derivative of that spread with respect to `true`.
        slope = self.mean((ratios - 1) * ratios).value / (spread.value * true.value)
        return _Measure(spread.value, spread.influence - slope[self.codes] * true.influence)

    def standard_error(self, measured: _Measure) -> Array:
        """Return the Monte Carlo standard error of a measure."""
        n = self.count(~np.isnan(measured.influence))
        return np.sqrt(self.mean(measured.influence**2).value / (n - 1))


def measure(
    frame: pd.DataFrame, method: str, truth: str, by: list[str], alpha: float, reps: int
) -> pd.DataFrame:
    """Return one method's measures by area; standard errors are by the delta method."""
    alpha = check_alpha(alpha)
    areas = _Areas(frame, by)
    estimate = _column(frame, method)
    true = _column(frame, truth)
    error = estimate - true

    columns = {"n": areas.count(~np.isnan(error))}
    with np.errstate(divide="ignore", invalid="ignore"):
        measures = _error_measures(areas, error, true)
        interval = None
        if f"{method}_mspe" in frame:
            mspe = np.where(np.isnan(error), np.nan, _column(frame, f"{method}_mspe"))
            measures |= _mspe_measures(areas, mspe, error, measures["rmse"])
            interval = normal_interval(estimate, mspe, alpha)
        if f"{method}_lower" in frame:
            interval = (_column(frame, f"{method}_lower"), _column(frame, f"{method}_upper"))
        if interval is not None:
            measures["coverage"] = _coverage(areas, *interval, true)
        for name, measured in measures.items():
            columns[name] = measured.value
            columns[f"{name}_se"] = areas.standard_error(measured)

    converged = ~np.isnan(estimate)
    if f"{method}_converged" in frame:
        converged &= _column(frame, f"{method}_converged") == 1
    n_failed = reps - frame["replicate"].nunique()
    attempts = np.bincount(areas.codes) + n_failed
    share = areas.count(converged) / attempts
    columns["converged"] = share
    columns["converged_se"] = np.sqrt(share * (1 - share) / attempts)
    return pd.DataFrame(columns, areas.index)


def _column(frame: pd.DataFrame, name: str) -> Array:
    return as_numbers(find_column(frame, name, "the measures"))


def _error_measures(areas: _Areas, error: Array, true: Array) -> dict[str, _Measure]:
    return {
        "bias": areas.mean(error),
        "rmse": areas.root_mean_square(error),
        "rel_bias": areas.mean(error / true),
        "rel_rmse": areas.root_mean_square(error / true),
    }


def _mspe_measures(areas: _Areas, mspe: Array, error: Array, rmse: _Measure) -> dict[str, _Measure]:
    """Measure an estimator of the MSPE against the errors of the study itself."""
    rmspe = np.sqrt(mspe)
    return {
        "mspe_bias": areas.relative_bias(areas.mean(mspe), areas.mean(error**2)),
        "rmspe_bias": areas.relative_bias(areas.mean(rmspe), rmse),
        "rmspe_rel_rmse": areas.relative_rmse(rmspe, rmse),
    }


def _coverage(areas: _Areas, lower: Array, upper: Array, true: Array) -> _Measure:
    covered = (lower <= true) & (true <= upper)
    unknown = np.isnan(lower + true)
    return areas.mean(np.where(unknown, np.nan, covered))
