"""The posterior and the bootstrap of the models with a family, against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_sae.formula.api as saf
from statsmodels_sae.families.base import FAMILIES
from tests.cases import close

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.exceptions.BoundaryWarning")


def areas(count, trials, sd, shift=0.0):
    """Return areas whose last tenth is unsampled, and whose first twentieth is shifted."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    logit = -3.5 + 0.4 * x + sd * rng.normal(size=count)
    shifted = special.expit(logit + shift * (np.arange(count) < count / 20))
    n = rng.integers(trials // 2, 2 * trials, count)
    rate = np.where(np.arange(count) < 0.9 * count, rng.binomial(n, shifted) / n, np.nan)
    columns = {"x": x, "n": n, "rate": rate, "plain": special.expit(logit), "shifted": shifted}
    return pd.DataFrame(columns)


def fit(data, *method, **options):
    return saf.rfh("rate ~ x", data, family="binomial", sample_size="n").fit(*method, **options)


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_with_half_a_case_an_area_the_estimates_add_up_and_the_errors_hold(method):
    data = areas(6_000, 12, 0.7)
    table = fit(data, method).get_prediction().summary_frame()
    assert (data["rate"] == 0).mean() > 0.5
    sampled = data.dropna()
    estimated_cases = table["estimate"][sampled.index] @ sampled["n"]
    close(estimated_cases, sampled["rate"] @ sampled["n"], 0.02)
    covered = data["plain"].between(table["lower"], table["upper"])
    assert covered.groupby(table["in_sample"]).mean().between(0.92, 0.98).all()
    close(np.mean(table["rmspe"] ** 2), np.mean((table["estimate"] - data["plain"]) ** 2), 0.25)
    assert table["lower"].min() > 0


@pytest.mark.filterwarnings("ignore:.* are taken for errors")
def test_the_adaptive_fit_follows_real_outliers_and_leaves_out_errors():
    data = areas(400, 400, 0.25, shift=2.0)

    def error(truth, *method, **options):
        return np.mean((fit(data, *method, **options).predict() - data[truth]) ** 2)

    assert error("shifted", "adaptive") < 0.9 * error("shifted", "reml")
    assert error("plain", "adaptive", outliers="errors") < 0.2 * error("plain", "reml")
    assert fit(data).variance_params.item() < 0.5 * fit(data, "reml").variance_params.item()


def test_a_tail_that_the_data_do_not_show_adds_little_to_an_unsampled_area():
    data = areas(30, 1_000_000, 0.03)
    table = fit(data, "adaptive").get_prediction().summary_frame().query("not in_sample")
    assert table["cv"].between(0.02, 0.05).all()


def mean_posterior_variance(results, data):
    """Return the error of each logit's best predictor under the fit's model, by direct sums."""
    scores = np.linspace(-6, 6, 241)
    prior = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    effects = np.sqrt(results.variance_params.item()) * scores
    regression = results.params.iloc[0] + results.params.iloc[1] * data["x"]
    errors = []
    for centre, trials in zip(regression, data["n"].where(data["rate"].notna(), 0), strict=True):
        cases = np.arange(trials + 1)[:, None]
        joint = stats.binom.pmf(cases, trials, special.expit(centre + effects)) * prior
        best = joint @ effects / np.maximum(joint.sum(axis=1), 1e-300)
        errors.append(np.sum(joint * (effects - best[:, None]) ** 2))
    return np.mean(errors)


@pytest.mark.parametrize(("generate", "method"), [("fit", "huber"), ("classical", "ml")])
def test_the_bootstrap_finds_the_error_under_the_model_that_it_draws_from(generate, method):
    data = areas(300, 60, 0.7)
    bootstrap = fit(data, "huber").bootstrap(reps=30, rng=0, generate=generate)
    assert bootstrap.n_failed == 0
    generator = fit(data, method)
    on_logit_scale = bootstrap.uncertainty.mspe
    close(on_logit_scale.mean(), mean_posterior_variance(generator, data), 0.15)
    close(bootstrap.params["area_var"].mean(), generator.variance_params.item(), 0.15)
    assert bootstrap.conf_int().to_numpy().min() > 0


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("size", [1.5, 20.0])
def test_drawn_rates_have_the_family_s_mean_and_variance(name, size):
    rng = np.random.default_rng(0)
    count = 40_000
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    rates = FAMILIES[name].draw(np.full(count, 0.3), np.full(count, size), scores, rng) / size
    close(rates.mean(), 0.3, 0.01)
    close(rates.var(), {"binomial": 0.3 * 0.7, "poisson": 0.3}[name] / size, 0.02)
