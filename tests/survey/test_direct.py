"""Direct, synthetic and composite estimates, and smoothed variances."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import survey
from tests.cases import REFERENCE, close, read

EXPECTED = json.loads((REFERENCE / "clusters.json").read_text())
DESIGN = {"area": "area", "weights": "weight", "strata": "stratum", "cluster": "cluster"}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stratified_cluster_sample_matches_r_survey(name):
    data, (statistic, kind) = read("clusters"), name.split("_")
    options = {"statistic": statistic, "fpc": "clusters" if kind == "fpc" else None}
    if kind == "lonely":
        data, options["lonely"] = data.query("stratum != 1 or cluster == 1"), "adjust"
        with pytest.raises(ValueError, match="one sampled cluster in the stratum for 1"):
            survey.direct_estimates(data, "y", **DESIGN)
    table = survey.direct_estimates(
        data.sample(frac=1, random_state=0), "y", **DESIGN, **options
    ).sort_values("area")
    close(table["estimate"], EXPECTED[name]["estimate"], 1e-10)
    close(table["var"], EXPECTED[name]["var"], 1e-10)


def test_sizes_turn_means_into_totals_and_back():
    data, sizes = (
        read("clusters"),
        pd.Series(np.arange(1, 7) * 500.0, [f"0{i}" for i in range(1, 7)]),
    )
    with pytest.warns(sae.DataWarning, match="weights add up to 2,954.54 and the sizes to 10,500"):
        mean = survey.direct_estimates(data, "y", **DESIGN, estimator="ht", size=sizes)
    mean = mean.sort_values("area")
    close(mean["var"], EXPECTED["total_none"]["var"] / sizes**2)
    total = survey.direct_estimates(data, "y", **DESIGN, statistic="total", size=sizes).sort_values(
        "area"
    )
    close(total["estimate"], EXPECTED["mean_none"]["estimate"] * sizes)
    with pytest.raises(ValueError, match="size="):
        survey.direct_estimates(data, "y", area="area", statistic="total")


def test_simple_median_and_poisson_formulas_by_area_and_time():
    data, options = read("survey").assign(size=50), {"area": "id", "time": "period"}
    grouped = data.groupby(["id", "period"], sort=False)
    y, n = grouped["y"], grouped.size()
    simple = survey.direct_estimates(data, "y", size="size", **options)
    close(simple[["n", "estimate", "var"]].T, [n, y.mean(), y.var() / n * (1 - n / 50)])
    median = survey.direct_estimates(data, "y", estimator="median", **options)
    close(median["estimate"], y.median())
    close(median["var"], (y.agg(stats.median_abs_deviation, scale="normal") ** 2 / n).where(n > 1))
    data["w"] += 1
    table, first = (
        survey.direct_estimates(data, "y", area="id", weights="w", variance="poisson"),
        data.query("id == 1"),
    )
    mean = np.average(first["y"], weights=first["w"])
    close(
        table.loc[0, ["estimate", "var"]],
        [
            mean,
            (first["w"] * (first["w"] - 1) * (first["y"] - mean) ** 2).sum()
            / first["w"].sum() ** 2,
        ],
    )


def test_the_output_feeds_a_model():
    sample, census = sae.datasets.simulate_survey()
    areas = census.groupby("area", as_index=False)["employed"].mean()
    table = survey.direct_estimates(sample, "poor", area="area", weights="weight", covariates=areas)
    assert list(table["area"]) == list(areas["area"]) and (table["n"] == 0).sum() == 4
    table["var"] = survey.smooth_variances(table)
    assert (table["var"] > 0).sum() == 36
    assert (
        len(
            saf.rfh("estimate ~ employed", table, sampling_var="var", area="area")
            .fit("adjusted_reml")
            .predict()
        )
        == 40
    )


def test_a_missing_response_is_said_and_bad_weights_are_refused():
    data = read("clusters")
    with pytest.warns(sae.DataWarning, match="1 records"):
        table = survey.direct_estimates(
            data.assign(y=data["y"].mask(data.index == 3)), "y", **DESIGN
        )
    assert table["n"].sum() == len(data) - 1
    with pytest.raises(ValueError, match="weight"):
        survey.direct_estimates(data.assign(weight=-1), "y", **DESIGN)


def test_synthetic_and_composite_estimates():
    data, means = read("units").query("id < 40"), read("units_population")
    table = survey.synthetic_estimates(
        "y ~ x1 + x2", data, sae.Population.from_means(means, area="id"), area="id"
    )
    ols = smf.ols("y ~ x1 + x2", data).fit()
    close(table["synthetic"], ols.predict(means))
    close(
        table["regression"], ols.predict(means) + np.append(ols.resid.groupby(data["id"]).mean(), 0)
    )
    close(table["regression_var"][:39], ols.resid.groupby(data["id"]).sem() ** 2)
    weight = table["n"] / (table["n"] + 5)
    composite = survey.composite_estimates(table["direct"], table["synthetic"], weight=weight)
    close(
        composite["estimate"],
        (weight * table["direct"]).fillna(0) + (1 - weight) * table["synthetic"],
    )
    error = ((table["direct"] - table["synthetic"]) ** 2).mean() - 1
    close(
        survey.composite_estimates(table["direct"], table["synthetic"], sampling_var=np.ones(40))[
            "weight"
        ],
        [error / (error + 1)] * 39 + [0],
    )


def test_pooling_is_warnholz_6_3_3():
    table = pd.DataFrame({"n": [4, 10, 1, 6, 0], "var": [2.0, 0.5, np.nan, 0.0, np.nan]})
    pooled = (3 * 8 + 9 * 5 + 5 * 0) / (3 + 9 + 5)
    close(
        survey.smooth_variances(table, method="pooled"),
        [pooled / 4, pooled / 10, pooled, pooled / 6, np.nan],
    )
    close(
        survey.smooth_variances(table, method="pooled", replace="missing"),
        [2, 0.5, pooled, pooled / 6, np.nan],
    )


def test_a_variance_function_recovers_the_truth_and_its_robust_form_resists_outliers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(2, 60, 4_000), "x": rng.random(4_000)})
    truth = 5 * np.exp(table["x"]) / table["n"] ** 0.8
    table["var"] = truth * rng.chisquare(table["n"] - 1) / (table["n"] - 1)
    close(survey.smooth_variances(table, formula="np.log(n) + x"), truth, 0.08)
    table.loc[:39, "var"] *= 1_000
    close(survey.smooth_variances(table, formula="np.log(n) + x", robust=True), truth, 0.1)
    assert (survey.smooth_variances(table, formula="np.log(n) + x") / truth).median() > 3
