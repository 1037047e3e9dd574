"""Direct ratios, quantiles, Ginis and poverty measures, and replicate weights."""

import json

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae.survey import direct_estimates
from tests.cases import REFERENCE, close, read

EXPECTED = json.loads((REFERENCE / "households.json").read_text())
DESIGN = {"area": "area", "weights": "weight", "strata": "stratum", "cluster": "cluster"}
STATISTICS = {
    "mean": {},
    "total": {},
    "ratio": {"denominator": "persons"},
    "quantile": {"q": 0.4},
    "gini": {},
    "poverty_rate": {"poverty_line": 18},
    "poverty_gap": {"poverty_line": "line"},
}


def sample_of(name):
    """Return a case's records, shuffled, and the keywords of its design."""
    data, case, options = read("households"), EXPECTED[name], DESIGN
    if name == "average":
        data = data.query("stratum not in (2, 7, 8) or cluster == 1")
        options = DESIGN | {"lonely": "average"}
    elif "factors" in case:
        factors = pd.DataFrame(np.repeat(case["factors"], 6, axis=0)).add_prefix("r")
        data = data.join(factors.mul(data["weight"], axis=0))
        options = {"area": "area", "weights": "weight", "replicate_weights": list(factors)}
        options["replicate_scale"] = case["scale"] if name == "JKn" else case["scale"][0]
    return data.sample(frac=1, random_state=0), options


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("name", EXPECTED)
def test_every_statistic_matches_r(name, statistic):
    data, options = sample_of(name)
    table = direct_estimates(data, "y", statistic=statistic, **STATISTICS[statistic], **options)
    table, case = table.sort_values("area"), EXPECTED[name]
    close(table["estimate"], case[statistic]["estimate"], 1e-10)
    close(table["var"], case[statistic]["var"], 1e-7 if statistic == "gini" else 1e-10)
    close(table[["n_clusters", "df"]].T, [case["n_clusters"], case["df"]])


def test_replicates_may_be_a_frame_or_a_matrix_and_clusters_may_be_named():
    data, options = sample_of("Fay")
    expected = direct_estimates(data, "y", **options)
    columns = data[options["replicate_weights"]]
    for change in (
        {"replicate_weights": columns.sort_index()},
        {"replicate_weights": columns.to_numpy()},
        DESIGN,
    ):
        close(direct_estimates(data, "y", **options | change), expected)


def test_replicates_show_no_variance_in_one_cluster_and_say_when_they_miss_an_area():
    data, options = sample_of("Fay")
    data["area"] = np.where((data["stratum"] == 1) & (data["cluster"] == 1), 0, 1)
    alone = direct_estimates((data * 1.2345).round(1), "y", **options).set_index("area").loc[0]
    assert np.isnan(alone["var"]) and (alone["n_clusters"], alone["df"]) == (1, 0)

    data, options = sample_of("BRR")
    data["area"] = np.where((data["stratum"] <= 2) & (data["cluster"] == 1), 0, 1)
    with pytest.warns(sae.DataWarning, match="no estimate for 0"):
        table = direct_estimates(data, "y", **options).set_index("area")
    own = data.query("area == 0")
    weights = own[options["replicate_weights"]]
    deviations = own["y"] @ weights / weights.sum() - np.average(own["y"], weights=own["weight"])
    close(table.loc[0, "var"], (deviations**2).sum() / weights.shape[1])


@pytest.mark.parametrize("name", ["linearization", "JKn", "Fay"])
def test_var_factor_undoes_the_bias_of_a_literal_expectation(name):
    data, options = sample_of(name)
    data["area"] = (data["stratum"] <= 3) & (data["cluster"] == 1) | (data["stratum"] == 4)
    own = data[data["area"]]

    def row(y):
        return direct_estimates(data, y, **options).set_index("area").loc[True]

    # The variance is quadratic in the clusters' means, whose variances are one over their shares.
    expected = 0.0
    for _, cluster in own.groupby(["stratum", "cluster"]):
        share = cluster["weight"].sum() / own["weight"].sum()
        expected += row(data.index.isin(cluster.index) / np.sqrt(share))["var"]
    close(row("y")["var_factor"], 1 / expected)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("statistic", ["ratio", "gini"])
def test_without_a_design_the_variances_are_those_of_numerical_scores(statistic, poisson):
    data = read("households").query("area == 1")
    y, n = data["y"].to_numpy(), len(data)
    w = data["weight"].to_numpy(float) if poisson else np.ones(n)

    def value(w):
        if statistic == "ratio":
            return w @ y / (w @ data["persons"].to_numpy())
        return w @ np.abs(y - y[:, None]) @ w / (2 * w.sum() * (w @ y))

    z = np.array([value(w + step) - value(w - step) for step in 1e-4 * np.eye(n)]) / 2e-4
    var = (w * (w - 1)) @ z**2 if poisson else (1 - n / 500) * n * z.var(ddof=1)
    options = {"weights": "weight", "variance": "poisson"} if poisson else {"size": {1: 500}}
    options |= STATISTICS[statistic]
    table = direct_estimates(data, "y", area="area", statistic=statistic, **options)
    close(table.loc[0, ["estimate", "var", "df"]], [value(w), var, n - 1])


