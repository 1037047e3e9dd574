"""Simultaneous intervals, ranks and the chance of exceeding a threshold."""

import numpy as np
import pytest
from scipy import stats

from tests import zoo
from tests.cases import close


@pytest.fixture(scope="module")
def prediction():
    return zoo.fitted("rfh").get_prediction()


def test_simultaneous_intervals_have_sidaks_level(prediction):
    n = len(prediction.estimate)
    critical = stats.t.ppf((1 + 0.9 ** (1 / n)) / 2, n - 1)
    ends = prediction.conf_int(0.1, simultaneous=True)
    close(ends["upper"], prediction.estimate + critical * prediction.se_mean)
    close(ends["lower"], prediction.estimate - critical * prediction.se_mean)


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_chance_above_an_intervals_end_is_its_tail(transform):
    data = zoo.ZOO["rfh"].data().eval("y = y + 30")
    own = zoo.ZOO["rfh"].build(data, transform=transform).fit().get_prediction()
    ends = own.conf_int(0.2)
    close(own.prob_above(ends["lower"]), 0.9)
    close(own.prob_above(ends["upper"].to_dict()), 0.1)
    close(own.prob_above(-1e3), 1)


def test_a_bootstraps_chance_is_a_share_of_its_replicates():
    results = zoo.fitted("rfh")
    bootstrap = results.bootstrap(reps=50, rng=0)
    threshold = bootstrap.estimate.median()
    expected = (bootstrap.estimate - bootstrap.replicates > threshold).mean()
    close(results.get_prediction(mspe=bootstrap).prob_above(threshold), expected)


def test_simultaneous_ranks_count_the_intervals_that_lie_apart(prediction):
    lower, upper = prediction.conf_int(simultaneous=True).to_numpy().T
    ranks = prediction.ranks(simultaneous=True)
    close(ranks["rank"], stats.rankdata(prediction.estimate))
    close(ranks["lower"], 1 + (upper < lower[:, None]).sum(axis=1))
    close(ranks["upper"], len(lower) - (lower > upper[:, None]).sum(axis=1))
    reverse = prediction.ranks(ascending=False, simultaneous=True)
    close(reverse[["rank", "upper", "lower"]], len(lower) + 1 - ranks)


@pytest.mark.parametrize("name", ["rfh", "rstfh"])
@pytest.mark.parametrize("mspe", ["analytic", "pseudolinear"])
def test_ranks_follow_draws_from_the_covariance(name, mspe):
    own = zoo.ZOO[name].build().fit("reml").get_prediction(mspe=mspe)
    size = len(own.estimate)
    cov = own.stated.joint().product(np.eye(size))  # which test_combinations.py checks
    truths = np.random.default_rng(1).multivariate_normal(own.estimate, cov, 4_000)
    n_areas = own.estimate.index.get_level_values(0).nunique()
    ranks = stats.rankdata(truths.reshape(len(truths), n_areas, -1), axis=1).reshape(-1, size)
    expected = np.quantile(ranks, [0.05, 0.95], axis=0).T
    assert np.abs(own.ranks(0.1)[["lower", "upper"]] - expected).mean(axis=None) < 0.4
