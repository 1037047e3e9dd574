"""The adaptive area-level fit, against the formulas of the manual's page on methods."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import statsmodels_sae.formula.api as saf
from statsmodels_sae import simulation as sim
from statsmodels_sae.adaptive.deviations import DeviationModel, Rows, Shapes, _Pairs
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from tests.adaptive.samples import area_model, direct_estimates
from tests.cases import close

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")


@pytest.fixture
def table():
    return direct_estimates(np.random.default_rng(2))


def panel(rng, areas=20, periods=6):
    frame = sim.ar1_effects("u", rho=0.5, var=1)(sim.base_frame(areas, periods=periods), rng)
    frame["x"] = rng.normal(size=len(frame))
    frame["var"] = rng.uniform(1, 3, len(frame))
    frame["truth"] = frame["x"] + frame["u"] + rng.normal(size=areas + 1)[frame["area"]]
    return frame.assign(y=rng.normal(frame["truth"], np.sqrt(frame["var"])))


def correlated_model(name, frame):
    keywords = {"sampling_var": "var", "area": "area"}
    if "t" in name:
        keywords["time"] = "time"
    else:
        frame = frame[frame["time"] == 1]
    if "s" in name:
        keywords["neighbors"] = sim.chain_neighbors(frame["area"].max())
    return getattr(saf, name)("y ~ x", frame, **keywords)


def test_the_core_is_reml_on_clipped_estimates(table):
    table.loc[[4, 9], "y"] += [12, -20]
    pilot = area_model(table).fit()
    limit = 3 * np.sqrt(pilot.variance_params["area_var"] + table["var"])
    excess = pilot.resid_marginal - pilot.resid_marginal.clip(-limit, limit)
    core = area_model(table.assign(y=table["y"] - excess)).fit("reml")
    results = area_model(table).fit("adaptive")
    close(results.params, core.params)
    close(results.variance_params, core.variance_params)
    close(results.weights, 1 - excess / pilot.resid_marginal)


def test_one_shape_has_the_posterior_of_numerical_integration():
    deviation = np.array([-2.0, 0.3, 1.5, 6.0])
    sampling_var = np.array([0.4, 1.0, 0.7, 0.5])
    rows = Rows(
        deviation, deviation, np.ones(4), sampling_var, np.full(4, 0.5), np.zeros(4), np.zeros(4)
    )
    values = {"share": 0.15, "ratio": 6.0, "skew": 0.8, "gross_share": 0.02, "gross_ratio": 100.0}
    shape = Shapes(**{name: np.array([[values.get(name, 0)]]) for name in Shapes._fields})
    pairs = _Pairs(shape, core_var=np.array([[0.6]]), weights=np.ones(1))
    beliefs = DeviationModel.of(rows, False, AdaptiveConstants()).beliefs(pairs)

    extra = (6 - 1) * 0.6
    shift = 0.8 * np.sqrt(extra)
    true = np.linspace(-15, 15, 6_001)
    regular = stats.norm.pdf(true, -0.15 * shift, np.sqrt(0.6))
    tail = stats.norm.pdf(true, 0.85 * shift, np.sqrt(0.6 + 0.36 * extra))
    for d, psi, mean, var in zip(deviation, sampling_var, beliefs.mean, beliefs.var, strict=True):
        joint = 0.98 * (0.85 * regular + 0.15 * tail) * stats.norm.pdf(d, true, np.sqrt(psi))
        joint += 0.02 * regular * stats.norm.pdf(d, true, np.sqrt(100 * psi))
        joint /= integrate.trapezoid(joint, true)
        close(mean, integrate.trapezoid(true * joint, true))
        close(var, integrate.trapezoid((true - mean) ** 2 * joint, true))


def test_a_real_outlier_is_shrunk_less_and_an_error_more(table):
    table.loc[7, "y"] += 15
    model = area_model(table)

    def kept(results):
        return (results.random_effects / results.resid_marginal)[7]

    assert kept(model.fit("adaptive")) > max(kept(model.fit("reml")), 0.9)
    assert abs(kept(model.fit("adaptive", outliers="errors"))) < 0.15


@pytest.mark.parametrize("outliers", ["real", "errors"])
@pytest.mark.parametrize("name", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_estimates_and_errors_are_equivariant(name, outliers):
    frame = panel(np.random.default_rng(3))
    frame.loc[[0, 50], "y"] += 12

    def outcome(data):
        results = correlated_model(name, data).fit("adaptive", outliers=outliers)
        return results.get_prediction().summary_frame().sort_index()

    plain = outcome(frame)
    turned = frame.assign(y=1e4 - 100 * frame["y"], var=1e4 * frame["var"], x=3 - frame["x"] / 9)
    moved = outcome(turned.sample(frac=1, random_state=0))
    close(moved["estimate"], 1e4 - 100 * plain["estimate"])
    close(moved["rmspe"], 100 * plain["rmspe"], rtol=1e-5)


@pytest.mark.parametrize("name", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_new_rows_agree_with_unsampled_ones(name):
    frame = panel(np.random.default_rng(4))
    frame.loc[30, "y"] += 12
    if "t" not in name:
        frame = frame[frame["time"] == 1]
    hidden = frame.index[[5, 11]]
    with_gaps = frame.assign(y=frame["y"].mask(frame.index.isin(hidden)))
    expected = correlated_model(name, with_gaps).fit("adaptive").get_prediction()
    found = correlated_model(name, frame.drop(hidden)).fit("adaptive").get_prediction(frame)
    close(found.estimate, expected.estimate)
    close(found.mspe, expected.mspe, rtol=1e-5)


@pytest.mark.parametrize("area_var", [0.5, 3.0])
def test_on_normal_data_it_is_as_good_as_reml_and_its_errors_are_right(area_var):
    rows = []
    for seed in range(60):
        table = direct_estimates(np.random.default_rng(seed), area_var=area_var)
        table.loc[:5, "y"] = np.nan
        for method in ("reml", "huber", "adaptive"):
            prediction = area_model(table).fit(method, tol=1e-4).get_prediction()
            columns = {"mse": (prediction.estimate - table["truth"]) ** 2, "mspe": prediction.mspe}
            rows.append(pd.DataFrame(columns).assign(method=method, sampled=prediction.in_sample))
    means = pd.concat(rows).groupby(["method", "sampled"]).mean()
    assert (means.loc["adaptive", "mse"] < 1.04 * means.loc["reml", "mse"]).all()
    robust = means.drop("reml", level="method")
    assert (robust["mspe"] / robust["mse"]).between(0.85, 1.27).all()


def test_shocks_in_the_last_period_are_kept():
    frame = panel(np.random.default_rng(5), areas=40)
    hit = ((frame["time"] == 6) & (frame["area"] % 10 == 0)).to_numpy()
    frame.loc[hit, ["y", "truth"]] += 9
    model = correlated_model("rtfh", frame)

    def rmse(estimates):
        return np.sqrt(np.mean((estimates.to_numpy() - frame["truth"])[hit] ** 2))

    results = model.fit("adaptive")
    assert rmse(results.predict()) < rmse(model.fit("reml").predict()) / 2
    by_area = results.area_effects[frame["area"]].to_numpy()
    close(results.time_effects + by_area, results.random_effects, atol=1e-12)


def test_what_lasts_through_a_panel_is_no_error():
    frame = panel(np.random.default_rng(5))
    in_area = (frame["area"] == 3).to_numpy()
    frame.loc[in_area, ["y", "truth"]] += 80
    frame.loc[in_area & (frame["time"] == 2), "y"] += 40
    results = correlated_model("rtfh", frame).fit("adaptive", outliers="errors")
    close(results.predict()[in_area], frame["truth"][in_area], rtol=0.06)
    close(results.area_effects[3], 80, rtol=0.06)
    future = frame[frame["time"] == 6].assign(time=7)
    close(results.predict(future, kind="reblup")[3], 80 + future["x"].iloc[2], rtol=0.06)


@pytest.mark.parametrize("outliers", ["real", "errors"])
def test_fixed_and_exact_areas_keep_their_direct_estimates(table, outliers):
    table.loc[3, "y"] += 30
    table.loc[8, "var"] = 1e-9
    results = area_model(table, fixed_areas=[3]).fit("adaptive", outliers=outliers)
    prediction = results.get_prediction()
    close(prediction.estimate[[3, 8]], table["y"][[3, 8]])
    close(prediction.mspe[3], table["var"][3])
    assert prediction.mspe[8] < 1e-7


def test_under_a_transform_the_estimates_come_back(table):
    levels = np.exp(table["y"] / 10)
    original = table.assign(y=levels, var=levels**2 * table["var"] / 100)
    on_logs = area_model(table).fit("adaptive")
    estimates = area_model(original, transform="log").fit("adaptive").predict()
    close(estimates, np.exp(on_logs.predict() / 10 + on_logs.mspe() / 200), rtol=2e-3)
