"""The mixture MSPE."""

import numpy as np
import pytest
from scipy import special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.zoo import ZOO, fitted


def test_it_is_the_posterior_mean_that_the_manual_derives():
    """Integrate the manual's formulas by plain sampling from the prior."""
    data = ZOO["rfh"].data().head(20)
    data.loc[3, "y"] += 12
    results = saf.rfh("I(y - 5 * x1) ~ 1", data, sampling_var="var").fit()
    total = data["var"].to_numpy() + results.variance_params["area_var"]
    unit, rng, n = np.sqrt(np.median(total)), np.random.default_rng(0), 400_000
    slopes = max(results.bse.iloc[0] ** 2 - 1 / (1 / total).sum(), 0)
    d, psi = results.resid_marginal.to_numpy() / unit, data["var"].to_numpy() / unit**2
    centre, core = rng.uniform(-1.5, 1.5, (n, 1)), rng.uniform(0, 5**0.3, (n, 1)) ** (1 / 0.3)
    share, offset, spread = (
        rng.beta(2, 14, (n, 1)),
        rng.normal(0, 3, (n, 1)),
        rng.lognormal(np.log(3), 1, (n, 1)),
    )

    def density(values, mean, var):
        return stats.norm.pdf(values, mean, np.sqrt(var + psi))

    def loss(mean, var):
        kept = psi / (psi + var)
        gap = d - kept * (d - mean) - results.random_effects.to_numpy() / unit
        return var * kept + gap**2 + kept**2 * slopes / unit**2

    inflated = d / np.sqrt(1 - slopes / total)
    likelihood = (1 - share) * density(inflated, centre, core) + share * density(
        inflated, centre + offset, core + spread
    )
    weights = special.softmax(
        np.log(likelihood + 1e-300).sum(axis=1) - core[:, 0] / 100 - centre[:, 0] ** 2 / 200
    )
    regular, outlying = (
        (1 - share) * density(d, centre, core),
        3 * share * density(d, centre + offset, core + spread + 14),
    )
    expected = (
        regular * loss(centre, core) + outlying * loss(centre + offset, core + spread + 14)
    ) / (regular + outlying)
    close(results.mspe("mixture"), unit**2 * weights @ expected, 0.05)


@pytest.mark.parametrize("name", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_it_is_larger_for_outliers_and_near_the_usual_one_elsewhere(name):
    results = fitted(name)
    ratio, weights = (
        (results.mspe("mixture") / results.mspe()).to_numpy(),
        results.weights.to_numpy(),
    )
    assert ratio[weights < 0.6].mean() > 1.2
    close(np.median(ratio[weights == 1]), 1, 0.15)
    assert "mspe='mixture'" in str(results.summary())


def test_it_allows_for_a_variance_estimated_at_zero():
    data = ZOO["rfh"].data()
    data["y"] = np.random.default_rng(0).normal(0, 0.9 * np.sqrt(data["var"]))
    with pytest.warns(sae.BoundaryWarning):
        results = ZOO["rfh"].fit(data)
    assert (results.mspe("mixture") / results.mspe()).median() > 1.3
    assert "area_var is near zero" in " ".join(str(results.summary()).split())
