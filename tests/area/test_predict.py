"""Area-level estimates and their closed-form errors, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from scipy import integrate, special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense
from tests.cases import close
from tests.zoo import ZOO, fitted

KINDS = ["rfh", "rsfh", "rtfh", "rstfh"]


def with_gaps(name):
    """Return a model with an unsampled area and missing periods, and its dense version."""
    data, neighbors = (
        sae.datasets.simulate_panel(30, 5, rng=3)
        if "t" in name
        else sae.datasets.simulate_areas(60, rng=3)
    )
    data.loc[(data["area"] == 4) | (data.index % 11 == 7), ["y", "var"]] = np.nan
    keywords = ({"neighbors": neighbors} if "s" in name else {}) | (
        {"time": "year"} if "t" in name else {}
    )
    weights = dense.row_standardised(neighbors, list(neighbors)) if "s" in name else None
    time = data["year"].to_numpy() if "t" in name else None
    oracle, z = dense.area_level(
        data["area"].to_numpy() - 1, data["var"].to_numpy(), len(neighbors), time, weights
    )
    model = getattr(saf, name)("y ~ x", data, sampling_var="var", area="area", **keywords)
    return model, oracle, np.column_stack([np.ones(len(data)), data["x"]]), z


def all_effects(results):
    parts = (
        [results.area_effects, results.time_effects]
        if hasattr(results, "time_effects")
        else [results.random_effects]
    )
    return np.concatenate(parts)


@pytest.mark.parametrize("name", KINDS)
def test_robust_estimates_and_their_pseudolinear_form(name):
    model, oracle, x, z = with_gaps(name)
    results = model.fit()
    theta, u, resid = (
        results.variance_params.to_numpy(),
        all_effects(results),
        results.resid_marginal.to_numpy(),
    )
    close(oracle.fellner(resid, theta, u), 0 * u, atol=1e-9)
    close(results.predict(), x @ results.params + z @ u, 1e-12)
    close(results.predict(kind="synthetic"), x @ results.params, 1e-12)

    (g, r), v, sx = oracle.parts(theta), oracle.v(theta), model.exog
    w1 = np.diag(np.minimum(1, 1.345 * np.sqrt(np.diag(v)) / np.abs(resid)))
    w2 = np.diag(np.minimum(1, 1.345 * np.sqrt(r) / np.abs(resid - oracle.z @ u)) / r)
    w3 = np.where(
        oracle.z.any(axis=0),
        np.minimum(1, 1.345 * np.sqrt(np.diag(g)) / np.maximum(np.abs(u), 1e-99)),
        1,
    )
    a = inv(sx.T @ inv(v) @ w1 @ sx) @ sx.T @ inv(v) @ w1
    forms = {
        ("fellner", "reblup"): inv(oracle.z.T @ w2 @ oracle.z + inv(g) * w3) @ oracle.z.T @ w2,
        ("closed_form", "reblup"): g @ oracle.z.T @ inv(v) @ w1,
        ("fellner", "synthetic"): 0 * oracle.z.T,
    }
    for (effects, kind), b in forms.items():
        own, weights = model.fit(effects=effects), x @ a + z @ b @ (np.eye(len(v)) - sx @ a)
        missed = weights @ oracle.z - z
        close(own.predict(kind=kind), weights @ model.endog, 1e-9)
        close(own.prediction_weights(kind=kind), weights, 1e-7, 1e-11)
        close(
            own.mspe("pseudolinear", kind=kind),
            np.diag(missed @ g @ missed.T + weights * r @ weights.T),
            1e-8,
        )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", KINDS)
def test_second_order_mspe_with_unsampled_rows(name, method):
    model, oracle, x, z = with_gaps(name)
    results = model.fit(method)
    theta = results.variance_params.to_numpy()
    close(
        results.mspe(),
        dense.second_order_mspe(oracle, model.exog, theta, x, z, method, "s" in name)[0],
    )
    assert results.mspe().attrs["method"] == "analytic"


@pytest.mark.parametrize("name", KINDS)
def test_new_rows_are_predicted_as_if_they_were_unsampled_rows_of_the_data(name):
    specimen, data = ZOO[name], ZOO[name].data()
    new = (
        (data["id"] == 7)
        | (data.get("year", 0) == 2020)
        | ((data["id"] == 3) & (data.get("year", 0) == 2017))
    )
    whole = specimen.fit(data.assign(y=data["y"].mask(new)))
    part, rows = specimen.fit(data[~new]), data[new].drop(columns=["y", "var"]).iloc[::-1]
    expected = whole.get_prediction().summary_frame()[new.to_numpy()].iloc[::-1]
    pd.testing.assert_frame_equal(part.get_prediction(rows).summary_frame(), expected, rtol=1e-6)
    assert not expected["in_sample"].any()
    close(part.predict(data[~new]), part.predict(), 1e-9)


def test_a_forecast_decays_from_the_last_period():
    results, data = fitted("rtfh"), ZOO["rtfh"].data()
    row = data[data["id"] == 1].tail(1).assign(year=2022)
    effect = results.predict(row).item() - results.predict(row, kind="synthetic").item()
    close(
        effect,
        results.area_effects[1]
        + results.variance_params["time_rho"] ** 2 * results.time_effects[1, 2020],
    )


def test_bias_correction_limits_the_distance_from_the_direct_estimate():
    results, data = fitted("rfh"), ZOO["rfh"].data()
    half = 0.5 * np.sqrt(data["var"].to_numpy())
    expected = results.predict().to_numpy().clip(data["y"] - half, data["y"] + half)
    close(results.predict(bias_correction=0.5), expected, 1e-12)
    close(results.prediction_weights(bias_correction=0.5) @ data["y"].to_numpy(), expected, 1e-10)


def test_a_direct_estimate_at_or_near_zero_does_not_break_the_corrected_mspe():
    data, results = ZOO["rfh"].data(), fitted("rfh")
    row = int(np.argmax((results.predict() != results.predict(bias_correction=0.3)).to_numpy()))
    at_zero = ZOO["rfh"].fit(data.assign(y=data["y"] - data["y"][row]))
    with pytest.warns(sae.SmallAreaWarning, match="near zero"):
        close(at_zero.mspe("pseudolinear", bias_correction=0.3).iloc[row], 1.09 * data["var"][row])
    default = at_zero.mspe(bias_correction=0.3)
    assert default.attrs["method"] == "posterior"
    close(default, results.mspe(bias_correction=0.3), 1e-5)


def test_without_a_solution_the_effects_come_from_the_closed_form():
    # The neighbours pull the middle area past its limit, and its own data cannot hold it back.
    data = pd.DataFrame({"y": np.r_[np.zeros(14), [9.0] * 13, np.zeros(14)], "var": 0.01})
    data.loc[20, "var"] = 1e4
    neighbors = {i: [j for j in (i - 1, i + 1) if 0 <= j < 41] for i in range(41)}
    data["y"] += np.random.default_rng(0).normal(0, 0.1, 41)
    neighbors[20] = list(range(15, 20)) + list(range(21, 26))
    model = saf.rsfh("y ~ 1", data, sampling_var="var", neighbors=neighbors)
    start = {"area_var": 0.05, "spatial_rho": 0.97}
    with pytest.warns(Warning) as caught:
        results, closed = (
            model.fit(start_params=start, maxiter=0, effects=e) for e in ("fellner", "closed_form")
        )
    assert any("Fellner" in str(w.message) for w in caught)
    assert "one-step predictor" in " ".join(str(results.summary()).split())
    close(results.predict(), closed.predict(), 1e-12)


@pytest.mark.parametrize("method", ["huber", "reml"])
def test_a_large_map_is_probed_and_reports_its_error(method, monkeypatch):
    data, neighbors = sae.datasets.simulate_areas(600)
    results = saf.rsfh("y ~ x", data, sampling_var="var", area="area", neighbors=neighbors).fit(
        method
    )
    probing = "analytic" if method == "reml" else "pseudolinear"
    exact = results.mspe(probing)
    for module in ("pseudolinear", "analytic"):
        monkeypatch.setattr(f"statsmodels_sae.mspe.area_{module}.EXACT_ROWS", 100)
    probed = results.mspe(probing)
    close(probed, exact, 1e-3)
    if method == "huber":
        assert exact.attrs["relative_error"] == 0
        assert 0 < (probed / exact - 1).abs().max() < 5 * probed.attrs["relative_error"]


SCALES = {
    "log": (np.log, np.exp, lambda y: 1 / y),
    "logit": (special.logit, special.expit, lambda y: 1 / (y * (1 - y))),
    "arcsine": (
        lambda y: np.arcsin(np.sqrt(y)),
        lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
        lambda y: 0.5 / np.sqrt(y * (1 - y)),
    ),
}


@pytest.mark.parametrize("transform", SCALES)
def test_transforms_fit_on_their_scale_and_return_on_the_original(transform):
    forward, inverse, slope = SCALES[transform]
    data = sae.datasets.load_districts().head(80)
    results = saf.rfh("pass_rate ~ low_income", data, sampling_var="var", transform=transform).fit(
        "reml"
    )
    y, var = forward(data["pass_rate"]), data["var"] * slope(data["pass_rate"]) ** 2
    plain = saf.rfh("y ~ low_income", data.assign(y=y), sampling_var=var).fit("reml")
    close(results.params, plain.params, 1e-9)
    table, inner = results.get_prediction().summary_frame(), plain.get_prediction().summary_frame()
    close(table[["lower", "upper"]], inverse(inner[["lower", "upper"]].to_numpy()), 1e-9)
    close(table["direct"], data["pass_rate"], 0)
    left = np.sqrt(1 / (1 / var + 1 / plain.variance_params["area_var"]))
    for i in (0, 5, 9):
        centre, estimate = inner["estimate"][i], table["estimate"][i]

        def expect(f, sd, centre=centre):
            return integrate.quad(lambda z: f(inverse(centre + sd * z)) * stats.norm.pdf(z), -9, 9)[
                0
            ]

        close(estimate, expect(lambda value: value, left[i]))
        close(
            table["rmspe"][i] ** 2,
            expect(lambda value, e=estimate: (value - e) ** 2, inner["rmspe"][i]),
            1e-5,
        )
    bootstrap = results.bootstrap(reps=200, rng=0)
    close(bootstrap.mspe.mean(), (table["rmspe"] ** 2).mean(), 0.1)
    close(bootstrap.conf_int().mean(), table[["lower", "upper"]].mean(), 0.03)


def test_rates_of_zero_stay_within_bounds_under_the_arcsine():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"n": rng.integers(5, 60, 80), "x": rng.normal(size=80)})
    data["p"] = (
        rng.binomial(data["n"], special.expit(-2.5 + data["x"] + rng.normal(size=80))) / data["n"]
    )
    assert (data["p"] == 0).sum() > 5
    results = saf.rfh("p ~ x", data, sample_size="n", transform="arcsine").fit()
    table = results.get_prediction().summary_frame()
    assert (
        (table["lower"] >= 0).all()
        and (table["upper"] <= 1).all()
        and (table["estimate"] > 0).all()
    )
    plain = saf.rfh("np.arcsin(np.sqrt(p)) ~ x", data, sampling_var=1 / (4 * data["n"])).fit()
    close(results.params, plain.params, 1e-10)
    with pytest.raises(ValueError, match="family='binomial'"):
        saf.rfh("p ~ x", data, sample_size="n", transform="logit")
    with pytest.raises(ValueError, match="percentages"):
        saf.rfh("I(100 * p) ~ x", data, sample_size="n", transform="arcsine")
