"""The formulas of docs/residuals.md, computed from public figures on dense matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.diagnostics.residuals import effect_scores
from tests.cases import close

K = 1.345
N_AREAS = 30


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(N_AREAS), rng.integers(4, 12, N_AREAS))
    n = len(area)
    frame = pd.DataFrame({"area": area, "x": rng.normal(size=n), "w": rng.uniform(1, 3, n)})
    slopes = 1 + rng.normal(0, 0.8, N_AREAS)
    eta = slopes[area] * frame["x"] + rng.normal(size=N_AREAS)[area]
    trials = rng.integers(1, 6, n)
    successes = rng.binomial(trials, special.expit(eta))
    y = eta + rng.standard_t(4, n)
    return frame.assign(y=y, m=trials, successes=successes, yes=(y > 0).astype(int))


def scores(results, level):
    return sae.diagnostics.outliers(results, level=level, threshold=1e-12)["z"].sort_index()


def regression(results, data):
    return (results.params["Intercept"] + results.params["x"] * data["x"]).to_numpy()


def normalised_median(values):
    return np.median(np.abs(values)) / stats.norm.ppf(0.75)


def check_linear(results, data, fitted_effects, error_var):
    """Check the kinds that all linear models share, and return the marginal residuals."""
    r = data["y"].to_numpy() - regression(results, data)
    e = r - np.asarray(fitted_effects)
    close(results.resid_marginal, r)
    close(results.resid, e)
    close(results.fittedvalues, data["y"] - e)
    close(scores(results, "unit"), e / np.sqrt(error_var))
    return r


def unit_scores(r, v, area):
    for i in range(N_AREAS):
        own = np.flatnonzero(area == i)
        weights = np.linalg.inv(v[np.ix_(own, own)]).sum(axis=0)
        yield weights @ r[own] / np.sqrt(weights.sum())


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_area_level(method):
    data, _ = sae.datasets.simulate_areas()
    data = data.dropna().reset_index(drop=True)
    n = len(data)
    ring = (np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)) / 2
    results = saf.rsfh("y ~ x", data, sampling_var="var", neighbors=ring).fit(method)
    spread = np.eye(n) - results.variance_params["spatial_rho"] * ring
    c = results.variance_params["area_var"] * np.linalg.inv(spread.T @ spread)
    v = c + np.diag(data["var"])

    r = check_linear(results, data, results.random_effects, data["var"])
    close(scores(results, "area"), r / np.sqrt(np.diag(v)))
    predictor_sd = np.sqrt(np.diag(c @ np.linalg.solve(v, c)))
    close(effect_scores(results), results.random_effects / predictor_sd)
    if method != "adaptive":
        limit = K if method == "huber" else np.inf
        close(results.weights, np.minimum(1, limit * np.sqrt(np.diag(v)) / np.abs(r)))


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_unit_level(units, method):
    results = saf.rbhf("y ~ x", units, area="area", precision_weights="w").fit(method)
    area_var, unit_var = results.variance_params
    area = units["area"].to_numpy()
    error_var = unit_var / units["w"]
    v = area_var * (area[:, None] == area) + np.diag(error_var)

    r = check_linear(results, units, results.random_effects[area], error_var)
    close(scores(results, "area"), list(unit_scores(r, v, area)))
    gamma = area_var / (area_var + unit_var / np.bincount(area, units["w"]))
    close(sae.diagnostics.shrinkage(results)["gamma"], gamma)
    close(effect_scores(results), results.random_effects / np.sqrt(gamma * area_var))
    if method == "huber":
        close(results.weights, np.minimum(1, K * np.sqrt(np.diag(v)) / np.abs(r)))


def test_area_scores_under_survey_weights(units):
    results = saf.rbhf("y ~ x", units, area="area", survey_weights="w").fit()
    area_var, unit_var = results.variance_params
    share = units["w"] / units.groupby("area")["w"].transform("sum")
    mean = np.bincount(units["area"], share * results.resid_marginal)
    variance = area_var + unit_var * np.bincount(units["area"], share**2)
    close(scores(results, "area"), mean / np.sqrt(variance))


def test_random_slopes(units):
    results = saf.slopes_bhf("y ~ x", units, area="area", re_formula="~ x").fit()
    area = units["area"].to_numpy()
    z = np.column_stack([np.ones(len(units)), units["x"]])
    unit_var = results.variance_params["unit_var"]
    v = z @ results.cov_re.to_numpy() @ z.T * (area[:, None] == area) + unit_var * np.eye(len(z))
    effects = (z * results.random_coefficients.to_numpy()[area]).sum(axis=1)

    r = check_linear(results, units, effects, unit_var)
    close(scores(results, "area"), list(unit_scores(r, v, area)))
    close(effect_scores(results), results.random_effects / results.random_effects.std())


def test_m_quantiles(units):
    results = saf.mquantile("y ~ x", units, area="area").fit()
    own = results.area_params.to_numpy()[units["area"]]
    departure = own[:, 0] + own[:, 1] * units["x"] - regression(results, units)
    r = units["y"] - regression(results, units)
    scale = normalised_median(r)
    means = r.groupby(units["area"]).mean()

    # The package takes the median of the squares, which differs a little for an even count.
    close(results.resid_marginal, r)
    close(results.resid, r - departure)
    close(scores(results, "unit"), (r - departure) / scale, rtol=1e-3)
    close(results.weights, np.minimum(1, K * scale / np.abs(r)), rtol=1e-3)
    close(scores(results, "area"), means / normalised_median(means), rtol=1e-2)


@pytest.mark.parametrize("has_effects", [True, False])
def test_binary(units, has_effects):
    area = units["area"]
    if has_effects:
        model = saf.logit_bhf("successes ~ x", units, area="area", trials="m", survey_weights="w")
        results = model.fit()
        y, m, a = units["successes"], units["m"], units["w"]
        effects = results.random_effects.to_numpy()[area]
        area_var = results.variance_params["area_var"]
    else:
        results = saf.median_logit("yes ~ x", units, area="area").fit()
        y, m, a = units["yes"], 1, 1
        effects = area_var = 0
    p = special.expit(regression(results, units))
    fitted = special.expit(regression(results, units) + effects)
    v = m * p * (1 - p)

    close(results.resid_marginal, y - m * p)
    close(results.resid, y - m * fitted)
    close(scores(results, "unit"), (y - m * fitted) / np.sqrt(m * fitted * (1 - fitted)))
    variance = np.bincount(area, a**2 * v) + area_var * np.bincount(area, a * v) ** 2
    close(scores(results, "area"), np.bincount(area, a * (y - m * p)) / np.sqrt(variance))
