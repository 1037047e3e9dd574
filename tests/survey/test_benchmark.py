"""Benchmarking."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_sae.survey import benchmark
from tests.cases import close
from tests.zoo import fitted


@pytest.mark.parametrize("method", ["ratio", "difference", "mspe"])
@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_estimates_add_up_by_region(method, statistic):
    before = fitted("rfh").get_prediction()
    size = pd.Series(np.arange(1.0, 61), before.estimate.index)
    region = (size % 2).map({0: "even", 1: "odd"})
    target = pd.Series({"odd": 97.0, "even": 103.0}) * (900 if statistic == "total" else 1)
    after = benchmark(
        before, target, weights=size.iloc[::-1], by=region, statistic=statistic, method=method
    )
    sums = (after.estimate * size).groupby(region).sum()
    close(
        (sums / size.groupby(region).sum() if statistic == "mean" else sums)[target.index],
        target,
        1e-14,
    )
    change = after.estimate - before.estimate
    shape = {"ratio": before.estimate, "difference": 1.0, "mspe": size * before.mspe}[method]
    close((change / shape).groupby(region).std(), [0, 0], atol=1e-12)
    close(after.summary_frame()["rmspe"] ** 2, before.mspe + change**2)


def test_overall_by_period_and_refusals():
    close(benchmark(fitted("rfh"), 6_000, statistic="total").estimate.sum(), 6_000, 1e-14)
    targets, weights = dict.fromkeys(range(2015, 2021), 100.0), dict.fromkeys(range(1, 31), 2.0)
    close(
        benchmark(fitted("rtfh"), targets, weights=weights, by="year")
        .estimate.groupby("year")
        .mean(),
        [100] * 6,
        1e-14,
    )
    with pytest.raises(ValueError, match="Regions 2021"):
        benchmark(fitted("rtfh"), targets | {2021: 100.0}, weights=weights, by="year")
    with pytest.raises(ValueError, match="weights="):
        benchmark(fitted("rfh"), 100)
