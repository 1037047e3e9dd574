"""The direct estimators, as the Notes of `survey.direct_estimates` give them.

They also give a prediction its ``direct`` column. Each rests on a statistic of the domain as a
function of the weights, and on its derivatives. A domain without a usable record divides zero by
zero, so the caller silences NumPy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.predictors.indicators.definitions import (
    ENTROPIES,
    EntropySums,
    Indicator,
    Ranked,
)

#: A cumulative share this near a quantile's level has reached it, but for rounding.
_SHARE_ROUNDING = 1e-10


#: A standard error below this share of the responses is rounding: what a long sum leaves.
_ROUNDING = 1e-13
#: A quantile's standard error is read from its 95% interval, as is usual.
_WOODRUFF_ALPHA = 0.05
#: A variance that is expected to show less of the truth than this shows only rounding.
_NOTHING_SHOWN = 1e-9


@dataclass(frozen=True, kw_only=True)
class DomainSample:
    """Sampled records in domains, each of which has at least one.

    Attributes
    ----------
    y, weights : ndarray
        Both zero where a record is not `used`, so that it stays in the design and adds nothing.
    used : ndarray of bool
    domain : ndarray of int
    n, sizes : ndarray
        Each domain's sampled units, and its units in the population if those are known.
    """

    y: Array
    weights: Array
    used: Array
    domain: Array
    n: Array
    sizes: Array | None

    def sum(self, values: Array) -> Array:
        """Add up values by domain."""
        return np.bincount(self.domain, values)

    def weight_shares(self) -> Array:
        """Return each record's share of its domain's weight."""
        return np.where(self.used, self.weights / self.sum(self.weights)[self.domain], 0.0)

    @cached_property
    def order(self) -> Array:
        """The records by domain and response. Unused ones come last, where no quantile is."""
        return np.lexsort((self.y, ~self.used, self.domain))

    def ranked(self, weights: Array) -> Ranked:
        """Return the responses in that order, under some weights."""
        return Ranked(self.y[self.order], np.bincount(self.domain), weights[self.order])


class Statistic(Protocol):
    """What a variance needs to know of a statistic."""

    def value(self, weights: Array) -> Array:
        """Return each domain's value under these weights; missing where it has none."""

    def scores(self) -> Array:
        """Return the derivative of the value by each record's weight, at the survey's weights."""

    def magnitude(self) -> Array:
        """Return the size of each domain's terms, against which to judge rounding."""


class Total:
    """The weighted total of the response."""

    def __init__(self, records: DomainSample) -> None:
        self._records = records

    def value(self, weights: Array) -> Array:
        return self._records.sum(weights * self._records.y)

    def scores(self) -> Array:
        return self._records.y

    def magnitude(self) -> Array:
        return self._records.sum(self._records.weights * np.abs(self._records.y))


class Ratio:
    """The weighted total of y over that of x. With x of one, it is the mean."""

    def __init__(self, records: DomainSample, y: Array, x: Array | float = 1.0) -> None:
        self._records = records
        self._y = y
        self._x = x
        self._x_total = records.sum(records.weights * x)

    def value(self, weights: Array) -> Array:
        y_total = self._records.sum(weights * self._y)
        x_total = self._records.sum(weights * self._x)
        return np.where(x_total != 0, y_total / x_total, np.nan)

    def scores(self) -> Array:
        domain = self._records.domain
        ratio = self.value(self._records.weights)
        return np.nan_to_num((self._y - ratio[domain] * self._x) / self._x_total[domain])

    def magnitude(self) -> Array:
        return self._records.sum(self._records.weights * np.abs(self._y)) / np.abs(self._x_total)


