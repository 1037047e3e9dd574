"""Small normal and skewed samples for the tests of the adaptive fit."""

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf


def census(rng, skewed=True, areas=25):
    """Return a population whose areas have 40 to 160 units."""
    area = np.repeat(np.arange(areas), np.linspace(40, 160, areas).astype(int))
    x = rng.normal(size=areas)[area] / 2 + rng.normal(size=len(area))
    errors = rng.lognormal(0, 1.1, len(area)) if skewed else rng.normal(size=len(area))
    y = 10 + x + rng.normal(0, 0.6, areas)[area] + errors
    return pd.DataFrame({"area": area, "x": x, "y": y, "w": rng.uniform(0.5, 2, len(area))})


def sample_of(units):
    """Return the first tenth or so of each area."""
    rank = units.groupby("area").cumcount()
    return units[rank < 4 + units["area"] // 2]


def means_of(units):
    table = units.groupby("area").agg(x=("x", "mean"), size=("x", "size")).reset_index()
    return sae.Population.from_means(table, area="area", size="size")


def unit_model(sample, **keywords):
    return saf.rbhf("y ~ x", sample, area="area", **keywords)


def direct_estimates(rng, areas=60, area_var=2.0):
    x = rng.normal(size=areas)
    var = rng.uniform(0.5, 2, areas)
    truth = 5 + x + rng.normal(0, np.sqrt(area_var), areas)
    return pd.DataFrame({"x": x, "var": var, "truth": truth, "y": rng.normal(truth, np.sqrt(var))})


def area_model(table, **keywords):
    return saf.rfh("y ~ x", table, sampling_var="var", **keywords)