@pytest.mark.parametrize("q", [0.01, 0.25, 0.5, 0.99])
def test_a_quantile_inverts_the_distribution_of_the_records_with_a_response(q):
    data = read("households").assign(y=lambda d: (d["y"] - 20).mask(d["stratum"] == 3))
    data.loc[::5, "y"] = np.nan
    with pytest.warns(sae.DataWarning, match="left out"):
        table = direct_estimates(data, "y", area="stratum", statistic="quantile", q=q)
    by_area = data.dropna().groupby("stratum")["y"]
    expected = by_area.agg(lambda y: np.quantile(y, q, method="inverted_cdf"))
    close(table["estimate"], expected.reindex(table["stratum"]))
    # From ten records, the interval of a share of 0.3 already passes zero.
    assert table["var"].isna().all() == (q != 0.5)


def test_undefined_statistics_are_missing_and_said():
    data = pd.DataFrame({"a": [1, 1, 2, 2], "y": [0, 0, 3, 3], "x": [0, 0, 1, 2]})
    with pytest.warns(sae.DataWarning, match="adds up to zero for 1"):
        ratio = direct_estimates(data, "y", area="a", statistic="ratio", denominator="x")
    close(ratio["estimate"], [np.nan, 2])
    with pytest.warns(sae.DataWarning, match="positive total"):
        gini = direct_estimates(data, "y", area="a", statistic="gini")
    close(gini[["estimate", "var"]], [[np.nan, np.nan], [0, 0]])
    with pytest.warns(sae.DataWarning, match="1 records have no 'denominator'"):
        ratio = direct_estimates(
            data, "y", area="a", statistic="ratio", denominator=[1, 1, 1, None]
        )
    close(ratio[["n", "estimate"]], [[2, 0], [1, 3]])
    rate = direct_estimates(data, "y", area="a", statistic="poverty_rate", poverty_line=3)
    close(rate["estimate"], [1, 0])


def test_several_area_columns_with_periods_sizes_and_covariates():
    data = read("households").assign(big=lambda d: d["persons"] > 3)
    keys = ["area", "big"]
    areas = pd.MultiIndex.from_product([[1, 2, 3, 4], [False, True]], names=keys)
    sizes = pd.Series(100.0 * np.arange(1, 9), areas)
    options = {"time": "cluster", "statistic": "total", "covariates": areas.to_frame(index=False)}
    table = direct_estimates(data, "y", area=keys, size=sizes.swaplevel(), **options)
    expected = data.groupby([*keys, "cluster"])["y"].mean().unstack().mul(sizes, axis=0)
    close(table.set_index([*keys, "cluster"])["estimate"].unstack(), expected)
    assert (table.query("area == 4")[["n", "n_clusters", "df"]] == 0).all(axis=None)
    with pytest.raises(ValueError, match="each of the 2 area columns"):
        direct_estimates(data, "y", area=keys, size={1: 100, 2: 100, 3: 100})


def test_a_list_as_long_as_the_data_holds_labels():
    table = direct_estimates({"a": [1, 2], "b": [3, 4]}, "a", area=["a", "b"])
    assert list(table["area"]) == ["a", "b"]


def test_the_users_columns_keep_their_names():
    data = read("households")
    areas = pd.DataFrame({"area": [1, 2, 3], "df": [7, 8, 9]})
    table = direct_estimates(data, "y", **DESIGN, covariates=areas)
    close(table[["df", "design_df"]].T, [[7, 8, 9], EXPECTED["linearization"]["df"]])
    table = direct_estimates(data.rename(columns={"area": "n_clusters"}), "y", area="n_clusters")
    assert sorted(table["n_clusters"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistic": "ratio"}, "needs `denominator=`"),
        ({"q": 0.5}, "goes with statistic='quantile'"),
        ({"statistic": "quantile", "q": 50}, "between 0 and 1"),
        ({"statistic": "poverty_gap", "poverty_line": "zero"}, "not positive"),
        ({"statistic": "gini", "estimator": "ht"}, "gives no gini"),
        ({"area": ["area", "stratun"]}, "no column 'stratun'"),
        ({"replicate_scale": None}, "needs `replicate_scale=`"),
        ({"replicate_scale": [1, 2]}, "each of the 16"),
        ({"replicate_weights": None}, "goes with `replicate_weights=`"),
        ({"replicate_weights": "r0"}, "two or more"),
        ({"replicate_weights": ["r0", "gap"]}, "'gap' is missing"),
        ({"replicate_weights": ["cluster", "persons"]}, "multiply them"),
        ({"weights": "zero"}, "weight is zero"),
        ({"weights": None}, "full sample's"),
        ({"lonely": "adjust"}, "Leave out"),
    ],
)
def test_what_makes_no_sense_is_refused(change, message):
    data, options = sample_of("Fay")
    with pytest.raises(ValueError, match=message):
        direct_estimates(data.assign(zero=0, gap=np.nan), "y", **options | change)
