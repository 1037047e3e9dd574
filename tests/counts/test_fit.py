"""The fits with a family, against lme4 and dense equations, and in the limit of large counts."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import integrate, special, stats

import statsmodels_sae.formula.api as saf
from statsmodels_sae.families.base import FAMILIES
from tests import dense
from tests.cases import close, expected, read
from tests.counts.samples import MODELS, N_AREAS, RING, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.exceptions.BoundaryWarning")
INVERSE_LINKS = {"binomial": special.expit, "poisson": np.exp}


def log_probability(family, cases, n, rate):
    if family == "binomial":
        return stats.binom.logpmf(cases, n, rate)
    return stats.poisson.logpmf(cases, n * rate)


def reference_fit(family):
    """Return the ML fit of the reference data, with the cases and their sizes."""
    data = read("counts").eval("rate = cases / n")
    if family == "binomial":
        results = saf.rfh("rate ~ x", data, family=family, sample_size="n").fit("ml")
        return results, data["cases"], data["n"]
    results = saf.rfh("deaths ~ x", data, family=family, exposure="years").fit("ml")
    return results, data["deaths"], data["years"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_plain_fit_equals_that_of_glmer(family):
    results, cases, n = reference_fit(family)
    wanted = expected("errors")[family]
    assert (cases == 0).mean() > 0.15
    close(results.params, wanted["params"])
    close(results.variance_params, wanted["variances"])
    saturated = log_probability(family, cases, n, cases / n).sum()
    close(results.llf - saturated, wanted["loglike_less_saturated"], 1e-8)
    close(results.bse, wanted["bse"], 0.02)  # ours are to first order


@pytest.mark.parametrize("family", FAMILIES)
def test_the_plain_estimates_are_near_the_posterior_means(family):
    results, cases, n = reference_fit(family)
    regression = results.model.exog @ results.params.to_numpy()
    sd = np.sqrt(results.variance_params["area_var"])
    inverse = INVERSE_LINKS[family]

    def posterior_mean(i, of):
        def density(u):
            rate = inverse(regression[i] + u)
            return np.exp(log_probability(family, cases[i], n[i], rate)) * stats.norm.pdf(u, 0, sd)

        total, _ = integrate.quad(lambda u: of(u) * density(u), -6, 6)
        return total / integrate.quad(density, -6, 6)[0]

    for i in (cases.argmin(), cases.argmax(), 3):
        close(results.random_effects[i], posterior_mean(i, lambda u: u), 1e-6)
        # The rate comes from a normal distribution with the effect's mean and variance.
        close(
            results.predict()[i], posterior_mean(i, lambda u, i=i: inverse(regression[i] + u)), 0.01
        )


def matched_rows(family, cases, n, mean, var):
    """Return the normal rows that give each prior the posterior's mean and variance."""
    eta = mean + np.sqrt(var) * np.linspace(-14, 14, 4_001)[:, None]
    log_mass = log_probability(family, cases, n, INVERSE_LINKS[family](eta))
    mass = special.softmax(log_mass - (eta - mean) ** 2 / (2 * var), axis=0)
    posterior_mean = (mass * eta).sum(axis=0)
    posterior_var = (mass * (eta - posterior_mean) ** 2).sum(axis=0)
    working_var = 1 / (1 / posterior_var - 1 / var)
    return working_var * (posterior_mean / posterior_var - mean / var), working_var


def cleaned(v, resid, limits):
    """Pull each residual to within its limit of what the others predict, in twelve half steps."""
    sd = np.diag(inv(v)) ** -0.5
    kept = resid
    for _ in range(12):
        deviation = resid - kept + sd**2 * (inv(v) @ kept)
        kept = (kept + resid - deviation + np.clip(deviation, -limits * sd, limits * sd)) / 2
    return kept


