"""A regression for the log of the units' variances."""

import numpy as np
import pytest
from scipy import integrate, stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.misfit.populations import LINE, towns_and_villages
from tests.ordinary import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

SAMPLE, CENSUS = towns_and_villages()
RATE = {"indicator": "poverty_rate", "poverty_line": LINE}
POPULATION = sae.Population.from_units(CENSUS.drop(columns="precision"), area="area")


def model_of(sample=SAMPLE, **keywords):
    keywords = {"variance_formula": "~ urban + x", **keywords}
    return saf.rbhf("y ~ x + urban", sample, area="area", transform="log", **keywords)


@pytest.mark.parametrize("method", ["reml", "adaptive"])
def test_towns_and_villages_get_their_own_rates(method):
    results = model_of().fit(method)
    prediction = results.get_prediction(POPULATION, reps=10, **RATE)
    truth = (CENSUS["y"] < LINE).groupby(CENSUS["urban"]).mean()
    close(prediction.aggregate("urban").estimate, truth, 0, 0.015)
    assert (prediction.misfit_share == 0).all()
    coef, se = results.variance_formula_params.to_numpy().T
    assert (np.abs(coef - [2 * np.log(0.35), 2 * np.log(0.8 / 0.35), 0]) < 3 * se).all()
    assert "Log variance" in results.summary().as_text()
    close(reloaded(results).predict(POPULATION, **RATE), prediction.estimate, 1e-12)


def test_it_solves_its_equation_and_is_then_a_model_with_precision_weights():
    sample = SAMPLE.assign(w=np.random.default_rng(0).uniform(1, 3, len(SAMPLE)))
    results = model_of(sample, survey_weights="w").fit("reml")
    coef, se = results.variance_formula_params.to_numpy().T

    def log_var(frame):
        return coef[0] + coef[1] * frame["urban"] + coef[2] * frame["x"]

    sample["p"] = np.exp(-log_var(sample))
    keywords = {"survey_weights": "w", "precision_weights": "p", "variance_formula": None}
    given = model_of(sample, **keywords)
    within_sample = log_var(CENSUS).clip(log_var(sample).min(), log_var(sample).max())
    population = sae.Population.from_units(CENSUS.assign(p=np.exp(-within_sample)), area="area")
    close(results.predict(POPULATION, **RATE), given.fit("reml").predict(population, **RATE), 1e-6)

    resid = given.fit(k=3).resid_marginal
    shares = sample["p"] / sample.groupby("area")["p"].transform("sum")
    errors = resid - (shares * resid).groupby(sample["area"]).transform("sum")
    expected = integrate.quad(lambda z: min(z**2, 9) * stats.norm.pdf(z), -9, 9, points=[-3, 3])[0]
    excess = (errors**2 / (1 - shares) * sample["p"]).clip(upper=9) - expected
    z = sample.assign(one=1.0)[["one", "urban", "x"]]
    bread = np.linalg.inv(stats.chi2.cdf(9, 3) * z.T @ z.mul(sample["w"], axis=0))
    by_area = z.mul(sample["w"] * excess, axis=0).groupby(sample["area"]).sum().to_numpy() @ bread
    assert (np.abs(by_area.sum(axis=0)) < se / 100).all()  # three rounds come so near the root
    close(se, np.linalg.norm(by_area, axis=0), 1e-3)


def test_a_gross_value_does_not_set_a_variance():
    spoilt = SAMPLE.assign(y=SAMPLE["y"] * np.where(np.arange(len(SAMPLE)) == 0, 1e8, 1))
    clean, found = (model_of(own).fit().variance_formula_params for own in (SAMPLE, spoilt))
    assert ((found["coef"] - clean["coef"]).abs() < clean["std err"]).all()


def test_refusals():
    for keywords, message in [
        ({"precision_weights": "precision"}, "only one"),
        ({"variance_formula": "y ~ urban"}, "no response"),
        ({"variance_formula": "~ 0 + urban"}, "intercept"),
        ({"variance_formula": "~ urban + I(2 * urban)"}, "collinear"),
        ({"variance_formula": "~ town"}, "town"),
    ]:
        with pytest.raises(ValueError, match=message):
            model_of(**keywords)
    with pytest.raises(ValueError, match="from_formula"):
        sae.RobustBHF(SAMPLE["y"], SAMPLE[["x"]], area=SAMPLE["area"], variance_formula="~ x")
    with pytest.raises(ValueError, match="region"):
        results = model_of(variance_formula="~ region").fit()
        results.predict(sae.Population.from_units(CENSUS.drop(columns="region"), area="area"))


def test_collinear_columns_may_be_dropped():
    with pytest.warns(sae.DataWarning, match="of variance_formula are collinear"):
        model = model_of(variance_formula="~ urban + I(2 * urban) + x", collinear="drop")
    close(model.fit().predict(POPULATION), model_of().fit().predict(POPULATION), 1e-10)


def test_cross_validation_estimates_it_again_and_takes_a_column_of_lines():
    sample = SAMPLE.query("area < 6").eval("line = 4000 + 500 * urban")
    wanted = {"indicator": "poverty_rate", "poverty_line": "line"}
    population = sae.Population.from_units(sample, area="area")
    errors = []
    for area, own in sample.groupby("area"):
        results = model_of(sample.drop(own.index)).fit("reml")
        estimate = results.predict(population, census_eb=True, **wanted)[area]
        errors.append(estimate - (own["y"] < own["line"]).mean())
    scores = sae.diagnostics.cross_validate(model_of(sample).fit("reml"), **wanted)
    close(scores["rmse"], [np.sqrt(np.mean(np.square(errors)))], 1e-6)
