"""Which errors are the default, that none is left to chance, and the bootstrap of residuals."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.adaptive.samples import (
    area_model,
    census,
    direct_estimates,
    means_of,
    sample_of,
    unit_model,
)
from tests.cases import close

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")


@pytest.fixture(scope="module")
def units():
    units = census(np.random.default_rng(7))
    return units.assign(high=(units["y"] > 12).astype(int))


@pytest.mark.parametrize(
    ("build", "formula", "default"),
    [
        (saf.rbhf, "y ~ x", "posterior"),
        (saf.mquantile, "y ~ x", "posterior"),
        (saf.logit_bhf, "high ~ x", "analytic"),
        (saf.median_logit, "high ~ x", "posterior"),
    ],
)
def test_the_default_of_each_unit_level_model(units, build, formula, default):
    results = build(formula, sample_of(units), area="area").fit()
    population = sae.Population.from_units(units, area="area")
    assert results.get_prediction(population).method == default
    if build is not saf.rbhf:
        # The first release took a bootstrap's options without a method for these.
        assert results.mspe(population, reps=4, rng=1).attrs["method"] == "bootstrap"


def test_no_default_depends_on_an_unseeded_draw(units):
    results = unit_model(sample_of(units), transform="log").fit()
    population = sae.Population.from_units(units, area="area")
    options = {"indicator": "gini", "draws": 4}

    def table():
        return results.get_prediction(population, reps=3, **options).summary_frame()

    pd.testing.assert_frame_equal(table(), table())
    close(table()["estimate"], results.predict(population, **options), rtol=0)


def test_another_fit_adds_its_squared_distance_from_the_adaptive_one(units):
    model = unit_model(sample_of(units))
    population = means_of(units)
    reference = model.fit("adaptive").get_prediction(population, indicator="total")
    for method in ("huber", "reml", "schoch"):
        found = model.fit(method).get_prediction(population, indicator="total", mspe="posterior")
        close(found.mspe, reference.mspe + (found.estimate - reference.estimate) ** 2)


def test_a_real_outlier_that_huber_shrinks_gets_its_whole_error():
    table = direct_estimates(np.random.default_rng(8))
    table.loc[0, ["y", "truth"]] += 20
    table.loc[0, "var"] = 3.0
    prediction = area_model(table).fit().get_prediction()
    error = abs(prediction.estimate[0] - table["truth"][0])
    assert error > 10
    assert 0.8 < prediction.se_mean[0] / error < 1.2


@pytest.mark.parametrize("build", [saf.rbhf, saf.slopes_bhf])
def test_resampled_residuals_carry_the_bias_of_clipping(units, build):
    keywords = {"re_formula": "~ x"} if build is saf.slopes_bhf else {}
    results = build("y ~ x", sample_of(units), area="area", **keywords).fit(tol=1e-4)
    bias = results.resid.mean()
    assert bias > 0.3

    def mean_error(generate):
        outcome = results.bootstrap(means_of(units), reps=40, rng=0, generate=generate)
        return (outcome.conf_int(0.499).mean(axis=1) - outcome.estimate).mean()

    assert 0.6 * bias < mean_error("residuals") < 1.2 * bias
    assert abs(mean_error("fit")) < 0.2 * bias


def test_on_normal_data_resampled_residuals_give_the_analytic_errors():
    rng = np.random.default_rng(9)
    normal = census(rng, skewed=False, areas=40)
    cases = [
        (unit_model(sample_of(normal)), means_of(normal)),
        (area_model(direct_estimates(rng, areas=150)), None),
    ]
    for model, target in cases:
        results = model.fit("reml", tol=1e-4)
        resampled = results.bootstrap(target, reps=100, rng=0, generate="residuals").mspe
        close(resampled.mean(), results.get_prediction(target).mspe.mean(), rtol=0.12)


def test_resampled_area_residuals_include_an_outlier():
    table = direct_estimates(np.random.default_rng(8))
    table.loc[0, "y"] += 30
    results = area_model(table).fit(tol=1e-4)
    resampled, normal = (
        results.mspe("bootstrap", reps=60, rng=0, generate=generate).mean()
        for generate in ("residuals", "fit")
    )
    assert resampled > 3 * normal


def test_a_binary_model_has_no_residuals_to_resample(units):
    results = saf.logit_bhf("high ~ x", sample_of(units), area="area").fit()
    with pytest.raises(ValueError, match="generate='residuals' is for"):
        results.bootstrap(sae.Population.from_units(units, area="area"), generate="residuals")
