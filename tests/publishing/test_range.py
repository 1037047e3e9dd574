"""Estimates and intervals stay within what is possible, and follow a user's edits."""

import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.ordinary import INCOME, districts_of, villages


def test_a_count_ends_at_its_population():
    survey, census = villages()
    survey["has"] = ((survey["income"] < 45_000) & (survey["district"] != 2)).astype(int)
    results = saf.logit_bhf("has ~ age", survey, area="district").fit()
    totals = results.get_prediction(districts_of(census), indicator="total")
    sizes = census.groupby("district").size()
    close((totals.conf_int()["upper"] / sizes).max(), 1, 1e-12)
    close((totals.conf_int(simultaneous=True)["upper"] / sizes).max(), 1, 1e-12)
    close(totals.prob_above(sizes), 0)
    pairs = (sizes.index.to_series() + 1) // 2
    upper = totals.aggregate(pairs).conf_int(1e-6)["upper"]
    close((upper / sizes.groupby(pairs).sum()).max(), 1, 1e-12)
    with pytest.raises(ValueError, match="Benchmarking takes the estimate outside 0 to"):
        sae.survey.benchmark(totals, sizes.sum(), statistic="total")


def test_a_difference_of_rates_ends_at_one():
    data, _ = sae.datasets.simulate_areas()
    data = data.assign(y=data["y"].rank() / 101, var=0.03)
    model = saf.rfh("y ~ 1", data, sampling_var="var", area="area", transform="arcsine")
    prediction = model.fit("reml").get_prediction()
    difference = prediction.contrast({1: 1, 2: -1})
    assert difference.limits == (-1, 1)
    assert difference.conf_int(1e-15)["upper"].item() == 1
    assert prediction.aggregate().limits == (0, 1)


def test_intervals_under_the_log_stay_possible():
    survey, census = villages()
    model = saf.rbhf(INCOME, survey, area="district", cluster="village", transform="log")
    ranges = {"mean": 0, "median": 0, "gini": 0, "quintile_share": 1, "poverty_gap": 0}
    predictions = model.fit("adaptive").get_prediction(
        districts_of(census, cluster="village"),
        indicator=list(ranges),
        poverty_line=30_000,
        by=["village", "educ"],
        reps=10,
        draws=10,
    )
    for name, least in ranges.items():
        assert predictions[name].conf_int(1e-9)["lower"].min() == least
    for name in ("gini", "poverty_gap"):
        assert predictions[name].conf_int(1e-15)["upper"].max() == 1


def test_an_impossible_estimate_is_moved_and_doubted():
    survey, census = villages(15)
    results = saf.rbhf(INCOME, survey, area="district").fit("reml")
    with pytest.warns(sae.SmallAreaWarning, match="Quintile share ratio.*impossible"):
        ratio = results.get_prediction(districts_of(census), indicator="quintile_share", reps=2)
    assert ratio.estimate.min() == 1
    assert (ratio.credible == (ratio.estimate > 1)).all()


@pytest.mark.filterwarnings("ignore::statsmodels_sae.SmallAreaWarning")
@pytest.mark.parametrize("transform", [None, "shifted_log"])
@pytest.mark.parametrize("poorest", [0.0, -2_000.0])
def test_many_zeros_or_losses(transform, poorest):
    survey, census = villages(40)
    survey["income"] = survey["income"].where(survey["income"] > 11_000, poorest)
    results = saf.rbhf(INCOME, survey, area="district", transform=transform).fit("adaptive")
    assert "Adds Up" in str(results.summary())
    median = results.get_prediction(districts_of(census), indicator="median", reps=2, draws=2)
    assert np.isfinite(median.conf_int().to_numpy()).all()


@pytest.mark.parametrize("transform", [None, "logit"])
def test_intervals_follow_edited_estimates(transform):
    data, _ = sae.datasets.simulate_areas()
    data = data.assign(y=data["y"] / 300, var=data["var"] / 300**2)
    results = saf.rfh("y ~ x", data, sampling_var="var", transform=transform).fit("reml")
    prediction = results.get_prediction()
    region = prediction.aggregate().se_mean
    prediction.estimate *= 100
    prediction.mspe = prediction.mspe * 100**2
    close(prediction.conf_int()["upper"], prediction.estimate + 1.959964 * prediction.se_mean)
    close(prediction.prob_above(prediction.estimate), 0.5)
    close(prediction.aggregate().se_mean, 100 * region)
