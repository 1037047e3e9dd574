"""The estimators of the linear unit-level models."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, special, stats
from statsmodels.robust import norms
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import simulation as sim
from tests import dense
from tests.cases import close, read
from tests.zoo import ZOO, fitted


def sample(units, outliers=0.0, mean=0.0, areas=100, rng=0):
    setup = sim.Setup(sim.base_frame(areas, units=units)).generate(
        sim.unit_effects("x"),
        sim.area_effects("u", var=1.44),
        sim.unit_effects("e", var=2.25),
        sim.contaminate("e", mean=mean, var=25, share=outliers, add=True),
    )
    return setup.draw(rng).eval("y = 10 + x + u + e")


def test_weights_one_unit_areas_and_area_level_covariates():
    data = read("survey").query("id <= 25 and (id > 5 or id != id.shift())").eval("z = id % 7")
    model = saf.rbhf("y ~ x1 + z", data, area="id", precision_weights="w")
    results, oracle = (
        model.fit(effects_k=2.0),
        dense.unit_level(data["id"].to_numpy() - 1, data["w"].to_numpy()),
    )
    theta = results.variance_params.to_numpy()
    values, sd = oracle.equations(model.exog, model.endog, results.params, theta)
    close(values / sd, 0 * sd, atol=1e-7)
    close(
        oracle.fellner(
            results.resid_marginal.to_numpy(), theta, results.random_effects.to_numpy(), 2.0
        ),
        np.zeros(25),
        atol=1e-10,
    )


@pytest.mark.filterwarnings("ignore:One-sided")
@pytest.mark.parametrize("centering", ["mean", "median"])
def test_schochs_equations_with_three_constants(centering):
    data, ks = read("units"), (1.2, 1.6, 2.0)
    results = saf.rbhf("y ~ x1 + x2", data, area="id").fit("schoch", k=ks, centering=centering)
    (a, v), x, total = results.variance_params, results.model.exog, np.zeros(5)
    for rows in data.groupby("id").indices.values():
        n, r = len(rows), results.resid_marginal.to_numpy()[rows]
        inverse = np.linalg.inv(np.eye(n) + a / v)
        root = linalg.sqrtm(inverse).real
        z = (
            root @ r if centering == "mean" else (1 / np.sqrt(1 + a / v * n) - 1) * np.median(r) + r
        ) / np.sqrt(v)
        total[:3] += x[rows].T @ root @ dense.psi(z, ks[0])
        total[3] += (dense.psi(z, ks[1]) ** 2).sum() / dense.consistency(ks[1]) - n
        total[4] += (root @ dense.psi(z, ks[2])).sum() ** 2 / dense.consistency(
            ks[2]
        ) - inverse.sum()
    close(total, np.zeros(5), atol=1e-6)


def test_schoch_warns_when_pulled_and_never_calls_a_run_away_converged():
    assert saf.rbhf("y ~ x", sample(20, 0.05), area="area").fit("schoch").converged
    with pytest.warns(sae.SmallAreaWarning, match="pulled.*huber"):
        saf.rbhf("y ~ x", sample(20, 0.05, 8), area="area").fit("schoch")
    model = saf.rbhf("y ~ x", sample(100, 0.06, 8), area="area")
    with pytest.warns(ConvergenceWarning, match="run away.*huber"):
        assert not model.fit("schoch").converged
    close(model.fit().params, [10.2, 1], atol=0.4)


def test_a_high_breakdown_start_resists_leverage_points():
    data = sample(5)
    data.loc[::5, ["x", "y"]] += [12.0, -20.0]
    model, tukey = saf.rbhf("y ~ x", data, area="area"), norms.TukeyBiweight()
    close(model.fit(M=tukey, start="lts").params["x"], 1, atol=0.25)
    close(model.fit(start="lts").params, model.fit().params)
    assert model.fit(M=tukey).params["x"] < 0


def test_a_large_sample_starts_from_a_pilot_fit_and_ends_at_the_same_root():
    model = saf.rbhf(
        "y ~ x", sample(20, 0.05, areas=5_000).sample(frac=1, random_state=0), area="area"
    )
    close(
        model.fit().variance_params, model.fit(start_params={"area_var": 9.0}).variance_params, 1e-8
    )


@pytest.mark.parametrize("gamma", [0, 1e-6])
def test_divergence_at_and_near_zero_is_maximum_likelihood(gamma):
    data = read("balanced")
    model = saf.rbhf("y ~ x1", data, area="id")
    oracle = dense.unit_level(data["id"].to_numpy() - 1)
    beta, theta = oracle.maximum_likelihood(model.exog, model.endog, [1, 1])
    results = model.fit("dpd", gamma=gamma)
    # To first order an area's weight is 1 - gamma q / 2, and no area here has q above 100.
    rtol = 1e-6 + 50 * gamma
    close(results.params, beta, rtol)
    close(results.variance_params, theta, rtol)


def test_the_divergences_covariance_is_the_sandwich():
    data = read("balanced")
    model = saf.rbhf("y ~ x1", data, area="id")
    results, gamma = model.fit("dpd", gamma=0.3), 0.3
    x, y = model.exog.reshape(40, 4, 2), model.endog.reshape(40, 4)

    def objective(at):
        v, r = at[3] * np.eye(4) + at[2], y - x @ at[:2]
        c = ((2 * np.pi) ** 4 * np.linalg.det(v)) ** (-gamma / 2)
        return c * (
            (1 + gamma) ** -2
            - (1 + 1 / gamma) * np.exp(-gamma * (r @ np.linalg.inv(v) * r).sum(axis=1) / 2)
        )

    def gradients(at):
        return np.array([objective(at + 1e-30j * e).imag / 1e-30 for e in np.eye(4)])

    at = np.append(results.params, results.variance_params)
    hessian = np.array(
        [(gradients(at + h) - gradients(at - h)).sum(axis=1) / 2e-6 for h in 1e-6 * np.eye(4)]
    )
    influence = np.linalg.solve(hessian, gradients(at))
    close(
        np.append(results.bse, results.variance_params_bse), np.linalg.norm(influence, axis=1), 1e-5
    )
    area_var, unit_var = results.variance_params
    close(
        results.random_effects, area_var / (area_var + unit_var / 4) * (y - x @ at[:2]).mean(axis=1)
    )


@pytest.mark.parametrize("gamma", [0.1, "auto"])
def test_divergence_does_not_depend_on_the_unit_of_y(gamma):
    data = read("units")
    first, second = (
        saf.rbhf(f"I({c} * y) ~ x1 + x2", data, area="id").fit("dpd", gamma=gamma) for c in (1, 1e5)
    )
    assert first.gamma == second.gamma > 0
    close(second.params, 1e5 * first.params)
    close(second.variance_params, 1e10 * first.variance_params)
    if gamma == "auto":
        assert (
            first.gamma_path.iloc[-1]["pilot"] == first.gamma_path.iloc[-1]["gamma"] == first.gamma
        )


def test_divergence_warns_when_few_areas_carry_it():
    with pytest.warns(sae.SmallAreaWarning, match="Few areas"):
        saf.rbhf("y ~ x", sample(150, areas=30), area="area").fit("dpd", gamma=0.3)


def test_robust_random_slopes_solve_the_dense_equations():
    data = ZOO["slopes_bhf"].data()
    results = ZOO["slopes_bhf"].fit(correlated=True, precision_weights="w")
    model, theta = results.model, results.variance_params.to_numpy()
    oracle = dense.unit_level(
        data["id"].to_numpy() - 1,
        data["w"].to_numpy(),
        model.exog[:, :2],
        lambda t: np.array([[t[0], t[2]], [t[2], t[1]]]),
    )
    values, sd = oracle.equations(model.exog, model.endog, results.params, theta)
    close(values / sd, 0 * sd, atol=1e-7)
    effects = results.random_coefficients.to_numpy().T.ravel()
    close(oracle.fellner(results.resid_marginal.to_numpy(), theta, effects), 0 * effects, atol=1e-9)
    close(results.cov_re, [[theta[0], theta[2]], [theta[2], theta[1]]])


def test_the_correlation_test_is_lme4s_likelihood_ratio():
    model = saf.slopes_bhf(
        "y ~ x1 + x2",
        read("survey"),
        area="id",
        re_formula="~ x1",
        correlated=True,
        precision_weights="w",
    )
    statistic = 2 * (1103.4398265 - 1098.7834588)  # the two lme4 fits of the reference cases
    close(model.fit("reml").correlation_test(), [statistic, 1, stats.chi2.sf(statistic, 1)], 1e-5)
    assert model.fit().correlation_test()["pvalue"] < 0.05


def test_a_random_intercept_alone_and_no_fixed_area_are_the_plain_model():
    plain, target = fitted("rbhf"), ZOO["rbhf"].target()
    for other in (ZOO["slopes_bhf"].fit(re_formula="~ 1"), ZOO["rbhf"].fit(fixed_areas=[])):
        close(other.variance_params, plain.variance_params)
        close(other.predict(*target), plain.predict(*target))


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:Fellner's equation")
@pytest.mark.parametrize("method", ["huber", "reml"])
def test_random_slopes_converge_when_the_truth_is_singular(method):
    for seed in range(15):
        data = (
            sample(6, 0.05, areas=25, rng=seed)
            .eval(f"y = y + {seed % 2} * u * x")
            .assign(z=lambda d: np.sin(d.index))
        )
        assert (
            saf.slopes_bhf("y ~ x", data, area="area", re_formula="~ x + z", correlated=True)
            .fit(method)
            .converged
        )


@pytest.mark.parametrize("transform", ["boxcox", "shifted_log"])
def test_a_transforms_parameter_maximises_the_profile_likelihood(transform):
    data = sample(8, areas=30)
    data["y"] = data["y"] ** 3 if transform == "boxcox" else np.exp(data["y"] / 4) - 5
    results = saf.rbhf("y ~ x", data, area="area", transform=transform).fit("ml")

    def deviance(value):
        z, slope = (
            (special.boxcox(data["y"], value), data["y"] ** (value - 1))
            if transform == "boxcox"
            else (np.log(data["y"] + value), 1 / (data["y"] + value))
        )
        return (
            -sm.MixedLM(z, sm.add_constant(data["x"]), data["area"]).fit(reml=False).llf
            - np.log(slope).sum()
        )

    best = optimize.minimize_scalar(
        deviance, bounds=(0.05, 1) if transform == "boxcox" else (0.5 - data["y"].min(), 20)
    )
    close(results.transform_params["power" if transform == "boxcox" else "shift"], best.x, 1e-3)
    close(results.llf, -best.fun)


def test_m_quantiles_solve_their_equations_at_each_areas_order():
    results, data = fitted("mquantile"), ZOO["mquantile"].data()
    x, y = results.model.exog, results.model.endog
    close(results.params, sm.RLM(y, x).fit(conv="coefs", tol=1e-12, maxiter=500).params)

    def equation(beta, q):
        r = y - x @ beta
        return x.T @ (
            np.where(r > 0, q, 1 - q) * dense.psi(r * stats.norm.ppf(0.75) / np.median(np.abs(r)))
        )

    for area, q in results.area_quantiles.items():
        close(equation(results.area_params.loc[area].to_numpy(), q), np.zeros(3), atol=1e-6)
    grid = np.linspace(0.001, 0.999, 150)

    def reweighted(q):
        r = results.resid_marginal.to_numpy()
        for _ in range(200):
            limit = 1.345 * np.median(np.abs(r)) / 0.6744897502
            w = np.where(r > 0, q, 1 - q) * limit / np.maximum(np.abs(r), limit)
            r = y - x @ np.linalg.solve(x.T * w @ x, x.T * w @ y)
        return y - r

    surfaces = np.array([reweighted(q) for q in grid])
    orders = [
        np.interp(value, np.maximum.accumulate(column), grid)
        for value, column in zip(y, surfaces.T, strict=True)
    ]
    close(results.area_quantiles, data.assign(q=orders).groupby("id")["q"].mean(), atol=2e-3)
    means = data.groupby("id")[["x1", "x2"]].mean() + 0.1
    expected = (sm.add_constant(means).to_numpy() * results.area_params.to_numpy()).sum(axis=1)
    close(results.predict(sae.Population.from_means(means, area="id")), expected)
