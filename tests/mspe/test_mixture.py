"""How the mixture MSPE responds to outliers and to a variance of zero."""

import numpy as np
import pytest

import statsmodels_sae as sae
from tests.cases import close
from tests.zoo import ZOO, fitted


@pytest.mark.parametrize("name", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_it_is_larger_for_outliers_and_near_the_usual_one_elsewhere(name):
    results = fitted(name)
    ratio, weights = (
        (results.mspe("mixture") / results.mspe("pseudolinear")).to_numpy(),
        results.weights.to_numpy(),
    )
    assert ratio[weights < 0.6].mean() > 1.2
    close(np.median(ratio[weights == 1]), 1, 0.15)

    data = ZOO[name].data()
    data.loc[0, "y"] += 10 * results.resid_marginal.std()
    assert "fit('adaptive')" in str(ZOO[name].fit(data).summary())


def test_it_allows_for_a_variance_estimated_at_zero():
    data = ZOO["rfh"].data()
    data["y"] = np.random.default_rng(0).normal(0, 0.9 * np.sqrt(data["var"]))
    with pytest.warns(sae.BoundaryWarning):
        results = ZOO["rfh"].fit(data)
    assert (results.mspe("mixture") / results.mspe("pseudolinear")).median() > 1.3
    with pytest.warns(sae.BoundaryWarning):
        classical = results.model.fit("reml")
    assert "area_var is near zero" in " ".join(str(classical.summary()).split())
