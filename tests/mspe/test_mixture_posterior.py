"""The value of the mixture MSPE, against the five steps of docs/errors.md on dense matrices."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from tests.mspe.monte_carlo import STANDARD_ERRORS, WIDEST_TOLERANCE
from tests.mspe.small_models import NAMES, small_model

CLEAN_AT = 2.5
ODDS_FACTOR = 3
EXTRA_SPREAD = 14
MAX_LEVERAGE = 0.75
DRAWS = 10_000

PRIORS = {
    "centre": stats.norm(0, 10),
    "core": stats.gamma(0.3, scale=100),
    "share": stats.beta(2, 14),
    "offset": stats.norm(0, 3),
    "spread": stats.lognorm(1, scale=3),
}
#: The first two priors are far wider than any posterior, so these stand in when drawing.
PROPOSALS = PRIORS | {"centre": stats.t(4, scale=0.3), "core": stats.gamma(0.3, scale=2)}


@dataclass(frozen=True)
class Rows:
    """Every row of the data, in units of the median standard deviation of the deviations.

    `deviation` is d, `true_var` is tau^2, `slope_var` is h, and `estimate` is the estimate less m.
    An unsampled row has an infinite `sampling_var`.
    """

    unit: float
    sampled: np.ndarray
    deviation: np.ndarray
    sampling_var: np.ndarray
    true_var: np.ndarray
    slope_var: np.ndarray
    estimate: np.ndarray


def leave_one_out(true_cov, sampling_var, sampled):
    """Return each true value's regression on the other sampled rows, and what variance is left."""
    slopes = np.zeros_like(true_cov)
    for i in range(len(sampled)):
        others = np.flatnonzero(sampled & (np.arange(len(sampled)) != i))
        v = true_cov[np.ix_(others, others)] + np.diag(sampling_var[others])
        slopes[i, others] = np.linalg.solve(v, true_cov[others, i])
    return slopes, np.diag(true_cov - slopes @ true_cov)


def cleaned(resid, slopes, limit):
    """Pull each residual to within `limit` of what the other pulled residuals predict."""
    pulled = resid
    for _ in range(1_000):
        predicted = slopes @ pulled
        change = resid.clip(predicted - limit, predicted + limit) - pulled
        if np.abs(change).max() < 1e-10:
            return pulled
        pulled = pulled + change / 2
    raise AssertionError("The cleaning did not settle.")


def reduce_rows(small, results, estimate):
    """Step 1."""
    sampled = small.data["y"].notna().to_numpy()
    x = np.column_stack([np.ones(len(sampled)), small.data["x"]])[:, : len(results.params)]
    fixed = x @ results.params.to_numpy()
    resid = np.where(sampled, small.data["y"] - fixed, 0)
    sampling_var = small.data["var"].fillna(np.inf).to_numpy()

    true_cov = small.z @ small.oracle.parts(results.variance_params.to_numpy())[0] @ small.z.T
    slopes, true_var = leave_one_out(true_cov, sampling_var, sampled)
    total_var = true_var + sampling_var
    predicted = slopes @ cleaned(resid, slopes, CLEAN_AT * np.sqrt(total_var))

    # The centre already stands for the variance of a common mean, so h leaves that out.
    contrast = x - slopes @ x
    coefficient_var = np.diag(contrast @ results.cov_params().to_numpy() @ contrast.T)
    slope_var = np.maximum(coefficient_var - 1 / (1 / total_var).sum(), 0)

    unit = np.sqrt(np.median(total_var[sampled]))
    return Rows(
        unit=unit,
        sampled=sampled,
        deviation=(resid - predicted) / unit,
        sampling_var=sampling_var / unit**2,
        true_var=true_var / unit**2,
        slope_var=slope_var / unit**2,
        estimate=(estimate - fixed - predicted) / unit,
    )


def regular_var(rows, core):
    """Step 2: tau^2, moved so that its mean is `core`."""
    mean = rows.true_var[rows.sampled].mean()
    return np.where(core < mean, rows.true_var * core / mean, rows.true_var + core - mean)


def density(rows, deviation, mean, var):
    """Return the density of each row's deviation under a component; one for an unsampled row."""
    total = var + rows.sampling_var
    normal = np.exp(-((deviation - mean) ** 2) / (2 * total)) / np.sqrt(2 * np.pi * total)
    return np.where(rows.sampled, normal, 1)


def component_loss(rows, mean, var):
    """Step 3."""
    shrinkage = 1 / (1 + var / rows.sampling_var)
    posterior_mean = rows.deviation - shrinkage * (rows.deviation - mean)
    return var * shrinkage + (posterior_mean - rows.estimate) ** 2 + shrinkage**2 * rows.slope_var


def log_likelihood(rows, centre, core, share, offset, spread):
    """Step 4."""
    leverage = np.minimum(rows.slope_var / (rows.true_var + rows.sampling_var), MAX_LEVERAGE)
    inflated = rows.deviation / np.sqrt(1 - leverage)
    var = regular_var(rows, core)
    regular = (1 - share) * density(rows, inflated, centre, var)
    outlying = share * density(rows, inflated, centre + offset, var + spread)
    with np.errstate(divide="ignore"):
        return np.log(regular + outlying).sum(axis=1)


def cautious_loss(rows, centre, core, share, offset, spread):
    """Steps 3 and 5."""
    regular = (centre, regular_var(rows, core))
    outlying = (centre + offset, regular[1] + spread + EXTRA_SPREAD * rows.sampled)
    regular_weight = (1 - share) * density(rows, rows.deviation, *regular)
    outlying_weight = share * density(rows, rows.deviation, *outlying)
    outlying_weight *= np.where(rows.sampled, ODDS_FACTOR, 1)
    chance = outlying_weight / (regular_weight + outlying_weight)
    return (1 - chance) * component_loss(rows, *regular) + chance * component_loss(rows, *outlying)


def posterior_mspe(rows):
    """Integrate by importance sampling; return the MSPE and its Monte Carlo standard error."""
    rng = np.random.default_rng(0)
    draws = {name: law.rvs((DRAWS, 1), random_state=rng) for name, law in PROPOSALS.items()}
    log_weights = log_likelihood(rows, **draws)
    for name, values in draws.items():
        log_weights += (PRIORS[name].logpdf(values) - PROPOSALS[name].logpdf(values))[:, 0]
    weights = special.softmax(log_weights)
    loss = rows.unit**2 * cautious_loss(rows, **draws)
    mspe = weights @ loss
    return mspe, np.sqrt(weights**2 @ (loss - mspe) ** 2)


CASES = [pytest.param(name, "y ~ x", {}, id=name) for name in NAMES] + [
    pytest.param("rfh", "y ~ 1", {}, id="intercept_only"),
    pytest.param("rfh", "y ~ x", {"bias_correction": 0.5}, id="corrected"),
]


@pytest.mark.parametrize(("name", "formula", "options"), CASES)
def test_it_is_the_posterior_mean_that_the_manual_derives(name, formula, options):
    small = small_model(name)
    results = small.build(formula).fit()
    mspe = results.mspe("mixture", **options)
    expected, error = posterior_mspe(
        reduce_rows(small, results, results.predict(**options).to_numpy())
    )
    # Both sides integrate numerically, each with a relative standard error of 1% to 4%.
    # The panels come near the limit: there the package's own integral is up to 12% off.
    tolerance = STANDARD_ERRORS * np.hypot(error / expected, mspe.attrs["relative_error"])
    assert tolerance.max() < WIDEST_TOLERANCE
    np.testing.assert_array_less(np.abs(np.log(mspe.to_numpy() / expected)), tolerance)
