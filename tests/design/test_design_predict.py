"""Estimates, errors and direct estimates under a design, against literal formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.design import drawn
from tests.design.drawn import N_AREAS, N_SAMPLED

LINE = 9.3
POPULATIONS = {
    "plain": {},
    "named": {"cluster": "village"},
    "persons": {"cluster": "village", "weights": "persons"},
}


class Target:
    """The census' units in a design's dense model, each area's mean a row of `mean`."""

    def __init__(self, design, theta, population, census_eb=False):
        census, survey = drawn.census(), drawn.survey()
        self.literal = literal = drawn.Literal(design, theta)
        self.x = np.column_stack([np.ones(len(census)), census["x"]])
        self.persons = census["persons"].to_numpy() if population == "persons" else 1.0
        areas = drawn.indicators(census["area"]).T
        self.mean = areas * self.persons / (areas * self.persons).sum(axis=1, keepdims=True)
        self.rows = survey.index.to_numpy()
        self.known = np.zeros(len(census))
        if not census_eb:
            largest = pd.Series(literal.w).groupby(survey["area"].to_numpy()).transform("max")
            self.known[self.rows] = literal.w / largest

        # The loadings on the sample's effects, and the covariance of all other effects.
        self.z = areas[:N_SAMPLED].T
        self.other = theta[0] * np.outer(areas[-1], areas[-1])
        if literal.clustered and population == "plain":
            self.z = np.hstack([self.z, np.zeros((len(census), len(literal.g) - N_SAMPLED))])
            self.other += theta[1] * np.eye(len(census))
        elif literal.clustered:
            clusters = drawn.indicators(census["area"] * 6 + census["village"])
            sampled = clusters[self.rows].any(axis=0)
            self.z = np.hstack([self.z, clusters[:, sampled]])
            self.other += theta[1] * clusters[:, ~sampled] @ clusters[:, ~sampled].T
        self.error_var = theta[-1] / (census["p"].to_numpy() if design == "all" else 1.0)

    def local(self):
        """Return the weights of the residuals in the unknown parts of the means."""
        return self.mean * (1 - self.known) @ self.z @ self.literal.to_effects()

    def g1(self):
        literal = self.literal
        missed = self.local() @ literal.z - self.mean * (1 - self.known) @ self.z
        rest = self.mean * (1 - self.known)
        # A unit that is known in part is unknown with that chance, and not by that share.
        own = self.mean**2 * (1 - self.known) @ (self.error_var + self.own_cluster_var())
        shared = self.other - np.diag(self.own_cluster_var())
        of_sample = self.local() ** 2 @ literal.r + missed**2 @ literal.g
        return of_sample + own + np.diag(rest @ shared @ rest.T)

    def own_cluster_var(self):
        has_own = self.other[0, 1] == 0 and self.other[0, 0] > 0
        return np.full(len(self.known), self.other[0, 0] if has_own else 0.0)


@pytest.mark.parametrize("census_eb", [False, True])
@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("design", drawn.DESIGNS)
def test_means_and_rates_are_the_literal_sums(design, population, census_eb):
    results = drawn.model(design).fit("reml")
    target = Target(design, results.variance_params.to_numpy(), population, census_eb)
    literal = target.literal
    y = drawn.census()["y"].to_numpy()
    expected = target.x @ results.params.to_numpy() + target.z @ drawn.all_effects(results)
    census = drawn.population(**POPULATIONS[population])

    means = target.mean @ (target.known * y + (1 - target.known) * expected)
    close(results.predict(census, census_eb=census_eb), means, 1e-10)
    sizes = drawn.indicators(drawn.census()["area"]).T @ np.broadcast_to(target.persons, len(y))
    close(results.predict(census, indicator="total", census_eb=census_eb), sizes * means, 1e-10)
    close(results.prediction_weights(census, census_eb=census_eb) @ literal.y, means, 1e-9)

    if design == "both" or design == "all":
        return  # there the effects' variances are those of the pseudo-likelihood
    missed = target.z @ (literal.to_effects() @ literal.z - np.eye(len(literal.g)))
    var = (target.z @ literal.to_effects()) ** 2 @ literal.r + missed**2 @ literal.g
    sd = np.sqrt(var + target.other.diagonal() + target.error_var)
    poor = target.known * (y < LINE) + (1 - target.known) * stats.norm.cdf(LINE, expected, sd)
    keywords = {"indicator": "poverty_rate", "poverty_line": LINE, "census_eb": census_eb}
    close(results.predict(census, **keywords), target.mean @ poor, 1e-10)


