"""Design effects, subsets, the shares of levels and the regression estimator."""

import json

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
from statsmodels_sae.survey import direct_estimates
from tests.cases import REFERENCE, close, read

EXPECTED = json.loads((REFERENCE / "effects.json").read_text())
DATA = read("households").sort_values("area", kind="stable")
DESIGN = {"area": "area", "weights": "weight", "strata": "stratum", "cluster": "cluster"}
MEANS = pd.DataFrame({"area": [3, 2, 1], "persons": [3.9, 3.5, 3.2], "size": [900, 800, 700]})
GREG = {
    "regression": "~ persons",
    "population": sae.Population.from_means(MEANS, area="area", size="size"),
}


def matches(table, case):
    for name in ("estimate", "se"):
        close(table[name], EXPECTED[case][name], 1e-10)


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_design_effects_match_r(statistic):
    table = direct_estimates(DATA, "y", statistic=statistic, **DESIGN)
    close(table["deff"], EXPECTED["deff"][statistic], 1e-10)
    close(table["n_effective"], table["n"] / EXPECTED["deff"][statistic], 1e-10)


def test_a_simple_sample_has_its_own_size_even_without_a_case():
    table = direct_estimates(DATA.eval("poor = (y < 18) & (area > 1)"), "poor", area="area")
    close(table["n_effective"], table["n"], 1e-12)
    assert table["deff"].isna().tolist() == [True, False, False]


def test_a_rate_of_zero_gets_kishs_effective_size():
    data = DATA.eval("poor = (cluster == 1) & (persons > 4) & (area > 1)")
    table = direct_estimates(data, "poor", **DESIGN)
    weights = data.groupby("area")["weight"]
    kish = (weights.size() * weights.apply(lambda w: (w**2).sum()) / weights.sum() ** 2).to_numpy()
    further = table["n"] / table["n_clusters"] - 1
    others = table.assign(excess=table["deff"] * table["var_factor"] / kish - 1, b=further)[1:]
    rho = others["df"] @ others["excess"] / (others["df"] @ others["b"])
    assert table["estimate"][0] == 0 and 0 < rho < 1
    close(table["n_effective"][0], table["n"][0] / kish[0] / (1 + further[0] * rho), 1e-12)
    close(table["n_smoothed"], table["n"] / kish / (1 + further * rho), 1e-12)


def test_the_users_own_deff_stays():
    areas = pd.DataFrame({"area": [1, 2, 3, 4], "deff": 7.0})
    table = direct_estimates(DATA, "y", covariates=areas, **DESIGN)
    assert (table["deff"] == 7).all() and "n_clusters" in table
    assert table["design_n_effective"].isna().tolist() == [False, False, False, True]


def test_a_subset_keeps_the_whole_design():
    data = DATA.assign(large=DATA["persons"] > 4, y=DATA["y"].where(DATA["persons"] > 2))
    for subset in ("large", data["large"], data["large"].to_numpy()):
        matches(direct_estimates(data, "y", subset=subset, **DESIGN), "subset")


@pytest.mark.parametrize("dtype", ["category", object])
def test_the_share_of_every_level(dtype):
    band = pd.cut(DATA["y"], [0, 15, 25, np.inf], labels=["low", "middle", "top"]).astype(dtype)
    table = direct_estimates(DATA.assign(band=band), "band", statistic="share", **DESIGN)
    assert table.columns[:3].tolist() == ["area", "band", "n"]
    assert table["band"][:4].tolist() == ["low", "middle", "top", "low"]
    matches(table.sort_values(["band", "area"]), "shares")


def test_the_regression_estimator_matches_r():
    table = direct_estimates(DATA, "y", **GREG, **DESIGN)
    matches(table, "greg")
    totals = direct_estimates(DATA, "y", statistic="total", **GREG, **DESIGN)
    close(totals[["estimate", "se"]], table[["estimate", "se"]].mul([700, 800, 900], axis=0))

    whole = direct_estimates(DATA.assign(area=1), "y", **GREG, **DESIGN)
    close(whole["estimate"], EXPECTED["calibrated"], 1e-10)


def test_without_a_design_it_is_the_textbooks():
    def doubled(x):
        return 2 * x

    census = pd.concat([DATA, DATA.eval("persons = persons + 1")])
    population = sae.Population.from_units(census, area="area")
    table = direct_estimates(
        DATA, "y", area="area", regression="doubled(persons)", population=population
    )
    slope, intercept = np.polyfit(DATA["persons"], DATA["y"], 1)
    resid = (DATA["y"] - intercept - slope * DATA["persons"]).groupby(DATA["area"])
    close(table["estimate"], DATA.groupby("area")["y"].mean() + slope / 2, 1e-12)
    close(table["var"], resid.var() / resid.size() / 2, 1e-12)


def test_refusals():
    for keywords, message in [
        ({"estimator": "greg"}, "go together"),
        ({"regression": "~ persons"}, "go together"),
        (GREG | {"estimator": "hajek"}, "go together"),
        (GREG | {"statistic": "gini"}, "gives no gini"),
        (GREG | {"regression": "y ~ persons"}, "no response"),
        (GREG | {"regression": "~ line"}, "no column 'line'"),
        (GREG | {"time": "cluster"}, "no `time`"),
        ({"subset": "persons"}, "neither true nor false"),
        ({"subset": DATA["y"] < 0}, "every record"),
    ]:
        with pytest.raises(ValueError, match=message):
            direct_estimates(DATA, "y", area="area", weights="weight", **keywords)
