"""Several indicators in one call, lines of any kind, and estimates by any column."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.fits.units import UnitFit
from tests.cases import close
from tests.design import drawn

LINE = 9.3


def with_columns(frame):
    return frame.assign(
        region=np.where(frame["area"] < 5, "south", "north"),
        sex=np.where(frame.index % 3 == 0, "m", "f"),
        line=8 + frame["persons"] / 2,
    )


CENSUS = with_columns(drawn.census())
SURVEY = with_columns(drawn.survey())


def population(frame=CENSUS, **keywords):
    return sae.Population.from_units(frame, area="area", **keywords)


@pytest.fixture(scope="module")
def plain():
    return saf.rbhf("y ~ x", SURVEY, area="area").fit("reml")


def relative_line(y):
    return 0.9 * np.median(y)


@pytest.mark.parametrize("method", ["reml", "adaptive"])
def test_each_indicator_gets_what_it_would_get_alone(method):
    results = drawn.model("both", data=SURVEY).fit(method)
    census = population(cluster="village", weights="persons")
    alone = {
        "mean": ("mean", {}),
        "rate": ("poverty_rate", {"poverty_line": LINE}),
        "own gap": ("poverty_gap", {"poverty_line": "line"}),
        "relative": ("fgt0", {"poverty_line": relative_line}),
        "low": ("quantile", {"q": 0.1}),
        "gini": ("gini", {}),
    }
    options = {"draws": 4, "reps": 2}
    together = results.get_prediction(census, indicator=alone, **options)
    assert list(together) == list(alone)
    for name, (indicator, own) in alone.items():
        single = results.get_prediction(
            census, indicator=indicator, **own, **({} if name == "mean" else options)
        )
        close(together[name].summary_frame(), single.summary_frame(), 1e-9)
        assert together[name].method == single.method
    long = together.summary_frame()
    assert long.index.names == ["indicator", "area"]
    assert long.loc["gini"].equals(together["gini"].summary_frame())


def test_indicators_share_one_bootstrap(plain, monkeypatch):
    calls = []
    refit = UnitFit.refit
    monkeypatch.setattr(UnitFit, "refit", lambda *a: calls.append(1) or refit(*a))
    keywords = {
        "indicator": ["mean", "fgt0", "quantile"],
        "poverty_line": [9, 9.5],
        "q": [0.25, 0.5],
        "draws": 4,
    }
    bootstrap = plain.bootstrap(population(), reps=3, rng=1, **keywords)
    assert len(calls) == 3
    assert list(bootstrap) == ["mean", "fgt0_9", "fgt0_9.5", "quantile_0.25", "quantile_0.5"]
    close(bootstrap["mean"].mspe, plain.mspe(population(), "bootstrap", reps=3, rng=1), 1e-9)

    frame = plain.mspe(population(), "bootstrap", reps=3, rng=1, **keywords)
    close(frame["fgt0_9.5"], bootstrap["fgt0_9.5"].mspe)
    for given in (bootstrap, frame):
        table = plain.get_prediction(population(), mspe=given, rng=1, **keywords)
        close(table["quantile_0.5"].mspe, frame["quantile_0.5"])
        close(
            table["quantile_0.5"].estimate,
            plain.predict(population(), rng=1, **keywords)["quantile_0.5"],
        )
    with pytest.raises(ValueError, match="other estimates"):
        plain.get_prediction(population(), indicator={"fgt0_9": "gini"}, mspe=frame)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"indicator": []}, "empty"),
        ({"indicator": ["mean", "mean"]}, "called 'mean'"),
        ({"indicator": ["mean", "fgt0"]}, "need it"),
        ({"indicator": ["mean", "gini"], "q": 0.5}, "none of these"),
        ({"indicator": {"a": ("quantile", {"p": 0.5})}}, "Unknown keyword"),
        ({"indicator": {"a": ("quantile", 0.5)}}, "is a pair"),
        ({"indicator": "fgt0", "poverty_line": "x"}, "not positive"),
        ({"indicator": "fgt0", "poverty_line": CENSUS["line"]}, "column of the census"),
        ({"indicator": "fgt0", "poverty_line": lambda y: -1}, "positive number"),
        ({"by": "province"}, "no column 'province'"),
        ({"by": CENSUS["region"]}, "aggregate"),
    ],
)
def test_bad_keywords_are_refused(plain, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plain.predict(population(), **keywords)


def unit_distributions(results):
    """Return each census unit's mean and standard deviation, and whether it is sampled."""
    area_var, unit_var = results.variance_params
    n = np.bincount(SURVEY["area"], minlength=drawn.N_AREAS)[CENSUS["area"]]
    effects = np.append(results.random_effects, 0)[CENSUS["area"]]
    mean = results.params["Intercept"] + results.params["x"] * CENSUS["x"] + effects
    sd = np.sqrt(unit_var + area_var * unit_var / (n * area_var + unit_var))
    return mean, sd, CENSUS.index.isin(SURVEY.index)