@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("design", drawn.DESIGNS)
def test_the_analytic_mspe_is_the_dense_one(design, population):
    results = drawn.model(design).fit("reml")
    theta = results.variance_params.to_numpy()
    target = Target(design, theta, population)
    literal = target.literal
    rest = target.mean * (1 - target.known)

    contrast = rest @ target.x - target.local() @ literal.x
    through_beta = contrast @ literal.to_beta()
    with_local = target.local() @ literal.v - rest @ target.z * literal.g @ literal.z.T
    g2 = (through_beta * (through_beta @ literal.v + 2 * with_local)).sum(axis=1)

    slopes = [
        (
            Target(design, theta + h, population).local()
            - Target(design, theta - h, population).local()
        )
        / 2e-5
        for h in 1e-5 * np.eye(len(theta))
    ]
    cov = np.linalg.inv(results.solved.cov.information)  # which test_design_fit.py checks
    g3 = np.einsum("kl,kin,lin->i", cov, slopes @ literal.v, slopes)
    close(
        results.mspe(drawn.population(**POPULATIONS[population])), target.g1() + g2 + 2 * g3, 1e-6
    )


@pytest.mark.parametrize(("population", "generate"), [("plain", "residuals"), ("persons", "fit")])
def test_the_bootstrap_agrees_with_the_analytic_mspe(population, generate):
    results = drawn.model("both").fit("reml")
    census = drawn.population(**POPULATIONS[population])
    analytic = results.mspe(census).mean()
    options = {"reps": 120, "rng": 0, "generate": generate}
    close(results.mspe(census, "bootstrap", **options).mean(), analytic, 0.2)
    # The same mean as a function of the responses, through simulated populations.
    simulated = results.mspe(census, indicator=np.average, draws=20, **options)
    close(simulated.mean(), analytic, 0.2)


@pytest.mark.parametrize("population", POPULATIONS)
def test_simulation_agrees_with_the_closed_form(population):
    results = drawn.model("both", "income ~ x", transform="log").fit("reml")
    census = drawn.population(**POPULATIONS[population])
    line = np.exp(LINE / 3)
    simulated = results.predict(census, indicator=lambda y: np.mean(y < line), draws=1500)
    close(simulated, results.predict(census, indicator="fgt0", poverty_line=line), atol=0.012)


@pytest.mark.parametrize("effects", ["fellner", "closed_form"])
@pytest.mark.parametrize("bias_correction", [False, True])
def test_a_robust_fits_weights_give_its_estimates(effects, bias_correction):
    results = drawn.model("all").fit(effects=effects)
    census = drawn.population(**POPULATIONS["persons"])
    weights = results.prediction_weights(census, bias_correction=bias_correction)
    close(weights @ drawn.survey()["y"], results.predict(census, bias_correction=bias_correction))


@pytest.mark.parametrize("method", ["posterior", "pseudolinear"])
def test_other_errors_count_the_clusters(method):
    census = drawn.population(cluster="village")
    model = drawn.model("both")
    close(model.fit().mspe(census, method).mean(), model.fit("reml").mspe(census).mean(), 0.25)


def literal_indicator(name, y):
    ordered = np.sort(y)
    fifths = np.repeat(ordered, 5).reshape(5, -1).sum(axis=1)
    return {
        "mean": y.mean(),
        "total": y.sum(),
        "poverty_gap": np.maximum(1 - y / LINE, 0).mean(),
        "quantile": np.quantile(y, 0.3),
        "gini": np.abs(y[:, None] - y).mean() / (2 * y.mean()),
        "quintile_share": fifths[-1] / fifths[0],
        np.std: y.std(),
    }[name]


