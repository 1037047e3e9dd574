"""The default errors where the model is wrong in a way that the sample shows, and where not."""

import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.misfit.populations import (
    LINE,
    coverage,
    gini,
    men_and_women,
    stale_census,
    towns_and_villages,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

RATE = {"indicator": "poverty_rate", "poverty_line": LINE}
QUICK = {"reps": 40, "rng": 0}
#: The least coverage that a real population may have.
ENOUGH = 0.88


def units(census, **keywords):
    return sae.Population.from_units(census, area="area", **keywords)


def log_fit(sample, method="reml", formula="y ~ x + urban", **keywords):
    return saf.rbhf(formula, sample, area="area", transform="log", **keywords).fit(method)


def lowest_tenth(y):
    return np.quantile(y, 0.1)


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_unequal_spreads(method):
    sample, census = towns_and_villages()
    results = log_fit(sample[sample["area"] < 50], method)
    by_area = census.groupby("area")["y"]
    truths = {
        "poverty_rate": (census["y"] < LINE).groupby(census["area"]).mean(),
        "mean": by_area.mean(),
        "gini": by_area.apply(gini),
    }
    options = {"indicator": list(truths), "poverty_line": LINE, "draws": 20, **QUICK}
    default = results.get_prediction(units(census), **options)
    named = results.get_prediction(units(census), mspe="bootstrap", **options)
    for name, truth in truths.items():
        assert coverage(named[name], truth) < ENOUGH < coverage(default[name], truth)
        assert (default[name].misfit_share[50:] > 0).all()
        assert named[name].misfit_share.isna().all()
    assert "unequal spreads" in default["gini"].notes[-1]

    corrected = default.correct_misfit()
    for name in ("poverty_rate", "gini"):
        before, after = (own[name].estimate - truths[name] for own in (default, corrected))
        assert np.mean(after[:50] ** 2) < np.mean(before[:50] ** 2) / 2  # the sampled areas
    close(results.mspe(units(census), **options)["gini"], default["gini"].mspe, 1e-12)


def test_a_function_of_the_user():
    sample, census = towns_and_villages(30, 100, 20)

    def tenth_richest(y):
        return np.sort(y)[-10]

    sample = sample.drop(sample.index[:15])  # too few are left in the first area for that one
    found = log_fit(sample).mspe(
        units(census), indicator=[lowest_tenth, tenth_richest], reps=10, draws=4
    )
    truth = census.groupby("area")["y"].apply(lowest_tenth)
    error = log_fit(sample).predict(units(census), indicator=lowest_tenth, draws=4) - truth
    assert np.mean(error.abs() < 1.96 * np.sqrt(found["lowest_tenth"])) > ENOUGH
    assert np.isfinite(found["tenth_richest"]).all()


def test_a_shared_misfit_does_not_average_out():
    sample, census = towns_and_villages(n=12)
    results = log_fit(sample)
    truth = (census["y"] < LINE).groupby(census["urban"]).mean()
    by_area = results.get_prediction(units(census), **RATE, **QUICK)
    pooled = results.get_prediction(units(census), by="urban", **RATE, **QUICK)
    named = results.get_prediction(units(census), mspe="bootstrap", **RATE, **QUICK)
    assert coverage(named.aggregate("urban"), truth) < 1
    assert coverage(by_area.aggregate("urban"), truth) == coverage(pooled, truth) == 1


def test_ranks_count_it():
    sample, census = towns_and_villages(30)
    truth = census.groupby("area")["y"].apply(gini).rank()
    results = log_fit(sample, formula="y ~ x + urban")
    options = {"indicator": "gini", "draws": 20, **QUICK}
    ranks = results.get_prediction(units(census), **options).ranks()
    assert truth.between(ranks["lower"], ranks["upper"]).mean() > ENOUGH
    assert ranks["upper"][1::2].mean() > ranks["upper"][::2].mean() + 3  # the towns lie higher


@pytest.mark.parametrize("method", ["reml", "adaptive"])
def test_a_true_model_keeps_its_errors(method):
    sample, census = towns_and_villages(spreads=(0.5, 0.5))
    results = log_fit(sample, method)
    options = {"indicator": ["poverty_rate", "mean", "gini"], "poverty_line": LINE, "draws": 10}
    default = results.get_prediction(units(census), reps=10, **options)
    named = results.mspe(
        units(census), "bootstrap", generate="residuals", reps=10, rng=0, **options
    )
    for name, own in default.items():
        assert np.array_equal(own.mspe, named[name])
        assert own.notes == [] and (own.misfit_share == 0).all()
        assert own.correct_misfit() is own


@pytest.mark.parametrize(
    ("model", "response"),
    [(saf.rbhf, "y"), (saf.mquantile, "y"), (saf.logit_bhf, "employed")],
)
@pytest.mark.parametrize("by", ["sex", ["area", "sex"]])
def test_domains_that_the_formula_lacks(model, response, by):
    sample, census = men_and_women()
    results = model(f"{response} ~ x", sample, area="area").fit()
    options = {"by": by, "reps": 8, "rng": 0}
    found = results.get_prediction(units(census), indicator=["mean", "total"], **options)
    named = results.get_prediction(units(census), mspe="bootstrap", **options)
    by_domain = census.groupby(by)[response]
    assert coverage(named, by_domain.mean()) < 0.6
    assert coverage(found["mean"], by_domain.mean()) > ENOUGH
    close(found["total"].mspe, found["mean"].mspe * by_domain.size() ** 2, 1e-8)
    assert "by=" in found["mean"].notes[-1]


def test_one_extreme_value_is_no_misfit():
    sample, census = towns_and_villages(30, spreads=(0.5, 0.5))
    spoilt = sample.assign(y=sample["y"] * np.where(np.arange(len(sample)) == 0, 1e6, 1))
    options = {"indicator": "gini", "draws": 10, "reps": 20}
    clean, found = (
        log_fit(own, "adaptive").mspe(units(census), **options) for own in (sample, spoilt)
    )
    assert found[1:].mean() < 2 * clean[1:].mean()


def test_the_misfit_follows_the_responses_unit_and_an_edit():
    sample, census = towns_and_villages(30)
    found, in_cents = (
        log_fit(sample.assign(y=factor * sample["y"])).get_prediction(units(census), reps=10)
        for factor in (1, 100)
    )
    assert found.misfit_share.mean() > 0.5
    close(in_cents.mspe, 1e4 * found.mspe, 1e-5)
    found.estimate *= 100
    found.mspe *= 1e4
    close(found.aggregate("urban").mspe, in_cents.aggregate("urban").mspe, 1e-5)


def test_only_the_default_errors_can_be_corrected():
    sample, census = men_and_women()
    results = saf.rbhf("y ~ x", sample, area="area").fit("reml")
    with pytest.raises(ValueError, match="without mspe="):
        results.get_prediction(units(census), mspe="analytic").correct_misfit()


def test_a_census_without_the_precision_weights():
    sample, census = towns_and_villages()
    results = log_fit(sample, precision_weights="precision")
    with pytest.warns(sae.DataWarning, match="lacks the precision weights 'precision'"):
        results.predict(units(census.drop(columns="precision")), **RATE)
    assert (results.get_prediction(units(census), **RATE, reps=10).misfit_share == 0).all()


@pytest.mark.parametrize("case", ["rate", "mean", "logit"])
def test_a_stale_census(case):
    sample, now, old = stale_census()
    options = {"census_eb": True}
    if case == "rate":
        results = log_fit(sample, formula="y ~ age + tv")
        options |= {"indicator": "poverty_rate", "poverty_line": np.exp(9.2), **QUICK}
        values = now["y"] < np.exp(9.2)
    elif case == "mean":
        results, values = saf.rbhf("z ~ age + tv", sample, area="area").fit("reml"), now["z"]
    else:
        results = saf.logit_bhf("employed ~ age + tv", sample, area="area").fit()
        values = now["employed"]

    stale = results.get_prediction(units(old), **options)
    assert coverage(stale, values.groupby(now["area"]).mean()) > ENOUGH
    whole = stale.aggregate()
    error = whole.estimate.item() - values.mean()
    assert 0.7 < whole.se_mean.item() / abs(error) < 1.4
    assert abs(whole.correct_misfit().estimate.item() - values.mean()) < abs(error) / 3

    assert len(stale.notes) == 2 and all("'tv'" in n and "'age'" not in n for n in stale.notes)
    assert "publish" not in set(sae.diagnostics.release_flags(stale))
    fresh = results.get_prediction(units(now), **options)
    assert fresh.notes == [] and "publish" in set(sae.diagnostics.release_flags(fresh))


def test_domains_within_areas_raise_no_false_alarm():
    """Under a true model, a third of which is sampled, about 2% of the samples may show misfit."""
    alarms = {"logit": 0, "rate": 0}
    for seed in range(12):
        sample, census = towns_and_villages(24, 60, 20, seed, spreads=(0.5, 0.5))
        sample, census = (
            own.assign(sex=own.index % 2, poor=1 * (own["y"] < 1.5 * LINE))
            for own in (sample, census)
        )
        by = ["area", "sex"]
        logit = saf.logit_bhf("poor ~ x", sample, area="area").fit()
        alarms["logit"] += logit.get_prediction(units(census), by=by).misfit_share.any()
        rate = log_fit(sample).get_prediction(units(census), by=by, reps=2, **RATE)
        alarms["rate"] += rate.misfit_share.any()
    assert max(alarms.values()) <= 2, alarms
