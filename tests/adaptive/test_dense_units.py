"""The adaptive unit-level fit and its MSPE, against the page on methods on dense matrices."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.adaptive import dense_shared, dense_units
from tests.cases import close

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

OUTLYING, FIXED = 26, 8
#: Covariates that explain nothing, enough of them to make thirteen.
IDLE = tuple(f"idle{j}" for j in range(11))


def skewed(rng, areas=32, drawn=(3, 11), area_sd=0.5):
    """Return a census of villages, which marks its sample. The first and last area have none.

    The areas differ in their spread and in their share of a long tail. Their effects follow their
    mean of x, and one of them lies far out.
    """
    village_area = np.repeat(np.arange(areas), 4)
    sizes = rng.integers(4, 7, len(village_area)) + village_area * 8 // areas
    village = np.repeat(np.arange(len(village_area)), sizes)
    area = village_area[village]
    n = len(area)
    level = rng.normal(size=areas)
    x, x2 = level[area] + rng.normal(size=n), rng.normal(size=n)
    of_areas = 3 * level + rng.normal(0, area_sd, areas) + 22 * (np.arange(areas) == OUTLYING)
    of_villages = rng.normal(0, 1.4, len(village_area))
    errors = rng.normal(size=n) * np.where(area % 4 == 1, 3.5, 0.7)
    tail = (rng.random(n) < np.where(area % 5 == 3, 0.45, 0.02)) * (7 + rng.exponential(2, n))
    census = pd.DataFrame(
        {
            "area": area,
            "village": village,
            "x": x,
            "x2": x2,
            "y": 10 + x - x2 / 2 + of_areas[area] + of_villages[village] + errors + tail,
            "p": rng.uniform(0.5, 2, n),
            "w": rng.uniform(1, 3, n) * rng.uniform(1, 3, areas)[area],
            "drawn": False,
        }
    )
    for i in range(1, areas - 1):
        reached = np.flatnonzero((area == i) & (village % 4 < 3))
        census.loc[rng.choice(reached, rng.integers(*drawn), replace=False), "drawn"] = True
    gross = census.index[census["drawn"]][[10, 50, 90]]
    census.loc[gross, "y"] += [-22, 22, 24]
    census.loc[gross, "p"] = 1.0
    census[list(IDLE)] = rng.normal(size=(n, len(IDLE)))
    census["of_area"] = rng.normal(size=areas)[area]
    return census


def many_areas(rng):
    return skewed(rng, areas=90, drawn=(2, 4), area_sd=6)


def far_apart(rng):
    """The areas differ far more than their units, of which a sixth lie in a long tail."""
    census = skewed(rng, areas=14, drawn=(10, 13), area_sd=150)
    census["y"] += (rng.random(len(census)) < 1 / 6) * rng.uniform(30, 60, len(census))
    census.loc[census.index[census["drawn"]][30], "y"] += 110
    return census.query("area > 0 or village == 0").reset_index(drop=True)  # the smallest area


def lone_units(rng):
    """Far-apart areas, of which one has a single far-out unit; and three huge values."""
    census = skewed(rng, area_sd=12)
    drawn = census.index[census["drawn"]]
    census.loc[drawn[[30, 70, 110]], "y"] += [150, 2_200, -1e5]
    [kept, *others] = drawn[census.loc[drawn, "area"] == 2]
    census.loc[others, "drawn"] = False
    census.loc[kept, "y"] += 75
    return census


def with_zeros(census, share, rng):
    """Set a share of the sample to zero."""
    sample = census.index[census["drawn"]]
    census.loc[rng.choice(sample, round(share * len(sample)), replace=False), "y"] = 0
    return census


def many_ties(rng):
    return with_zeros(skewed(rng), 0.68, rng)


def mostly_ties(rng):
    census = with_zeros(skewed(rng), 0.88, rng)
    census.loc[census.index[census["drawn"]][30], "y"] = 70
    return census


@dataclass(frozen=True)
class Case:
    """A data set, a model, and a kind of population: "census", "villages", "sizes" or "means"."""

    data: object = skewed
    population: str = "census"
    terms: tuple = ("x", "x2")
    precision: bool = False
    weights: bool = False
    clusters: bool = False
    fixed: tuple = ()
    log: bool = False


CASES = {
    "census": Case(),
    "means with sizes": Case(population="sizes"),
    "means without sizes": Case(population="means"),
    "precision weights": Case(precision=True),
    "precision weights in the sample only": Case(precision=True, population="sizes"),
    "fixed area, thirteen covariates": Case(terms=("x", "x2", *IDLE), fixed=(FIXED,)),
    "survey weights": Case(weights=True),
    "clusters that the census names": Case(clusters=True, population="villages"),
    "clusters that it does not": Case(clusters=True),
    "weights and clusters": Case(weights=True, clusters=True, population="villages"),
    "everything": Case(precision=True, weights=True, clusters=True, population="sizes"),
    "many areas": Case(many_areas, population="means"),
    "far apart": Case(far_apart, population="sizes"),
    "lone units": Case(lone_units),
    "lone units with a design": Case(lone_units, "villages", weights=True, clusters=True),
    "mostly ties": Case(mostly_ties, population="means"),
    "many ties": Case(many_ties, population="means"),
}
LOG_CASES = {
    "plain": Case(log=True),
    "clusters that the census names": Case(log=True, clusters=True, population="villages"),
    "clusters that it does not": Case(log=True, clusters=True),
    "everything": Case(skewed, "villages", log=True, precision=True, weights=True, clusters=True),
}
OUTLIERS = ["real", "errors"]


@cache
def tables(case):
    """Return the sample, the census, and the areas' means and sizes."""
    census = case.data(np.random.default_rng(0))
    if case.log:
        census["y"] = np.exp(census["y"] / 8)
    areas = census.groupby("area")
    means = areas[list(case.terms)].mean().assign(size=areas.size())
    return census[census["drawn"]], census, means.reset_index()