class Gini:
    """The Gini coefficient, ``sum_jk w_j w_k |y_j - y_k| / (2 N Y)``, for a positive total Y."""

    def __init__(self, records: DomainSample) -> None:
        self._records = records

    def value(self, weights: Array) -> Array:
        ranked = self._records.ranked(weights)
        return np.where(ranked.sum(ranked.parts) > 0, ranked.gini(), np.nan)

    def scores(self) -> Array:
        records = self._records
        ranked = records.ranked(records.weights)
        gini = ranked.expand(self.value(records.weights))
        size = ranked.expand(ranked.totals)
        total = ranked.expand(ranked.sum(ranked.parts))

        # sum_k w_k |y_j - y_k|, from the records up to j and those after it.
        weighted_excess = records.weights[records.order] * ranked.excess
        weight_balance = 2 * ranked.cumulated - size
        excess_total = ranked.expand(ranked.sum(weighted_excess))
        excess_balance = 2 * ranked.running_sum(weighted_excess) - excess_total
        distances = ranked.excess * weight_balance - excess_balance

        scores = np.empty(len(distances))
        scores[records.order] = (distances - gini * (total + size * ranked.values)) / (size * total)
        return np.nan_to_num(scores)

    def magnitude(self) -> Array:
        return np.ones(len(self._records.n))


class Entropy:
    """Theil's index or the mean log deviation, of the positive responses."""

    def __init__(self, records: DomainSample, name: str) -> None:
        self._records = records
        self._is_theil = name == "theil"

    def value(self, weights: Array) -> Array:
        sums = EntropySums.of(self._records.y, weights, self._records.sum)
        return sums.theil if self._is_theil else sums.mean_log_deviation

    def scores(self) -> Array:
        records = self._records
        sums = EntropySums.of(records.y, records.weights, records.sum)
        size = sums.size[records.domain]
        relative = records.y / (sums.total[records.domain] / size)
        logs = np.log(np.where(records.y > 0, relative, 1.0))
        value = self.value(records.weights)[records.domain]
        if self._is_theil:
            scores = relative * (logs - value - 1) + 1
        else:
            scores = relative - 1 - logs - value
        return np.where(records.y > 0, np.nan_to_num(scores / size), 0.0)

    def magnitude(self) -> Array:
        return np.ones(len(self._records.n))


class Distribution:
    """Each domain's weighted distribution of the response."""

    def __init__(self, records: DomainSample) -> None:
        self._ranked = ranked = records.ranked(records.weights)
        self._last_used = np.maximum(records.n.astype(np.intp) - 1, 0)
        size = ranked.cumulated[ranked.starts + self._last_used]
        self._shares = ranked.cumulated / ranked.expand(size)

    def quantile(self, level: Array) -> Array:
        """Return the least response with each domain's `level` of the weight at or below it.

        It is missing for a level outside the range from 0 to 1.
        """
        ranked = self._ranked
        falls_short = self._shares < ranked.expand(level) - _SHARE_ROUNDING
        position = np.minimum(ranked.sum(falls_short.astype(np.intp)), self._last_used)
        in_range = (level >= 0) & (level <= 1)
        return np.where(in_range, ranked.values[ranked.starts + position], np.nan)


class Support(NamedTuple):
    """What each domain's variance rests on."""

    n_clusters: Array
    df: Array
    #: The share of a mean's true variance that its estimate is expected to show, if the
    #: clusters' totals have variances in proportion to their weights.
    shown: Array


class Sampling(Protocol):
    """An account of how the sample was drawn."""

    support: Support

    def variance(self, statistic: Statistic) -> Array:
        """Return the variance of each domain's statistic."""


