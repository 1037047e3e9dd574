"""Whether the estimates add up to what the sample says."""

from __future__ import annotations

from typing import Any

import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae.checks import strict
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.predictors.balances import balances
from statsmodels_sae.protocols import as_results, fit_of

_COLUMNS = ["model", "sample", "se", "gap_in_se", "adds_up", "remedy"]


@strict
def check_totals(source: Any) -> pd.DataFrame:
    """Compare a model's figures for the sampled units or areas with the sample's own.

    Every summary and report makes this check. It catches a total that clipping has pulled down,
    sampling variances that follow their estimates, and a poverty rate far from the sample's.

    Parameters
    ----------
    source : results or Prediction
        Results are checked on their mean, and under a unit-level transform also on the share
        below the sample's lowest fifth. A prediction is checked on its own indicator.

    Returns
    -------
    DataFrame
        A row a figure: the ``model``'s value, the ``sample``'s with its standard error ``se``,
        their ``gap_in_se``, whether it ``adds_up``, and the ``remedy`` if it does not. There is
        no row for synthetic or benchmarked estimates.

    Notes
    -----
    A gap counts if it exceeds the sample's standard error, and is also larger than chance makes
    it in one of a hundred samples from the model. A unit-level model's survey weights count
    on both sides.
    """
    if isinstance(source, Prediction):
        found = source.balances
    else:
        with single_thread():
            found = balances(fit_of(as_results(source)))
    rows = [
        (b.model, b.sample, b.se, b.gap_in_se, b.adds_up, "" if b.adds_up else b.remedy)
        for b in found
    ]
    return pd.DataFrame(rows, pd.Index([b.what for b in found], name="figure"), _COLUMNS)
