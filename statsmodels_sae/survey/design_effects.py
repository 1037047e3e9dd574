"""How a design's variances compare with those of a simple random sample of the same size."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.predictors.indicators.direct import Sampling, Statistic, Support, without_trace
from statsmodels_sae.survey.records import Records


class ComparedSampling:
    """Another account of the sampling, which also finds the design effect of what it is asked.

    Attributes
    ----------
    deff : ndarray
        By domain, for the last statistic: its variance over that under simple random sampling with
        replacement. It is missing if the responses do not vary.
    """

    def __init__(self, sampling: Sampling, records: Records) -> None:
        self._sampling = sampling
        self._records = records
        self.support = sampling.support
        self.deff = np.full(len(records.n), np.nan)

    def variance(self, statistic: Statistic) -> Array:
        records = self._records
        var = self._sampling.variance(statistic)
        shares = records.weight_shares()
        scores = statistic.scores() * records.sum(records.weights)[records.domain]
        squares = records.sum(shares * (scores - records.sum(shares * scores)[records.domain]) ** 2)
        simple_var = without_trace(squares / (records.n - 1), statistic.magnitude())
        self.deff = np.where(simple_var > 0, var / simple_var, np.nan)
        return var


def smoothed_sizes(deff: Array, var_factor: Array, records: Records, support: Support) -> Array:
    """Return each domain's sample size over Kish's design effect, which its responses do not sway.

    That is the effect of its unequal weights, times ``1 + (b - 1) rho`` for clusters of b units.
    The correlation is the one that gives the domains their own design effects on average.
    """
    of_weights = records.n * records.sum(records.weight_shares() ** 2)
    further_units = records.n / support.n_clusters - 1
    measured = np.isfinite(deff) & (support.df > 0)
    df = support.df[measured]
    excess = df @ (deff * var_factor / of_weights - 1)[measured]
    at_full_correlation = df @ further_units[measured]
    rho = np.clip(excess / at_full_correlation, 0.0, 1.0) if at_full_correlation > 0 else 0.0
    kish = of_weights * (1 + further_units * rho)
    return np.where(records.n > 0, records.n / kish, np.nan)
