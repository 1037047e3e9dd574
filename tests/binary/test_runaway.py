"""Binary fits whose estimates do not exist stop early, and say why."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae.formula.api as saf


def steep(seed, n, slope):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1.0 * (rng.random(n) < expit(slope * x))})


@pytest.mark.parametrize("method", ["modified", "median", "enhanced"])
def test_median_logit_on_a_steep_slope(method):
    model = saf.median_logit("y ~ x", steep(0, 300, 12))
    with pytest.warns(ConvergenceWarning, match="run away.*separate.*likelihood"):
        results = model.fit(method, rng=0)
    assert not results.converged
    assert results.fit_history["iteration"] < 200


def test_a_steep_slope_that_has_a_root_is_converged():
    frame = steep(5, 1000, 40)
    results = saf.median_logit("y ~ x", frame).fit()
    assert results.converged
    p = expit(results.params["Intercept"] + results.params["x"] * frame.x)
    terms = (frame.y - p) * p * (1 - p) / np.maximum(p, 1 - p) ** 3
    np.testing.assert_allclose([terms.sum(), terms @ frame.x], 0, atol=1e-7)


def test_moment_equations_without_a_root():
    rng = np.random.default_rng(2)
    area = np.repeat(range(8), rng.integers(1, 8, 8))
    x = rng.normal(size=len(area))
    y = 1.0 * (rng.random(len(area)) < expit(2 + x + rng.normal(0, 0.7, 8)[area]))
    model = saf.logit_bhf("y ~ x", pd.DataFrame({"area": area, "x": x, "y": y}), area="area")
    with pytest.warns(ConvergenceWarning, match="no solution.*quadrature"):
        results = model.fit("msm")
    assert results.fit_history["iteration"] < 40