@pytest.mark.parametrize("method", ["ml", "huber"])
@pytest.mark.parametrize(
    ("name", "family", "correlation"),
    [
        ("rfh", "poisson", 0),
        ("rsfh", "binomial", 0),
        ("rtfh", "binomial", 0),
        ("rstfh", "poisson", 0),
        ("rstfh", "binomial", 0.4),
    ],
)
def test_the_fit_solves_the_dense_equations(name, family, correlation, method):
    data = sample(name)
    keywords = {"sampling_corr": correlation} if correlation else {}
    results = model(name, family, data.sample(frac=1, random_state=0), **keywords).fit(method)
    beta = results.params.to_numpy()
    theta = results.variance_params.to_numpy()
    # The solver's own order of the areas is that of their first appearance.
    rows = data.dropna().set_index(["id", "year"] if "t" in name else "id", drop=False)
    rows = rows.loc[results.rows.row_labels()]
    working_y, working_var = results.solved.problem.by_row(
        np.array([results.solved.y, results.solved.cov.error_var])
    )

    weights = dense.row_standardised(RING, range(N_AREAS)) if "s" in name else None
    time = rows["year"].to_numpy() if "t" in name else None
    by_lag = (lambda lag: correlation**lag) if correlation else None
    literal, _ = dense.area_level(
        rows["id"].to_numpy(), working_var, N_AREAS, time, weights, by_lag
    )
    x = np.column_stack([np.ones(len(rows)), rows["x"]])
    resid = working_y - x @ beta
    v = literal.v(theta)

    k = np.sqrt(1.345**2 + 9 * working_var) if method == "huber" else 40.0
    scale = dense.consistency(k) ** -0.5
    values, sd = literal.equations(x, working_y, beta, theta, lambda z: scale * dense.psi(z, k), 1)
    free = ~results.estimating_equations["at_boundary"].to_numpy()
    assert np.abs(values[free] / sd[free]).max() < 1e-6
    assert (results.weights.min() < 0.9) == (method == "huber")

    # Each working row is what its count makes of the posterior without that row.
    kept = cleaned(v, resid, np.sqrt(9 + 9 * working_var)) if method == "huber" else resid
    g = v - literal.r(theta)
    posterior_var = np.diag(g - g @ inv(v) @ g)
    var = 1 / (1 / posterior_var - 1 / working_var)
    mean = var * (g @ inv(v) @ kept / posterior_var - kept / working_var)
    cases, n = rows[["cases", "n"]].to_numpy().T
    wanted_y, wanted_var = matched_rows(family, cases, n, x @ beta + mean, var)
    close(working_y, wanted_y, 1e-4)
    close(working_var, wanted_var, 1e-4)
    effects = (mean / var + resid / working_var) / (1 / var + 1 / working_var)
    close(results.random_effects.loc[rows.index], effects, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The sampling variances are under")
@pytest.mark.parametrize("method", ["reml", "huber"])
@pytest.mark.parametrize("name", MODELS)
def test_large_counts_give_the_linear_fit_of_the_logits(name, method):
    data = sample(name, size=1e7)
    counted = model(name, data=data).fit(method)
    linear = model(name, "logit", data).fit(method)
    close(counted.params, linear.params, 1e-4)
    close(counted.variance_params, linear.variance_params, 1e-4)


def test_a_fractional_size_lies_between_the_whole_ones():
    data = sample("rfh")

    def zero_rate_estimate(size):
        own = data.assign(n=data["n"].mask(data.index == 0, size))
        own.loc[0, "rate"] = 0.0
        return model("rfh", data=own).fit("reml").predict()[0]

    assert zero_rate_estimate(7) > zero_rate_estimate(7.5) > zero_rate_estimate(8)


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_cases_and_non_cases_are_treated_alike(method):
    data = sample("rstfh")
    data.loc[0, "rate"] = 1.0
    tables = [
        model("rstfh", data=own).fit(method).get_prediction().summary_frame()
        for own in (data, data.assign(rate=1 - data["rate"]))
    ]
    close(tables[0][["estimate", "lower"]], 1 - tables[1][["estimate", "upper"]], 1e-5)
    close(tables[0]["rmspe"], tables[1]["rmspe"], 1e-5)


def test_the_unit_of_the_exposure_only_scales_the_rates():
    data = sample("rtfh")
    tables = [
        model("rtfh", "poisson", own).fit("adaptive").get_prediction().summary_frame().iloc[:, :2]
        for own in (data, data.assign(n=data["n"] / 1e5))
    ]
    close(1e5 * tables[0], tables[1], 1e-5)
