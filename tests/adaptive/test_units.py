"""The adaptive nested-error fit, against the formulas of the manual's page on methods."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_sae as sae
from statsmodels_sae.adaptive.context import ContextModel, Surroundings
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from tests.adaptive.samples import census, means_of, sample_of, unit_model
from tests.cases import close


@pytest.fixture(scope="module")
def units():
    return census(np.random.default_rng(1))


def robust_sd(centred):
    return np.sqrt(np.median(centred[centred != 0] ** 2)) / stats.norm.ppf(0.75)


def literal_excess(sample, outliers):
    pilot = unit_model(sample).fit()
    area_var, unit_var = pilot.variance_params
    n = sample.groupby("area")["y"].transform("size")
    scale = np.sqrt(1 - area_var / (unit_var + n * area_var))
    z = pilot.resid / scale
    z -= z.median()
    if outliers == "real":
        limit = 3 * robust_sd(z)
        return scale * (z - z.clip(-limit, limit))

    def cutoff(side):
        inner, outer = (side.quantile(q) / stats.norm.ppf(q) for q in (0.75, 0.9))
        return 6 * min(outer, 2 * inner)

    limit = np.where(z > 0, cutoff(z), cutoff(-z))
    kept = np.sign(z) * np.minimum(z.abs(), (2 * limit - z.abs()).clip(0))
    return scale * (z - kept)


@pytest.mark.parametrize("outliers", ["real", "errors"])
def test_the_core_is_reml_and_the_tail_least_squares(units, outliers):
    sample = sample_of(units).copy()
    sample.iloc[[3, 40, 90], sample.columns.get_loc("y")] += [25, 60, -9]
    excess = literal_excess(sample, outliers)
    assert (excess != 0).sum() >= 3
    core = unit_model(sample.assign(y=sample["y"] - excess)).fit("reml")
    tail = np.polyfit(sample["x"], excess, 1)[::-1] if outliers == "real" else 0

    results = unit_model(sample).fit("adaptive", outliers=outliers)
    close(results.params, core.params + tail)
    close(results.variance_params, core.variance_params)
    assert results.estimating_equations["standardized"].abs().max() < 1e-7
    assert ((results.weights < 1) == (excess != 0)).all()


def test_the_context_posterior_is_the_dense_one(units):
    sample = sample_of(units[units["area"] < 12])
    fit = unit_model(sample).fit("adaptive").solved
    by_area = units[units["area"] < 14].groupby("area")
    x = np.array([np.ones(14), by_area["x"].mean()])
    size = by_area.size().to_numpy(float)
    model = ContextModel(
        fit.solution.moments, Surroundings(x, size, np.arange(12)), AdaptiveConstants()
    )
    found = model.posterior(x, np.ones(14))

    def context(values):
        centred = values - np.median(values[:12])
        limit = 2 * robust_sd(centred[:12])
        clipped = centred.clip(-limit, limit)
        return (clipped - clipped[:12].mean()) / clipped[:12].std()

    # With one covariate, the linear predictor is that covariate again.
    contexts = np.array([0.75**0.5 * context(x[1]), 0.25**0.5 * context(np.log(size))])
    y = fit.core.y
    exog = np.column_stack([np.ones(len(y)), sample["x"]])
    z = np.eye(14)[sample["area"]]
    noise = np.mean(1 / z.sum(axis=0)[:12])
    ratios = sorted({hypothesis.ratio for hypothesis in model.weighed_hypotheses()[0]})
    relative_size = size.clip(max=size[11]) / stats.gmean(size[:12])

    log_weights, means, variances = [], [], []
    shares = {0: 1 / 2, 0.1: 1 / 6, 0.3: 1 / 6, 1: 1 / 6}
    for ratio, power, share in itertools.product(ratios, (0, 0.5, 1), shares):
        g = np.diag(ratio * relative_size**-power) + share * (ratio + noise) * contexts.T @ contexts
        inverse = np.linalg.inv(np.eye(len(y)) + z @ g @ z.T)
        precision = exog.T @ inverse @ exog
        beta = np.linalg.solve(precision, exog.T @ inverse @ y)
        resid = y - exog @ beta
        unit_var = resid @ inverse @ resid / (len(y) - 2)
        log_dets = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(precision)[1]
        # The grid is even in the log of the ratio plus a quarter of the noise.
        prior = shares[share] * (ratio + noise / 4) / (ratio + noise) ** 2
        log_weights.append(np.log(prior) + (log_dets - (len(y) - 2) * np.log(unit_var)) / 2)
        blup = g @ z.T @ inverse
        contrast = x.T - blup @ exog
        of_beta = np.diag(contrast @ np.linalg.solve(precision, contrast.T))
        means.append(beta @ x + blup @ resid)
        variances.append(unit_var * (np.diag(g - blup @ z @ g) + of_beta))
    weights = special.softmax(log_weights)
    mean = weights @ means
    # Hypotheses with a probability under 1e-4 are skipped.
    close(found.params @ x + found.effects, mean, rtol=1e-4)
    close(found.var, weights @ (np.array(variances) + (means - mean) ** 2), rtol=3e-3)


@pytest.mark.parametrize("outliers", ["real", "errors"])
def test_estimates_and_errors_are_equivariant(units, outliers):
    def outcome(frame):
        sample = sample_of(frame).sample(frac=1, random_state=len(frame.columns))
        results = unit_model(sample, precision_weights="w").fit("adaptive", outliers=outliers)
        return results.get_prediction(means_of(frame))

    plain = outcome(units)
    moved = outcome(units.assign(y=7e4 - 1e3 * units["y"], x=5 - 0.01 * units["x"], other=0))
    close(moved.estimate, 7e4 - 1e3 * plain.estimate, rtol=1e-7)
    close(moved.mspe, 1e6 * plain.mspe)


def test_adding_a_regression_adds_it_to_the_estimates(units):
    def estimates(frame):
        return unit_model(sample_of(frame)).fit("adaptive").predict(means_of(frame))

    shifted = estimates(units.assign(y=units["y"] + 3 * units["x"]))
    close(shifted, estimates(units) + 3 * units.groupby("area")["x"].mean())


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("skewed", [True, False])
def test_error_and_coverage_in_repeated_samples(skewed):
    rows = []
    for seed in range(40):
        units = census(np.random.default_rng(seed), skewed)
        truth = units.groupby("area")["y"].mean()
        model = unit_model(sample_of(units))
        for method in ("reml", "huber", "adaptive"):
            prediction = model.fit(method, tol=1e-4).get_prediction(means_of(units))
            errors = prediction.estimate - truth
            covered = (errors**2 < 3.84 * prediction.mspe).mean()
            rows.append(
                (method, errors.mean(), (errors**2).mean(), prediction.mspe.mean(), covered)
            )
    table = pd.DataFrame(rows, columns=["method", "bias", "mse", "mspe", "covered"])
    means = table.groupby("method").mean()
    assert means.loc["adaptive", "mse"] < (0.95 if skewed else 1.05) * means.loc["reml", "mse"]
    assert abs(means.loc["adaptive", "bias"]) < 0.08
    assert (means.loc["huber", "bias"] < -0.3) == skewed
    robust = means.loc[["huber", "adaptive"]]
    assert robust["covered"].between(0.92, 0.975).all()
    assert (robust["mspe"] / robust["mse"]).between(0.85, 1.27).all()


def test_a_far_out_area_is_shrunk_less_but_one_far_out_unit_is_not_believed():
    units = census(np.random.default_rng(2), skewed=False)
    is_first = units["area"] == 0

    def rise(change):
        changed = units.assign(y=units["y"] + change)
        before, after = (
            unit_model(sample_of(frame)).fit("adaptive").predict(means_of(frame))[0]
            for frame in (units, changed)
        )
        return after - before

    # Both changes raise the mean of the area's four sampled units by 6.
    assert rise(6 * is_first) > 5.5
    assert rise(24 * (units.index == 0)) < 2


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
def test_an_area_with_wider_errors_gets_a_wider_interval():
    units = census(np.random.default_rng(2), skewed=False)
    is_wide = np.arange(25) % 2 == 0
    units["y"] += is_wide[units["area"]] * np.random.default_rng(0).normal(0, 3, len(units))
    mspe = unit_model(sample_of(units)).fit("adaptive").mspe(means_of(units))
    assert mspe[is_wide].mean() > 2 * mspe[~is_wide].mean()


def test_a_gross_error_is_left_out_however_large(units):
    def estimates(error):
        sample = sample_of(units).copy()
        sample.iloc[10, sample.columns.get_loc("y")] += error
        return unit_model(sample).fit("adaptive", outliers="errors").predict(means_of(units))

    close(estimates(1e7), estimates(1e3))
    close(estimates(1e3), estimates(0), rtol=0.02)


def test_many_errors_are_warned_of(units):
    sample = sample_of(units)
    spoiled = sample.assign(y=sample["y"] + 200 * (np.arange(len(sample)) % 12 == 0))
    with pytest.warns(sae.SmallAreaWarning, match="are taken for errors"):
        unit_model(spoiled).fit("adaptive", outliers="errors")


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("zeros", [0.5, 0.65, 0.9])
def test_many_zeros_leave_the_total_right(units, zeros):
    rng = np.random.default_rng(0)
    sample = sample_of(units.assign(y=units["y"] * (rng.random(len(units)) > zeros)))
    results = unit_model(sample).fit("adaptive")
    assert results.converged
    assert abs(results.resid.mean()) < sample["y"].sem() / 3


def test_a_fully_sampled_area_is_known_and_an_unsampled_one_least_known(units):
    sample = sample_of(units)
    sample = pd.concat([units[units["area"] == 0], sample[sample["area"].between(1, 23)]])
    prediction = unit_model(sample).fit("adaptive").get_prediction(means_of(units))
    close(prediction.estimate[0], units.loc[units["area"] == 0, "y"].mean(), rtol=1e-12)
    assert prediction.mspe[0] == 0
    assert prediction.mspe[24] > prediction.mspe[23]


def test_a_fixed_area_follows_its_own_sample(units):
    shifted = units.assign(y=units["y"] + 20 * (units["area"] == 24))
    results = unit_model(sample_of(shifted), fixed_areas=[24]).fit("adaptive")
    assert results.random_effects[24] == 0
    prediction = results.get_prediction(means_of(shifted))
    truth = shifted.loc[shifted["area"] == 24, "y"].mean()
    assert abs(prediction.estimate[24] - truth) < 3 * prediction.se_mean[24] < 4