@pytest.mark.parametrize("by", [None, "region", "sex", ["area", "sex"], ["area", "village"]])
@pytest.mark.parametrize("has_columns", [True, False])
def test_domains_and_own_lines_are_the_literal_sums(by, has_columns):
    data = SURVEY if has_columns else SURVEY[["area", "x", "y"]]
    results = saf.rbhf("y ~ x", data, area="area").fit("reml")
    mean, sd, sampled = unit_distributions(results)
    poor = stats.norm.cdf(CENSUS["line"], mean, sd)
    parts = CENSUS.assign(
        mean=np.where(sampled, CENSUS["y"], mean),
        fgt0=np.where(sampled, CENSUS["y"] < CENSUS["line"], poor),
    ).groupby(by or "area")
    table = results.predict(
        population(), indicator=["mean", "total", "fgt0"], poverty_line="line", by=by
    )
    assert table.index.equals(parts.size().index) and table.index.names == parts.size().index.names
    close(table[["mean", "fgt0"]], parts[["mean", "fgt0"]].mean(), 1e-9)
    close(table["total"], parts["mean"].sum(), 1e-9)


def test_own_lines_in_a_large_census_are_close(plain, monkeypatch):
    keywords = {"indicator": "poverty_gap", "poverty_line": "line", "distribution": "empirical"}
    exact = plain.predict(population(), **keywords)
    monkeypatch.setattr("statsmodels_sae.predictors.census.parts.EXACT_PAIRS", 0)
    close(plain.predict(population(), **keywords), exact, 0.01)


def test_a_gini_and_a_relative_line_pool_the_units():
    # Every unit is sampled, so the estimates are the population's own figures.
    results = saf.rbhf("y ~ x", CENSUS, area="area").fit()
    keywords = {"indicator": ["gini", "fgt0"], "poverty_line": relative_line, "draws": 2, "reps": 2}
    table = results.get_prediction(population(weights="persons"), by="sex", **keywords)
    persons = CENSUS.loc[CENSUS.index.repeat(CENSUS["persons"])]
    by_sex = persons.groupby("sex")["y"]
    gini = by_sex.agg(
        lambda y: np.abs(np.subtract.outer(*[y.to_numpy()] * 2)).mean() / 2 / y.mean()
    )
    rate = by_sex.agg(lambda y: np.mean(y < relative_line(persons["y"])))
    for name, expected in (("gini", gini), ("fgt0", rate)):
        close(table[name].estimate, expected, 1e-10)
        close(table[name].direct, expected, 1e-10)
        close(table[name].mspe, 0, atol=1e-20)


MODELS = {
    "huber": lambda: drawn.model("both", data=SURVEY).fit(),
    "adaptive": lambda: drawn.model("both", data=SURVEY).fit("adaptive"),
    "slopes": lambda: saf.slopes_bhf("y ~ x", SURVEY, area="area", re_formula="~ x").fit("reml"),
    "mquantile": lambda: saf.mquantile("y ~ x", SURVEY, area="area").fit(),
    "logit": lambda: saf.logit_bhf("poor ~ x", SURVEY, area="area", survey_weights="w").fit(),
    "median": lambda: saf.median_logit("poor ~ x", SURVEY, area="area").fit(),
}


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("name", MODELS)
def test_domains_add_up_to_the_areas_and_the_regions(name):
    results = MODELS[name]()
    census = population(cluster="village", weights="persons")
    areas = results.get_prediction(census)
    regions = results.get_prediction(census, by="region")
    region = CENSUS.groupby("area")["region"].first()
    columns = ["estimate", "rmspe"]
    close(regions.summary_frame()[columns], areas.aggregate(region).summary_frame()[columns], 1e-6)

    is_binary = name in ("logit", "median")
    parts = results.get_prediction(census, by=["area", "sex"], **({} if is_binary else {"reps": 3}))
    close(parts.aggregate("area").estimate, areas.estimate, 1e-9)
    if is_binary:
        close(parts.aggregate("area").mspe, areas.mspe, 1e-5)
    weights = SURVEY["persons"] * (SURVEY["w"] if "survey_weights" in results.rows.sources else 1)
    frame = SURVEY.assign(weights=weights, y=SURVEY["poor" if is_binary else "y"])
    direct = sae.survey.direct_estimates(frame, "y", area=["area", "sex"], weights="weights")
    close(
        parts.direct[pd.MultiIndex.from_frame(direct[["area", "sex"]])],
        direct["estimate"],
        atol=1e-12,
    )


