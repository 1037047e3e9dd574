"""Fits with survey weights and clusters, against lme4, emdi and the dense equations."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests import dense
from tests.cases import REFERENCE, close, read
from tests.design import drawn

EXPECTED = json.loads((REFERENCE / "villages.json").read_text())
K = {"ml": np.inf, "reml": np.inf, "huber": 1.345}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("precision", [None, "p"])
def test_the_two_fold_fit_is_that_of_lme4(method, precision):
    case = EXPECTED[f"lme4_{method}" + ("_precision" if precision else "")]
    keywords = {"cluster": "village", "precision_weights": precision}
    results = saf.rbhf("y ~ x", read("villages"), area="area", **keywords).fit(method)
    assert list(results.variance_params.index) == ["area_var", "cluster_var", "unit_var"]
    close(results.params, case["params"])
    close(results.bse, case["bse"])
    close(results.variance_params, case["variances"])
    close(results.random_effects, case["area_effects"], atol=1e-6)
    close(results.cluster_effects, case["cluster_effects"], atol=1e-6)
    close(results.llf, case["loglike"], 1e-9)


def test_the_weighted_fit_is_that_of_emdi_at_its_variances():
    case = EXPECTED["emdi"]
    model = saf.rbhf("y ~ x", read("villages"), area="area", survey_weights="w")
    start = dict(zip(["area_var", "unit_var"], case["variances"], strict=True))
    with pytest.warns(Warning, match="did not converge"):
        results = model.fit("reml", start_params=start, maxiter=0)
    close(results.params, case["params"], 1e-10)
    close(results.random_effects, case["area_effects"], 1e-9)
    close(sae.diagnostics.shrinkage(results)["gamma"], case["gamma"], 1e-10)


@pytest.mark.parametrize("method", K)
@pytest.mark.parametrize("design", drawn.DESIGNS)
def test_the_dense_equations_are_solved(design, method):
    results = drawn.model(design).fit(method)
    literal = drawn.Literal(design, results.variance_params.to_numpy())
    beta = results.params.to_numpy()
    close(literal.equations(beta, K[method], restricted=method == "reml"), 0, atol=1e-7)
    close(literal.fellner(beta, drawn.all_effects(results), K[method]), 0, atol=1e-9)
    if method != "huber":
        to_beta = literal.to_beta()
        close(results.cov_params(), to_beta @ literal.v @ to_beta.T)


@pytest.mark.parametrize("design", drawn.DESIGNS)
def test_the_variances_errors_are_those_of_their_quadratic_forms(design):
    results = drawn.model(design).fit("ml")
    literal = drawn.Literal(design, results.variance_params.to_numpy())
    inverse = np.linalg.inv(literal.working)
    forms = [inverse @ form @ inverse @ literal.v for form in literal.forms]
    information = np.array([[np.trace(a @ b) / 2 for b in forms] for a in forms])
    # Under weights, the part within clusters is taken at its effective degrees of freedom.
    rtol = 1e-7 if design == "clusters" else 0.03
    close(results.variance_params_bse, np.sqrt(np.linalg.inv(information).diagonal()), rtol)


def test_schochs_equations_take_the_clusters():
    results = drawn.model("clusters").fit("schoch")
    theta = results.variance_params.to_numpy()
    literal = drawn.Literal("clusters", theta)

    def inverse_root(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors / np.sqrt(values) @ vectors.T

    first = inverse_root(literal.v - theta[0] * literal.forms[0])
    whiten = inverse_root(first @ literal.v @ first) @ first
    a = whiten.T @ dense.psi(whiten @ (literal.y - literal.x @ results.params.to_numpy()))
    close(literal.x.T @ a, 0, atol=1e-7)
    for form in literal.forms:
        close(a @ form @ a / dense.consistency(), np.trace(np.linalg.solve(literal.v, form)))


def test_the_divergence_takes_the_clusters():
    gamma = 0.1
    model = drawn.model("clusters")
    results = model.fit("dpd", gamma=gamma)
    unit = 2 * np.pi * (1 + gamma) ** (1 / gamma) * model.fit().variance_params["unit_var"]
    area = drawn.survey()["area"].to_numpy()

    def objective(at):
        literal = drawn.Literal("clusters", at[2:])
        total = 0.0
        for rows in area == np.unique(area)[:, None]:
            v = literal.v[np.ix_(rows, rows)]
            resid = (literal.y - literal.x @ at[:2])[rows]
            c = np.linalg.det(2 * np.pi * v / unit) ** (-gamma / 2)
            weight = np.exp(-gamma * resid @ np.linalg.solve(v, resid) / 2)
            total += c * ((1 + gamma) ** (-rows.sum() / 2) - (1 + 1 / gamma) * weight)
        return total

    at = np.append(results.params, results.variance_params)
    slopes = [(objective(at + h) - objective(at - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    close(np.array(slopes) / objective(at), 0, atol=1e-7)


def test_large_samples_solve_fellners_equation_too():
    # Here the solved areas are dropped along the way, and the search starts from a subsample.
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(8_000, size=80_000))
    area = cluster // 10
    w = rng.uniform(1, 3, 8_000)[cluster]
    y = rng.standard_t(4, 800)[area] + rng.standard_t(4, 8_000)[cluster]
    y += rng.standard_t(3, len(y))
    model = sae.RobustBHF(y, np.ones(len(y)), area=area, cluster=cluster, survey_weights=w)
    results = model.fit()
    _, cluster_sd, unit_sd = np.sqrt(results.variance_params)
    code = np.unique(cluster, return_inverse=True)[1]
    of_errors = np.bincount(code, dense.psi(np.asarray(results.resid) / unit_sd)) / unit_sd
    close(of_errors, dense.psi(results.cluster_effects / cluster_sd) / cluster_sd, atol=1e-8)


def test_a_power_maximises_the_weighted_likelihood():
    data = drawn.survey().eval("income = y ** 3")
    results = drawn.model("weights", "income ~ x", data, transform="boxcox").fit("ml")

    theta = results.variance_params.to_numpy()

    def loglike(power):
        frame = data.assign(y=special.boxcox(data["income"], power))
        literal = drawn.Literal("weights", theta)
        resid = frame["y"].to_numpy() - literal.x @ literal.to_beta() @ frame["y"].to_numpy()
        area_var, unit_var = (
            theta * (resid @ np.linalg.solve(literal.working, resid)) / data["w"].sum()
        )
        total = (power - 1) * data["w"] @ np.log(data["income"])
        nodes, masses = np.polynomial.hermite_e.hermegauss(150)
        for _, rows in frame.assign(resid=resid).groupby("area"):
            c = (rows["w"] ** 2).sum() / rows["w"].sum()
            errors = rows["resid"].to_numpy() - np.sqrt(area_var) * nodes[:, None]
            logs = stats.norm.logpdf(errors, scale=np.sqrt(unit_var)) @ rows["w"].to_numpy() / c
            total += c * special.logsumexp(logs, b=masses / masses.sum())
        return total

    best = optimize.minimize_scalar(lambda power: -loglike(power), bounds=(0, 1), method="bounded")
    close(results.transform_params["power"], best.x, atol=1e-3)


@pytest.mark.parametrize("method", ["huber", "adaptive", "ml", "reml"])
@pytest.mark.parametrize("cluster", [None, "village"])
def test_equal_weights_change_nothing_and_neither_does_their_scale(method, cluster):
    data = drawn.survey()
    population = drawn.population(cluster="village")

    def figures(weights):
        model = saf.rbhf("y ~ x", data, area="area", cluster=cluster, survey_weights=weights)
        results = model.fit(method)
        table = results.get_prediction(population).summary_frame().astype(float)
        rates = results.predict(population, indicator="fgt0", poverty_line=9)
        return np.concatenate(
            [results.bse, results.variance_params, table.to_numpy().ravel(), rates]
        )

    plain = figures(None)
    assert np.array_equal(figures(np.full(len(data), 7.0)), plain, equal_nan=True)
    close(figures(1 + 1e-10 * data["w"]), plain, 1e-6)  # through the weighted code
    close(figures(1e9 * data["w"]), figures("w"), 1e-6)


def test_the_order_of_the_rows_does_not_matter():
    shuffled = drawn.survey().sample(frac=1, random_state=0)
    population = drawn.population(cluster="village", weights="persons")
    first, second = (drawn.model("all", data=data).fit("adaptive") for data in (None, shuffled))
    close(second.resid[first.resid.index], first.resid)
    close(second.cluster_effects[first.cluster_effects.index], first.cluster_effects)
    close(second.predict(population), first.predict(population))


@pytest.mark.parametrize("method", ["huber", "adaptive"])
def test_saved_results_predict_alike(method, tmp_path):
    results = drawn.model("both").fit(method)
    population = drawn.population(cluster="village")
    again = pickle.loads(pickle.dumps(results))
    close(again.mspe(population), results.mspe(population), 1e-12)
    results.save(tmp_path / "fit.sae", remove_data=True)
    stripped = sae.load(tmp_path / "fit.sae")
    close(stripped.predict(population), results.predict(population), 1e-12)
    assert stripped.cluster_effects.equals(results.cluster_effects)
    text = str(stripped.summary())
    assert "Survey Weights:" in text and "No. Clusters:" in text


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"w": 0.0}, {}, "not a positive, finite weight"),
        ({"w": np.inf}, {}, "not a positive, finite weight"),
        ({"village": 1}, {}, "has one sampled cluster"),
        ({"village": lambda d: np.arange(len(d))}, {}, "has one unit"),
        ({"village": lambda d: d["village"].where(d["x"] < 1)}, {}, "'village' is missing"),
        ({"y": lambda d: d["village"] + d["x"]}, {}, "does not vary within clusters"),
        ({}, {"weights": "w"}, "survey_weights="),
    ],
)
def test_a_bad_design_is_refused(change, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        drawn.model("both", data=drawn.survey().assign(**change), **keywords)


def test_odd_weights_are_remarked_on():
    data = drawn.survey()
    with pytest.warns(sae.DataWarning, match="missing values in 'w'"):
        drawn.model("both", data=data.assign(w=data["w"].where(data["x"] < 1.5)))
    with pytest.warns(sae.DataWarning, match="count as only"):
        drawn.model("both", data=data.assign(w=np.where(data["x"] > 2, 4321.0, data["w"])))


def test_methods_without_a_weighted_form_are_refused():
    for method in ("schoch", "dpd"):
        with pytest.raises(ValueError, match="takes no survey weights"):
            drawn.model("weights").fit(method)
    with pytest.raises(ValueError, match="without `cluster=`"):
        drawn.model("clusters").fit("schoch", centering="median")
    with pytest.raises(AttributeError, match="weighted fit has no likelihood"):
        _ = drawn.model("weights").fit("ml").llf
