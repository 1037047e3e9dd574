"""``learner=`` as a user meets it."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.learning.samples import TERMS, areas, census, chain, mse, sample_of, units

pytest.importorskip("lightgbm")
sklearn = pytest.importorskip("sklearn")
from sklearn import base, ensemble, linear_model, neighbors, pipeline, preprocessing  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

CENSUS = census()
SAMPLE = sample_of(CENSUS)
TRUTH = CENSUS.groupby("area")["y"].mean()


def model_of(sample=SAMPLE, learner="auto", terms=TERMS, **keywords):
    return saf.rbhf(f"y ~ {terms}", sample, area="area", learner=learner, **keywords)


@cache
def usual():
    return model_of(SAMPLE[SAMPLE["area"] < 24]).fit("adaptive")


class Spy(base.RegressorMixin, base.BaseEstimator):
    """Least squares on x1's square, which records what it is trained on."""

    seen = []  # noqa: RUF012

    def fit(self, x, y, sample_weight=None):
        self.seen.append((x, y, sample_weight))
        self.coef_ = np.polyfit(x["x1"] ** 2, y, 1)
        return self

    def predict(self, x):
        return np.polyval(self.coef_, x["x1"] ** 2)


def test_it_beats_the_linear_model_in_sampled_and_unsampled_areas():
    linear = model_of(SAMPLE[SAMPLE["area"] < 24], None).fit("adaptive").predict(units(CENSUS))
    prediction = usual().get_prediction(units(CENSUS))
    for rows in (slice(24), slice(24, None)):
        assert mse(prediction.estimate[rows], TRUTH[rows]) < mse(linear[rows], TRUTH[rows]) / 1.5
    assert prediction.mspe[24:].mean() > prediction.mspe[:24].mean()


def test_a_regressor_gets_the_weights_and_never_the_area_that_it_predicts():
    Spy.seen.clear()
    design = {"survey_weights": "weight", "cluster": "village", "transform": "log"}
    results = model_of(learner=Spy(), **design).fit("reml")
    *folds, (x, _, weights) = Spy.seen
    by_x2 = SAMPLE.set_index("x2")
    close(weights, by_x2["weight"][x["x2"]] / SAMPLE["weight"].mean(), 1e-12)

    def levelled(x, y, rows):
        coefficients = np.polyfit(x["x1"] ** 2, y, 1)
        own, everywhere = (np.polyval(coefficients, v["x1"] ** 2) for v in (rows, SAMPLE))
        return own - np.average(everywhere, weights=SAMPLE["weight"])

    column = pd.Series(np.nan, CENSUS.index)
    for fold_x, fold_y, _ in folds:
        trained_on = by_x2["area"][fold_x["x2"]]
        assert len(trained_on) == 15 * trained_on.nunique()  # whole areas
        rows = CENSUS[~CENSUS["area"].isin(trained_on)]
        column[rows.index] = levelled(fold_x, fold_y, rows)

    # The rest is an ordinary model of that column.
    plain = saf.rbhf("y ~ c", SAMPLE.assign(c=column), area="area", **design).fit("reml")
    options = {"indicator": "poverty_rate", "poverty_line": 22}
    expected = plain.predict(units(CENSUS.assign(c=column)), **options)
    close(results.predict(units(CENSUS), **options), expected, 1e-6)
    options |= {"reps": 4, "method": "bootstrap", "rng": 0}
    expected = plain.mspe(units(CENSUS.assign(c=column)), **options)
    close(results.mspe(units(CENSUS), **options), expected, 1e-4)


@pytest.mark.parametrize(
    "regressor",
    [
        ensemble.RandomForestRegressor(10, min_samples_leaf=5),
        pipeline.make_pipeline(preprocessing.PolynomialFeatures(), linear_model.Ridge()),
        neighbors.KNeighborsRegressor(10),
    ],
)
def test_any_regressor_gives_the_same_figures_on_every_call_and_after_saving(regressor, tmp_path):
    first, second = (model_of(learner=regressor, survey_weights="weight").fit() for _ in "12")
    first.save(tmp_path / "fit.sae")
    for other in (second, sae.load(tmp_path / "fit.sae")):
        assert other.predict(units(CENSUS)).equals(first.predict(units(CENSUS)))
    assert first.held_out_r_squared["all"].idxmax() == "learner"
    with pytest.raises(sklearn.exceptions.NotFittedError):
        sklearn.utils.validation.check_is_fitted(regressor)