def test_the_errors_of_parts_add_up_to_those_of_their_areas(plain):
    parts = plain.get_prediction(population(), by=["area", "sex"], generate="fit")
    close(parts.aggregate("area").mspe.mean(), plain.mspe(population()).mean(), 0.15)
    assert parts.mspe.mean() > parts.aggregate("area").mspe.mean()


def test_a_regions_direct_estimate_allows_for_the_areas_sampling_rates(plain):
    rates = CENSUS.groupby("area").size() / SURVEY.groupby("area").size()
    frame = SURVEY.assign(w=rates[SURVEY["area"]].to_numpy())
    direct = sae.survey.direct_estimates(frame, "y", area="region", weights="w").set_index("region")
    close(plain.get_prediction(population(), by="region").direct, direct["estimate"].sort_index())


def test_records_whose_domain_is_in_doubt_are_not_linked():
    results = saf.rbhf("y ~ 1", SURVEY[["area", "y"]], area="area").fit("reml")
    with pytest.warns(sae.DataWarning, match="no column 'sex'.*count in no domain"):
        table = results.get_prediction(population(), by=["area", "sex"], reps=2)
    close(table.estimate, results.predict(population()).repeat(2))
    assert table.direct.isna().all()


def test_a_logit_panel_takes_domains_and_several_indicators():
    data = SURVEY.assign(year=2020 + SURVEY["village"] % 2)
    results = saf.logit_bhf("poor ~ x", data, area="area", time="year").fit()
    table = results.get_prediction(population(), by="region", indicator=["mean", "total"])
    close(
        table["total"].estimate,
        table["mean"].estimate * CENSUS.groupby("region").size().repeat(2).to_numpy(),
    )
    change = results.get_prediction(population(), by="region", change=(2020, 2021))
    close(change.mspe, table["mean"].change().mspe, 1e-9)
    by_sex = results.get_prediction(population(), by="sex", indicator=["mean", "total"], reps=2)
    assert by_sex["mean"].method == "bootstrap"
    close(by_sex["total"].aggregate("year").estimate, table["total"].aggregate("year").estimate)


def test_regions_of_area_means_need_sizes(plain):
    means = CENSUS.groupby(["area", "region"], as_index=False).agg(x=("x", "mean"), n=("x", "size"))
    sized = sae.Population.from_means(means, area="area", size="n")
    close(plain.mspe(sized, by="region"), plain.mspe(population(), by="region"))
    with pytest.raises(ValueError, match="sizes"):
        plain.predict(sae.Population.from_means(means, area="area"), by="region")


def test_a_share_for_a_line_and_a_benchmarked_gini_are_warned_of(plain):
    with pytest.warns(sae.DataWarning, match="share of the median"):
        plain.predict(population(), indicator="fgt0", poverty_line=0.2)
    gini = plain.get_prediction(population(), indicator="gini", draws=2, reps=2)
    with pytest.warns(sae.SmallAreaWarning, match="no mean of its areas"):
        sae.survey.benchmark(gini, gini.estimate.mean(), weights=np.ones(drawn.N_AREAS))


def test_groups_may_repeat_an_area(plain):
    prediction = plain.get_prediction(population())
    regions = prediction.aggregate(CENSUS.set_index("area")["region"])
    close(regions.estimate, plain.predict(population(), by="region"))