def model(case):
    return saf.rbhf(
        "y ~ " + " + ".join(case.terms),
        tables(case)[0],
        area="area",
        precision_weights="p" if case.precision else None,
        survey_weights="w" if case.weights else None,
        cluster="village" if case.clusters else None,
        fixed_areas=list(case.fixed) or None,
        transform="log" if case.log else None,
    )


def population(case):
    _, census, means = tables(case)
    if case.population in ("sizes", "means"):
        size = "size" if case.population == "sizes" else None
        return sae.Population.from_means(means, area="area", size=size)
    cluster = "village" if case.population == "villages" else None
    columns = ["area", "p", *case.terms] + ["village"] * bool(cluster)
    return sae.Population.from_units(census[columns], area="area", cluster=cluster)


@cache
def literal(case, outliers):
    sample, census, means = tables(case)

    def column(table, name, wanted=True, otherwise=None):
        return table[name].to_numpy() if wanted else otherwise

    def design(table):
        return np.column_stack([np.ones(len(table)), table[list(case.terms)]])

    ones = np.ones(len(sample))
    survey = dense_units.Sample(
        y=np.log(column(sample, "y")) if case.log else column(sample, "y"),
        x=design(sample),
        area=column(sample, "area"),
        n_areas=len(means),
        p=column(sample, "p", case.precision, ones),
        w=column(sample, "w", case.weights, ones),
        cluster=column(sample, "village", case.clusters),
        fixed_areas=case.fixed,
    )
    if case.population in ("sizes", "means"):
        table, known = means, {"count": column(means, "size", case.population == "sizes")}
    else:
        table, known = census, {"count": np.ones(len(census))}
        known["cluster"] = column(census, "village", case.population == "villages")
        known["p"] = column(census, "p", case.precision)
    everyone = dense_units.Population(
        design(table), column(table, "area"), fixed_areas=case.fixed, **known
    )
    huber_params = None
    if case.data is mostly_ties:  # no dense equation has the end of a collapsed search
        with pytest.warns(Warning, match="collapse"):
            huber_params = model(case).fit("huber").params.to_numpy()
    return dense_units.adaptive(survey, everyone, outliers, huber_params)


def compare_means(case, outliers):
    fit, everyone = literal(case, outliers), population(case)
    results = model(case).fit("adaptive", outliers=outliers)
    close(results.params, fit.params)
    close(results.variance_params, fit.core.theta)
    close(results.weights, fit.parts.weights, atol=1e-12)
    close(results.predict(everyone), fit.estimate)
    close(results.mspe(everyone), fit.variance)
    if fit.population.has_sizes:
        size = fit.population.size
        close(results.predict(everyone, indicator="total"), size * fit.estimate)
        close(results.mspe(everyone, indicator="total"), size**2 * fit.variance)


@pytest.mark.filterwarnings("ignore::statsmodels_sae.DataWarning")
@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize("name", CASES)
def test_means_totals_and_their_errors_are_the_dense_ones(name, outliers):
    compare_means(CASES[name], outliers)


