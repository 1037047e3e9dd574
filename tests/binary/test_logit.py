"""The logit mixed model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close, read

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
GRID = np.linspace(-7, 7, 141)
PRIOR = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def linear(params, frame):
    return (params[0] + frame[["x1", "x2"]] @ np.asarray(params[1:3])).to_numpy()


def on_grid(params, area_sd, time_sd, area):
    """Return each period's likelihood on a grid of the area's effect and its own."""
    parts = {}
    for period, rows in area.groupby("period"):
        eta = (
            linear(params, rows)[:, None, None]
            + area_sd * GRID[:, None]
            + time_sd[period - 1] * GRID
        )
        parts[period] = expit(eta * (2 * rows["poor"].to_numpy()[:, None, None] - 1)).prod(axis=0)
    return parts


@pytest.mark.parametrize("time_variance", ["common", "by_period"])
def test_nested_quadrature_maximises_the_likelihood_on_a_fine_grid(time_variance):
    data = read("survey").query("id <= 24")
    results = saf.logit_bhf(
        "poor ~ x1 + x2", data, area="id", time="period", time_variance=time_variance
    ).fit(nodes=11)

    def loglike(at):
        parts = (
            on_grid(at, at[3], at[4:] * np.ones(3), area).values() for _, area in data.groupby("id")
        )
        return sum(np.log(PRIOR @ np.prod([p @ PRIOR for p in part], axis=0)) for part in parts)

    at = np.append(results.params, np.sqrt(results.variance_params))
    close(results.llf, loglike(at), 1e-7)
    direction = 1e-4 * np.random.default_rng(0).normal(size=len(at))
    assert abs(loglike(at + direction) - loglike(at - direction)) < 1e-7


def test_rates_and_changes_are_the_posterior_means():
    census = read("survey").query("id <= 24")
    sample = census[
        (census["id"] <= 23)
        & (census.index % 4 > 0)
        & ((census["id"] != 2) | (census["period"] != 3))
    ]
    results = saf.logit_bhf("poor ~ x1 + x2", sample, area="id", time="period").fit()
    population, (area_sd, time_sd) = (
        sae.Population.from_units(census, area="id"),
        np.sqrt(results.variance_params),
    )
    assert time_sd > 0
    rates = results.predict(population)
    for area, period in ((1, 1), (2, 3), (24, 2)):
        parts = on_grid(
            results.params.to_numpy(), area_sd, [time_sd] * 3, sample[sample["id"] == area]
        )
        joint = (
            np.outer(PRIOR, PRIOR)
            * parts.pop(period, 1.0)
            * np.prod([p @ PRIOR for p in parts.values()] or [np.ones(141)], axis=0)[:, None]
        )
        cell = census.query(f"id == {area} and period == {period}")
        chance = [
            (expit(e + area_sd * GRID[:, None] + time_sd * GRID) * joint).sum() / joint.sum()
            for e in linear(results.params.to_numpy(), cell)
        ]
        close(
            rates[area, period],
            np.where(cell.index.isin(sample.index), cell["poor"], chance).mean(),
            1e-5,
        )
    whole = sae.Population.from_units(census.drop(columns="period"), area="id")
    table = results.predict(whole).unstack()
    close(results.predict(whole, change=(1, 3)), table[3] - table[1], 1e-12)
    assert (results.mspe(whole, change=(1, 3), reps=4, rng=0) > 0).all()


def test_the_plug_in_rate_uses_the_modes():
    data = read("survey")
    results = saf.logit_bhf("poor ~ x1 + x2", data, area="id").fit()
    effects = results.random_effects
    close(
        results.resid.groupby(data["id"]).sum(), effects / results.variance_params["area_var"], 1e-7
    )
    chance = pd.Series(expit(linear(results.params.to_numpy(), data) + data["id"].map(effects)))
    expected = (data["poor"] + 4 * chance).groupby(data["id"]).mean() / 5
    close(
        results.predict(
            sae.Population.from_units(data.assign(n=5), area="id", counts="n"), kind="plugin"
        ),
        expected,
    )


def test_binomial_rows_equal_their_binary_units():
    data = read("survey")
    cells = data.groupby(["id", "x2"], as_index=False).agg(poor=("poor", "sum"), n=("poor", "size"))
    population = sae.Population.from_units(cells.eval("n = 3 * n"), area="id", counts="n")
    for method in ("quadrature", "laplace", "pql", "msm"):
        units, grouped = (
            saf.logit_bhf("poor ~ x2", data, area="id").fit(method),
            saf.logit_bhf("poor ~ x2", cells, area="id", trials="n").fit(method),
        )
        for member in ("params", "bse", "variance_params"):
            close(getattr(grouped, member), getattr(units, member), 1e-5)
        close(grouped.predict(population), units.predict(population))


def test_pql_is_the_fixed_point_of_the_linearised_model():
    data = read("survey")
    results = saf.logit_bhf("poor ~ x1 + x2", data, area="id").fit("pql")
    p, x, same = (
        results.fittedvalues.to_numpy(),
        results.model.exog,
        data["id"].to_numpy()[:, None] == data["id"].to_numpy(),
    )
    working = np.log(p / (1 - p)) + (data["poor"].to_numpy() - p) / (p * (1 - p))
    vi = np.linalg.inv(np.diag(1 / (p * (1 - p))) + results.variance_params["area_var"] * same)
    a = vi @ (working - x @ results.params)
    close(x.T @ a, np.zeros(3), atol=1e-6)
    close(a @ same @ a, (vi * same).sum())
    close(results.cov_params(), np.linalg.inv(x.T @ vi @ x))


def test_simulated_moments_match_jiangs_equations():
    data = read("survey")
    model = saf.logit_bhf("poor ~ x1 + x2", data, area="id")
    results = model.fit("msm")
    eta, sd = linear(results.params.to_numpy(), data), np.sqrt(results.variance_params["area_var"])

    def moments(z):
        p = expit(eta + sd * z)
        return stats.norm.pdf(z) * np.append(
            model.exog.T @ p, (np.bincount(data["id"], p) ** 2).sum() + p @ (1 - p)
        )

    observed = np.append(
        model.exog.T @ model.endog, (np.bincount(data["id"], data["poor"]) ** 2).sum()
    )
    close(integrate.quad_vec(moments, -9, 9)[0], observed)
    close(model.fit("msm", draws=400, rng=0).params, results.params, 0.03)


def test_zero_variance_is_logistic_regression():
    data = read("survey").sort_values(["poor", "x1"]).assign(id=np.arange(839) % 40)
    with pytest.warns(sae.BoundaryWarning, match="zero"):
        results = saf.logit_bhf("poor ~ x1", data, area="id").fit()
    plain = sm.Logit.from_formula("poor ~ x1", data).fit(disp=False)
    assert results.converged and results.variance_params["area_var"] == 0
    close([*results.params, *results.bse, results.llf], [*plain.params, *plain.bse, plain.llf])


def test_separation_and_pure_areas():
    data = read("survey")
    with pytest.raises(ValueError, match=r"Separation: 'rare'"):
        saf.logit_bhf(
            "poor ~ x1 + rare", data.assign(rare=data["poor"] * (data.index < 30)), area="id"
        )
    with pytest.raises(ValueError, match="all 0 or all 1"):
        saf.logit_bhf("poor ~ x1", data.assign(poor=data["id"] % 2), area="id")
    with pytest.raises(ValueError, match="0 or 1"):
        saf.logit_bhf("y ~ x1", data, area="id")
    data["poor"] = data["poor"].mask(data["id"] <= 4, 0).mask(data["id"] > 36, 1)
    rates = (
        saf.logit_bhf("poor ~ x1", data, area="id")
        .fit()
        .predict(sae.Population.from_units(data.assign(n=50), area="id", counts="n"))
    )
    assert rates[:4].between(0.001, 0.2).all() and rates[-4:].between(0.8, 0.999).all()


@pytest.mark.parametrize("method", ["quadrature", "laplace", "pql"])
def test_sparse_and_extreme_samples_converge(method):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        area = np.repeat(np.arange(30), rng.integers(2, rng.choice([5, 60]), 30))
        x, time = rng.normal(size=len(area)), rng.integers(0, 2, len(area))
        y = rng.random(len(area)) < expit(
            rng.choice([-2, 0]) + x + rng.choice([0, 1, 2.5]) * rng.normal(size=30)[area]
        )
        assert (
            sae.LogitBHF(y, sm.add_constant(x), area=area, time=time if seed % 2 else None)
            .fit(method)
            .converged
        ), seed
