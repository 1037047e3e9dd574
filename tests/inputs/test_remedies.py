"""A habit from another package is accepted, or answered with what to write here."""

import pytest

import statsmodels_sae as sae
from statsmodels_sae import diagnostics
from tests.cases import close
from tests.zoo import ZOO, fitted, names


@pytest.mark.parametrize("name", ZOO)
def test_groups(name):
    with pytest.raises(ValueError, match="Name the areas with `area=`"):
        ZOO[name].build(groups="id")


@pytest.mark.parametrize("name", names(lambda specimen: specimen.area_level))
def test_moe(name):
    with pytest.raises(ValueError, match=r"`sampling_moe=`.*`moe_level=`"):
        ZOO[name].build(moe="var")


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("rfh", "REML"),
        ("rbhf", "Schoch"),
        ("slopes_bhf", "ML"),
        ("mquantile", "Huber"),
        ("logit_bhf", "PQL"),
        ("median_logit", "Modified"),
    ],
)
def test_a_method_in_capitals(name, method):
    model = ZOO[name].build()
    given, plain = model.fit(method), model.fit(method.lower())
    assert given.method == plain.method
    close(given.params, plain.params)


def test_the_constructor_of_a_population():
    with pytest.raises(TypeError, match=r"from_units\(frame, area=\)"):
        sae.Population(ZOO["rbhf"].data(), area="id")


def test_a_coverage_for_alpha():
    results = fitted("rfh")
    prediction = results.get_prediction()
    bootstrap = results.bootstrap(reps=3, rng=0)
    for function in (
        results.conf_int,
        results.summary,
        results.summary2,
        prediction.conf_int,
        prediction.summary_frame,
        bootstrap.conf_int,
        bootstrap.params_conf_int,
        lambda alpha: diagnostics.compare_direct(prediction, alpha=alpha),
    ):
        with pytest.warns(sae.DataWarning, match="For 95%, pass alpha=0.05"):
            function(alpha=0.95)
