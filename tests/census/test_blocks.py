"""A census that is worked through in blocks has the figures of one that is not."""

import numpy as np
import patsy
import pytest
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.census import nation


def by_persons(values, census, by):
    persons = census["persons"]
    return (values * persons).groupby(census[by]).sum() / persons.groupby(census[by]).sum()


@pytest.mark.parametrize("by", ["district", "region", "roof"])
def test_a_rate_in_blocks_is_the_dense_formula(in_blocks, by):
    results = nation.fitted("reml")
    census = nation.census()
    design = patsy.dmatrices(nation.FORMULA, nation.survey())[1].design_info
    [x] = patsy.build_design_matrices([design], census, return_type="dataframe")
    sd = np.sqrt(results.variance_params.sum())
    chance = stats.norm.cdf((np.log(census["line"]) - x @ results.params) / sd)
    rates = results.predict(
        nation.population(), indicator="poverty_rate", poverty_line="line", kind="synthetic", by=by
    )
    close(rates.sort_index(), by_persons(chance, census, by), 1e-11)


@pytest.mark.parametrize("transform", [None, "log", "shifted_log"])
@pytest.mark.parametrize("indicator", ["poverty_rate", "poverty_gap", "poverty_severity"])
def test_own_lines_give_each_household_what_its_line_gives_everyone(
    transform, indicator, monkeypatch
):
    results = nation.fitted("reml", transform)
    options = {"indicator": indicator, "by": "line", "distribution": "empirical"}
    census = nation.population()
    from_table = results.predict(census, poverty_line="line", **options)
    monkeypatch.setattr("statsmodels_sae.predictors.census.parts.EXACT_PAIRS", np.inf)
    exact = [results.predict(census, poverty_line=line, **options)[line] for line in (14, 17, 21)]
    close(from_table, exact, 0.002)


@pytest.mark.parametrize("transform", [None, "log", "shifted_log"])
def test_a_grid_with_own_lines_moves_a_replicate_s_error_by_little(transform, monkeypatch):
    results = nation.fitted("reml", transform)
    options = {
        "indicator": ["poverty_rate", "poverty_gap"],
        "poverty_line": "line",
        "reps": 4,
        "rng": 0,
    }
    census = sae.Population.from_units(nation.census(), area="district", weights="persons")
    on_grid = results.bootstrap(census, **options)
    monkeypatch.setattr("statsmodels_sae.predictors.census.gridded.suits", lambda cells: False)
    for name, exact in results.bootstrap(census, **options).items():
        gaps = (on_grid[name].replicates - exact.replicates).abs().to_numpy()
        assert 0 < gaps.max() < 0.01 * np.sqrt(exact.mspe.mean())


@pytest.mark.parametrize("by", [None, "roof"])
def test_errors_in_blocks_are_those_of_one_block(by, request):
    results = nation.fitted("reml")
    options = {"indicator": nation.EVERY_KIND, "by": by, "draws": 10, "reps": 60, "rng": 0}
    whole = results.bootstrap(nation.population(), **options)
    request.getfixturevalue("in_blocks")
    for name, found in results.bootstrap(nation.population(), **options).items():
        # Both have the same samples and area effects, and draw the rest anew.
        rmspe = np.sqrt(whole[name].mspe.mean())
        assert (found.estimate - whole[name].estimate).abs().mean() < 0.5 * rmspe
        close(np.sqrt(found.mspe.mean()), rmspe, 0.2)


@pytest.mark.parametrize("by", [None, "region", "roof"])
@pytest.mark.parametrize("transform", ["log", None])
def test_neither_the_order_of_the_rows_nor_their_chunks_matter(in_blocks, by, transform):
    results = nation.fitted("adaptive", transform)
    shuffled = nation.census().sample(frac=1, random_state=0)
    chunks = [shuffled[:100], shuffled[100:4_000], shuffled[4_000:]]
    expected = nation.figures(results=results, by=by)
    close(nation.figures(lambda: iter(chunks), results, by=by), expected, 1e-8)
    assert not list(in_blocks.iterdir())