def test_auto_does_not_depend_on_the_rows_order_the_chunks_or_the_unit():
    expected = usual().predict(units(CENSUS))
    sample = SAMPLE[SAMPLE["area"] < 24].sample(frac=1, random_state=1)
    results = model_of(sample.assign(y=1024 * sample["y"])).fit("adaptive")
    chunks = [own for _, own in CENSUS.sample(frac=1, random_state=0).groupby("g")]
    close(results.predict(units(chunks)).sort_index(), 1024 * expected, 1e-6)


@pytest.mark.parametrize("remove_data", [False, True])
def test_auto_is_saved_as_plain_values(remove_data, tmp_path, monkeypatch):
    usual().save(tmp_path / "fit.sae", remove_data=remove_data)
    assert b"pickled" not in (tmp_path / "fit.sae").read_bytes()
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    loaded = sae.load(tmp_path / "fit.sae")
    close(loaded.predict(units(CENSUS)), usual().predict(units(CENSUS)), 1e-12)
    assert loaded.summary().as_text() == usual().summary().as_text()
    with pytest.raises(ImportError, match="'learn' extra"):
        model_of()


@pytest.mark.parametrize("transform", ["log", "shifted_log", "boxcox"])
def test_transforms_indicators_and_domains(transform):
    design = {"survey_weights": "weight", "cluster": "village", "transform": transform}
    learned, linear = (model_of(learner=own, **design).fit() for own in ("auto", None))
    options = {"indicator": ["mean", "median"], "by": ["area", "g"], "draws": 10}
    population = units(CENSUS, cluster="village")
    found = learned.get_prediction(population, reps=3, **options)
    truth = CENSUS.groupby(["area", "g"])["y"].agg(["mean", "median"])
    for name, estimates in linear.predict(population, **options).items():
        assert mse(found[name].estimate, truth[name]) < mse(estimates, truth[name])


@pytest.mark.parametrize("method", ["huber", "schoch", "dpd", "ml"])
def test_every_method_and_fixed_areas(method):
    results = model_of(learner=Spy(), fixed_areas=[3]).fit(method)
    assert results.params.index.tolist() == ["Intercept", "learned", "area[3]"]
    assert results.wald_test_terms().table.index[-1] == "fixed_areas"
    assert results.df_model == 2 and results.t_test("learned = 0").pvalue < 0.001
    assert mse(results.predict(units(CENSUS)), TRUTH) < TRUTH.var() / 4


