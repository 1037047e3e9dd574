"""Diagnostics against their literal definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics
from statsmodels_sae import simulation as sim
from tests import dense
from tests.cases import close
from tests.zoo import ZOO, fitted, names


def test_comparison_with_the_direct_estimates():
    table = fitted("rfh").get_prediction().summary_frame()
    found, var = (
        diagnostics.compare_direct(fitted("rfh")),
        table["rmspe"] ** 2 + table["direct_se"] ** 2,
    )
    statistic = ((table["direct"] - table["estimate"]) ** 2 / var).sum()
    close(found[["brown_statistic", "brown_pvalue"]], [statistic, stats.chi2.sf(statistic, 60)])
    line = sm.WLS(table["direct"], sm.add_constant(table["estimate"]), 1 / var).fit(
        cov_type="fixed scale"
    )
    close(found[["intercept", "slope"]], line.params)
    table["direct"] += np.linspace(0, 6, 60)
    z = 1.959964 * np.sqrt(var) / (table["rmspe"] + table["direct_se"])
    apart = (table["direct"] - table["estimate"]).abs() > z * (table["rmspe"] + table["direct_se"])
    close(diagnostics.compare_direct(table)["overlap"], 1 - apart.mean())


def best_predictions(n_areas, rng):
    """Return the table of the best predictor of a Fay-Herriot model with known parameters."""
    area_var = 4
    regression = 50 + 3 * rng.normal(size=n_areas)
    sampling_var = rng.uniform(1, 9, n_areas)
    direct = regression + rng.normal(0, np.sqrt(area_var + sampling_var))
    gamma = area_var / (area_var + sampling_var)
    columns = {
        "estimate": regression + gamma * (direct - regression),
        "rmspe": np.sqrt(gamma * sampling_var),
        "direct": direct,
        "direct_se": np.sqrt(sampling_var),
    }
    return pd.DataFrame(columns)


def test_the_bias_test_does_not_take_shrinkage_for_bias():
    rng = np.random.default_rng(0)
    tables = [best_predictions(1_000, rng) for _ in range(40)]

    def rejected(change):
        changed = (table.assign(estimate=change(table["estimate"])) for table in tables)
        return np.mean([diagnostics.compare_direct(own)["bias_pvalue"] < 0.05 for own in changed])

    assert rejected(lambda estimate: estimate) <= 0.05
    assert rejected(lambda estimate: estimate + 0.5) > 0.9
    assert rejected(lambda estimate: 50 + 0.7 * (estimate - 50)) > 0.9
    assert rejected(lambda estimate: 50 + 1.5 * (estimate - 50)) > 0.9


def test_the_bias_test_of_estimates_that_spread_too_far_is_a_wald_test():
    table = best_predictions(30, np.random.default_rng(0))
    table["estimate"] = 50 + 1.5 * (table["estimate"] - 50)
    table.loc[0, "direct_se"] = 0
    x = sm.add_constant(table["estimate"]).to_numpy()
    sums = x.T @ (table["direct"] - table["estimate"])
    cov = x.T @ np.diag(table["direct_se"] ** 2 + table["rmspe"] ** 2) @ x
    expected = stats.chi2.sf(sums @ np.linalg.solve(cov, sums), 2)
    close(diagnostics.compare_direct(table)["bias_pvalue"], expected)


def test_morans_i_has_the_moments_of_all_permutations():
    data, neighbors = ZOO["rfh"].data().head(7), sim.chain_neighbors(7)
    results = saf.rfh("y ~ 1", data, sampling_var="var", area="id").fit()
    z = (
        results.resid_marginal / np.sqrt(data["var"] + results.variance_params["area_var"])
    ).to_numpy()
    z, w = z - z.mean(), dense.row_standardised(neighbors, list(neighbors))
    every = np.array([p @ w @ p / (z @ z) for p in map(np.array, itertools.permutations(z))])
    close(
        diagnostics.morans_i(results, neighbors)[:3],
        [every[0], every.mean(), (every[0] - every.mean()) / every.std()],
    )


def test_shrinkage_normality_and_outliers():
    results, data = fitted("rfh"), ZOO["rfh"].data().set_index("id")
    area_var, table = results.variance_params["area_var"], diagnostics.shrinkage(results)
    close(table["gamma"], area_var / (area_var + data["var"]))
    close(table["realized"], results.random_effects / results.resid_marginal.to_numpy())
    residuals = results.resid.to_numpy() / np.sqrt(data["var"])
    close(
        diagnostics.normality(results).loc["residuals", ["shapiro_w", "shapiro_pvalue"]],
        stats.shapiro(residuals),
    )
    z = results.resid_marginal.to_numpy() / np.sqrt(area_var + data["var"])
    expected = z[z.abs() >= 2].sort_values(key=abs, ascending=False)
    pd.testing.assert_series_equal(
        diagnostics.outliers(results, threshold=2)["z"], expected, check_names=False
    )


def test_planted_unit_and_area_outliers_come_first():
    data = ZOO["rbhf"].data()
    data["y"] += 40 * (data.index == 77) + 12 * (data["id"] == 9)
    results = ZOO["rbhf"].fit(data)
    assert diagnostics.outliers(results).index[0] == 9
    assert diagnostics.outliers(results, level="unit").index[0] == 77


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("name", names())
def test_leaving_out_one_area_equals_refitting_without_it(name):
    specimen, data = ZOO[name], ZOO[name].data().query("id <= 12")
    results, errors = specimen.fit(data), []
    for area in range(1, 13):
        rest, own = specimen.fit(data[data["id"] != area]), data[data["id"] == area]
        if specimen.area_level:
            errors += list(rest.predict(own).to_numpy() - own["y"])
        else:
            errors.append(
                rest.predict(*specimen.target(data))[area] - own[specimen.response].mean()
            )
    table = diagnostics.cross_validate({"fit": results}, folds=12)
    close(
        table.loc["fit", ["rmse", "median_ae"]],
        [np.sqrt(np.mean(np.square(errors))), np.median(np.abs(errors))],
        1e-5,
    )
    assert diagnostics.normality(results).shape == (2, 6) and list(
        diagnostics.outliers(results)
    ) == ["z", "weight"]


def test_fits_side_by_side():
    table = diagnostics.compare_fits([fitted("rfh"), fitted("rsfh").model.fit("reml")])
    assert list(table) == ["huber", "reml"] and np.isnan(
        table.loc[("variance", "spatial_rho"), "huber"]
    )
    close(table.loc["coef", "huber"], fitted("rfh").params)


def test_release_flags():
    table = pd.DataFrame({"cv": [0.05, 0.2, 0.25, 0.5, np.nan]})
    assert list(diagnostics.release_flags(table)) == [
        "publish",
        "caution",
        "caution",
        "suppress",
        "suppress",
    ]
    assert list(diagnostics.release_flags(table, thresholds=[0.2], labels=["A", "B"])) == list(
        "AABBB"
    )
    with pytest.raises(ValueError, match="percentages"):
        diagnostics.release_flags(table, thresholds=[16, 33])


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Poisson()])
def test_the_mean_shift_test_is_the_score_test_of_added_dummies(family):
    rng, data = np.random.default_rng(0), sim.base_frame(30, units=4).sample(frac=1, random_state=0)
    data["x"] = rng.normal(size=120)
    data["y"] = rng.poisson(np.exp(2 + 0.3 * data["x"] + 0.2 * np.sin(data["area"]))) + 30 * (
        (data["area"] == 7) & (data["unit"] == 2)
    )
    fit = sm.GEE.from_formula(
        "y ~ x", "area", data, family=family, cov_struct=sm.cov_struct.Exchangeable()
    ).fit()
    mean, inside = np.asarray(fit.fittedvalues), (data["area"] == 7).to_numpy()
    sd, rho, area = (
        np.sqrt(family.variance(mean)),
        fit.cov_struct.dep_params,
        data["area"].to_numpy(),
    )
    vi = np.linalg.inv(
        fit.scale * np.outer(sd, sd) * (rho * (area[:, None] == area) + (1 - rho) * np.eye(120))
    )

    def statistic(dummies):
        d = np.column_stack([fit.model.exog, dummies]) / family.link.deriv(mean)[:, None]
        score = d.T @ vi @ (data["y"].to_numpy() - mean)
        return score @ np.linalg.solve(d.T @ vi @ d, score)

    areas, units = (
        diagnostics.mean_shift_test(fit),
        diagnostics.mean_shift_test(fit, level="observation"),
    )
    planted = (inside & (data["unit"] == 2)).to_numpy()
    assert (
        areas.index[0] == 7
        and areas["outlier"].iloc[0]
        and units.index[0] == data.index[planted][0]
    )
    close(areas.iloc[0, :2], [statistic(np.eye(120)[:, inside]), 4], 1e-5)
    close(units["statistic"].iloc[0], statistic(planted), 1e-5)
    close(
        diagnostics.mean_shift_test(fit, shift="common").loc[7, "statistic"],
        statistic(inside),
        1e-5,
    )
    close(areas["adjusted_pvalue"].iloc[0], 30 * areas["pvalue"].iloc[0])
