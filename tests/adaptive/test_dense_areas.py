"""The adaptive area-level fit and its MSPE, against the page on methods on dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae.formula.api as saf
from tests import dense
from tests.adaptive import dense_areas
from tests.cases import close

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_sae.BoundaryWarning", "ignore::statsmodels_sae.DataWarning"
)


def table_of(rng, x, var, effects, **columns):
    y = 5 + x + effects + rng.normal(0, np.sqrt(var))
    return pd.DataFrame({"area": np.arange(len(x)), "x": x, "var": var, "y": y} | columns)


def unsample(table, rows):
    table.loc[rows, ["y", "var"]] = np.nan
    return table


def skewed(rng, n=70):
    table = table_of(rng, rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(0, 1.2, n))
    table.loc[[3, 17, 30, 44], "y"] += [7, 9, 13, 25]
    return unsample(table, [5, 20, 21])


def skewed_downwards(rng):
    return skewed(rng).eval("y = -y")


def normal(rng, n=40):
    table = table_of(rng, rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(0, 1.5, n))
    table.loc[0, ["x", "y"]] += 20  # a leverage beyond the cap
    return unsample(table, [7])


def no_effects(rng, n=30):
    """The stated variances are too large, so that nothing is left for the effects."""
    table = table_of(rng, rng.normal(size=n), rng.uniform(0.5, 2, n), 0)
    return unsample(table.eval("var = 1.5 * var"), [7])


def huge_outlier(rng):
    table = skewed(rng)
    table.loc[44, "y"] += 30
    return table


def beyond_the_horizon(rng):
    table = normal(rng)
    table.loc[[4, 9], "y"] += [65, -1e6]
    return table


def trend_with_level(rng, n=120):
    x = rng.normal(size=n)
    effects = rng.normal(0, 2 * np.exp(-x / 2))
    return unsample(table_of(rng, x, rng.uniform(0.3, 1, n), effects), [0, 1])


def trend_with_noise(rng, n=120):
    var = np.exp(rng.uniform(-1.3, 1.3, n))
    return unsample(table_of(rng, rng.normal(size=n), var, rng.normal(0, 2 * var)), [0, 1])


def many_rows(rng):
    table = skewed(rng, n=515)
    table.loc[60::30, "y"] += 8
    return table


def lattice(side):
    """Return the neighbours of the squares of a chessboard."""
    places = [divmod(area, side) for area in range(side**2)]
    return {
        area: [b for b, (i, j) in enumerate(places) if abs(i - row) + abs(j - column) == 1]
        for area, (row, column) in enumerate(places)
    }


def map_weights(n):
    return dense.row_standardised(lattice(round(n**0.5)), range(n))


def spatial_effects(rng, n):
    return np.linalg.solve(np.eye(n) - 0.6 * map_weights(n), rng.normal(0, 1.5, n))


def spatial(rng, n=49):
    table = table_of(rng, rng.normal(size=n), rng.uniform(0.5, 2, n), spatial_effects(rng, n))
    table.loc[[10, 11, 33], "y"] += [14, 9, 20]
    return unsample(table, [4, 24])


def weak_map(rng, n=16):
    table = table_of(rng, rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(0, 1, n))
    return unsample(table, [5, 10])


def panel(rng, of_areas, periods=(0, 1, 2, 4, 5)):
    """Return a panel that skips a period, with an unsampled area, other gaps, and shocks."""
    n = len(of_areas)
    series = np.zeros((n, max(periods) + 1))
    for t in range(series.shape[1]):
        series[:, t] = 0.5 * series[:, t - 1] + rng.normal(size=n)
    area, time = np.repeat(np.arange(n), len(periods)), np.tile(periods, n)
    x, var = rng.normal(size=len(area)), rng.uniform(0.3, 1, len(area))
    table = table_of(rng, x, var, of_areas[area] + series[area, time], area=area, time=time)
    table.loc[(time == 5) & np.isin(area, [1, 6, 12]), "y"] += 8  # in the last period
    table.loc[(area == 3) & np.isin(time, [0, 2]), "y"] += [-9, 10]  # in one area
    table.loc[area == 9, "y"] += 16  # lasting
    table = unsample(table, (area == 14) | ((time == 1) & np.isin(area, [2, 9])))
    return table.drop(index=[22, 39]).reset_index(drop=True)


def temporal(rng):
    table = panel(rng, rng.normal(0, 1.5, 24))
    table.loc[table["area"] == 18, "y"] += 16  # two direct estimates cannot show that it lasts
    return unsample(table, (table["area"] == 18) & (table["time"] < 4))


def spatio_temporal(rng):
    return panel(rng, spatial_effects(rng, 25))


#: Each case's data, and what its model has besides.
CASES = {
    "skewed": (skewed, ""),
    "skewed downwards": (skewed_downwards, ""),
    "normal": (normal, ""),
    "no effects": (no_effects, ""),
    "huge outlier": (huge_outlier, ""),
    "beyond the horizon": (beyond_the_horizon, ""),
    "trend with level": (trend_with_level, ""),
    "trend with noise": (trend_with_noise, ""),
    "fixed area": (skewed, "fixed"),
    "many rows": (many_rows, ""),
    "spatial": (spatial, "map"),
    "weak map": (weak_map, "map"),
    "temporal": (temporal, "time"),
    "spatio-temporal": (spatio_temporal, "map time"),
}
FIXED = 17
OUTLIERS = ["real", "errors"]


def data(case):
    return CASES[case][0](np.random.default_rng(0))


def model(case):
    table, has = data(case), CASES[case][1]
    keywords = {"sampling_var": "var", "area": "area"}
    if "fixed" in has:
        keywords["fixed_areas"] = [FIXED]
    if "map" in has:
        keywords["neighbors"] = lattice(round(table["area"].nunique() ** 0.5))
    if "time" in has:
        keywords["time"] = "time"
    build = {"map": saf.rsfh, "time": saf.rtfh, "map time": saf.rstfh}.get(has, saf.rfh)
    return build("y ~ x", table, **keywords)


@cache
def literal(case, outliers):
    table, has = data(case), CASES[case][1]
    rows = dense_areas.Rows(
        y=table["y"].to_numpy(),
        x=np.column_stack([np.ones(len(table)), table["x"]]),
        psi=table["var"].to_numpy(),
        area=table["area"].to_numpy(),
        time=table["time"].to_numpy() if "time" in has else None,
        weights=map_weights(table["area"].nunique()) if "map" in has else None,
        fixed_areas=(FIXED,) if "fixed" in has else (),
    )
    return dense_areas.adaptive(rows, outliers)


def probability(fit, of_shape):
    """Return the posterior probability of the shapes that pass a test."""
    return fit.averaged.p @ [bool(of_shape(h.shape)) for h in fit.averaged.hypotheses]


@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_their_errors_are_the_dense_ones(case, outliers):
    fit, results = literal(case, outliers), model(case).fit("adaptive", outliers=outliers)
    close(results.params, fit.core.beta)
    close(results.variance_params, fit.core.theta)
    close(results.weights, fit.parts.weights, atol=1e-12)
    close(results.predict(), fit.estimate)
    close(results.mspe(), dense_areas.mspe(fit, fit.estimate))
    assert (fit.of_coefficients[~fit.rows.sampled] > 1e-3 * fit.variance[~fit.rows.sampled]).any()


@pytest.mark.parametrize("case", CASES)
def test_the_error_of_a_huber_fit_adds_its_squared_distance(case):
    fit, results = literal(case, "real"), model(case).fit("huber")
    expected = dense_areas.mspe(fit, results.predict())
    assert (expected > 1.02 * dense_areas.mspe(fit, fit.estimate)).any()
    close(results.mspe(), expected)


@pytest.mark.parametrize("case", ["skewed", "skewed downwards", "fixed area", "many rows"])
def test_skewed_data_have_a_tail_or_gross_errors(case):
    real, errors = literal(case, "real"), literal(case, "errors")
    assert (real.parts.excess != 0).sum() >= 2
    assert (real.dev.unit < 0) == (case == "skewed downwards")
    assert probability(real, lambda shape: shape.tail[2] > 0) > 0.5
    assert 0.01 < probability(real, lambda shape: shape.shared) < 0.99
    assert probability(errors, lambda shape: shape.gross[0] > 0) > 0.5


@pytest.mark.parametrize("case", ["skewed", "many rows", "spatial", "temporal", "spatio-temporal"])
def test_the_floor_binds_for_some_rows(case):
    fit = literal(case, "real")
    of_huber = fit.variance + (model(case).fit("huber").predict() - fit.estimate) ** 2
    assert (fit.floor > 1.01 * of_huber).any() and (fit.floor < 0.99 * fit.variance).any()


def test_normal_data_have_no_excess_and_one_leverage_is_capped():
    fit = literal("normal", "real")
    assert not fit.parts.excess.any()
    assert (fit.dev.h / (fit.dev.tau2 + fit.dev.psi)).max() > 0.75


def test_the_top_of_the_grid_is_held_at_both_ends():
    assert np.mean(literal("no effects", "real").dev.z ** 2) < 1
    assert np.mean(literal("huge outlier", "real").dev.z ** 2) > 4


@pytest.mark.parametrize("outliers", OUTLIERS)
def test_the_trends_are_found(outliers):
    level, noise = literal("trend with level", outliers), literal("trend with noise", outliers)
    assert probability(level, lambda shape: shape.trend[0] > 0) > 0.5
    assert probability(noise, lambda shape: shape.trend[1] > 0) > 0.5
    assert level.dev.level @ level.rows.x[level.rows.regular, 1] < 0  # the sign is turned


def test_the_likelihood_of_many_rows_is_thinned():
    dev = literal("many rows", "real").dev
    assert len(dense_areas.rows_of_the_likelihood(dev)) == 500 < len(dev.d)


@pytest.mark.parametrize("outliers", OUTLIERS)
def test_a_fixed_area_has_its_direct_estimate(outliers):
    fit = literal("fixed area", outliers)
    close([fit.estimate[FIXED], fit.variance[FIXED]], data("fixed area").loc[FIXED, ["y", "var"]])


@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize("case", ["spatial", "temporal", "spatio-temporal"])
def test_the_correlations_error_is_material(case, outliers):
    fit = literal(case, outliers)
    assert (fit.of_correlations > 0.005 * fit.variance).any()


def test_a_correlation_without_variance_and_a_weak_one_are_met():
    assert model("weak map").fit("adaptive").variance_params_bse["spatial_rho"] > 0.6
    assert literal("spatio-temporal", "errors").core.theta[0] == 0


@pytest.mark.parametrize("case", ["temporal", "spatio-temporal"])
def test_a_panel_has_shocks_and_a_lasting_difference(case):
    real, errors = literal(case, "real"), literal(case, "errors")
    time, area = real.rows.time[real.rows.regular], real.rows.area[real.rows.regular]
    assert real.by_period.of_group[time == 5].min() > 0.5
    assert real.by_area.of_group[area == 3].min() > 0.1
    assert np.abs(real.by_period.mean - real.averaged.mean).max() > 0.05
    assert np.abs(real.by_area.mean - real.by_period.mean).max() > 0.01
    lasting = errors.parts.lasting[errors.rows.area == 9]
    assert (lasting > 1).all() and not errors.rows.sampled[errors.rows.area == 9].all()


def test_one_row_is_partly_beyond_the_horizon_and_one_wholly():
    trust = np.sort(literal("beyond the horizon", "real").dev.trust)
    assert trust[0] == 0 and 0 < trust[1] < 1 and trust[2] == 1
