"""The direct estimators, as the Notes of `direct_estimates` give them.

A domain without a usable record divides zero by zero, so the caller silences NumPy's warnings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.survey.records import Records
from statsmodels_sae.survey.sampling import Sampling
from statsmodels_sae.survey.statistics import Distribution, Ratio, Statistic, Total

#: A standard error below this share of the responses is rounding: what a long sum leaves.
_ROUNDING = 1e-13
#: A quantile's standard error is read from its 95% interval, as is usual.
_WOODRUFF_ALPHA = 0.05
#: A variance that is expected to show less of the truth than this shows only rounding.
_NOTHING_SHOWN = 1e-9


class Estimates(NamedTuple):
    """Each domain's estimate, its sampling variance, and the factor that undoes that's bias."""

    value: Array
    var: Array
    var_factor: Array

    def times(self, factor: Array) -> Estimates:
        """Return the estimates of a known multiple."""
        return Estimates(self.value * factor, self.var * factor**2, self.var_factor)


def horvitz_thompson_total(records: Records, sampling: Sampling) -> Estimates:
    """Return the weighted total."""
    total = Total(records)
    var = _without_trace(sampling.variance(total), total.magnitude())
    return Estimates(total.value(records.weights), var, np.ones(len(var)))


def scale_free(statistic: Statistic, records: Records, sampling: Sampling) -> Estimates:
    """Return a statistic that ignores the weights' scale: a mean, a ratio or a Gini."""
    var = _without_trace(sampling.variance(statistic), statistic.magnitude())
    return _finished(statistic.value(records.weights), var, records, sampling)


def sample_median(records: Records, sampling: Sampling) -> Estimates:
    """Return the sample median, with variance ``MAD^2 / n`` (Warnholz 6.3.3)."""

    def median_by_domain(values: Array) -> Array:
        return pd.Series(values).groupby(records.domain).median().to_numpy()

    y = np.where(records.used, records.y, np.nan)
    median = median_by_domain(y)
    median_deviation = median_by_domain(np.abs(y - median[records.domain]))
    squared_mad = median_deviation**2 / CHI2_MEDIAN  # the variance, if the data are normal
    var = _without_trace(squared_mad / records.n, Ratio(records, records.y).magnitude())
    return _finished(median, var, records, sampling)


def weighted_quantile(q: float, records: Records, sampling: Sampling) -> Estimates:
    """Return the quantile, with the variance that Woodruff's interval implies."""
    distribution = Distribution(records)
    quantile = distribution.quantile(np.full(len(records.n), q))
    at_or_below = records.y <= quantile[records.domain]
    share = scale_free(Ratio(records, at_or_below.astype(float)), records, sampling)

    t = _t_critical(sampling.support.df)
    margin = np.where(share.var == 0, 0.0, t * np.sqrt(share.var))
    lower = distribution.quantile(share.value - margin)
    upper = distribution.quantile(share.value + margin)
    var = np.where(margin == 0, 0.0, ((upper - lower) / (2 * t)) ** 2)

    # The share up to a sample's largest value is one in any sample, which says nothing.
    is_largest = share.value == 1
    varies = distribution.quantile(np.zeros(len(quantile))) < quantile
    var[is_largest & varies & ~_is_census(records)] = np.nan
    return _finished(quantile, var, records, sampling)


def _t_critical(df: Array) -> Array:
    """Return Student's two-sided point, by the beta function: older SciPy's own has nine digits."""
    beta_point = special.betaincinv(np.where(df > 0, df / 2, np.nan), 0.5, _WOODRUFF_ALPHA)
    return np.sqrt(df * (1 / beta_point - 1))


def _without_trace(var: Array, size: Array) -> Array:
    """Equal terms of about this size have no variance, though rounding leaves a trace of one."""
    return np.where(var < (_ROUNDING * size) ** 2, 0.0, var)


def _is_census(records: Records) -> Array:
    if records.sizes is None:
        return np.zeros(len(records.n), dtype=bool)
    return records.sizes == records.n


def _finished(value: Array, var: Array, records: Records, sampling: Sampling) -> Estimates:
    """Settle the variances that the formulas get wrong for anything but a total."""
    # One cluster shows no spread. Its variance is unknown, unless it is the whole domain.
    single = sampling.support.n_clusters <= 1
    var[single] = np.nan
    var[single & _is_census(records)] = 0.0
    shown = sampling.support.shown
    return Estimates(value, var, np.where(~single & (shown > _NOTHING_SHOWN), 1 / shown, 1.0))
