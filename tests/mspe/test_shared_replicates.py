"""What one bootstrap must give each of the predictions that are made from it."""

import numpy as np

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.requests import errors
from tests.cases import close
from tests.design import drawn


def test_replicates_under_a_transform_are_combined_on_the_original_scale():
    data, _ = sae.datasets.simulate_areas(30, outliers=0)
    results = saf.rfh("y ~ x", data, sampling_var="var", transform="log").fit("reml")
    prediction = results.get_prediction(mspe="bootstrap", reps=20, rng=0)
    # A region of one area is that area, and twice an area has four times its error.
    close(prediction.aggregate(np.arange(30)).mspe, prediction.mspe, 1e-10)
    close(prediction.contrast(2 * np.eye(30)).mspe, 4 * prediction.mspe, 1e-10)


def test_a_mean_beside_a_simulated_indicator_gets_the_replicates_that_it_gets_alone():
    results = drawn.model("weights").fit("reml")
    options = {"reps": 5, "rng": 0, "draws": 4}
    both = results.bootstrap(drawn.population(), indicator=["gini", "mean"], **options)
    for name, outcome in both.items():
        alone = results.bootstrap(drawn.population(), indicator=name, **options)
        close(outcome.replicates, alone.replicates, 1e-10)


def test_the_replicates_predictor_gives_the_published_estimates_at_the_fit(monkeypatch):
    # Its grid alone has the Gini coefficient of an endless population, which is larger.
    survey, census = sae.datasets.simulate_survey(rng=1)
    results = saf.rbhf("income ~ age", survey, area="area", transform="log").fit("reml")
    applied = []
    bootstrap = errors.bootstrap

    def watched(fit, predictor, *rest):
        assert predictor.offset is not None
        applied.append(predictor.predict(fit, np.random.default_rng(0)))
        return bootstrap(fit, predictor, *rest)

    monkeypatch.setattr(errors, "bootstrap", watched)
    population = sae.Population.from_units(census, area="area")
    outcome = results.bootstrap(population, indicator="gini", reps=2, rng=0, draws=10)
    [at_the_fit] = applied
    close(at_the_fit, outcome.estimate, 1e-10)
