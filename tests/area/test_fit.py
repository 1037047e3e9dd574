"""The estimators of the area-level models."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.robust import norms
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import simulation as sim
from tests import dense
from tests.cases import close, read
from tests.zoo import ZOO, fitted, names

AREA_LEVEL = names(lambda specimen: specimen.area_level)
#: Round values of the variance parameters, from which the dense likelihood is climbed.
SCORING_START = {
    "rfh": [20],
    "rsfh": [20, 0.1],
    "rtfh": [20, 20, 0.1],
    "rstfh": [20, 0.1, 20, 0.1],
}


def dense_model(name, data):
    specimen, weights = ZOO[name], None
    if specimen.map_source:
        weights = (
            specimen.neighbors()
            .pivot(index="area", columns="neighbor", values="weight")
            .fillna(0)
            .to_numpy()
        )
    time = data["year"].to_numpy() if "year" in data else None
    return dense.area_level(
        data["id"].to_numpy() - 1, data["var"].to_numpy(), data["id"].max(), time, weights
    )[0]


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_infinite_k_is_maximum_likelihood(name):
    model = ZOO[name].build()
    oracle = dense_model(name, ZOO[name].data())
    x, y = model.exog, model.endog
    beta, theta = oracle.maximum_likelihood(x, y, SCORING_START[name])
    v = oracle.v(theta)
    effects = oracle.z @ oracle.parts(theta)[0] @ oracle.z.T @ np.linalg.solve(v, y - x @ beta)
    for results in (model.fit(k=np.inf), model.fit("ml")):
        close(results.params, beta)
        close(results.cov_params(), np.linalg.inv(x.T @ np.linalg.solve(v, x)))
        close(results.variance_params, theta)
        close(results.random_effects, effects, atol=1e-7)
        close(results.llf, stats.multivariate_normal(x @ beta, v).logpdf(y), 1e-10)


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_likelihoods_and_information(name):
    model, oracle = ZOO[name].build(), dense_model(name, ZOO[name].data())
    x, y, ml, reml = model.exog, model.endog, model.fit("ml"), model.fit("reml")
    for results in (ml, reml):
        v = oracle.v(results.variance_params.to_numpy())
        expected, p = stats.multivariate_normal(x @ results.params, v).logpdf(y), np.linalg.inv(v)
        if results is reml:
            expected += (3 * np.log(2 * np.pi) - np.linalg.slogdet(x.T @ p @ x)[1]) / 2
            p = p - p @ x @ np.linalg.solve(x.T @ p @ x, x.T @ p)
        close(results.llf, expected, 1e-10)
        close(results.aic, -2 * expected + 2 * (3 + len(results.variance_params)))
        information = oracle.information(results.variance_params.to_numpy(), p)
        close(results.variance_params_bse, np.sqrt(np.diag(np.linalg.inv(information))))


@pytest.mark.parametrize("name", ["rfh", "rstfh"])
@pytest.mark.parametrize(
    "norm",
    [norms.TukeyBiweight(), norms.Hampel(), norms.AndrewWave(), norms.RamsayE(), norms.HuberT(2.0)],
    ids=lambda n: type(n).__name__,
)
def test_any_norm_solves_the_dense_equations(name, norm):
    model = ZOO[name].build()
    results = model.fit(M=norm)
    grid = np.linspace(-9, 9, 2_000_001)
    square = (norm.psi(grid) ** 2 * stats.norm.pdf(grid)).sum() * (grid[1] - grid[0])
    oracle = dense_model(name, ZOO[name].data())
    values, sd = oracle.equations(
        model.exog,
        model.endog,
        results.params,
        results.variance_params.to_numpy(),
        norm.psi,
        square,
    )
    close(values / sd, 0 * sd, atol=1e-6)


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_reported_equations_are_the_dense_ones_also_before_convergence(name):
    model = ZOO[name].build()
    with pytest.warns(ConvergenceWarning):
        results = model.fit(maxiter=1)
    theta = results.variance_params.to_numpy()
    values, _ = dense_model(name, ZOO[name].data()).equations(
        model.exog, model.endog, results.params, theta
    )
    close(results.estimating_equations["value"], values, 1e-7, 1e-9)


def test_adjusted_reml_maximises_its_objective_and_is_never_zero():
    data = read("areas")
    data["y"] = 2 * data["x1"] + np.random.default_rng(0).normal(0, 0.7 * np.sqrt(data["var"]))
    model = saf.rfh("y ~ x1", data, sampling_var="var")
    x, y = model.exog, model.endog

    def deviance(a):
        w = 1 / (a + data["var"].to_numpy())
        resid = y - x @ np.linalg.solve(x.T * w @ x, x.T * w @ y)
        return -np.log(w).sum() + np.linalg.slogdet(x.T * w @ x)[1] + w @ resid**2 - 2 * np.log(a)

    best = optimize.minimize_scalar(deviance, bounds=(1e-6, 10), options={"xatol": 1e-10})
    close(model.fit("adjusted_reml").variance_params, [best.x], 1e-5)
    with pytest.warns(sae.BoundaryWarning, match="zero"):
        assert model.fit("reml").variance_params["area_var"] == 0


def test_robust_standard_errors_are_the_sandwich():
    data = sae.datasets.simulate_areas(outliers=0.1)[0]
    results, var = saf.rfh("y ~ x", data, sampling_var="var").fit(), data["var"].to_numpy()
    x, v = results.model.exog, var + results.variance_params["area_var"]
    inside = np.mean(np.abs(results.resid_marginal / np.sqrt(v)) <= 1.345)
    bread = np.linalg.inv(inside * x.T / v @ x)
    # Its scale is never taken below that of generalised least squares.
    meat = max(dense.consistency(), inside**2) * x.T / v @ x
    close(results.cov_params(), bread @ meat @ bread)
    close(results.weights, np.minimum(1, 1.345 * np.sqrt(v) / np.abs(results.resid_marginal)))


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_warm_starts(name):
    first = fitted(name)
    assert first.model.fit(start_params=first).fit_history["iteration"] == 0
    for start in (
        {"area_var": 1e4},
        np.append(first.params, first.variance_params) / 2,
        first.model.fit("reml"),
    ):
        close(first.model.fit(start_params=start).variance_params, first.variance_params)
    with pytest.raises(ValueError, match="outside its range"):
        first.model.fit(start_params={"area_var": -1})


def hard_case(name, rng):
    areas, periods = int(rng.choice([10, 40])), int(rng.choice([3, 8])) if "t" in name else 1
    neighbors, spatial = sim.chain_neighbors(areas), "s" in name
    setup = sim.Setup(sim.base_frame(areas, periods=periods)).generate(
        lambda d: d.assign(var=np.linspace(25, 225, len(d))),
        sim.unit_effects("x", var=16),
        sim.unit_effects("e", var="var"),
        sim.sar_effects(
            "u", neighbors, rho=rng.choice([0, 0.5, 0.99, -0.9]) * spatial, var=rng.choice([0, 100])
        ),
        sim.ar1_effects(
            "v", rho=rng.choice([0, 0.5, 0.99, -0.9]), var=rng.choice([0, 100]) * (periods > 1)
        ),
        sim.contaminate("e", mean=10_000, var=0, share=rng.choice([0, 0.1]), exact=True),
    )
    data = setup.draw(rng).eval("y = 100 + 10 * x + u + v + e")
    keywords = ({"neighbors": neighbors} if spatial else {}) | (
        {"time": "time"} if periods > 1 else {}
    )
    weights = dense.row_standardised(neighbors, list(neighbors)) if spatial else None
    time = data["time"].to_numpy() if periods > 1 else None
    oracle = dense.area_level(
        data["area"].to_numpy() - 1, data["var"].to_numpy(), areas, time, weights
    )[0]
    return getattr(saf, name)("y ~ x", data, sampling_var="var", area="area", **keywords), oracle


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_hard_fits_end_solved_or_at_a_flagged_boundary(name):
    for seed in range(80):
        rng = np.random.default_rng(seed)
        model, oracle = hard_case(name, rng)
        start = {"area_var": rng.choice([1.0, 1e7]), "Intercept": 5_000.0} if seed % 2 else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SmallAreaWarning)
            results = model.fit(start_params=start)
        table, theta = results.estimating_equations, results.variance_params
        assert results.converged
        assert (table["standardized"].abs() < 1e-6)[~table["at_boundary"]].all(), seed
        if model.endog.size <= 120:
            values, sd = oracle.equations(model.exog, model.endog, results.params, theta.to_numpy())
            assert (np.abs(values) <= 1e-6 * sd)[~table["at_boundary"]].all(), seed
        for flagged in table.index[table["at_boundary"]]:
            outward = -1 if flagged.endswith("var") else np.sign(theta[flagged])
            assert table.loc[flagged, "value"] * outward >= 0, seed


def test_one_variance_group_and_no_fixed_area_are_the_plain_model():
    data, plain = ZOO["rfh"].data().assign(all="one"), fitted("rfh")
    results = ZOO["rfh"].fit(data, variance_groups="all", fixed_areas=[])
    assert list(results.variance_params.index) == ["area_var[one]"]
    close(results.get_prediction().summary_frame(), plain.get_prediction().summary_frame(), 1e-12)


@pytest.mark.parametrize("method", ["huber", "ml", "reml"])
def test_variance_groups_and_fixed_areas(method):
    data = ZOO["rfh"].data()
    data.loc[[10, 11], "y"] = np.nan
    results = ZOO["rfh"].build(data, variance_groups="k", fixed_areas=[3, 8]).fit(method)
    sampled, theta = data["y"].notna().to_numpy(), results.variance_params.to_numpy()
    close(results.predict()[[3, 8]], data["y"][[2, 7]], 1e-10)
    close(results.mspe()[[3, 8]], data["var"][[2, 7]], 1e-8)
    close(results.mspe("mixture")[[3, 8]], data["var"][[2, 7]], 1e-8)
    random = ~data["id"].isin([3, 8]).to_numpy()
    oracle = dense.Dense(
        np.eye(60)[sampled],
        lambda t: (np.diag(t[data["k"]] * random), data["var"].to_numpy()[sampled]),
    )
    x = np.column_stack([np.ones(60), data[["x1", "x2"]], np.eye(60)[:, [2, 7]]])
    if method == "huber":
        values, sd = oracle.equations(x[sampled], data["y"][sampled], results.params, theta)
        close(values / sd, 0 * sd, atol=1e-7)
    else:
        close(
            results.mspe(),
            dense.second_order_mspe(oracle, x[sampled], theta, x, np.eye(60), method)[0],
        )
    close(results.mspe("bootstrap", reps=150, rng=0).mean(), results.mspe().mean(), 0.15)
