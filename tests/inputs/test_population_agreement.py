"""A population that is at odds with the sample is named."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics
from tests.cases import close

SAMPLE, CENSUS = sae.datasets.simulate_survey(20, outliers=0)


def units(frame):
    return sae.Population.from_units(frame, area="area")


@pytest.fixture
def results():
    return saf.rbhf("income ~ age + employed", SAMPLE, area="area").fit("reml")


@pytest.mark.parametrize(("column", "factor"), [("employed", 100), ("age", 12), ("age", 0.1)])
def test_other_units(results, column, factor):
    census = CENSUS.assign(**{column: factor * CENSUS[column]})
    means = census.groupby("area", as_index=False)[["age", "employed"]].mean()
    for population in (units(census), sae.Population.from_means(means, area="area")):
        with pytest.warns(sae.DataWarning, match=f"'{column}' has the mean"):
            assert not results.get_prediction(population).credible.any()
    results.remove_data()
    with pytest.warns(sae.DataWarning, match=f"'{column}' has the mean"):
        results.predict(units(census))


def test_other_units_for_a_binary_model():
    results = saf.median_logit("poor ~ employed", SAMPLE).fit()
    with pytest.warns(sae.DataWarning, match="'employed' has the mean"):
        results.predict(units(CENSUS.assign(employed=CENSUS["employed"] + 1)))


def test_a_code_in_a_census_that_is_read_once(results):
    census = CENSUS.copy()
    census.loc[0, "age"] = 999
    chunks = iter([census[:5_000], census[5_000:]])
    with pytest.warns(sae.DataWarning, match="'age' has 999 in the population for 1,"):
        credible = results.get_prediction(units(lambda: chunks)).credible
    assert credible.index[~credible].tolist() == [1]


def test_a_code_in_the_sample_spoils_its_area():
    sample = SAMPLE.copy()
    sample.loc[0, "income"] = -666666666
    with pytest.warns(sae.DataWarning, match="-666666666"):
        results = saf.rbhf("income ~ age", sample, area="area").fit()
    assert diagnostics.release_flags(results.get_prediction(units(CENSUS)))[1] == "suppress"


@pytest.mark.parametrize("indicator", ["mean", "total", "median"])
def test_a_population_without_the_sampled_units(indicator):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(20), 50), "x": rng.normal(size=1_000)})
    census["y"] = 5 * census["x"] + rng.normal(size=20)[census["area"]] + rng.normal(size=1_000)
    sample = census.groupby("area").head(15)
    results = saf.rbhf("y ~ x", sample, area="area").fit("reml")
    results.predict(units(census.astype({"x": "float32"})), indicator=indicator, draws=2)
    with pytest.warns(sae.DataWarning, match="300 of the 300 sampled units"):
        results.predict(units(census.drop(sample.index)), indicator=indicator, draws=2)


def test_survey_and_census_side_by_side(results):
    names = ["age", "employed"]
    sample, census = SAMPLE[names], CENSUS[names]
    means = CENSUS.groupby("area")[names].mean()
    expected = means.loc[SAMPLE["area"]].mean()
    cells = CENSUS.groupby(["area", *names], as_index=False).size()
    for population in (units(CENSUS), sae.Population.from_units(cells, area="area", counts="size")):
        table = diagnostics.compare_population(results, population)
        assert table.index.tolist() == names
        for side, frame in (("sample", sample), ("population", census)):
            close(table[f"{side}_mean"], frame.mean())
            close(table[f"{side}_sd"], frame.std(ddof=0))
            close(table[[f"{side}_min", f"{side}_max"]].T, frame.agg(["min", "max"]))
        close(table["difference"], (sample.mean() - expected) / sample.std(ddof=0))

    population = sae.Population.from_means(means.reset_index(), area="area")
    table = diagnostics.compare_population(results, population)
    close(table["expected_mean"], expected)
    assert table["population_sd"].isna().all()


def test_an_area_level_model_has_no_population():
    results = saf.rfh("y ~ x", sae.datasets.simulate_areas()[0], sampling_var="var").fit()
    with pytest.raises(ValueError, match="unit-level"):
        diagnostics.compare_population(results, units(CENSUS))
