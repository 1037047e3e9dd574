"""Pieces that are each valid, but do not belong together, never give a silent wrong number."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics, report, survey
from tests.cases import close

KEYWORDS = {"sampling_var": "var", "area": "area"}


@pytest.fixture
def areas():
    return sae.datasets.simulate_areas(40)[0]


@pytest.fixture
def census():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(12), 60)
    x = rng.uniform(size=len(area))
    y = np.exp(3 + x + rng.normal(0, 0.3, 12)[area] + rng.normal(0, 0.3, len(area)))
    return pd.DataFrame({"area": area, "x": x, "y": y, "N": 100.0 + 50 * area})


def everyone(census):
    return sae.Population.from_units(census, area="area")


def test_a_column_of_sizes_is_read_by_record(census):
    table = survey.direct_estimates(census, "y", area="area", size=census["N"], statistic="total")
    means = census.groupby("area").mean()
    close(table["estimate"], means["y"] * means["N"])


def test_the_fitted_rows_are_recognised_without_an_area_column(areas):
    for data in (areas, areas.set_index("area")):
        fit = saf.rfh("y ~ x", data, sampling_var="var").fit()
        close(fit.predict(data), fit.predict())
        close(fit.predict(data.iloc[[7, 3]]), fit.predict().iloc[[7, 3]])
    x = np.column_stack([np.ones(40), areas["x"]])
    fit = sae.RobustFayHerriot(areas["y"], x, sampling_var=areas["var"], area=areas["area"]).fit()
    close(fit.predict(x), fit.predict())


def test_new_rows_are_not_taken_for_fitted_ones_by_their_numbers(areas):
    fit = saf.rfh("y ~ x", areas, sampling_var="var").fit()
    for x in (areas["x"].iloc[0], 0.123):
        close(fit.predict({"x": x}), [fit.params @ [1, x]])


def test_a_response_that_is_transformed_in_the_formula(areas, census):
    with pytest.warns(sae.DataWarning, match="must be on its scale"):
        saf.rfh("np.log(y) ~ x", areas, **KEYWORDS)
    fit = saf.rbhf("np.log(y) ~ x", census[::6], area="area").fit()
    with pytest.warns(sae.SmallAreaWarning, match="transform="):
        fit.predict(everyone(census), indicator="poverty_rate", poverty_line=28)


def test_a_variance_function_without_n_still_falls_with_n():
    n, x = np.tile([2, 5, 10, 50, 200], 4), np.repeat(np.arange(4.0), 5)
    data = pd.DataFrame({"n": n, "x": x, "var": 100 * np.exp(x) / n})
    smoothed = survey.smooth_variances(data, formula="x")
    close((smoothed * n).groupby(x).std(), np.zeros(4), atol=1e-8)
    close(survey.smooth_variances(data, formula="x + np.log(n)")[n > 9], data["var"][n > 9], 0.25)


def test_fits_are_scored_on_the_same_areas_and_scale(areas):
    worst = areas["y"].sub(areas["y"].mean()).abs().nlargest(2).index
    fits = [saf.rfh("y ~ 1", data, **KEYWORDS).fit() for data in (areas, areas.drop(worst))]
    scores = diagnostics.cross_validate(fits, folds=40)
    assert scores["n"].tolist() == [38, 38]
    assert scores["rmse"].iloc[0] == pytest.approx(scores["rmse"].iloc[1], rel=0.05)
    with pytest.raises(ValueError, match="different responses"):
        diagnostics.cross_validate([fits[0], saf.rfh("I(2 * y) ~ x", areas, **KEYWORDS).fit()])


def test_cross_validation_with_two_index_levels(areas):
    data = areas.assign(region=np.arange(40) % 3).set_index(["region", "area"])
    fits = saf.rfh("y ~ x", data, sampling_var="var"), saf.rfh("y ~ x", areas, **KEYWORDS)
    close(*(diagnostics.cross_validate(model.fit(), folds=40)["rmse"] for model in fits))


def test_benchmarking_refuses_row_numbers_and_doubts_a_distant_target(areas):
    data = areas.assign(area=np.arange(40)[::-1], N=np.arange(1.0, 41))
    fit = saf.rfh("y ~ x", data, **KEYWORDS).fit()
    with pytest.raises(ValueError, match="row numbers"):
        survey.benchmark(fit, 60, weights=data["N"])
    with pytest.raises(ValueError, match="set_index"):
        survey.benchmark(fit, 60, weights="N")
    with pytest.warns(sae.SmallAreaWarning, match="factor of two"):
        survey.benchmark(fit, 60, statistic="total")


def test_the_mspe_of_other_estimates(areas, census):
    fit = saf.rfh("y ~ x", areas, **KEYWORDS).fit()
    with pytest.warns(sae.DataWarning, match="other estimates"):
        close(fit.get_prediction(kind="synthetic", mspe=fit.mspe()).mspe, fit.mspe())
    fit, population = saf.rbhf("y ~ x", census[::6], area="area").fit(), everyone(census)
    with pytest.raises(ValueError, match="other estimates"):
        fit.get_prediction(population, indicator="total", mspe=fit.mspe(population))


def test_the_errors_of_another_fit(areas):
    model = saf.rfh("y ~ x", areas, **KEYWORDS)
    fit, other = model.fit(), model.fit("reml")
    for mspe in (other.mspe(), other.get_prediction().mspe, other.bootstrap(reps=3, rng=0).mspe):
        with pytest.warns(sae.DataWarning, match="another fit"):
            close(fit.get_prediction(mspe=mspe).mspe, mspe)
        close(fit.get_prediction(mspe=mspe.to_numpy()).mspe, mspe)
        close(model.fit("reml").get_prediction(mspe=mspe[::-1]).mspe, mspe)


def test_the_errors_of_another_indicator_or_population(census):
    fit, population = saf.rbhf("y ~ x", census[::6], area="area").fit(), everyone(census)
    poor = {"indicator": "fgt0", "poverty_line": 28, "reps": 3, "rng": 0}
    for source in (fit.bootstrap(population, **poor), fit.get_prediction(population, **poor)):
        with pytest.raises(ValueError, match="other estimates"):
            fit.get_prediction(population, mspe=source.mspe)
        fit.get_prediction(
            population, indicator="poverty_rate", poverty_line=28.0, mspe=source.mspe
        )
    larger = sae.Population.from_units(census, area="area", counts="N")
    with pytest.warns(sae.DataWarning, match="same population"):
        fit.get_prediction(larger, indicator="total", mspe=fit.mspe(population, indicator="total"))


def test_a_bootstrap_of_simulated_estimates_is_reused_without_a_seed(census):
    fit = saf.rbhf("y ~ x", census[::6], area="area", transform="log").fit()
    options = {"population": everyone(census), "indicator": "gini", "draws": 3}
    bootstrap = fit.bootstrap(**options, reps=3)
    close(fit.get_prediction(**options, mspe=bootstrap).estimate, bootstrap.estimate)


def test_a_report_refuses_the_prediction_of_another_fit(areas, tmp_path):
    pytest.importorskip("matplotlib")
    model = saf.rfh("y ~ x", areas, **KEYWORDS)
    other = survey.benchmark(model.fit("reml"), 60, weights=np.ones(40))
    with pytest.raises(ValueError, match="another fit"):
        report.write_html(model.fit(), tmp_path / "report.html", prediction=other)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / x.max())", "x.rank()"])
def test_a_term_that_depends_on_other_rows(areas, term):
    fit = saf.rfh(f"y ~ {term}", areas, **KEYWORDS).fit()
    with pytest.raises(ValueError, match="other rows"):
        fit.predict(areas.head(1))


@pytest.mark.parametrize(
    ("formula", "hint"), [("y ~ x + (1 | area)", "area="), ("y ~ .", "Name each covariate")]
)
def test_formulas_in_the_manner_of_r(census, formula, hint):
    with pytest.raises(ValueError, match=hint):
        saf.rbhf(formula, census, area="area")


def test_a_census_beyond_the_range_of_a_spline(census):
    fit = saf.rbhf("y ~ bs(x, df=4)", census[::6], area="area").fit()
    with pytest.raises(ValueError, match="lower_bound="):
        fit.predict(everyone(census))