@pytest.mark.parametrize(
    "name", ["mean", "total", "poverty_gap", "quantile", "gini", "quintile_share", np.std]
)
def test_a_household_counts_once_for_each_person(name):
    # The whole population is sampled, so the estimates are its own figures.
    data = drawn.survey()
    options = {"poverty_gap": {"poverty_line": LINE}, "quantile": {"q": 0.3}}.get(name, {})
    results = saf.rbhf("y ~ x", data, area="area").fit()
    census = sae.Population.from_units(data, area="area", weights="persons")
    table = results.get_prediction(census, indicator=name, mspe=np.ones(N_SAMPLED), **options)
    persons = data.loc[data.index.repeat(data["persons"])].groupby("area")["y"]
    expected = persons.agg(lambda y: literal_indicator(name, y.to_numpy()))
    close(table.estimate, expected, 1e-10)
    if name == "quantile":  # a direct one is the least response with that share at or below it
        expected = persons.agg(lambda y: np.quantile(y, 0.3, method="inverted_cdf"))
    close(table.direct, expected, 1e-10)


def test_weights_may_be_fractions():
    results = drawn.model("weights").fit()
    whole = drawn.population(weights="persons")
    halves = drawn.population(weights=drawn.census()["persons"].to_numpy() / 2)
    for indicator in (
        "mean",
        "gini",
        "quintile_share",
        lambda y, weights: y @ weights / weights.sum(),
    ):
        keywords = {"indicator": indicator, "draws": 10}
        close(results.predict(halves, **keywords), results.predict(whole, **keywords), 1e-10)
    with pytest.raises(ValueError, match=r"f\(y, weights\)"):
        results.predict(halves, indicator=np.std)
    with pytest.raises(ValueError, match=r"persons of a household.*weights="):
        results.predict(drawn.population(counts="p"), indicator="gini", census_eb=True)
    with pytest.raises(ValueError, match="not a positive weight"):
        drawn.population(weights="x")


def test_persons_that_the_survey_lacks_are_remarked_on_if_they_are_in_doubt():
    data = drawn.survey().drop(columns="persons")
    census = drawn.population(weights="persons")
    expected = drawn.model("weights").fit().predict(census)
    close(drawn.model("weights", data=data).fit().predict(census), expected, 1e-10)
    with pytest.warns(sae.DataWarning, match="survey has no column 'persons'"):
        drawn.model("weights", "y ~ 1", data).fit().predict(census)


def test_a_census_in_chunks_gives_the_same():
    results = drawn.model("both").fit("adaptive")
    frame = drawn.census().assign(village=lambda d: d["village"].astype(str))
    chunks = [frame[i : i + 100] for i in range(0, len(frame), 100)]
    chunked = sae.Population.from_units(chunks, area="area", **POPULATIONS["persons"])
    whole = drawn.population(**POPULATIONS["persons"])
    for keywords in ({}, {"indicator": "fgt1", "poverty_line": LINE}):
        close(results.predict(chunked, **keywords), results.predict(whole, **keywords), 1e-9)


def test_direct_estimates_use_the_design():
    data = drawn.survey()
    results = drawn.model("both").fit()
    table = results.get_prediction(drawn.population(), census_eb=True).summary_frame()
    keywords = {"weights": "w", "strata": "area", "cluster": "village", "lonely": "certainty"}
    direct = sae.survey.direct_estimates(data, "y", area="area", **keywords)
    close(table["direct"][:N_SAMPLED], direct["estimate"], 1e-12)
    close(table["direct_se"][:N_SAMPLED], direct["se"], 1e-10)
    close(sae.diagnostics.check_totals(results)["sample"], np.average(data["y"], weights=data["w"]))
    means = sae.diagnostics.compare_population(results, drawn.population())["sample_mean"]
    relative = data["w"] / data.groupby("area")["w"].transform("mean")
    close(means, np.average(data["x"], weights=relative))


