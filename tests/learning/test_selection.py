"""The choice of terms, collinear columns, and the checks of a regression."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.outliers_influence import variance_inflation_factor

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.selection.search import Candidates, by_lasso, by_steps, lasso_path
from tests.cases import close
from tests.learning.samples import areas, census, chain, sample_of, units
from tests.ordinary import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

METHODS = ["stepwise", "lasso"]
CENSUS = census(40)
SAMPLE = sample_of(CENSUS, 25)


def terms_of(model):
    return set(model.formula.split(" ~ ")[1].split(" + "))


def problem():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 6)) @ (np.eye(6) + 0.3)
    y = x @ [1, 0.4, 0, 0, -0.6, 0] + rng.normal(size=80)
    both = np.column_stack([x, y])
    columns = [np.array([j]) for j in range(6)]
    lengths = np.linalg.norm(x, axis=0)
    return x, y, Candidates(both.T @ both, lengths, columns, [frozenset()] * 6, np.log(80), 40)


def test_the_searches_find_the_best_of_all_subsets():
    x, y, candidates = problem()
    subsets = [list(own) for size in range(1, 7) for own in combinations(range(6), size)]
    best = min(subsets, key=lambda own: sm.OLS(y, x[:, own]).fit().ssr + np.log(80) * len(own))
    assert by_steps(candidates) == by_lasso(candidates) == set(best)


def test_the_path_is_the_lassos():
    x, y, candidates = problem()
    z = x / candidates.lengths
    penalties = np.abs(z.T @ y).max() * np.geomspace(1, 1e-3, 60)
    path = list(lasso_path(candidates))
    for step in (5, 15, 25, 35):
        fit = sm.OLS(y, z).fit_regularized(alpha=penalties[step] / 80, maxiter=500, zero_tol=1e-8)
        assert (
            path[step] == np.argsort(-np.abs(fit.params))[: np.count_nonzero(fit.params)].tolist()
        )


@pytest.mark.parametrize("method", METHODS)
def test_whole_terms_and_their_parts(method):
    def squared(x):
        return x**2

    rng = np.random.default_rng(0)
    # Noise that is constant in an area would look significant to a search without area effects.
    noise = {f"a{j}": rng.normal(size=40)[SAMPLE["area"]] for j in range(8)}
    effects = np.exp(rng.normal(0, 0.3, 40))[SAMPLE["area"]]
    sample = SAMPLE.assign(**noise, twice=2 * SAMPLE["x2"], y=SAMPLE["y"] * effects)
    sample.iloc[3, sample.columns.get_loc("y")] *= 1e6
    offer = f"y ~ x1 + squared(x1) + x2 * g + x3 * g + twice + I(0 * x1) + {' + '.join(noise)}"
    keywords = {"area": "area", "transform": "log", "cluster": "village"}
    model = sae.select_terms(sae.RobustBHF, offer, sample, method=method, **keywords)
    needed = {"g", "squared(x1)", "x2", "x2:g"}
    assert needed <= terms_of(model) and "twice" not in terms_of(model)
    assert len(terms_of(model) & set(noise)) <= 1  # each has a chance of 1% to get in
    ordinary = saf.rbhf(model.formula, sample, **keywords)
    population = units(
        CENSUS.drop(columns="x3").join(sample.groupby("area")[[*noise]].first(), on="area")
    )
    assert model.fit().predict(population).equals(ordinary.fit().predict(population))


@pytest.mark.parametrize("method", METHODS)
def test_the_weights_count(method):
    """The sample favours units whose error has the sign of x3, which only the weights undo."""
    rng = np.random.default_rng(0)
    units = census(40, 600).assign(e=rng.normal(size=24_000)).eval("y = x1 + e")
    chance = np.where(units["e"] * units["x3"] > 0, 0.09, 0.03)
    sample = units.assign(w=1 / chance)[rng.random(len(units)) < chance]
    keywords = {"area": "area", "method": method}
    found = [
        terms_of(sae.select_terms(sae.RobustBHF, "y ~ x1 + x2 + x3", sample, **keywords, **own))
        for own in ({}, {"survey_weights": "w"})
    ]
    assert found == [{"x1", "x3"}, {"x1"}]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [sae.RobustFayHerriot, sae.RobustSTFH])
def test_area_level_with_more_terms_than_rows(method, model):
    is_panel = model is sae.RobustSTFH
    data = areas(20, 3) if is_panel else areas(60)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 70))).add_prefix("n")
    data = data.join(noise).sample(frac=1, random_state=0).eval("y = y + 3 * x2")
    data.loc[7, "y"] = np.nan
    keywords = {"time": "year", "neighbors": chain(20)} if is_panel else {}
    offer = f"y ~ np.sin(2 * x1) + x2 + x3 + {' + '.join(noise)}"
    chosen = sae.select_terms(
        model, offer, data, method=method, keep="x3", sampling_var="var", area="area", **keywords
    )
    assert {"np.sin(2 * x1)", "x2", "x3"} <= terms_of(chosen) and len(terms_of(chosen)) < 10
    assert len(chosen.fit().predict()) == 60


def test_a_gap_in_a_term_that_is_not_chosen_costs_no_row():
    sample = SAMPLE.assign(x3=SAMPLE["x3"].mask(SAMPLE.index % 10 == 0))
    with pytest.warns(sae.DataWarning, match="x3"):
        model = sae.select_terms(sae.RobustBHF, "y ~ I(x1**2) + x3", sample, area="area")
    assert model.formula == "y ~ I(x1 ** 2)" and len(model.endog) == len(SAMPLE)


def test_refusals():
    for model, formula, keywords, message in [
        (saf.rbhf, "y ~ x1", {}, "the class"),
        (sae.RobustBHF, "y ~ 0 + x1", {}, "intercept"),
        (sae.RobustBHF, "y ~ x1", {"keep": "x2"}, "keep"),
        (sae.RobustBHF, "y ~ x1", {"learner": "auto"}, "no selection"),
        (sae.RobustBHF, "y ~ x1", {"method": "ridge"}, "lasso"),
    ]:
        with pytest.raises(ValueError, match=message):
            sae.select_terms(model, formula, SAMPLE, area="area", **keywords)


def with_copies(frame):
    return frame.assign(total=frame["x1"] + frame["x2"], is_b=1.0 * (frame["g"] == "b"), one=1)


def test_all_collinear_columns_are_dropped_at_once():
    formula = "y ~ g + x1 + x2 + total + is_b + one + x3"
    with pytest.raises(ValueError, match="collinear='drop'"):
        saf.rbhf(formula, with_copies(SAMPLE), area="area")
    with pytest.warns(sae.DataWarning, match="'total', 'is_b', 'one' are collinear"):
        results = saf.rbhf(formula, with_copies(SAMPLE), area="area", collinear="drop").fit()
    expected = saf.rbhf("y ~ g + x1 + x2 + x3", SAMPLE, area="area").fit()
    for own in (results, reloaded(results)):
        close(own.predict(units(with_copies(CENSUS))), expected.predict(units(CENSUS)), 1e-10)
        pd.testing.assert_frame_equal(own.wald_test_terms().table, expected.wald_test_terms().table)


def test_collinear_arrays_at_area_level():
    data = with_copies(areas(30))
    x = data[["one", "x1", "x2", "total", "x3"]].to_numpy()
    with pytest.warns(sae.DataWarning, match="collinear"):
        model = sae.RobustFayHerriot(data["y"], x, sampling_var=data["var"], collinear="drop")
    kept = x[:, [0, 1, 2, 4]]
    expected = sae.RobustFayHerriot(data["y"], kept, sampling_var=data["var"]).fit()
    close(model.fit().predict(x[:3], kind="synthetic"), kept[:3] @ expected.params, 1e-10)


def test_variance_inflation():
    sample = SAMPLE.assign(x2=SAMPLE["x2"] + SAMPLE["x1"] + (SAMPLE["g"] == "b"))
    model = saf.rbhf("y ~ g + x1 + x2", sample, area="area")
    table = sae.diagnostics.variance_inflation(model)
    close(table["vif"][1:], [variance_inflation_factor(model.exog, j) for j in (3, 4)], 1e-10)
    r = np.corrcoef(model.exog[:, 1:].T)
    generalised = np.linalg.det(r[:2, :2]) * np.linalg.det(r[2:, 2:]) / np.linalg.det(r)
    close(table.loc["g"], [2, generalised, generalised**0.25], 1e-10)


def test_r_squared():
    results = saf.rbhf("y ~ x1 + x2", SAMPLE, area="area", cluster="village").fit("reml")
    *of_effects, of_errors = results.variance_params
    fixed = np.var(results.model.exog @ results.params)
    total = fixed + sum(of_effects) + of_errors
    close(sae.diagnostics.r_squared(results), [fixed / total, 1 - of_errors / total], 1e-10)

    data = areas()
    results = saf.rfh("y ~ x1", data, sampling_var="var").fit("reml")
    fixed = np.var(results.model.exog @ results.params)
    true = fixed + results.variance_params.item()
    total = true + data["var"].mean()
    close(sae.diagnostics.r_squared(results), [fixed / total, true / total, fixed / true], 1e-10)


@pytest.mark.parametrize("method", ["reml", "adaptive"])
def test_cross_validation_is_the_users_own_loop_and_survives_a_rare_level(method):
    sample = SAMPLE[SAMPLE["area"] < 6]
    sample = sample.assign(rare=1.0 * (sample["area"] == 2) * (sample["x3"] > 0))
    wanted = {"indicator": "poverty_rate", "poverty_line": 24}

    def fit(rows, terms):
        return saf.rbhf(f"y ~ {terms}", rows, area="area", transform="log").fit(method)

    errors = []
    for area, own in sample.groupby("area"):
        results = fit(sample.drop(own.index), "x1" if area == 2 else "x1 + rare")
        estimate = results.predict(units(sample), census_eb=True, **wanted)[area]
        errors.append(estimate - (own["y"] < 24).mean())
    scores = sae.diagnostics.cross_validate(fit(sample, "x1 + rare"), **wanted).iloc[0]
    close(scores[["rmse", "bias"]], [np.sqrt(np.mean(np.square(errors))), np.mean(errors)], 1e-6)


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (saf.rbhf, {"survey_weights": "weight", "cluster": "village", "fixed_areas": [4]}),
        (saf.rbhf, {"variance_formula": "~ x3"}),
        (saf.slopes_bhf, {"re_formula": "~ x2"}),
        (saf.mquantile, {}),
        (saf.logit_bhf, {"survey_weights": "weight"}),
        (saf.median_logit, {}),
    ],
)
def test_cross_validation_tells_the_better_formula_of_every_model(model, keywords):
    sample = SAMPLE[SAMPLE["area"] < 20]
    if model in (saf.logit_bhf, saf.median_logit):
        sample = sample.assign(y=1 * (sample["y"] > 27))
    fits = [model(f"y ~ {x}", sample, area="area", **keywords).fit() for x in ("I(x1**2)", "x3")]
    better, worse = sae.diagnostics.cross_validate(fits, folds=2)["rmse"]
    assert better < worse / 1.2
