"""The analytic MSE of the logit model's best predictor, against integration on a plain grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close

Z = np.linspace(-6, 6, 81)


def population(rng, area_sd, areas=30, periods=1):
    frame = pd.MultiIndex.from_product(
        [range(areas), range(periods), range(40)], names=["area", "time", "unit"]
    ).to_frame(index=False)
    frame["x"] = rng.integers(0, 3, len(frame))
    effects = area_sd * rng.normal(size=areas)[frame["area"]]
    if periods > 1:
        effects += 0.9 * rng.normal(size=(areas, periods))[frame["area"], frame["time"]]
    chance = special.expit(-0.5 + 0.5 * frame["x"] + effects)
    return frame.assign(y=rng.binomial(1, chance), sampled=frame["unit"] < 14)


def on_grid(cell, params, effects):
    """Return a cell's likelihood, and the mean and the variance of its rate, at each effect."""
    p = special.expit(params[0] + params[1] * cell["x"].to_numpy() + effects[..., None])
    sampled = cell["sampled"].to_numpy()
    y = cell["y"].to_numpy()[sampled]
    likelihood = np.where(y == 1, p[..., sampled], 1 - p[..., sampled]).prod(axis=-1)
    rest = p[..., ~sampled]
    return likelihood, (y.sum() + rest.sum(-1)) / 40, (rest * (1 - rest)).sum(-1) / 40**2


def literal_moments(area, values):
    """Return the posterior mean and variance of a rate, or of its change between two periods."""
    params, theta = values[:2], values[2:]
    prior = stats.norm.pdf(Z)
    if len(theta) == 1:
        likelihood, mean, var = on_grid(area, params, np.sqrt(theta[0]) * Z)
        mass = prior * likelihood
    else:
        effects = np.sqrt(theta[0]) * Z[:, None] + np.sqrt(theta[1]) * Z
        first, second = (on_grid(cell, params, effects) for _, cell in area.groupby("time"))
        mass = prior[:, None, None] * (prior * first[0])[:, :, None] * (prior * second[0])[:, None]
        mean = second[1][:, None] - first[1][:, :, None]
        var = second[2][:, None] + first[2][:, :, None]
    mass = mass / mass.sum()
    centre = (mass * mean).sum()
    return centre, (mass * (var + (mean - centre) ** 2)).sum()


@pytest.mark.parametrize("periods", [1, 2])
def test_it_is_the_posterior_variance_plus_the_parameters_term(periods):
    frame = population(np.random.default_rng(0), area_sd=1.0, periods=periods)
    keywords = {"time": "time"} if periods > 1 else {}
    results = saf.logit_bhf("y ~ x", frame[frame["sampled"]], area="area", **keywords).fit()
    options = {"change": (0, 1)} if periods > 1 else {}
    found = results.mspe(sae.Population.from_units(frame, area="area"), **options)

    theta, se = results.variance_params, results.variance_params_bse
    values = np.append(results.params, stats.truncnorm.mean(-theta / se, np.inf, theta, se))
    cov = results.solved.estimates_cov  # which other tests hold against lme4
    for label in (0, 7):
        area = frame[frame["area"] == label]
        gradient = np.array(
            [
                literal_moments(area, values + step)[0] - literal_moments(area, values - step)[0]
                for step in 1e-5 * np.eye(len(values))
            ]
        )
        gradient /= 2e-5
        close(found[label], literal_moments(area, values)[1] + gradient @ cov @ gradient, rtol=1e-4)


def test_a_variance_of_zero_still_leaves_doubt_about_the_areas():
    frame = population(np.random.default_rng(1), area_sd=0.0)
    frame["y"] = np.tile(frame["y"][:40], 30)
    frame["x"] = np.tile(frame["x"][:40], 30)
    with pytest.warns(sae.BoundaryWarning):
        results = saf.logit_bhf("y ~ x", frame[frame["sampled"]], area="area").fit()
    mspe = results.mspe(sae.Population.from_units(frame, area="area"))
    _, known_variance = literal_moments(frame[:40], np.append(results.params, 0.0))
    assert (mspe / known_variance).between(1.2, 2).all()


def test_other_predictors_add_their_squared_distance():
    frame = population(np.random.default_rng(0), area_sd=1.0)
    results = saf.logit_bhf("y ~ x", frame[frame["sampled"]], area="area").fit()
    census = sae.Population.from_units(frame, area="area")
    best = results.get_prediction(census)
    synthetic = results.get_prediction(census, kind="synthetic")
    close(synthetic.mspe, best.mspe + (synthetic.estimate - best.estimate) ** 2)

    median = saf.median_logit("y ~ x", frame[frame["sampled"]], area="area").fit()
    found = median.get_prediction(census)
    close(found.mspe, best.mspe + (found.estimate - best.estimate) ** 2)
