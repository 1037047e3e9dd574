"""The median estimators of binary regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

import statsmodels_sae as sae
from tests.cases import close
from tests.zoo import ZOO, fitted

LINKS = {
    "logit": expit,
    "probit": stats.norm.cdf,
    "loglog": lambda t: np.exp(-np.exp(-t)),
    "cloglog": lambda t: 1 - np.exp(-np.exp(t)),
    "scobit": lambda t: 1 - (1 + np.exp(t)) ** -2.0,
    "power_logit": lambda t: (1 + np.exp(-t)) ** -2.0,
}


def median(p):
    """Solve F(z) = 1/2 for a Bernoulli plus a uniform variable (Hobza 4.17)."""
    return np.where(p <= 0.5, 0.5 / (1 - p), 1 + (p - 0.5) / p)


def simulate(link, n, seed=0):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.uniform(-2, 2, n))
    return (rng.random(n) < LINKS[link](x @ [-0.3, 0.8])) * 1.0, x


def minimum(objective, start):
    return optimize.minimize(
        objective, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )


@pytest.mark.parametrize("link", LINKS)
def test_the_modified_estimator_minimises_4_20_and_is_consistent(link):
    shape = 2.0 if link in ("scobit", "power_logit") else None
    y, x = simulate(link, 200)
    u = (np.arange(2_000)[:, None] + 0.5) / 2_000
    best = minimum(lambda b: np.abs(y + u - median(LINKS[link](x @ b))).mean(), [-0.3, 0.8])
    close(sae.MedianLogit(y, x, link=link, shape=shape).fit().params, best.x, atol=1e-3)
    large = sae.MedianLogit(*simulate(link, 50_000), link=link, shape=shape).fit()
    assert (np.abs(large.params - [-0.3, 0.8]) < 4 * large.bse).all()


@pytest.mark.parametrize(("method", "draws"), [("median", None), ("enhanced", 5)])
def test_the_smoothed_estimators_minimise_4_19(method, draws):
    y, x = simulate("logit", 300)
    results = sae.MedianLogit(y, x).fit(method, draws=draws, rng=7)
    z = y + np.random.default_rng(7).random((draws or 1, 300))

    def objective(beta):
        return np.abs(z - median(expit(x @ beta))).mean()

    assert results.converged
    assert objective(results.params) <= minimum(objective, results.params).fun + 1e-8


@pytest.mark.parametrize("method", ["modified", "median"])
def test_standard_errors_match_the_spread_of_the_estimates(method):
    fits = [
        sae.MedianLogit(*simulate("logit", 1_000, seed)).fit(method, rng=10_000 + seed)
        for seed in range(150)
    ]
    close(
        np.mean([fit.bse for fit in fits], axis=0),
        np.std([fit.params for fit in fits], axis=0),
        0.2,
    )


def test_it_moves_less_than_ml_under_leverage_points():
    y, x = simulate("logit", 2_000)
    before = sae.MedianLogit(y, x).fit().params[1], sm.Logit(y, x).fit(disp=False).params[1]
    y[:60], x[:60, 1] = 0, 8
    after = sae.MedianLogit(y, x).fit().params[1], sm.Logit(y, x).fit(disp=False).params[1]
    assert abs(after[0] - before[0]) < abs(after[1] - before[1]) / 5


def test_wald_type_test_and_plug_in_rates():
    results, data = fitted("median_logit"), ZOO["median_logit"].data()
    beta, cov = results.params.to_numpy()[1:], results.cov_params().to_numpy()[1:, 1:]
    close(
        results.wald_test("x1 = 0, x2 = 0", scalar=True).statistic,
        beta @ np.linalg.solve(cov, beta),
    )
    chance, target = results.fittedvalues, ZOO["median_logit"].target()
    close(chance, expit(results.model.exog @ results.params))
    close(results.predict(*target), (data["poor"] + 4 * chance).groupby(data["id"]).mean() / 5)
    close(ZOO["median_logit"].fit(area=None).predict(*target), chance.groupby(data["id"]).mean())
