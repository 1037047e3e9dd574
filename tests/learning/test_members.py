"""The learner's members against literal formulas, and against LightGBM's own predictions."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

from statsmodels_sae.learning import trees
from statsmodels_sae.learning.base import Training
from statsmodels_sae.learning.expansion import Curves, Lines
from statsmodels_sae.learning.ridge import fit_ridge
from statsmodels_sae.learning.training import without_gross_values
from tests.cases import close

N_AREAS = 12
NEW = np.full(240, -1)


def training(log_link=False):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(240, 8))
    y = x @ rng.normal(0, 0.2, 8) + rng.normal(0, 0.5, 240)
    weights = rng.uniform(0.5, 1.5, 240)
    area = np.arange(240) % N_AREAS
    y = np.exp(y) if log_link else y
    return Training(x, y, weights / weights.mean(), area, np.arange(N_AREAS), log_link=log_link)


def gls(z, y, noise, slope_var):
    """Return the restricted log-likelihood, the constant and the slopes of a Bayesian ridge."""
    v = noise + slope_var * z @ z.T
    ones = np.linalg.solve(v, np.ones(len(y)))
    constant = ones @ y / ones.sum()
    solved = np.linalg.solve(v, y - constant)
    loglike = -(np.linalg.slogdet(v)[1] + np.log(ones.sum()) + (y - constant) @ solved) / 2
    return loglike, constant, slope_var * z.T @ solved


@pytest.mark.parametrize("area_level", [False, True])
def test_ridge_has_the_penalty_of_the_marginal_likelihood_and_leaves_areas_out(area_level):
    own = training()
    same_area = own.area[:, None] == own.area
    if area_level:
        own = replace(own, sampling_var=0.1 / own.weights, weights=np.ones(240))
    else:
        own = replace(own, y=own.y + np.cos(own.area))
    z = (own.x - own.x.mean(axis=0)) / own.x.std(axis=0)

    def ratio_of(resid):
        """Return the fixed point of the moments of the areas' mean residuals."""
        sizes = np.bincount(own.area, own.weights)
        means = np.bincount(own.area, own.weights * resid) / sizes
        error_var = own.weights @ (resid - means[own.area]) ** 2 / (240 - N_AREAS)
        excess = means**2 / error_var - 1 / sizes
        return optimize.brentq(lambda r: (excess - r) @ (r + 1 / sizes) ** -2, 0, 100)

    member = fit_ridge(own, Lines.of(own.x)).member
    ratio = None if area_level else ratio_of(own.y - member.predict(own.x, NEW))

    def noise(variance):
        if area_level:
            return np.diag(own.sampling_var + variance)
        return variance * (np.diag(1 / own.weights) + ratio * same_area)

    def loss(logs):
        return -gls(z, own.y, noise(np.exp(logs[0])), np.exp(logs[1]))[0]

    variance, slope_var = np.exp(optimize.minimize(loss, [-1.5, -3], tol=1e-7).x)
    _, constant, slopes = gls(z, own.y, noise(variance), slope_var)
    whole = constant + z @ slopes
    close(member.predict(own.x, NEW), whole, 0, 1e-4)

    kept = own.area != 5
    _, constant, slopes = gls(z[kept], own.y[kept], noise(variance)[kept][:, kept], slope_var)
    without = constant + z @ slopes
    without += np.average(whole - without, weights=own.weights)
    close(member.predict(own.x, np.full(240, 5)), without, 0, 1e-4)


def test_the_log_link_is_a_poisson_quasi_likelihood():
    own = training(log_link=True)
    member = fit_ridge(own, Lines.of(own.x), penalised=False).member
    glm = sm.GLM(own.y, sm.add_constant(own.x), sm.families.Poisson(), var_weights=own.weights)
    close(member.predict(own.x, NEW), glm.fit().fittedvalues, 1e-4)


def test_the_surface_has_the_squared_exponential_kernel():
    x = training().x[:50, :3].clip(-2, 2)
    relevance = np.array([4.0, 1.0, 1.0])
    _, z, ramps, surface = Curves.of(x, Lines.of(x), relevance).blocks(x)
    distances = ((z[:, None] - z) ** 2) @ (relevance / 6)
    close(surface @ surface.T, np.exp(-distances / 2), 0, 1e-4)
    knots = np.quantile(x[:, 0], np.linspace(0, 1, 9))
    close(ramps[:, :8].sum(axis=1), np.interp(x[:, 0], knots, range(9)), 0, 1e-10)


@pytest.mark.parametrize("log_link", [False, True])
def test_plain_arrays_predict_what_lightgbm_does(log_link, monkeypatch):
    lightgbm = pytest.importorskip("lightgbm")
    boosters = []
    train = lightgbm.train
    monkeypatch.setattr(lightgbm, "train", lambda *a: boosters.append(train(*a)) or boosters[-1])
    own = training(log_link)
    own.x[:, 0] = own.x[:, 0] > 0
    member = trees.fit_trees(own)
    new = np.vstack([own.x, 3 * own.x, np.zeros((1, 8))])
    assert len(boosters) == 6
    for model, booster in enumerate(boosters):
        close(member.of_model(model, new), member.unit * booster.predict(new), 1e-10, 1e-12)


def test_gross_values_are_pulled_in_and_the_others_left():
    own = training()
    y = own.y.copy()
    y[:2] = 1e8, -1e8
    cleaned = without_gross_values(replace(own, y=y), Lines.of(own.x)).y
    assert np.abs(cleaned[:2]).max() < 4 and np.isclose(cleaned, own.y).sum() >= 235