@pytest.mark.parametrize("design", ["weights", "both"])
@pytest.mark.parametrize(
    ("statistic", "options"),
    [("gini", {}), ("quantile", {"q": 0.5}), ("poverty_gap", {"poverty_line": LINE})],
)
def test_the_direct_column_is_that_of_direct_estimates(design, statistic, options):
    prediction = (
        drawn.model(design)
        .fit()
        .get_prediction(
            drawn.population(),
            indicator=statistic,
            census_eb=True,
            mspe=np.ones(N_AREAS),
            **options,
        )
    )
    keywords = {"weights": "w", "strata": "area", "lonely": "certainty"}
    cluster = "village" if design == "both" else None
    direct = sae.survey.direct_estimates(
        drawn.survey(),
        "y",
        area="area",
        statistic=statistic,
        cluster=cluster,
        **keywords,
        **options,
    )
    assert direct["se"].notna().any() or (design, statistic) == ("both", "quantile")
    close(prediction.direct[:N_SAMPLED], direct["estimate"], 1e-12)
    close(prediction.direct_se[:N_SAMPLED], direct["se"], 1e-10)


@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_weights_undo_a_design_that_favours_the_poor(method):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(60), 1_000)
    x = rng.normal(size=len(area))
    log_income = 0.3 * x + rng.normal(0, 0.2, 60)[area] + rng.normal(0, 0.5, len(area))
    census = pd.DataFrame({"area": area, "x": x, "income": np.exp(log_income)})
    line = census["income"].quantile(0.16)
    chance = np.where(census["income"] < line, 0.3, 0.1)
    sample = census.assign(w=1 / chance)[rng.random(len(area)) < chance]
    population = sae.Population.from_units(census, area="area")

    def overall_rate(weights):
        model = saf.rbhf("income ~ x", sample, area="area", survey_weights=weights, transform="log")
        return model.fit(method).predict(population, indicator="fgt0", poverty_line=line).mean()

    assert overall_rate(None) > 0.16 * 1.5
    close(overall_rate("w"), 0.16, 0.05)


def test_a_census_may_be_smaller_than_the_sample_under_census_eb():
    results = drawn.model("both").fit()
    few = drawn.census().groupby("area").head(2)
    census = sae.Population.from_units(few, area="area")
    with pytest.raises(ValueError, match="census_eb=True"):
        results.predict(census)
    effects = np.append(results.random_effects, 0.0)
    expected = results.params @ [np.ones(N_AREAS), few.groupby("area")["x"].mean()] + effects
    close(results.predict(census, census_eb=True), expected, 1e-10)


def test_a_census_must_have_the_sampled_clusters():
    results = drawn.model("both").fit()
    census = drawn.population(cluster=drawn.census()["village"] + 10)
    with pytest.raises(ValueError, match="lacks the sampled clusters"):
        results.predict(census)
    with pytest.warns(sae.DataWarning, match="lacks the sampled clusters"):
        estimates = results.predict(census, census_eb=True)
    close(estimates, results.predict(drawn.population(), census_eb=True), 1e-10)


@pytest.mark.parametrize("method", ["reml", "adaptive"])
@pytest.mark.parametrize("keywords", [{}, {"indicator": "fgt0", "poverty_line": LINE}])
def test_an_area_that_the_census_lacks_can_stay_in_the_fit(method, keywords):
    results = drawn.model("both").fit(method)
    frame = drawn.census().query("area != 3")
    census = sae.Population.from_units(frame, area="area", **POPULATIONS["persons"])
    with pytest.raises(ValueError, match="absent_areas='keep'"):
        results.predict(census, **keywords)
    with pytest.warns(sae.DataWarning, match="lacks the sampled areas 3"):
        options = {"reps": 4} if keywords else {}
        table = results.get_prediction(census, absent_areas="keep", **keywords, **options)
    whole = drawn.population(**POPULATIONS["persons"])
    expected = results.get_prediction(whole, **keywords, **options)
    # An adaptive fit no longer knows that area's context.
    close(table.estimate, expected.estimate.drop(3), atol=1e-10 if method == "reml" else 0.15)
    close(table.direct, expected.direct.drop(3))
    if method == "reml" and not keywords:
        close(table.mspe, expected.mspe.drop(3), 1e-9)