def test_a_learner_reads_the_parts_in_any_order(in_blocks):
    linear_model = pytest.importorskip("sklearn.linear_model")
    results = nation.fitted("reml", learner=linear_model.Ridge())
    backwards = nation.census()[::-1]
    close(nation.figures(lambda: [backwards], results), nation.figures(results=results), 1e-7)


def test_rates_of_a_binary_model_in_any_order(in_blocks):
    results = saf.logit_bhf("poor ~ roof + rooms", nation.survey(), area="district").fit()
    backwards = nation.census()[::-1]
    found, expected = (
        results.get_prediction(nation.population(own)).summary_frame().sort_index()
        for own in (lambda: [backwards], nation.census())
    )
    close(found[["estimate", "rmspe"]], expected[["estimate", "rmspe"]], 1e-9)


def test_workers_give_the_same_bits(in_blocks):
    assert nation.figures(lambda: [nation.census()], n_jobs=2).equals(
        nation.figures(lambda: [nation.census()])
    )
    assert not list(in_blocks.iterdir())


def test_replicates_that_wait_in_several_rounds_are_the_same(monkeypatch):
    expected = nation.figures(reps=20, indicator=["mean", "gini"])
    monkeypatch.setattr("statsmodels_sae.mspe.resampling._WAITING_RESPONSES", 1)
    assert nation.figures(reps=20, indicator=["mean", "gini"]).equals(expected)


def test_a_very_large_domain_s_gini_comes_from_some_of_its_units(in_blocks, monkeypatch):
    results = nation.fitted("reml")
    count = {"gini": "gini", "units": lambda y, weights: len(y)}
    whole = results.predict(nation.population(), indicator=count, by="region")
    monkeypatch.setattr("statsmodels_sae.predictors.census.blocks._MOST_RANKED", 1_000)
    thinned = results.predict(nation.population(), indicator=count, by="region")
    close(thinned["units"], 2_000, 0)  # a user's function still gets them all
    assert not thinned["gini"].equals(whole["gini"])
    close(thinned["gini"], whole["gini"], 0.03)


def test_a_replicate_that_fails_in_one_block_is_left_out_in_all(in_blocks):
    calls = iter(range(10_000))

    def unlucky(y):
        if next(calls) == 100:
            raise ValueError("no luck")
        return y.mean()

    options = {"indicator": unlucky, "draws": 1, "reps": 6, "rng": 0}
    with pytest.warns(sae.SmallAreaWarning, match="1 of 6"):
        outcome = nation.fitted("reml").bootstrap(nation.population(), **options)
    assert outcome.failures.tolist() == ["ValueError: no luck"]
    assert len(outcome.replicates) == len(outcome.params) == 5


def test_cells_go_to_disk_and_are_deleted_after_a_failure(in_blocks):
    seen = []

    def failing(y):
        seen.extend(path for path in in_blocks.rglob("*") if path.is_file())
        raise KeyboardInterrupt

    census = nation.population(lambda: [nation.census()])
    with pytest.raises(KeyboardInterrupt):
        nation.fitted().predict(census, indicator=failing)
    assert seen and not list(in_blocks.iterdir())


def test_the_checks_of_a_census_see_all_its_parts(in_blocks):
    census = nation.census()
    coded = census.assign(age=census["age"].mask(census.index >= nation.SIZE - 40, 9999))
    with pytest.warns(sae.DataWarning, match=r"'age'.*9,?999.*d23"):
        nation.fitted().predict(nation.population(lambda: [coded]))
    with pytest.raises(ValueError, match="lacks the sampled clusters"):
        nation.fitted().predict(nation.population(lambda: [census.query("village != 115")]))


def test_a_long_job_shows_its_rows_and_its_parts(in_blocks, capsys):
    nation.figures(lambda: [nation.census()], indicator="mean", progress=True)
    said = capsys.readouterr().err
    assert all(unit in said for unit in ("row", "replicate", "part"))
