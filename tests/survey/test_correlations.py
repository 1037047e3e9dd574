"""The correlations of sampling errors between periods, against R's survey and a known truth."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae.formula.api as saf
from statsmodels_sae.exceptions import DataWarning
from statsmodels_sae.survey import direct_estimates, sampling_correlations
from tests.cases import close, expected, read

KEYWORDS = {"area": "area", "time": "year", "weights": "weight"}


def pooled(name):
    """Pool R's covariance matrices, each scaled to a trace of its area's sample size."""
    sizes = read("waves").groupby("area").size()
    matrices = np.array(expected("errors")[name])
    total = sum(n * own / np.trace(own) for n, own in zip(sizes, matrices, strict=True))
    return total / np.sqrt(np.outer(np.diag(total), np.diag(total)))


def test_from_clusters_as_in_r():
    data = read("waves").sample(frac=1, random_state=0)
    found = sampling_correlations(data, "y", strata="stratum", cluster="cluster", **KEYWORDS)
    assert found.index.tolist() == found.columns.tolist() == [2020, 2021, 2022]
    close(found, pooled("linearised"), 1e-10)


def test_from_replicate_weights_as_in_r():
    data = read("waves")
    replicates = [
        data["weight"] * np.where(data["stratum"] == h, 8 / 7 * (data["cluster"] != c), 1)
        for h in (1, 2, 3)
        for c in range(1, 9)
    ]
    replication = {"replicate_weights": np.transpose(replicates), "replicate_scale": 7 / 8}
    found = sampling_correlations(data, "y", by_lag=True, **replication, **KEYWORDS)
    wanted = pooled("jackknife")
    close(found.loc[[1, 2]], [np.diag(wanted, 1).mean(), wanted[0, 2]], 1e-10)


def rotating_survey():
    """Return respondents who stay for four years, with 80% of their variance a lasting part."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(27_000), 4)
    year = person % 9 + np.tile(np.arange(4), 27_000)
    area = rng.integers(40, size=27_000)[person]
    stratum = rng.integers(2, size=27_000)[person]
    y = np.sqrt(0.8) * rng.normal(size=27_000)[person] + np.sqrt(0.2) * rng.normal(size=len(year))
    y += 3 * stratum + rng.normal(size=(40, 12))[area, year] + rng.normal(size=40)[area]
    columns = {"person": person, "year": 2010 + year, "area": area, "stratum": stratum, "y": y}
    return pd.DataFrame(columns).query("2013 <= year <= 2018").assign(weight=1.0)


def test_a_rotating_panel_gives_its_overlap_times_the_lasting_share():
    data = rotating_survey()
    found = sampling_correlations(data, "y", cluster="person", **KEYWORDS)
    lasting = (0.8 + 9 / 4) / (1 + 9 / 4)  # the strata's means are lasting too
    close(found.loc[2013], [1, *(lasting * np.array([3, 2, 1, 0, 0]) / 4)], atol=0.02)

    direct = direct_estimates(data, "y", cluster="person", **KEYWORDS)
    keywords = {"sampling_var": "var", "area": "area", "time": "year"}
    assert saf.rtfh("estimate ~ 1", direct, sampling_corr=found, **keywords).fit("reml").converged


def test_strata_are_centred_in_each_period():
    data = rotating_survey().assign(area=0)
    design = {"strata": "stratum", "cluster": "person"}
    found = sampling_correlations(data, "y", by_lag=True, **design, **KEYWORDS)
    # The former areas' effects add 1 to the lasting variance, and 1 to the passing one.
    close(found, 1.8 / 3 * np.array([3, 2, 1, 0, 0]) / 4, atol=0.05)


def test_clusters_that_no_two_periods_share_get_a_warning():
    data = read("waves").eval("cluster = cluster + 100 * year")
    with pytest.warns(DataWarning, match="same label in all periods"):
        found = sampling_correlations(data, "y", cluster="cluster", **KEYWORDS)
    close(found, np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {}, "either `cluster=`"),
        ({"year": 2020}, {"cluster": "cluster"}, "one period"),
        ({"y": 0.1}, {"cluster": "cluster"}, "no area's responses vary"),
    ],
)
def test_what_cannot_show_a_correlation_is_refused(change, keywords, message):
    with pytest.raises(ValueError, match=message):
        sampling_correlations(read("waves").assign(**change), "y", **keywords, **KEYWORDS)
