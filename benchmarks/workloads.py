"""Seeded data, and the timed work on it: always from a data frame to area estimates."""

import time

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf


def area_data(areas, years=1, mapped=True):
    if not mapped and years == 1:
        rng = np.random.default_rng(0)
        x, var = rng.normal(2, 1, areas), rng.uniform(1, 6, areas)
        y = 50 + 5 * x + rng.normal(0, np.sqrt(4 + var)) + 12 * (rng.random(areas) < 0.05)
        return {"data": pd.DataFrame({"area": np.arange(1, areas + 1), "x": x, "y": y, "var": var})}
    data, neighbors = (
        sae.datasets.simulate_areas(areas)
        if years == 1
        else sae.datasets.simulate_panel(areas, years)
    )
    edges = pd.DataFrame(
        [(i, j) for i, links in neighbors.items() for j in links], columns=["area", "neighbor"]
    )
    return {"data": data.drop(columns="outlier"), "edges": edges}


def rotating_panel(data, edges, correlation):
    """Return a balanced panel anew, with sampling errors that follow an AR(1) series."""
    years = np.arange(data["year"].nunique())
    root = np.linalg.cholesky(correlation ** np.abs(years[:, None] - years))
    errors = np.random.default_rng(0).normal(size=(len(data) // len(years), len(years))) @ root.T
    y = data["truth"] + np.sqrt(data["var"]) * errors.ravel()
    return {"data": data.assign(y=y), "edges": edges}


def rare_rates(data, edges):
    """Return mapped areas with binomial rates of about 5% from 8 to 60 trials, for a response."""
    rng = np.random.default_rng(0)
    rate = expit(-3.1 + 0.6 * (data["truth"] - data["truth"].mean()) / data["truth"].std())
    n = rng.integers(8, 61, len(data))
    return {"data": data.assign(y=rng.binomial(n, rate) / n, n=n), "edges": edges}


def unit_data(units):
    """Return areas of 20 units, with 5% of symmetric outliers, and the areas' means."""
    rng, areas = np.random.default_rng(0), units // 20
    area, x1, x2 = np.repeat(np.arange(areas), 20), rng.normal(1, 1, units), rng.random(units)
    effect = rng.normal(0, 1.2, areas)[area]
    y = (
        10
        + 2 * x1
        - x2
        + effect
        + rng.normal(0, 1.5, units) * np.where(rng.random(units) < 0.05, 5, 1)
    )
    poor = (rng.random(units) < expit(-1 + 0.7 * x1 - 0.4 * x2 + 0.7 * effect)).astype(int)
    data = pd.DataFrame({"area": area + 1, "x1": x1, "x2": x2, "y": y, "poor": poor})
    return {
        "data": data,
        "means": pd.DataFrame({"area": np.arange(1, areas + 1), "x1": 1.0, "x2": 0.5}),
    }


def clustered_data(units):
    """Return a weighted survey with ten units a cluster and ten clusters an area, on average."""
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(units // 10, size=units))
    area = cluster // 10
    x1 = rng.normal(size=units)
    x2 = rng.random(units)
    effects = rng.normal(0, 0.7, area[-1] + 1)[area] + rng.normal(0, 0.5, units // 10)[cluster]
    y = 10 + 2 * x1 - x2 + effects + rng.standard_t(5, units)
    weight = rng.uniform(1, 5, units)
    return pd.DataFrame(
        {"area": area, "cluster": cluster, "x1": x1, "x2": x2, "y": y, "weight": weight}
    )


def unit_fit(data, method, **design):
    return saf.rbhf("y ~ x1 + x2", data, area="area", **design).fit(method)


#: The ten indicators that emdi gives, and the four of a quick poverty map.
TEN = {
    "indicator": ["mean", "poverty_rate", "poverty_gap", "gini", "quintile_share", "quantile"],
    "q": [0.1, 0.25, 0.5, 0.75, 0.9],
}
FOUR = {"indicator": ["mean", "poverty_rate", "poverty_gap", "gini"]}
POVERTY_LINE = 7_000
COVARIATES = ["x1", "x2", "x3", "x4"]


def poverty_data(households, areas, one_in):
    """Return a census with areas of unequal sizes, and a sample of one household in so many."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.6, areas)
    area = np.repeat(np.arange(areas), rng.multinomial(households, shares / shares.sum()))
    x = [rng.normal(size=households), rng.random(households), *rng.integers(0, 2, (2, households))]
    census = pd.DataFrame({"area": area + 1} | dict(zip(COVARIATES, x, strict=True)))
    level = 8.9 + census[COVARIATES] @ [0.3, 0.2, 0.2, 0.1] + rng.normal(0, 0.15, areas)[area]
    root = np.exp(0.25 * level) + rng.normal(0, 1.1, households)  # Box-Cox with the power 0.25
    return {"data": census.assign(income=root**4).iloc[::one_in], "census": census}


def poverty_map(data, census, *, transform, wanted, **options):
    """Return the estimates and the root MSPEs of several indicators, as emdi computes them."""
    formula = "income ~ " + " + ".join(COVARIATES)
    results = saf.rbhf(formula, data, area="area", transform=transform).fit("reml")
    table = results.get_prediction(
        sae.Population.from_units(census, area="area"),
        **wanted,
        poverty_line=POVERTY_LINE,
        census_eb=True,
        mspe="bootstrap",
        rng=0,
        **options,
    ).summary_frame()
    return np.append(table["estimate"], table["rmspe"])


def area_fit(data, edges=None, *, spatial=False, method="huber", **keywords):
    keywords |= {"sample_size": "n"} if "family" in keywords else {"sampling_var": "var"}
    keywords |= {"area": "area"} | ({"neighbors": edges} if spatial else {})
    if "year" in data:
        return (saf.rstfh if spatial else saf.rtfh)("y ~ x", data, time="year", **keywords).fit(
            method
        )
    return (saf.rsfh if spatial else saf.rfh)("y ~ x", data, **keywords).fit(method)


def area_estimates(data, edges=None, **options):
    results = area_fit(data, edges, **options)
    assert results.converged
    return results.predict().to_numpy()


def area_errors(data, edges=None, *, spatial=False, mspe="pseudolinear", **options):
    return np.sqrt(area_fit(data, edges, spatial=spatial).mspe(mspe, **options).to_numpy())


def unit_estimates(data, means, *, method="huber"):
    results = saf.rbhf("y ~ x1 + x2", data, area="area").fit(method)
    assert results.converged
    return results.predict(sae.Population.from_means(means, area="area")).to_numpy()


def logit_estimates(data, means, *, method="quadrature"):
    results = saf.logit_bhf("poor ~ x1 + x2", data, area="area").fit(method)
    assert results.converged
    return results.predict(
        sae.Population.from_units(data.assign(n=1e9), area="area", counts="n"), kind="plugin"
    ).to_numpy()


def ols(data, means):
    return smf.ols("y ~ x1 + x2", data).fit().predict(means).to_numpy()


def mixed_lm(data, means):
    results = smf.mixedlm("y ~ x1 + x2", data, groups="area").fit()
    return results.predict(means).to_numpy() + [
        effect.iloc[0] for effect in results.random_effects.values()
    ]


def timed(work, budget=3.0, most=15):
    """Return the median time of some runs after a first, or of the first if it is long."""
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times)), value