class SamplingWithinDomains:
    """Clusters, or else units, drawn at random within each domain.

    With equal weights and no clusters, a mean has the variance ``(1 - n / N) s^2 / n``.

    Parameters
    ----------
    records : DomainSample
    cluster : ndarray of int, optional
        Each record's; none may lie in two domains.
    repeats : ndarray or float
        Without clusters, how many equal units each record stands for. Its weight is theirs in all.
    """

    def __init__(
        self, records: DomainSample, cluster: Array | None = None, repeats: Array | float = 1.0
    ) -> None:
        self._records = records
        self._cluster = cluster
        self._repeats = repeats
        self._domain = records.domain
        n_clusters = records.n
        if cluster is not None:
            self._domain = np.zeros(cluster.max() + 1, dtype=np.intp)
            self._domain[cluster] = records.domain
            n_clusters = np.bincount(self._domain)
        self.support = Support(n_clusters, n_clusters - 1, np.ones(len(records.n)))

    def variance(self, statistic: Statistic) -> Array:
        records = self._records
        totals = records.weights * statistic.scores()
        if self._cluster is not None:
            totals = np.bincount(self._cluster, totals)
        m = self.support.n_clusters
        var = np.bincount(self._domain, totals**2 / self._repeats) * m / (m - 1)
        if records.sizes is not None:
            var = var * np.maximum(1 - records.n / records.sizes, 0.0)  # Hobza 1.2 and 1.3
        return var


class DirectEstimates(NamedTuple):
    """Each domain's estimate, its sampling variance, and the factor that undoes that's bias."""

    value: Array
    var: Array
    var_factor: Array

    def times(self, factor: Array) -> DirectEstimates:
        """Return the estimates of a known multiple."""
        return DirectEstimates(self.value * factor, self.var * factor**2, self.var_factor)


def scale_free(statistic: Statistic, records: DomainSample, sampling: Sampling) -> DirectEstimates:
    """Return a statistic that ignores the weights' scale: a mean, a ratio or a Gini."""
    var = without_trace(sampling.variance(statistic), statistic.magnitude())
    return finished(statistic.value(records.weights), var, records, sampling)


def weighted_quantile(q: float, records: DomainSample, sampling: Sampling) -> DirectEstimates:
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
    return finished(quantile, var, records, sampling)


def direct_indicator(
    indicator: Indicator, records: DomainSample, sampling: Sampling
) -> DirectEstimates:
    """Return an indicator whose line is known; for a total, the mean. All records are used."""
    if indicator.additive:
        return scale_free(Ratio(records, indicator.of_units(records.y)), records, sampling)
    if indicator.is_quantile:
        return weighted_quantile(indicator.q, records, sampling)
    if indicator.name == "gini":
        return scale_free(Gini(records), records, sampling)
    if indicator.name in ENTROPIES:
        return scale_free(Entropy(records, str(indicator.name)), records, sampling)

    # The others have no formula for their variance.
    if indicator.is_ranked:
        values = indicator.of_ranked(records.ranked(records.weights))
    else:
        order = np.argsort(records.domain, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(records.domain))[:-1])
        values = np.array([indicator.of_sample(records.y[j], records.weights[j]) for j in members])
    return DirectEstimates(values, np.full(len(values), np.nan), np.ones(len(values)))


def _t_critical(df: Array) -> Array:
    """Return Student's two-sided point, by the beta function: older SciPy's own has nine digits."""
    beta_point = special.betaincinv(np.where(df > 0, df / 2, np.nan), 0.5, _WOODRUFF_ALPHA)
    return np.sqrt(df * (1 / beta_point - 1))


def without_trace(var: Array, size: Array) -> Array:
    """Equal terms of about this size have no variance, though rounding leaves a trace of one."""
    return np.where(var < (_ROUNDING * size) ** 2, 0.0, var)


def _is_census(records: DomainSample) -> Array:
    if records.sizes is None:
        return np.zeros(len(records.n), dtype=bool)
    return records.sizes == records.n


def finished(
    value: Array, var: Array, records: DomainSample, sampling: Sampling
) -> DirectEstimates:
    """Settle the variances that the formulas get wrong for anything but a total."""
    # One cluster shows no spread. Its variance is unknown, unless it is the whole domain.
    single = sampling.support.n_clusters <= 1
    var[single] = np.nan
    var[single & _is_census(records)] = 0.0
    shown = sampling.support.shown
    return DirectEstimates(value, var, np.where(~single & (shown > _NOTHING_SHOWN), 1 / shown, 1.0))
