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


def area_fit(data, edges=None, *, spatial=False, method="huber"):
    keywords = {"sampling_var": "var", "area": "area"} | ({"neighbors": edges} if spatial else {})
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