@pytest.mark.parametrize("model", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_area_level_models(model):
    in_time = "t" in model
    n_areas = 50 if in_time else 150
    data = areas(n_areas, 3 if in_time else 1)
    data.loc[data["area"] >= 0.9 * n_areas, "y"] = np.nan
    keywords = {"sampling_var": "var", "area": "area"}
    keywords |= {"time": "year"} if in_time else {}
    keywords |= {"neighbors": chain(n_areas)} if "s" in model else {}
    learned, linear = (
        getattr(saf, model)(f"y ~ {TERMS}", data, learner=own, **keywords).fit("adaptive")
        for own in ("auto", None)
    )
    prediction = learned.get_prediction()
    assert mse(prediction.estimate, data["truth"]) < mse(linear.predict(), data["truth"]) / 1.5
    column = learned.predict(data, kind="synthetic").to_numpy()
    plain = getattr(saf, model)("y ~ c", data.assign(c=column), **keywords).fit("adaptive")
    close(prediction.mspe, plain.mspe(), 1e-5)
    close(learned.predict(data), prediction.estimate, 1e-8)
    assert learned.term_importance.index[0] == "x1"


@pytest.mark.parametrize("area_level", [False, True])
def test_gross_errors_do_not_mislead_it(area_level):
    data = areas() if area_level else SAMPLE
    dirty = data.assign(y=data["y"] * np.where(np.arange(len(data)) % 100 == 7, 1e4, 1))
    if area_level:
        model = saf.rfh(f"y ~ {TERMS}", dirty, sampling_var="var", learner="auto")
        clean = saf.rfh(f"y ~ {TERMS}", data, sampling_var="var", learner="auto")
        target, truth = (), data["truth"]
    else:
        model, clean, target, truth = model_of(dirty), model_of(), (units(CENSUS),), TRUTH
    found, usual = (
        own.fit("adaptive", outliers="errors").predict(*target) for own in (model, clean)
    )
    assert mse(found, truth) < 1.3 * mse(usual, truth)


def test_collinear_columns_and_more_covariates_than_areas():
    data = areas(40)
    noise = np.random.default_rng(1).normal(size=(40, 60))
    x = pd.DataFrame(noise).add_prefix("n").assign(a=data["truth"], b=2 * data["truth"], c=0.0)
    formula = "y ~ " + " + ".join(x)
    results = saf.rfh(formula, data.join(x), sampling_var="var", learner="auto").fit()
    assert mse(results.predict(), data["truth"]) < mse(data["y"], data["truth"])
    assert set(results.term_importance.index[:2]) == {"a", "b"}


def test_noise_teaches_it_nothing():
    """A held-out mean lies low where the area is high, and must not give that away."""
    data = areas(40).eval("y = y - 2 * sin(2 * x1)")

    class Mean(Spy):
        def predict(self, x):
            return np.full(len(x), self.coef_[1])

    keywords = {"sampling_var": "var", "area": "area"}
    results = saf.rfh("y ~ x1 + x2", data, learner=Mean(), **keywords).fit("reml")
    close(results.predict(), saf.rfh("y ~ 1", data, **keywords).fit("reml").predict(), 1e-8)
    assert "no held-out area" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("term", ["g", "C(code)"])
def test_a_level_that_the_sample_lacks(term):
    def coded(frame):
        return frame.assign(code=frame["g"].map({"a": 1, "b": 2, "c": 3, "rare": 9}))

    results = model_of(coded(SAMPLE), terms=f"x1 + x2 + {term}").fit()
    rare = CENSUS.index % 500 == 1
    commonest = SAMPLE["g"].mode().item()
    expected = results.predict(units(coded(CENSUS.assign(g=CENSUS["g"].mask(rare, commonest)))))
    with pytest.warns(sae.DataWarning, match="the sample lacks"):
        found = results.predict(units(coded(CENSUS.assign(g=CENSUS["g"].mask(rare, "rare")))))
    close(found, expected, 1e-12)


def test_no_estimate_is_negative_if_no_response_is():
    def zeroed(frame):
        return frame.assign(y=frame["y"] * (frame["x1"] > 1))

    sample = zeroed(SAMPLE)
    lines = model_of(sample, linear_model.LinearRegression()).fit("reml")
    assert (lines.fittedvalues.groupby(sample["area"]).mean() < 0).any()
    for results in (lines, model_of(sample).fit("adaptive")):
        table = results.get_prediction(units(CENSUS)).summary_frame()
        assert table["estimate"].min() >= 0 and table["lower"].min() == 0


def test_a_census_beyond_the_samples_range_is_pointed_out():
    beyond = CENSUS.assign(x1=CENSUS["x1"].mask(CENSUS["area"] == 27, 6.0))
    with pytest.warns(sae.DataWarning, match=r"'x1' lie well beyond.*most of 27"):
        usual().predict(units(beyond))
    data = areas()
    data.loc[3, ["x2", "y"]] = 4.0, np.nan
    with pytest.warns(sae.DataWarning, match=r"'x2' lie well beyond the sample's range in 3"):
        results = saf.rfh("y ~ x1 + x2", data, sampling_var="var", learner=Spy()).fit()
    with pytest.warns(sae.DataWarning, match="well beyond"):
        results.predict(data.iloc[:5])


def test_a_stale_census_is_named_by_its_covariate():
    prediction = usual().get_prediction(units(CENSUS.eval("x1 = x1 / 2 + 0.3")), census_eb=True)
    assert "'x1' averages" in prediction.notes[-1]
    table = sae.diagnostics.compare_population(usual(), units(CENSUS))
    assert table.index.tolist() == ["g[T.b]", "g[T.c]", "x1", "x2", "x3"]


def test_what_it_has_found():
    results = usual()
    sample = SAMPLE[SAMPLE["area"] < 24]
    errors = sample["y"] - results.model.exog[:, 1]

    def explained(y, errors):
        return 1 - np.mean(errors**2) / np.var(y)

    means = [values.groupby(sample["area"]).transform("mean") for values in (sample["y"], errors)]
    within = explained(sample["y"] - means[0], errors - means[1])
    expected = [explained(sample["y"], errors), within, explained(*means)]
    close(results.held_out_r_squared.loc["learner"], expected, 1e-10)

    x = pd.get_dummies(sample[["x1", "x2", "x3", "g"]], dtype=float).to_numpy()
    y, area = sample["y"].to_numpy(), sample["area"].to_numpy()

    def fitted(kept, ratio):
        v = np.eye(kept.sum()) + ratio * (area[kept, None] == area[kept])
        weighted = np.linalg.solve(v, x[kept]).T
        return x @ np.linalg.solve(weighted @ x[kept], weighted @ y[kept])

    ratio = 0.0
    for _ in range(10):
        whole = fitted(area >= 0, ratio)
        resid = (y - whole).reshape(24, 15)
        ratio = np.mean(resid.mean(axis=1) ** 2) / resid.var(axis=1, ddof=1).mean() - 1 / 15
    held_out = np.empty(len(x))
    for own in area == np.arange(24)[:, None]:
        without = fitted(~own, ratio)
        held_out[own] = without[own] + np.mean(whole - without)
    linear = explained(sample["y"], sample["y"] - held_out)
    close(results.held_out_r_squared.loc["linear", "all"], linear, 0, 1e-4)

    importance = results.term_importance
    assert importance.index[0] == "x1" and abs(importance["x3"]) < importance["x2"] / 3
    effect = sae.diagnostics.term_effect(results, "x1")
    assert np.corrcoef(np.log(effect), effect.index**2)[0, 1] > 0.95
    assert sae.diagnostics.term_effect(results, "g").index.tolist() == ["a", "b", "c"]
    assert all(text in results.summary().as_text() for text in ("Held-out", "Learner:", "x3"))


def test_plots_of_a_term_and_of_the_residuals():
    figure = pytest.importorskip("matplotlib.figure")
    results = usual()
    term, residuals = figure.Figure().subplots(2)
    results.plot_term("x1", ax=term)
    close(term.lines[0].get_ydata(), sae.diagnostics.term_effect(results, "x1"))
    results.plot_residuals(ax=residuals)
    close(residuals.lines[1].get_xdata(), results.model.exog @ results.params.to_numpy())


def test_refusals():
    means = sae.Population.from_means(CENSUS.groupby("area").first().reset_index(), area="area")
    for call, message in [
        (lambda: model_of(learner="forest"), "must be 'auto'"),
        (lambda: model_of(learner=linear_model.Ridge), "an instance"),
        (lambda: model_of(learner=linear_model.LogisticRegression()), "regressor"),
        (lambda: model_of(terms="1"), "a covariate that does"),
        (lambda: model_of(SAMPLE[SAMPLE["area"] < 2]), "needs 3"),
        (lambda: usual().predict(means), "from_units"),
        (lambda: sae.diagnostics.term_effect(usual(), "x9"), "x1"),
        (lambda: sae.diagnostics.term_effect(model_of(learner=None), "x1"), "learner="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(AttributeError, match="learner="):
        _ = model_of(learner=None).fit().term_importance


def test_cross_validation_shows_that_it_helps():
    fits = {own: model_of(learner=own, transform="log").fit("adaptive") for own in ("auto", None)}
    for wanted in ({}, {"indicator": "poverty_rate", "poverty_line": 24}):
        scores = sae.diagnostics.cross_validate(fits, folds=3, **wanted)["rmse"]
        assert scores.iloc[0] < scores.iloc[1] / 1.2


def test_the_adaptive_fit_keeps_the_context_of_the_features():
    """An area's mean of x3 decides its effect, though a unit's own x3 says next to nothing."""
    rng = np.random.default_rng(0)
    frame = census(60)
    frame["x3"] += rng.normal(0, 0.2, 60)[frame["area"]]
    frame["y"] += 20 * frame.groupby("area")["x3"].transform("mean")
    model = model_of(sample_of(frame).query("area < 40"), Spy())
    truth = frame.groupby("area")["y"].mean()[40:]
    adaptive, reml = (model.fit(own).predict(units(frame))[40:] for own in ("adaptive", "reml"))
    assert mse(adaptive, truth) < mse(reml, truth) / 2


@pytest.mark.parametrize(
    "learner", ["auto", ensemble.RandomForestRegressor(20, min_samples_leaf=10)]
)
def test_the_areas_effects_are_not_put_down_to_a_covariate(learner):
    """Within an area, y rises with x. But the areas with a high x have far lower effects."""
    rng = np.random.default_rng(0)
    level = rng.normal(size=30)[SAMPLE["area"]]
    x = level + rng.normal(size=len(SAMPLE))
    sample = SAMPLE.assign(x=x, y=x - 4 * level + rng.normal(0, 0.3, len(x)))
    results = model_of(sample, learner, "x + x3").fit("reml")
    assert results.held_out_r_squared.loc["learner", "within areas"] > 0.8
