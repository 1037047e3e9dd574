"""No single response, however large, breaks a robust fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")

FITS = {
    "huber": {},
    "real": {"method": "adaptive"},
    "errors": {"method": "adaptive", "outliers": "errors"},
}
FACTORS = [2, -2, 10, -100, 1e4, 1e8, -1e8]
SEEDS = range(2)
N_AREAS = 36
N_PERIODS = 6
#: How far an estimate may move, in standard deviations of the true values about the regression.
#: One value among so few can change a variance's estimate noticeably, but not beyond that.
BOUND = 2.5


@cache
def direct_estimates(panel, seed):
    """Return values near 60 on a grid, with the spread 2 in each of their random parts."""
    rng = np.random.default_rng(seed)
    periods = N_PERIODS if panel else 1
    data = pd.DataFrame({"area": np.repeat(range(1, N_AREAS + 1), periods)})
    data["year"] = np.tile(range(periods), N_AREAS)
    data["x"] = rng.normal(size=len(data))
    data["var"] = rng.uniform(0.2, 4, len(data))
    effects = 2 * np.sin(data["area"] / 4) + rng.normal(0, 1.5, N_AREAS)[data["area"] - 1]
    series = rng.normal(0, 1, (N_AREAS, periods)).cumsum(axis=1).ravel()
    data["y"] = 60 + 5 * data["x"] + effects + series + rng.normal(0, np.sqrt(data["var"]))
    data.loc[data["area"] == N_AREAS, "y"] = np.nan
    return data, rng.integers(len(data) - periods)


def area_estimates(name, data, fit):
    keywords = {"sampling_var": "var", "area": "area"}
    if name in ("rtfh", "rstfh"):
        keywords["time"] = "year"
    if name in ("rsfh", "rstfh"):
        keywords["neighbors"] = sae.simulation.rook_neighbors(6, 6)
    return getattr(saf, name)("y ~ x", data, **keywords).fit(**FITS[fit]).predict().to_numpy()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("name", ["rfh", "rsfh", "rtfh", "rstfh"])
def test_one_direct_estimate_moves_no_other_without_bound(name, fit, seed):
    data, row = direct_estimates(name in ("rtfh", "rstfh"), seed)
    clean = area_estimates(name, data, fit)
    for factor in FACTORS:
        dirty = data.copy()
        dirty.loc[row, "y"] *= factor
        estimates = area_estimates(name, dirty, fit)
        assert np.abs(np.delete(estimates - clean, row)).max() < BOUND * 2, factor
        if abs(factor) >= 10 and fit == "errors":
            assert abs(estimates[row] - clean[row]) < 2 * BOUND * 2, factor
        if abs(factor) >= 10 and fit == "real":
            assert abs(estimates[row] - dirty.loc[row, "y"]) < np.sqrt(data["var"][row]), factor


DESIGNS = {
    "plain": {},
    "weights": {"survey_weights": "w"},
    "clusters": {"cluster": "village"},
    "log": {"transform": "log"},
}


@cache
def survey_and_census(seed):
    """Return units near 60, whose areas and clusters vary more than they do themselves."""
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"area": np.repeat(range(N_AREAS), 100)})
    census["village"] = census.index // 10
    census["x"] = rng.normal(size=len(census))
    effects = rng.normal(0, 3, N_AREAS)[census["area"]] + rng.normal(0, 2, 360)[census["village"]]
    census["y"] = 60 + 5 * census["x"] + effects + rng.normal(0, 1.5, len(census))
    census["w"] = rng.lognormal(0, 0.8, len(census))
    # The areas have 0, 1, 2, ... sampled units.
    rank = census.sample(frac=1, random_state=seed).groupby("area").cumcount().sort_index()
    return census[rank < census["area"]].reset_index(drop=True), census


@pytest.mark.parametrize("area", [1, 2, 20])
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("design", DESIGNS)
def test_one_unit_moves_no_other_area_without_bound(design, fit, area):
    survey, census = survey_and_census(seed=area)
    population = sae.Population.from_units(census, area="area")
    row = survey[survey["area"] == area]["w"].idxmax()

    def estimates_of(data):
        model = saf.rbhf("y ~ x", data, area="area", **DESIGNS[design])
        return model.fit(**FITS[fit]).predict(population).to_numpy()

    clean = estimates_of(survey)
    for factor in FACTORS if design != "log" else [2, 10, 1e4, 1e8, 1e-8]:
        dirty = survey.copy()
        dirty.loc[row, "y"] *= factor
        change = estimates_of(dirty) - clean
        assert np.abs(np.delete(change, area)).max() < BOUND, factor
        if abs(factor) >= 10 and fit != "huber":
            # A real value counts for itself, one of 100, and an error for nothing.
            own_part = (dirty["y"][row] - survey["y"][row]) / 100 if fit == "real" else 0.0
            assert abs(change[area] - own_part) < 4 * BOUND, factor


def test_one_large_plot_does_not_make_its_area_outlying():
    """Half of all plots have no trees. A county's only plot is large; its true mean is 44."""
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(36), 200), "cover": rng.random(7200)})
    census["biomass"] = (rng.random(7200) < census["cover"]) * rng.gamma(2, 60 * census["cover"])
    others = census[census["area"] > 0].groupby("area").head(10)
    survey = pd.concat([others, census.head(1).assign(biomass=400.0, cover=0.9)])
    results = saf.rbhf("biomass ~ cover", survey, area="area").fit("adaptive")
    assert results.predict(sae.Population.from_units(census, area="area")).iloc[0] < 100


def test_one_record_does_not_raise_every_gini():
    def gini(y):
        y = y.to_numpy()
        return np.abs(y[:, None] - y).mean() / (2 * y.mean())

    survey, census = sae.datasets.simulate_survey()
    population = sae.Population.from_units(census, area="area")
    model = saf.rbhf("income ~ age + C(educ) + employed", survey, area="area", transform="log")
    truth = census.groupby("area")["income"].apply(gini)
    reml, adaptive = (
        ((model.fit(method).predict(population, indicator="gini") - truth) ** 2).mean()
        for method in ("reml", "adaptive")
    )
    assert adaptive < 2 * reml
