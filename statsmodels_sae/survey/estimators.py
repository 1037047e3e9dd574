"""The formulas of the direct estimators, as the Notes of `direct_estimates` give them.

A domain without a usable record divides zero by zero, so the caller silences NumPy's warnings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.survey.design import SampleDesign
from statsmodels_sae.survey.records import Records

#: A standard error below this share of the responses is rounding: what a long sum leaves.
_ROUNDING = 1e-13


class Estimates(NamedTuple):
    """Each domain's estimate and its sampling variance."""

    value: Array
    var: Array

    def times(self, factor: Array) -> Estimates:
        """Return the estimates of a known multiple."""
        return Estimates(self.value * factor, self.var * factor**2)


class _Linearised(NamedTuple):
    """An estimate, and the scores ``z`` whose weighted total has its error to first order."""

    value: Array
    scores: Array


def simple_mean(records: Records) -> Estimates:
    """Return the sample mean, with variance ``(1 - n / N) s^2 / n`` (Hobza 1.2 and 1.3)."""
    n = records.n
    mean, scores = _weighted_mean(records)  # the weights are all one
    var = records.sum(records.weights * scores**2) * n / (n - 1)
    if records.sizes is not None:
        var = var * (1 - n / records.sizes)
    return _finished_mean(mean, var, n, records)


def sample_median(records: Records) -> Estimates:
    """Return the sample median, with variance ``MAD^2 / n`` (Warnholz 6.3.3)."""

    def median_by_domain(values: Array) -> Array:
        return pd.Series(values).groupby(records.domain).median().to_numpy()

    y = np.where(records.used, records.y, np.nan)
    median = median_by_domain(y)
    median_deviation = median_by_domain(np.abs(y - median[records.domain]))
    squared_mad = median_deviation**2 / CHI2_MEDIAN  # the variance, if the data are normal
    return _finished_mean(median, squared_mad / records.n, records.n, records)


def hajek_mean(records: Records, design: SampleDesign | None) -> Estimates:
    """Return the weighted mean. Without a design, the selections count as independent."""
    mean, scores = _weighted_mean(records)
    var = _variance_of_total(scores, records, design)
    n_clusters = records.n
    if design is not None:
        n_clusters = design.clusters_in(records.domain, records.used, len(records.n))
    return _finished_mean(mean, var, n_clusters, records)


def horvitz_thompson_total(records: Records, design: SampleDesign | None) -> Estimates:
    """Return the weighted total. Without a design, the selections count as independent."""
    total = records.sum(records.weights * records.y)
    var = _variance_of_total(records.y, records, design)
    return Estimates(total, _without_trace(var, _absolute_total(records)))


def _absolute_total(records: Records) -> Array:
    return records.sum(records.weights * np.abs(records.y))


def _without_trace(var: Array, size: Array) -> Array:
    """Equal terms of about this size have no variance, though rounding leaves a trace of one."""
    return np.where(var < (_ROUNDING * size) ** 2, 0.0, var)


def _weighted_mean(records: Records) -> _Linearised:
    weight_sum = records.sum(records.weights)
    mean = records.sum(records.weights * records.y) / weight_sum
    scores = (records.y - mean[records.domain]) / weight_sum[records.domain]
    return _Linearised(mean, np.nan_to_num(scores))


def _variance_of_total(scores: Array, records: Records, design: SampleDesign | None) -> Array:
    """Return the variance of each domain's weighted total of the scores."""
    w = records.weights
    if design is None:
        return records.sum(w * (w - 1) * scores**2)  # Hobza, section 1.1, part II
    return design.variance(records.domain, w * scores)


def _finished_mean(mean: Array, var: Array, n_clusters: Array, records: Records) -> Estimates:
    """Settle the variances that the formulas for a mean or a median get wrong."""
    var = _without_trace(var, _absolute_total(records) / records.sum(records.weights))
    # One cluster shows no spread. Its variance is unknown, unless it is the whole domain.
    single = n_clusters <= 1
    var[single] = np.nan
    if records.sizes is not None:
        var[single & (records.sizes == records.n)] = 0.0
    return Estimates(mean, var)
