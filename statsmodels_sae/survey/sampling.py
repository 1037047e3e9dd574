"""The variance of a direct estimate under Poisson sampling, or under strata and clusters."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.predictors.indicators.direct import Statistic, Support
from statsmodels_sae.survey.design import SampleDesign
from statsmodels_sae.survey.records import Records


class PoissonSampling:
    """Independent selections, each with the probability of one over its weight."""

    def __init__(self, records: Records) -> None:
        self._records = records
        shown = 1 - records.sum(records.weight_shares() ** 2)
        self.support = Support(records.n, records.n - 1, shown)

    def variance(self, statistic: Statistic) -> Array:
        w = self._records.weights
        return self._records.sum(w * (w - 1) * statistic.scores() ** 2)  # Hobza 1.1, part II


class ClusterSampling:
    """Taylor linearisation over strata and first-stage clusters."""

    def __init__(self, records: Records, lonely: str) -> None:
        self._records = records
        self._design = design = SampleDesign(records.design, records.period, records.rows, lonely)
        n_clusters, n_strata, n_lonely = design.count(records.domain, records.used)
        self._inflation = np.ones(len(records.n))
        if lonely == "average":
            n_others = n_strata - n_lonely
            self._inflation = np.where(n_others > 0, n_strata / n_others, np.nan)
        shown = design.share_shown(records.domain, records.weight_shares())
        self.support = Support(n_clusters, n_clusters - n_strata, shown)

    def variance(self, statistic: Statistic) -> Array:
        weighted_scores = self._records.weights * statistic.scores()
        return self._inflation * self._design.variance(self._records.domain, weighted_scores)
