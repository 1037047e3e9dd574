"""What is published, beside the survey's own figures: overall, by region, and as a target."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.diagnostics import check_totals, compare_population, release_flags
from statsmodels_sae.survey import benchmark, direct_estimates
from tests.cases import close
from tests.misfit.populations import LINE, gini, stale_census, towns_and_villages

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

OVERALL = "the overall figure"
SAMPLE, CENSUS = towns_and_villages(24, 200, 20, spreads=(0.5, 0.5))
CENSUS = CENSUS.assign(village=CENSUS.index // 50, sex=CENSUS.index % 2, poor=CENSUS["y"] < LINE)
SAMPLE = CENSUS.loc[SAMPLE.index].query("area % 6 != 0")  # every region has an unsampled area
SAMPLE = SAMPLE.assign(weight=np.random.default_rng(0).uniform(5, 15, len(SAMPLE)))
DESIGN = {"survey_weights": "weight", "cluster": "village"}
POPULATION = sae.Population.from_units(CENSUS, area="area")


def several(indicators=("mean", "total", "poverty_rate"), **options):
    results = saf.rbhf("y ~ x", SAMPLE, area="area", transform="log", **DESIGN).fit("reml")
    options = {"poverty_line": LINE, "reps": 20, "draws": 10, **options}
    return results.get_prediction(POPULATION, indicator=list(indicators), **options)


def test_the_overall_figure():
    found = several(["mean", "total", "poverty_rate", "gini", np.std, np.sum, lambda y: y.max()])
    sampled = SAMPLE["area"].unique()
    weights = 200 * SAMPLE["weight"] / SAMPLE.groupby("area")["weight"].transform("sum")
    mean = np.average(SAMPLE["y"], weights=weights)
    expected = {
        "mean": (found["mean"].estimate[sampled].mean(), mean),
        "total": (found["total"].estimate[sampled].sum(), weights @ SAMPLE["y"]),
        "poverty_rate": (
            found["poverty_rate"].estimate[sampled].mean(),
            np.average(SAMPLE["poor"], weights=weights),
        ),
    }
    for name, figures in expected.items():
        close(check_totals(found[name]).loc[OVERALL, ["model", "sample"]], figures, 1e-10)

    by_village = (weights * (SAMPLE["y"] - mean) / weights.sum()).groupby(SAMPLE["village"]).sum()
    se = np.sqrt(len(by_village) * by_village.var())
    close(check_totals(found["mean"]).loc[OVERALL, "se"], se, 1e-10)
    of_gini, of_std = (check_totals(found[name]).loc[OVERALL] for name in ("gini", "std"))
    close(of_gini["sample"], gini(SAMPLE["y"], weights), 1e-10)
    assert of_gini["adds_up"] and of_std["adds_up"] and 0 < of_std["se"] < of_std["sample"] / 5
    assert all(OVERALL not in check_totals(found[name]).index for name in ("sum", "<lambda>"))


def test_the_jackknife_of_a_function_is_near_the_formula():
    found = several(["poverty_rate", lambda y: np.mean(y < LINE)])
    formula, jackknife = (check_totals(own).loc[OVERALL, "se"] for own in found.values())
    assert 0.6 < jackknife / formula < 1.5  # twenty groups give it a CV of a sixth


def test_tables_carry_a_failure_to_their_flags():
    sample, _, old = stale_census()
    results = saf.rbhf("z ~ age + tv", sample, area="area").fit("reml")
    population = sae.Population.from_units(old, area="area")
    found = results.get_prediction(population, indicator=["mean", "total"], mspe="analytic")
    assert not found["mean"].adds_up and (found.summary_frame()["cv"] < 0.05).all()
    for table in (found.summary_frame(), found["mean"].summary_frame(), found["mean"].aggregate()):
        assert set(release_flags(table)) == {"caution"}
    assert set(release_flags(benchmark(found["mean"], "survey"))) == {"publish"}


@pytest.mark.parametrize("cluster", [None, "village"])
def test_the_covariates_are_tested_by_the_design_before_any_fit(cluster):
    model = saf.rbhf("y ~ x + urban", SAMPLE, area="area", survey_weights="weight", cluster=cluster)
    table = compare_population(model, POPULATION)
    pd.testing.assert_frame_equal(table, compare_population(model.fit("reml"), POPULATION))

    gaps = SAMPLE["x"] - SAMPLE["area"].map(CENSUS.groupby("area")["x"].mean())
    groups = SAMPLE[cluster] if cluster else np.arange(len(SAMPLE))
    regression = sm.WLS(gaps, np.ones(len(gaps)), SAMPLE["weight"])
    expected = regression.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    close(table.loc["x", ["tvalue", "pvalue"]], [*expected.tvalues, *expected.pvalues], 1e-10)
    assert table.loc["urban", ["tvalue", "pvalue"]].tolist() == [0, 1]


@pytest.mark.parametrize("by", [None, ["area", "sex"]])
def test_a_region_has_the_surveys_own_direct_estimate(by):
    parts = several(by=by)
    regions = (
        parts.aggregate("region") if by is None else parts.aggregate("area").aggregate("region")
    )
    pooled = several(by="region")
    for name, own in regions.items():
        columns = ["direct", "direct_se"]
        close(own.summary_frame()[columns], pooled[name].summary_frame()[columns], 1e-10)
    expected = direct_estimates(SAMPLE, "y", area="region", weights="weight")
    close(regions["mean"].direct, expected["estimate"], 1e-12)


@pytest.mark.parametrize(("model", "response"), [(saf.rbhf, "y"), (saf.logit_bhf, "poor")])
def test_without_survey_weights_an_area_counts_by_its_size_or_the_users_weight(model, response):
    census = CENSUS.drop(CENSUS.index.difference(SAMPLE.index)[:300])
    results = model(f"{response} ~ x", SAMPLE.astype({"poor": int}), area="area").fit()
    prediction = results.get_prediction(sae.Population.from_units(census, area="area"))
    means = SAMPLE.groupby("area")[response].mean()
    sizes = census.groupby("area").size()
    own_weights = 1 + sizes.index.to_series()
    for given, weights in ((None, sizes), (own_weights, own_weights)):
        found = prediction.aggregate(weights=given)
        close(found.direct, [np.average(means, weights=weights[means.index])], 1e-12)
        assert found.sample_size.item() == len(SAMPLE)


def test_regions_by_the_name_of_a_column():
    prediction = several()["mean"]
    expected = prediction.aggregate(CENSUS.groupby("area")["region"].first()).summary_frame()
    pd.testing.assert_frame_equal(prediction.aggregate("region").summary_frame(), expected)
    close(copy.deepcopy(prediction).aggregate("region").se_mean, expected["rmspe"], 1e-14)
    with pytest.raises(ValueError, match=r"'sex' has several values.*by="):
        prediction.aggregate("sex")
    with pytest.raises(ValueError, match="regoin"):
        prediction.aggregate("regoin")
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(prediction)).aggregate("region")


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_errors_after_benchmarking_to_the_same_survey(factor):
    before = several(mspe="bootstrap", rng=0)["mean"]
    regions = before.aggregate("region")
    target, se = (1.02 * regions.estimate)[:3], factor * regions.se_mean[:3]
    after = benchmark(before, target, by="region", target_se=se)
    close(after.aggregate("region").estimate, [*target, regions.estimate[3]], 1e-12)
    close(after.aggregate("region").se_mean, [*se, regions.se_mean[3]], 1e-10)

    # The error of a target is rho times its region's, and an independent rest.
    cov = before.replicates.T.to_numpy() @ before.replicates.to_numpy() / 20
    means = np.kron(np.eye(4), np.full(6, 1 / 6))[:3]
    shares = (before.estimate.to_numpy() * 6 * means).T / regions.estimate[:3].to_numpy()
    rho = min(factor**2, 1)
    rest = np.diag(se**2 - rho**2 * regions.mspe[:3])
    kept = np.eye(24) - (1 - rho) * shares @ means
    close(after.mspe, np.diag(kept @ cov @ kept.T + shares @ rest @ shares.T), 1e-10)
    assert "3 have no target" in after.description.steps[-1]


def test_all_indicators_at_once():
    before = several(["mean", "total", "poverty_rate", "gini"])
    after = benchmark(before, "survey", by="region")
    assert after["gini"] is before["gini"] and list(after) == list(before)
    regions = {name: before[name].aggregate("region") for name in list(before)[:3]}
    for name, own in regions.items():
        found = after[name].aggregate("region")
        close([found.estimate, found.se_mean], [own.direct, own.direct_se], 1e-10)

    target = pd.DataFrame({name: own.direct for name, own in regions.items()})
    se = pd.DataFrame({name: own.direct_se for name, own in regions.items()})
    given = benchmark(before, target, by="region", target_se=se)
    pd.testing.assert_frame_equal(given.summary_frame(), after.summary_frame())
    close(benchmark(before, {"mean": 9_000})["mean"].estimate.mean(), 9_000, 1e-12)

    for wrong, options, message in [
        (9_000, {}, "by their names"),
        ({"means": 9_000}, {}, "the indicators are"),
        (target, {"by": "region", "target_se": se[["mean"]]}, "indicators of target"),
        (target * np.nan, {"by": "region"}, "target is missing"),
        ({"gini": "survey"}, {}, "Pass the figures"),
    ]:
        with pytest.raises(ValueError, match=message):
            benchmark(before, wrong, **options)


def test_the_surveys_targets_keep_other_levels_apart():
    before = several(by=["area", "sex"])["mean"]
    after = benchmark(before, "survey", by="region").aggregate("region")
    close(after.estimate, before.aggregate("region").direct, 1e-10)
    with pytest.raises(ValueError, match="by itself"):
        before.aggregate(["region", "sex"])
