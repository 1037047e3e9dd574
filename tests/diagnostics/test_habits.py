"""`get_influence` and `compare_lr_test`."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import close
from tests.design import drawn
from tests.zoo import fitted

AREAS, NEIGHBORS = sae.datasets.simulate_areas(40, outliers=0)
SURVEY = drawn.survey()


def units(formula, method="ml", data=SURVEY, **options):
    return saf.rbhf(formula, data, area="area", **options).fit(method)


def test_the_influence_is_that_of_deleting_each_area():
    results = saf.rfh("y ~ x", AREAS, sampling_var="var", area="area").fit("reml")
    data = AREAS.assign(w=1 / (AREAS["var"] + results.variance_params["area_var"]))

    def coefficients(rows):
        return smf.wls("y ~ x", rows, weights=rows["w"]).fit().params

    shifts = np.array([coefficients(data) - coefficients(data.drop(row)) for row in data.index])
    influence = results.get_influence()
    close(influence.dfbeta, shifts, 1e-6)
    table = influence.summary_frame()
    assert table.columns.tolist() == ["dfb_Intercept", "dfb_x", "cooks_d"]
    assert table.index.tolist() == AREAS["area"].tolist()
    close(table["dfb_x"], shifts[:, 1] / results.bse["x"], 1e-6)
    distance, tail = influence.cooks_distance
    close(distance, np.diag(shifts @ np.linalg.inv(results.cov_params()) @ shifts.T) / 2, 1e-6)
    close(tail, stats.f.sf(distance, 2, 38), 1e-10)


def test_what_has_no_meaning_by_area_names_what_to_use():
    with pytest.raises(AttributeError, match=r"diagnostics\.shrinkage"):
        _ = fitted("rbhf").get_influence().hat_matrix_diag
    with pytest.raises(AttributeError, match=r"diagnostics\.outliers"):
        _ = fitted("rbhf").get_influence().resid_studentized_external


def test_the_test_of_covariates_is_that_of_mixedlm():
    formulas = ("y ~ x + p + w", "y ~ x")
    larger, smaller = (
        smf.mixedlm(own, SURVEY, groups="area").fit(reml=False).llf for own in formulas
    )
    statistic, p_value, df = units(formulas[0]).compare_lr_test(units(formulas[1]))
    close(statistic, 2 * (larger - smaller), 1e-4)
    assert df == 2
    close(p_value, stats.chi2.sf(statistic, 2), 1e-12)


def test_a_variance_gets_half_the_tail_however_the_covariates_are_coded():
    full = units("y ~ x", "reml", cluster="village")
    plain = units("y ~ x", "reml")
    statistic, p_value, df = full.compare_lr_test(units("y ~ I(100 * x + 3)", "reml"))
    close(statistic, 2 * (full.llf - plain.llf), 1e-7)
    assert df == 1 and statistic > 1
    close(p_value, stats.chi2.sf(statistic, 1) / 2, 1e-12)


def test_a_correlation_and_a_transform_get_the_whole_tail():
    options = {"sampling_var": "var", "area": "area"}
    pairs = [
        (
            saf.rsfh("y ~ x", AREAS, neighbors=NEIGHBORS, **options).fit("reml"),
            saf.rfh("y ~ x", AREAS, **options).fit("reml"),
        ),
        (units("y ~ x", transform="boxcox"), units("y ~ x", transform="log")),
    ]
    for full, restricted in pairs:
        statistic = 2 * (full.llf - restricted.llf)
        close(full.compare_lr_test(restricted), (statistic, stats.chi2.sf(statistic, 1), 1), 1e-8)


@pytest.mark.parametrize(
    ("full", "restricted", "said"),
    [
        ({"method": "huber"}, {"method": "huber"}, "no likelihood.*wald_test"),
        ({"survey_weights": "w"}, {"survey_weights": "w"}, "no likelihood"),
        ({"method": "reml"}, {"method": "reml"}, r"fit\('ml'\)"),
        ({}, {"method": "reml"}, "one method"),
        ({}, {"data": SURVEY[1:]}, "same rows"),
        ({}, {"precision_weights": "p"}, "precision_weights"),
        ({}, {"formula": "y ~ w"}, "covariates that this one lacks"),
        ({}, {"cluster": "village"}, "only it has 'cluster_var'"),
        ({}, {"transform": "log"}, "another transform"),
        ({}, {"formula": "y ~ p + x"}, "as many parameters"),
    ],
)
def test_a_pair_without_a_test_is_refused(full, restricted, said):
    with pytest.raises(ValueError, match=said):
        units(**{"formula": "y ~ x + p"} | full).compare_lr_test(
            units(**{"formula": "y ~ x"} | restricted)
        )
