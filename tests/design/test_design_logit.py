"""The logit model under survey weights, against its pseudo-likelihood on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.design import drawn

GRID = np.linspace(-9, 9, 721)


def fit(weights="w", method="quadrature", **options):
    model = saf.logit_bhf("poor ~ x", drawn.survey(), area="area", survey_weights=weights)
    return model.fit(method, **options)


def posteriors(at):
    """Return each area's weight, and its joint density of the sample and the effect."""
    weights, densities = [], []
    for _, rows in drawn.survey().groupby("area"):
        weights.append((rows["w"] ** 2).sum() / rows["w"].sum())
        eta = at[0] + at[1] * rows["x"].to_numpy() + np.sqrt(at[2]) * GRID[:, None]
        logs = special.log_expit(np.where(rows["poor"], eta, -eta)) @ rows["w"].to_numpy()
        densities.append(np.exp(logs / weights[-1] - GRID**2 / 2))
    return np.array(weights), np.array(densities)


def test_the_pseudo_likelihoods_equations_are_solved_and_give_the_sandwich():
    results = fit(nodes=40)
    at = np.append(results.params, results.variance_params)
    c = posteriors(at)[0]
    steps = 1e-3 * np.eye(3)

    def scores(at):
        def loglikes(at):
            return np.log(posteriors(at)[1].sum(axis=1))

        return np.array([(loglikes(at + h) - loglikes(at - h)) / 2e-3 for h in steps])

    by_equation = np.array([c, c, np.ones(len(c))])
    close((by_equation * scores(at)).sum(axis=1), 0, atol=1e-4)
    information = -np.array([(scores(at + h) - scores(at - h)) / 2e-3 for h in steps])
    bread = np.einsum("ja,kja->jk", by_equation, information)
    meat = np.einsum("ja,ka,kja->jk", by_equation, by_equation, information)
    cov = np.linalg.solve(bread, np.linalg.solve(bread, meat).T)
    close(np.append(results.bse, results.variance_params_bse), np.sqrt(cov.diagonal()), 1e-4)


@pytest.mark.parametrize("census_eb", [False, True])
def test_rates_count_persons_and_the_known_shares(census_eb):
    results = fit()
    at = np.append(results.params, results.variance_params)
    densities = np.vstack([posteriors(at)[1], np.exp(-(GRID**2) / 2)])
    masses = densities / densities.sum(axis=1, keepdims=True)
    census, survey = drawn.census(), drawn.survey()
    eta = (at[0] + at[1] * census["x"].to_numpy())[:, None] + np.sqrt(at[2]) * GRID
    chance = (special.expit(eta) * masses[census["area"]]).sum(axis=1)
    known = survey["w"] / survey.groupby("area")["w"].transform("max") * (not census_eb)
    known = known.reindex(census.index, fill_value=0.0)

    def mean(values, weights):
        return (values * weights).groupby(census["area"]).sum() / weights.groupby(
            census["area"]
        ).sum()

    population = drawn.population(weights="persons")
    table = results.get_prediction(population, census_eb=census_eb)
    close(table.estimate, mean(known * census["poor"] + (1 - known) * chance, census["persons"]))
    direct = sae.survey.direct_estimates(
        survey, "poor", area="area", strata="area", weights=survey["w"] * survey["persons"]
    )
    close(table.direct[:-1], direct["estimate"])
    if census_eb:
        close(table.direct_se[:-1], direct["se"])
        bootstrap = results.mspe(population, "bootstrap", reps=60, rng=0, census_eb=True)
        close(bootstrap.mean(), table.mspe.mean(), 0.25)


@pytest.mark.parametrize("method", ["quadrature", "laplace", "pql", "msm"])
def test_equal_weights_change_nothing_and_neither_does_their_scale(method):
    def figures(weights):
        results = fit(weights, method)
        table = results.get_prediction(drawn.population()).summary_frame().astype(float)
        return np.append(results.bse, table)

    w = drawn.survey()["w"]
    close(figures(1 + 1e-10 * w), figures(None), 1e-5)
    close(figures(1e6 * w), figures(w), 1e-8)


@pytest.mark.parametrize("weights", [None, "w"])
def test_errors_do_not_depend_on_the_origin_of_a_covariate(weights):
    def mspe(formula):
        model = saf.logit_bhf(formula, drawn.survey(), area="area", survey_weights=weights)
        return model.fit().get_prediction(drawn.population()).mspe

    close(mspe("poor ~ I(x + 3)"), mspe("poor ~ x"), 1e-7)


@pytest.mark.parametrize("time", [None, "year"])
def test_weights_undo_a_design_that_favours_the_poor(time):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(40), 1_000)
    year = np.arange(len(area)) % 2
    x = rng.integers(3, size=len(area))
    effects = rng.normal(0, 0.5, 40)[area] + rng.normal(0, 0.4, (40, 2))[area, year]
    poor = rng.random(len(area)) < special.expit(-2.5 + 0.6 * x + effects)
    census = pd.DataFrame({"area": area, "year": year, "x": x, "poor": poor.astype(int)})
    chance = np.where(poor, 0.45, 0.15)
    sample = census.assign(w=1 / chance)[rng.random(len(area)) < chance]
    results = saf.logit_bhf("poor ~ x", sample, area="area", time=time, survey_weights="w").fit()
    close(results.predict(sae.Population.from_units(census, area="area")).mean(), poor.mean(), 0.05)
    assert sae.diagnostics.check_totals(results)["adds_up"].all()


def test_an_area_that_the_census_lacks_can_stay_in_the_fit():
    results = fit()
    census = sae.Population.from_units(drawn.census().query("area != 3"), area="area")
    with pytest.warns(sae.DataWarning, match="lacks the sampled areas 3"):
        table = results.get_prediction(census, absent_areas="keep").summary_frame()
    close(table, results.get_prediction(drawn.population()).summary_frame().drop(3), 1e-6)


def test_a_row_of_trials_has_the_direct_estimate_of_its_units():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"area": np.repeat(range(12), 30), "x": rng.integers(0, 3, 360)})
    units["y"] = rng.binomial(1, rng.uniform(0.2, 0.7, 12)[units["area"]])
    rows = units.groupby(["area", "x"])["y"].agg(y="sum", n="size").reset_index()
    results = saf.logit_bhf("y ~ x", rows, area="area", trials="n").fit()
    population = sae.Population.from_units(rows, area="area", counts=4 * rows["n"])
    prediction = results.get_prediction(population)
    share = units.groupby("area")["y"]
    close(prediction.direct, share.mean(), 1e-12)
    close(prediction.direct_se, np.sqrt((1 - 1 / 4) * share.var() / 30), 1e-12)
