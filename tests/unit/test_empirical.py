"""Indicators from a fit's own residuals, against a literal sum over them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_sae as sae
from tests.adaptive.samples import census, sample_of, unit_model
from tests.cases import close

POVERTY = {"indicator": "poverty_rate", "poverty_line": 10.5}


@pytest.fixture(scope="module")
def units():
    return census(np.random.default_rng(3))


@pytest.fixture(scope="module")
def population(units):
    return sae.Population.from_units(units, area="area")


@pytest.mark.parametrize("method", ["reml", "huber"])
def test_rates_and_means_are_the_literal_sums(units, population, method):
    sample = sample_of(units)
    results = unit_model(sample, transform="log").fit(method)
    area_var, unit_var = results.variance_params
    n = sample.groupby("area").size()
    gamma = area_var / (area_var + unit_var / n)
    resid = results.resid.to_numpy()
    errors = resid.mean() + (resid - resid.mean()) * np.sqrt(n.sum() / (n.sum() - gamma.sum() - 2))

    rates = results.predict(population, distribution="empirical", **POVERTY)
    means = results.predict(population, distribution="empirical")
    for area in (0, 13):
        own = units[units["area"] == area]
        known, rest = own[: n[area]], own[n[area] :]
        centre = results.params["Intercept"] + results.params["x"] * rest["x"].to_numpy()
        centres = centre[:, None] + results.random_effects[area] + errors
        sd = np.sqrt(area_var * (1 - gamma[area]))
        poor = stats.norm.cdf(np.log(10.5), centres, sd).mean(axis=1).sum()
        close(rates[area], ((known["y"] < 10.5).sum() + poor) / len(own), rtol=1e-10)
        total = known["y"].sum() + np.exp(centres + sd**2 / 2).mean(axis=1).sum()
        close(means[area], total / len(own), rtol=1e-10)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("indicator", ["poverty_rate", "poverty_gap"])
def test_the_table_for_a_large_census_is_close(units, population, monkeypatch, weights, indicator):
    results = unit_model(sample_of(units), precision_weights=weights).fit("reml")
    options = POVERTY | {"indicator": indicator, "distribution": "empirical"}
    exact = results.predict(population, **options)
    monkeypatch.setattr("statsmodels_sae.predictors.census.parts.EXACT_PAIRS", 0)
    close(results.predict(population, **options), exact, rtol=0.01)


def test_simulation_agrees_with_the_closed_form(units, population):
    results = unit_model(sample_of(units)).fit()
    predict = partial(results.predict, population, distribution="empirical")
    simulated = predict(indicator=lambda y: np.mean(y < 10.5), draws=400)
    close(simulated, predict(**POVERTY), rtol=0, atol=0.01)


def test_an_adaptive_rate_follows_the_sample_where_errors_are_not_alike():
    # The errors are narrow near the line and wide far above it, so pooling them adds poor units.
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=6_000)
    area = np.arange(len(x)) % 30
    y = 10 + 6 * x + rng.normal(0, 0.3, 30)[area] + rng.normal(0, 0.8 + x)
    sample = pd.DataFrame({"area": area, "x": x, "y": y})
    census = sae.Population.from_units(sample, area="area", counts=np.full(len(x), 100))
    results = sae.RobustBHF.from_formula("y ~ x", sample, area="area").fit("adaptive")
    poverty = {"indicator": "poverty_rate", "poverty_line": 9}
    assert results.predict(census, kind="synthetic", **poverty).mean() > 1.5 * np.mean(y < 9)
    close(results.predict(census, **poverty).mean(), np.mean(y < 9), rtol=0.02)


def test_own_residuals_mend_a_skewed_rate_and_are_the_adaptive_default(units, population):
    line = {"indicator": "poverty_rate", "poverty_line": units["y"].quantile(0.05)}
    model = unit_model(sample_of(units))
    reml = model.fit("reml")
    assert reml.predict(population, **line).mean() > 0.1
    assert reml.predict(population, distribution="empirical", **line).mean() < 0.085

    adaptive = model.fit("adaptive")
    default = adaptive.predict(population, **line)
    assert 0.03 < default.mean() < 0.075
    close(default, adaptive.predict(population, distribution="empirical", **line), rtol=0)
    assert not np.allclose(default, adaptive.predict(population, distribution="normal", **line))


def test_the_option_is_checked(units, population):
    results = unit_model(sample_of(units)).fit("reml")
    with pytest.raises(ValueError, match="'normal', 'empirical'"):
        results.predict(population, distribution="own", **POVERTY)
    normal = results.mspe(population, reps=2, **POVERTY)
    with pytest.warns(sae.DataWarning, match="of other estimates"):
        results.get_prediction(population, mspe=normal, distribution="empirical", **POVERTY)
