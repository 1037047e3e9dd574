"""What users can do with a model that has a family, and what they are told."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.robust.norms import TukeyBiweight

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics, survey
from statsmodels_sae.exceptions import DataWarning, SmallAreaWarning
from tests.cases import close
from tests.counts.samples import MODELS, RING, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.exceptions.BoundaryWarning")
CASES = [
    ("rfh", "binomial", "reml"),
    ("rsfh", "poisson", "huber"),
    ("rtfh", "poisson", "adaptive"),
    ("rstfh", "binomial", "adaptive"),
]


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def case(request):
    name, family, method = request.param
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("statsmodels_sae.base.results.warn", lambda *_: None)
        return sample(name), model(name, family).fit(method)


def test_the_table_has_every_row_within_the_range(case):
    data, results = case
    prediction = results.get_prediction()
    table = prediction.summary_frame()
    close(table["direct"], data["rate"], 1e-12)
    assert table["in_sample"].tolist() == data["rate"].notna().tolist()
    assert table.eval("0 < lower < estimate < upper").all()
    assert (table["direct_se"].dropna() > 0).all()
    close(prediction.prob_above(table["upper"]), 0.025, 1e-8)
    assert prediction.adds_up
    assert "Family:" in str(results.summary())


def test_fitted_values_are_in_the_form_of_the_response(case):
    data, results = case
    sampled = data.dropna()
    close(results.fittedvalues + results.resid, sampled[results.model.endog_names], 1e-9, 1e-12)
    size = sampled["n"] if results.rows.family == "poisson" else 1.0
    close(results.fittedvalues / size, results.predict().to_numpy()[sampled.index], 1e-9)


def test_an_exposure_turns_rates_into_counts(case):
    data, results = case
    rates = results.get_prediction()
    counts = results.get_prediction(exposure="n")
    columns = ["estimate", "rmspe", "lower", "upper", "direct", "direct_se"]
    n = data["n"].to_numpy()
    close(counts.summary_frame()[columns], rates.summary_frame()[columns] * n[:, None], 1e-9)
    close(counts.prob_above(0.05 * n), rates.prob_above(0.05), 1e-9)
    close(counts.aggregate().estimate.sum(), rates.estimate @ n, 1e-9)
    close(results.predict(data[::-1], exposure="n"), counts.estimate[::-1], 1e-6)
    with pytest.raises(ValueError, match="other estimates"):
        results.get_prediction(exposure=1000, mspe=results.mspe())


def test_new_rows_get_what_unsampled_rows_would(case):
    data, results = case
    table = results.get_prediction(data[5:6].drop(columns=["cases", "rate", "n"])).summary_frame()
    close(table.iloc[:, :5], results.get_prediction().summary_frame().iloc[5:6, :5], 1e-6)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_come_back(case, remove_data, tmp_path):
    data, results = case
    results.save(tmp_path / "fit.sae", remove_data=remove_data)
    loaded = sae.load(tmp_path / "fit.sae")
    assert str(loaded.summary()) == str(results.summary())
    close(loaded.predict(), results.predict(), 0)
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            loaded.predict(data, kind="synthetic")
    else:
        close(loaded.mspe(), results.mspe(), 1e-12)


def test_the_diagnostics_find_the_outlier(case):
    _, results = case
    assert diagnostics.outliers(results, threshold=0).index[0] == results.predict().index[7]
    assert diagnostics.shrinkage(results)["gamma"].between(0, 1).all()
    assert np.isfinite(diagnostics.cooks_distance(results)).all()
    assert np.isfinite(diagnostics.morans_i(results, RING)).all()
    assert diagnostics.r_squared(results).between(0, 1).all()
    assert diagnostics.cross_validate(results, folds=3)["mae"].between(0.01, 0.1).all()


def test_the_report_names_the_family(case, tmp_path):
    pytest.importorskip("matplotlib")
    _, results = case
    sae.report.write_html(results, tmp_path / "page.html")
    assert "Family and link" in (tmp_path / "page.html").read_text()


def test_synthetic_rates_average_over_the_effects():
    data = sample("rfh")
    results = model("rfh", "poisson").fit("ml")
    intercept, slope = results.params
    wanted = np.exp(intercept + slope * data["x"] + results.variance_params.item() / 2)
    close(results.predict(kind="synthetic"), wanted, 1e-12)


@pytest.mark.parametrize("method", ["reml", "adaptive", "adjusted_reml"])
def test_a_fixed_area_keeps_its_direct_estimate(method):
    results = model("rfh", fixed_areas=[7]).fit(method)
    table = results.get_prediction().summary_frame()
    close(table.loc[7, ["estimate", "rmspe"]], table.loc[7, ["direct", "direct_se"]], 0.04)


def test_selection_and_a_learner_work_on_the_link_s_scale():
    pytest.importorskip("lightgbm")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "a", "b"]).assign(n=60)
    truth = expit(-3.5 + 1.2 * data["x"].abs())
    data["rate"] = rng.binomial(60, truth) / 60
    keywords = {"family": "binomial", "sample_size": "n"}
    chosen = sae.select_terms(sae.RobustFayHerriot, "rate ~ abs(x) + a + b", data, **keywords)
    assert chosen.formula == "rate ~ abs(x)"
    errors = [
        np.mean((saf.rfh("rate ~ x + a + b", data, **keywords, **own).fit().predict() - truth) ** 2)
        for own in ({}, {"learner": "auto"})
    ]
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.parametrize(
    ("name", "given"), [("binomial", sm.families.Binomial()), ("poisson", sm.families.Poisson)]
)
def test_the_families_of_statsmodels_are_taken(name, given):
    assert model("rfh", name).rows.family == name
    response = model("rfh", name).endog_names
    size = {"sample_size" if name == "binomial" else "exposure": "n"}
    assert saf.rfh(f"{response} ~ x", sample("rfh"), family=given, **size).rows.family == name


PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("rate ~ x", {"family": "binomial"}, "needs sample_size"),
        ("rate ~ x", {"family": "binomial", "sampling_var": "n"}, "n_smoothed"),
        ("cases ~ x", {"family": "binomial", "sample_size": "n"}, "divided by their trials"),
        ("cases ~ x", {"family": "poisson", "sample_size": "n"}, "exposure"),
        ("I(-cases) ~ x", {"family": "poisson"}, "negative"),
        ("I(0 * cases) ~ x", {"family": "poisson"}, "only the values"),
        ("cases ~ x", {"family": "poisson", "exposure": np.arange(-1.0, 23)}, "negative"),
        ("cases ~ x", {"family": "poisson", "exposure": np.zeros(24)}, "is zero, but"),
        ("cases ~ I(cases == 0)", {"family": "poisson"}, "Separation"),
        ("cases ~ x", {"family": "poisson", "transform": "log"}, "own link"),
        ("cases ~ x", {"exposure": "n", "sampling_var": "n"}, "family='poisson'"),
        ("rate ~ x", {"family": PROBIT, "sample_size": "n"}, "usual link"),
        ("rate ~ x", {"family": sm.families.Gamma()}, "Unknown family"),
    ],
)
def test_what_a_family_cannot_mean_is_refused(formula, keywords, message):
    with pytest.raises(ValueError, match=message):
        saf.rfh(formula, sample("rfh"), **keywords)


def test_options_for_normal_errors_are_refused():
    own = model("rfh")
    with pytest.raises(ValueError, match="no other norm"):
        own.fit(M=TukeyBiweight())
    with pytest.raises(ValueError, match="no choice of `effects`"):
        own.fit(effects="closed_form")
    with pytest.raises(ValueError, match="'posterior', 'bootstrap'"):
        own.fit("reml").mspe("analytic")
    with pytest.raises(ValueError, match="drawn from it"):
        own.fit().bootstrap(generate="residuals")
    with pytest.raises(ValueError, match="model with `family=`"):
        model("rfh", "logit", sample("rfh", size=100)).fit("reml").predict(exposure="n")
    with pytest.raises(AttributeError, match="both a family and sampling_corr"):
        _ = model("rtfh", sampling_corr=0.3).fit("ml").llf


@pytest.mark.parametrize("name", MODELS)
def test_a_row_without_a_size_is_unsampled(name):
    data = sample(name)
    data.loc[2, "n"] = np.nan
    with pytest.warns(DataWarning, match="no sample_size"):
        own = model(name, data=data)
    assert not own.fit().get_prediction().in_sample.iloc[2]


def test_rates_given_as_counts_get_a_warning():
    with pytest.warns(DataWarning, match="multiply them by the exposure"):
        saf.rfh("rate ~ x", sample("rfh"), family="poisson", exposure="n")


def test_a_fit_that_runs_out_of_iterations_says_so():
    with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning):
        assert not model("rfh").fit(maxiter=1).converged


@pytest.mark.parametrize("transform", ["logit", "log"])
@pytest.mark.parametrize("method", ["reml", "huber", "adaptive"])
def test_a_transform_that_biases_a_rate_points_to_the_family(transform, method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "n": rng.integers(30, 90, 300)})
    data["rate"] = rng.binomial(data["n"], expit(-2.7 + 0.3 * rng.normal(size=300))) / data["n"]
    data = data.query("rate > 0").eval("var = 0.066 * 0.934 / n")
    with pytest.warns(SmallAreaWarning, match="above the sample's.*family='binomial'"):
        saf.rfh("rate ~ x", data, sampling_var="var", transform=transform).fit(method)


def test_a_survey_s_smoothed_sizes_keep_its_overall_rate():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(800), 30)
    rate = expit(-3 + 0.5 * rng.normal(size=800))[area]
    weight = rng.lognormal(0, 0.8, len(area))
    records = pd.DataFrame({"area": area, "w": weight, "ill": rng.binomial(1, rate)})
    direct = survey.direct_estimates(records, "ill", area="area", weights="w")

    def predicted(size):
        results = saf.rfh("estimate ~ 1", direct, family="binomial", sample_size=size).fit("reml")
        return results.get_prediction()

    smoothed = predicted("n_smoothed")
    close(smoothed.sample_size, direct["n"], 0)
    close(smoothed.estimate.mean(), direct["estimate"].mean(), 0.02)
    [note] = predicted("n_effective").notes
    assert "below the sample's" in note and "n_smoothed" in note
