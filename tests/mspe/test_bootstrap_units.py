"""The value of the linear unit-level bootstraps, against simulated finite populations."""

from functools import cache

import numpy as np
import pytest

import statsmodels_sae.formula.api as saf
from tests.mspe.monte_carlo import FIT_TOL, all_params, assert_same_mspe, assert_same_params
from tests.mspe.populations import Census, errors_of, mean, refits

# A class has 120 areas. With normal errors, two runs of 30 replicates differ by
# sqrt(2 * 2 / (120 * 30)) = 3.3% in the standard deviation. Skewed ones raise that, and the
# comparison measures by how much.
REPS = 30
AREAS = 360
#: The intercept, the slope, and the variances of the areas and of the units.
TRUTH = [1.0, 0.2, 0.03, 0.1]
POVERTY_LINE = 3.0


def poverty_rate(y):
    return mean(y < POVERTY_LINE)


def poverty_gap(y):
    return mean(np.maximum(1 - y / POVERTY_LINE, 0))


def gini(y):
    differences = np.abs(y[:, :, None] - y[:, None, :])
    return differences.mean(axis=(1, 2)) / (2 * mean(y))


@cache
def nested_error_study(transform):
    """Return a census, a fit, and refits to populations from that fit."""
    rng = np.random.default_rng(0)
    census = Census(AREAS, rng)

    def draw(params):
        y = census.nested_errors(params, rng)
        return np.exp(y) if transform == "log" else y

    def fit(y):
        return saf.rbhf("y ~ x", census.sample(y), area="area", transform=transform).fit(
            tol=FIT_TOL
        )

    results = fit(draw(TRUTH))
    return census, results, refits(lambda: draw(all_params(results)), fit, REPS)


LINE = {"poverty_line": POVERTY_LINE}
CASES = {
    "mean": (None, {}, mean),
    "corrected_mean": (None, {"bias_correction": True}, mean),
    "synthetic_mean": (None, {"kind": "synthetic"}, mean),
    "transformed_mean": ("log", {}, mean),
    "poverty_rate": ("log", {"indicator": "poverty_rate"} | LINE, poverty_rate),
    "poverty_gap": ("log", {"indicator": "poverty_gap"} | LINE, poverty_gap),
    "gini": ("log", {"indicator": "gini", "draws": 10}, gini),
}


@pytest.mark.parametrize("case", CASES)
def test_nested_error_model(case):
    transform, options, true_value = CASES[case]
    census, results, pairs = nested_error_study(transform)
    rng = np.random.default_rng(1)

    def estimate(refit):
        return refit.predict(census.population, rng=rng, **options)

    simulation = errors_of(pairs, estimate, true_value)
    bootstrap = results.bootstrap(census.population, reps=REPS, rng=2, **options)
    assert_same_mspe(bootstrap, simulation, census.classes)
    assert_same_params(bootstrap, simulation)


# A refit may end at a boundary. It counts, here as in the bootstrap.
@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
def test_correlated_random_slopes():
    rng = np.random.default_rng(0)
    census = Census(AREAS, rng)

    def draw(coefficients, cov_re, unit_var):
        own = rng.multivariate_normal(coefficients, cov_re, AREAS, method="cholesky")
        errors = rng.normal(0, np.sqrt(unit_var), census.x.shape)
        return own[:, :1] + own[:, 1:] * census.x + errors

    def fit(y):
        keywords = {"area": "area", "re_formula": "~ x", "correlated": True}
        return saf.slopes_bhf("y ~ x", census.sample(y), **keywords).fit(
            tol=FIT_TOL, effects="closed_form"
        )

    results = fit(draw([1.0, 0.3], [[0.5, 0.3], [0.3, 1.0]], 1.0))
    fitted = (results.params, results.cov_re, results.variance_params["unit_var"])
    pairs = refits(lambda: draw(*fitted), fit, REPS)
    simulation = errors_of(pairs, lambda refit: refit.predict(census.population), mean)
    bootstrap = results.bootstrap(census.population, reps=REPS, rng=1)
    assert_same_mspe(bootstrap, simulation, census.classes)
    assert_same_params(bootstrap, simulation)


def test_m_quantiles_under_the_robust_nested_error_fit():
    rng = np.random.default_rng(0)
    census = Census(AREAS, rng)

    def fit(y):
        return saf.mquantile("y ~ x", census.sample(y), area="area").fit(tol=FIT_TOL)

    y = census.nested_errors(TRUTH, rng)
    source = all_params(saf.rbhf("y ~ x", census.sample(y), area="area").fit(tol=FIT_TOL))
    pairs = refits(lambda: census.nested_errors(source, rng), fit, REPS)
    simulation = errors_of(pairs, lambda refit: refit.predict(census.population), mean)
    bootstrap = fit(y).bootstrap(census.population, reps=REPS, rng=1)
    assert_same_mspe(bootstrap, simulation, census.classes)
    assert_same_params(bootstrap, simulation)
