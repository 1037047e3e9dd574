"""A total errs by the area's size times the error of its mean, whose MSPE other tests pin."""

import pytest

import statsmodels_sae as sae
from tests.cases import close
from tests.zoo import ZOO

BOOTSTRAP = {"method": "bootstrap", "reps": 2, "rng": 0}
#: The model, its keywords, the method of its fit, and the estimator of the MSPE.
CASES = {
    "rbhf-analytic": ("rbhf", {}, "reml", {"method": "analytic"}),
    "rbhf-pseudolinear": ("rbhf", {}, "huber", {"method": "pseudolinear"}),
    "rbhf-bootstrap": ("rbhf", {}, "huber", BOOTSTRAP),
    "rbhf-log": ("rbhf", {"transform": "shifted_log", "shift": 20.0}, "huber", BOOTSTRAP),
    "slopes_bhf-analytic": ("slopes_bhf", {}, "reml", {"method": "analytic"}),
    "slopes_bhf-bootstrap": ("slopes_bhf", {}, "huber", BOOTSTRAP),
    "mquantile": ("mquantile", {}, "huber", BOOTSTRAP),
    "logit_bhf": ("logit_bhf", {}, "quadrature", BOOTSTRAP),
    "logit_bhf-periods": ("logit_bhf", {"time": "period"}, "laplace", BOOTSTRAP),
    "median_logit": ("median_logit", {}, "modified", BOOTSTRAP),
}


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("case", CASES)
def test_its_mspe_is_the_means_times_the_squared_size(case):
    name, keywords, fit_method, options = CASES[case]
    census = ZOO[name].data().assign(count=5)
    results = ZOO[name].build(census[census["id"] > 2], **keywords).fit(fit_method)
    population = sae.Population.from_units(census, area="id", counts="count")
    size = census.groupby(["id", "period"] if "time" in keywords else "id")["count"].sum()
    of_means = results.mspe(population, **options)
    assert (of_means > 0).all()
    close(results.mspe(population, indicator="total", **options), of_means * size**2, 1e-9)
