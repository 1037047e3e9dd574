"""Smoothing the variances of a cluster sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from statsmodels_sae.survey import direct_estimates, smooth_variances
from tests.cases import close

TABLE = pd.DataFrame(
    {
        "n": [8, 30, 12, 50, 44, 0],
        "n_clusters": [1, 2, 3, 5, 4, 0],
        "df": [0, 1, 2, 3, 3, 0],
        "var": [np.nan, 0.6, 0.9, 0.3, 0.5, np.nan],
    }
)


def cluster_sample(areas):
    """Return records with 1 to 5 clusters an area, and the true variances of the means."""
    rng = np.random.default_rng(0)
    m, size = rng.integers(1, 6, areas), rng.integers(4, 16, areas)
    cluster = np.repeat(np.arange(m.sum()), np.repeat(size, m))
    y = rng.normal(size=m.sum())[cluster] + 2 * rng.normal(size=len(cluster))
    data = pd.DataFrame({"area": np.repeat(np.arange(areas), m * size), "psu": cluster, "y": y})
    return data, 1 / m + 4 / (m * size)


@pytest.mark.parametrize("method", ["gvf", "pooled"])
def test_the_formula(method):
    n, m, df, var = TABLE[1:5].to_numpy().T
    var = var * m / (m - 1)
    y = np.log(var * n) - special.digamma(df / 2) + np.log(df / 2)
    x = np.column_stack([np.ones(4), np.log(n / m)])
    weighted = x.T / (special.polygamma(1, df / 2) + 0.1)
    power = np.linalg.solve(weighted @ x + np.diag([0, 12]), weighted @ y + [0, 6])[1]
    shape = (TABLE["n"] / TABLE["n_clusters"]) ** power / TABLE["n"]
    expected = shape * np.average(var / shape[1:5], weights=df)
    close(smooth_variances(TABLE, method=method), expected)
    renamed = TABLE.rename(columns={"n_clusters": "m", "df": "nu"})
    close(smooth_variances(renamed, method=method, n_clusters="m", df="nu"), expected)


@pytest.mark.parametrize("design", [{}, {"strata": "area", "lonely": "certainty"}])
def test_areas_of_any_number_of_clusters_get_their_true_variance(design):
    data, truth = cluster_sample(3_000)
    table = direct_estimates(data, "y", area="area", cluster="psu", **design)
    for options in ({}, {"robust": True}, {"formula": "1"}):
        ratio = smooth_variances(table, **options) / truth
        close(ratio.groupby(table["n_clusters"]).mean(), np.ones(5), 0.1)


def test_variances_that_do_not_fall_with_the_sample_get_their_own_slopes():
    table = direct_estimates(cluster_sample(300)[0], "y", area="area", cluster="psu")
    truth = table["n"] ** 2 / table["n_clusters"]  # as of a total
    noise = np.random.default_rng(1).chisquare(200, 300) / 200
    table["var"] = (truth * noise).where(table["df"] > 0)
    close(smooth_variances(table, df=np.full(300, 200), var_factor=1), truth, 0.1)


def test_columns_that_only_share_the_names_are_left_alone():
    plain = smooth_variances(TABLE[["n", "var"]])
    for table in (TABLE.drop(columns="df"), TABLE.assign(df="a"), TABLE.assign(n_clusters=99)):
        close(smooth_variances(table), plain)
    data = cluster_sample(40)[0]
    areas = pd.DataFrame({"area": np.arange(40), "df": 0, "n_clusters": 1})
    close(
        smooth_variances(direct_estimates(data, "y", area="area", cluster="psu", covariates=areas)),
        smooth_variances(direct_estimates(data, "y", area="area", cluster="psu")),
    )


def test_a_sample_without_clusters_needs_only_its_sizes():
    table = direct_estimates(cluster_sample(40)[0].assign(w=2), "y", area="area", weights="w")
    close(smooth_variances(table), smooth_variances(table[["n", "var"]]))


@pytest.mark.parametrize("keyword", ["n_clusters", "df", "var_factor"])
def test_impossible_counts_are_refused(keyword):
    with pytest.raises(ValueError, match=f"{keyword} is"):
        smooth_variances(TABLE, **{keyword: np.full(6, -1)})
