"""The value of the binary models' bootstraps, against populations of Bernoulli units."""

from functools import cache

import numpy as np
import pytest
from scipy.special import expit

import statsmodels_sae.formula.api as saf
from tests.mspe.monte_carlo import FIT_TOL, all_params, assert_same_mspe, assert_same_params
from tests.mspe.populations import Census, errors_of, mean, refits

# A class has 100 areas. With normal errors, two runs of 30 replicates differ by
# sqrt(2 * 2 / (100 * 30)) = 3.7% in the standard deviation; the comparison measures the real one.
REPS = 30
AREAS = 300
#: The intercept, the slope, and the variances of the areas and of their periods.
TRUTH = {
    "median": [-0.5, 0.8],
    "logit": [-0.5, 0.8, 0.8],
    "periods": [-0.5, 0.8, 0.8, 0.5],
}


def bernoulli_units(census, rng, intercept, slope, area_var=0.0, time_var=0.0):
    area_effects = rng.normal(0, np.sqrt(area_var), (census.areas, 1))
    effects = np.repeat(area_effects, census.periods, axis=0) + census.normal_by_row(time_var, rng)
    chance = expit(intercept + slope * census.x + effects)
    return (rng.random(chance.shape) < chance).astype(float)


@cache
def study(name):
    """Return a census, a fit, and refits to populations from that fit."""
    rng = np.random.default_rng(0)
    census = Census(AREAS, rng, periods=2 if name == "periods" else 1)

    def fit(y):
        sample = census.sample(y)
        if name == "median":
            return saf.median_logit("y ~ x", sample, area="area").fit(tol=FIT_TOL)
        if name == "periods":
            return saf.logit_bhf("y ~ x", sample, area="area", time="period").fit(
                "laplace", tol=FIT_TOL
            )
        return saf.logit_bhf("y ~ x", sample, area="area").fit(tol=FIT_TOL)

    results = fit(bernoulli_units(census, rng, *TRUTH[name]))
    pairs = refits(lambda: bernoulli_units(census, rng, *all_params(results)), fit, REPS)
    return census, results, pairs


def change(y):
    first, second = mean(y).reshape(AREAS, 2).T
    return second - first


CASES = {
    "logit_rate": ("logit", {}, mean),
    "periods_rate": ("periods", {}, mean),
    "periods_change": ("periods", {"change": (0, 1)}, change),
    "median_rate": ("median", {}, mean),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_error_of_the_rates_under_the_fitted_model(case):
    name, options, true_value = CASES[case]
    census, results, pairs = study(name)
    target = {"population": census.population} | options
    simulation = errors_of(pairs, lambda refit: refit.predict(**target), true_value)
    bootstrap = results.bootstrap(**target, reps=REPS, rng=1)
    classes = census.area_classes if "change" in options else census.classes
    assert_same_mspe(bootstrap, simulation, classes)
    assert_same_params(bootstrap, simulation)