@pytest.mark.parametrize("name", [name for name in CASES if name != "mostly ties"])
def test_the_error_of_a_huber_fit_adds_its_squared_distance(name):
    case = CASES[name]
    fit, results = literal(case, "real"), model(case).fit("huber")
    estimate = results.predict(population(case))
    expected = dense_shared.posterior_mspe(estimate, fit.estimate, fit.variance)
    assert (expected > 1.02 * fit.variance).any()
    close(results.mspe(population(case)), expected)


@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].data is skewed])
def test_the_skewed_sample_needs_every_step(name, outliers):
    case = CASES[name]
    fit = literal(case, outliers)
    assert (fit.parts.weights < 1).sum() >= 2 and not fit.parts.fell_back
    if outliers == "real":
        assert fit.parts.gain > 1.1 and fit.excess.area_var > 0
    assert fit.spread.min() < 0.99 and fit.spread.max() > 1.02
    assert fit.effects.explained.std() > 0.1
    assert fit.outlying.p[OUTLYING] > 0.2
    assert (~fit.sample.sampled).sum() == 2
    assert (fit.core.cluster_var > 0) == case.clusters
    assert (fit.sample.known_share.min() < 0.5) == case.weights
    assert fit.effects.given.k.shape[1] == 1 + fit.population.has_sizes + 2 * (len(case.terms) < 13)


@pytest.mark.parametrize("outliers", OUTLIERS)
def test_many_areas_refine_the_grid(outliers):
    assert literal(CASES["many areas"], outliers).effects.refined
    assert not literal(CASES["census"], outliers).effects.refined


def test_ties_call_for_the_other_cut_offs():
    assert model(CASES["many ties"]).fit("huber").converged
    assert literal(CASES["many ties"], "real").parts.fell_back
    with pytest.warns(Warning, match="collapse"):
        assert not model(CASES["mostly ties"]).fit("huber").converged
    for outliers in OUTLIERS:
        assert (literal(CASES["mostly ties"], outliers).parts.weights < 1).any()


def test_far_apart_areas_lift_the_grid_and_one_size_is_clipped():
    fit = literal(CASES["far apart"], "real")
    assert fit.core.area_var / fit.core.unit_var > 100 * fit.effects.given.noise
    assert (literal(CASES["far apart"], "errors").parts.weights < 1).any()
    assert fit.population.size[0] < fit.population.size[fit.sample.sampled].min()


def test_a_column_that_is_constant_within_areas_is_no_context():
    compare_means(Case(terms=("x", "x2", "of_area")), "real")
    for area in range(1, 13):
        compare_means(Case(population="means", fixed=(area,)), "real")


@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize("name", LOG_CASES)
def test_means_and_poverty_under_the_log_are_the_dense_ones(name, outliers):
    case = LOG_CASES[name]
    fit, everyone, sample = literal(case, outliers), population(case), tables(case)[0]
    # A rate far out in a tail magnifies what the default `tol` leaves unsolved.
    results = model(case).fit("adaptive", outliers=outliers, tol=1e-10)
    assert len(fit.population.x) * len(dense_units.errors_to_draw(fit)) < 1_000_000
    assert (fit.core.cluster_var > 0) == case.clusters
    close(results.predict(everyone), dense_units.indicator_of_areas(fit, "mean", sample.index))

    ranked = np.sort(sample["y"])
    few_poor, many_poor, few_rich = (ranked[j : j + 2].mean() for j in (0, 60, -6))
    rates = [("poverty_rate", line) for line in (few_poor, many_poor, few_rich)]
    for indicator, line in [*rates, ("poverty_gap", many_poor)]:
        expected = dense_units.indicator_of_areas(fit, indicator, sample.index, line)
        close(results.predict(everyone, indicator=indicator, poverty_line=line), expected)

    assert abs(dense_units.calibration(fit, many_poor).shift) > 1e-3
    rare = [dense_units.calibration(fit, line) for line in (few_poor, few_rich)]
    assert all(side.rarer < 10 for side in rare)
    assert max(abs(side.aim - side.observed) for side in rare) * len(sample) > 0.1


def test_lone_units_are_set_aside_and_one_unit_carries_no_effect():
    parts = literal(CASES["lone units"], "real").parts
    assert np.count_nonzero(parts.lone) == 2
    assert np.count_nonzero(parts.unsupported > 1) > 0
