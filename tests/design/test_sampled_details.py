"""Where the sampled units get their persons, lines and domains, and what is said of a guess."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.ordinary import INCOME, districts_of, records, reloaded, villages


def test_survey_weights_are_not_taken_for_persons():
    survey, census = villages()
    results = saf.rbhf(INCOME, survey, area="district", survey_weights="weight").fit("reml")
    right = results.get_prediction(districts_of(census, weights="persons"))
    renamed = districts_of(census.rename(columns={"persons": "weight"}), weights="weight")
    with pytest.warns(sae.DataWarning, match="mean value of the census' units"):
        close(results.get_prediction(renamed).estimate, right.estimate, 0.02)


def test_a_namesake_in_other_units_is_remarked_on():
    survey, census = villages()
    results = saf.rbhf(INCOME, survey.assign(line=1_000), area="district").fit("reml")
    population = districts_of(census.assign(line=12_000))
    with pytest.warns(sae.DataWarning, match="'line' has the median 1000"):
        results.predict(population, indicator="poverty_rate", poverty_line="line")


def test_loaded_results_say_what_they_no_longer_know():
    survey, census = villages()
    rng = np.random.default_rng(0)
    survey["assets"] = rng.normal(size=len(survey))
    census["assets"] = rng.normal(size=len(census))
    for frame in (survey, census):
        frame["line"] = 6_000 * np.sqrt(frame["persons"])
    results = saf.rbhf(INCOME + " + assets", survey, area="district").fit("reml")
    rate = {"indicator": "poverty_rate", "poverty_line": "line"}
    for column, population, options in [
        ("persons", districts_of(census, weights="persons"), {}),
        ("line", districts_of(census), rate),
        ("village", districts_of(census), {"by": "village"}),
    ]:
        results.predict(population, **options, census_eb=True)
        with pytest.warns(
            sae.DataWarning, match=f"no column '{column}', or the results were loaded"
        ):
            reloaded(results).predict(population, **options, census_eb=True)


def test_lines_by_area_need_no_column_in_the_survey():
    survey, census = villages()
    for frame in (survey, census):
        frame["line"] = 10_000 + 200 * frame["district"]
    results = saf.rbhf(INCOME, survey, area="district", transform="log").fit("reml")
    rate = {"indicator": "poverty_rate", "poverty_line": "line", "reps": 2}
    direct = reloaded(results).get_prediction(districts_of(census), **rate).direct.dropna()
    close(direct, (survey["income"] < survey["line"]).groupby(survey["district"]).mean())


@pytest.mark.parametrize("model", ["rate", "mean", "logit"])
def test_weights_that_count_persons_already(model):
    survey, census = sae.datasets.simulate_villages()
    survey["per_head"] = survey["income"] / survey["persons"]
    survey["poor"] = (survey["per_head"] < 4000).astype(int)
    survey["of_persons"] = survey["weight"] * survey["persons"]
    population = districts_of(census.assign(all=1), weights="persons")
    rate = {"indicator": "poverty_rate", "poverty_line": 4000, "reps": 2}
    make, response, options = {
        "rate": (saf.rbhf, "per_head", rate),
        "mean": (saf.rbhf, "poor", {}),
        "logit": (saf.logit_bhf, "poor", {"reps": 2}),
    }[model]

    def direct(weights):
        formula = f"{response} ~ age + np.log(persons)"
        fitting = make(formula, survey, area="district", survey_weights=weights)
        results = fitting.fit() if model == "logit" else fitting.fit("reml")
        return results.get_prediction(population, **options, by="all").direct

    expected = np.average(survey["poor"], weights=survey["of_persons"])
    close(direct("weight"), expected)
    with pytest.warns(sae.DataWarning, match="counts persons already"):
        close(direct("of_persons"), expected)


def test_the_people_of_a_grids_cell_are_no_household():
    rng = np.random.default_rng(0)
    grid = pd.DataFrame({"area": np.repeat(range(20), 200), "light": rng.normal(size=4000)})
    grid["people"] = np.exp(4 + 0.4 * grid["light"] + rng.normal(0, 0.6, 4000))
    survey = grid.sample(1000, weights="people", replace=True, random_state=0, ignore_index=True)
    effects = rng.normal(0, 0.3, 20)[survey["area"]]
    survey["y"] = 9 + 0.4 * survey["light"] + effects + rng.normal(0, 0.5, 1000)
    results = saf.rbhf("y ~ light", survey.drop(columns="people"), area="area").fit("reml")
    population = sae.Population.from_units(grid, area="area", weights="people")
    with pytest.warns(sae.DataWarning, match="cells of a grid.*`counts=`"):
        prediction = results.get_prediction(population, census_eb=True)
    close(prediction.direct, survey.groupby("area")["y"].mean())


@pytest.mark.parametrize("by", ["village", "code", ["district", "code"]])
def test_domains_that_are_clusters_need_the_censuss_clusters(by):
    survey, census = (frame.assign(code=frame["village"] + 1000) for frame in villages())
    results = saf.rbhf(INCOME, survey, area="district", cluster="village").fit("reml")
    with pytest.warns(sae.DataWarning, match="Give the population `cluster=`"):
        assert not results.get_prediction(districts_of(census), by=by, reps=2).credible.any()
    named = districts_of(census, cluster="village")
    assert results.get_prediction(named, by=by, reps=2).credible.all()
    results.predict(districts_of(census), by=["district", "educ"])


@pytest.mark.parametrize(
    ("counts", "said"),
    [([0.55, 0.45], "1 in every"), ([55.5, 44.5], "100 in every"), ([0.03, 0.02], "1 over all")],
)
def test_shares_as_counts(counts, said):
    data = records().assign(old=lambda frame: (frame["age"] > 50).astype(int))
    results = saf.logit_bhf("case ~ old", data, area="area").fit()
    cells = pd.DataFrame({"area": np.repeat(range(1, 21), 2), "old": [0, 1] * 20, "n": counts * 20})
    shares = sae.Population.from_units(cells, area="area", counts="n")
    with pytest.warns(sae.DataWarning, match=f"adds up to {said}.*as shares do"):
        assert not results.get_prediction(shares, census_eb=True).credible.any()
