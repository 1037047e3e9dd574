"""Small populations whose model is wrong in one known way."""

import numpy as np
import pandas as pd
from scipy import special

LINE = np.exp(8.3)


def towns_and_villages(n_areas=60, size=400, n=40, seed=0, spreads=(0.35, 0.8)):
    """Return a sample, and its census, in which urban incomes vary more than rural ones."""
    rng = np.random.default_rng(seed)
    area = np.repeat(range(n_areas), size)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "urban": area % 2})
    spread = np.take(spreads, census["urban"])
    deviation = rng.normal(0, 0.1, n_areas)[area] + rng.normal(0, spread)
    census["y"] = np.exp(9 + 0.3 * census["x"] + deviation)
    census["precision"] = spread**-2
    census["region"] = area // 6
    return census.groupby("area").sample(n, random_state=seed), census


def stale_census(n_areas=60, size=400, n=40):
    """Return a sample, today's population, and an old census in which fewer have a television."""
    rng = np.random.default_rng(0)
    area = np.repeat(range(n_areas), size)
    now = pd.DataFrame({"area": area, "age": rng.normal(size=len(area))})
    now["tv"] = rng.binomial(1, 0.5, len(area))
    level = 0.2 * now["age"] + 0.7 * now["tv"] + rng.normal(0, 0.1, n_areas)[area]
    now["z"] = 9 + level + rng.normal(0, 0.5, len(area))
    now["y"] = np.exp(now["z"])
    now["employed"] = rng.binomial(1, special.expit(3 * level - 1))
    old = now.assign(tv=now["tv"] * rng.binomial(1, 0.6, len(area)))
    return now.groupby("area").sample(n, random_state=0), now, old


def men_and_women(n_areas=40, size=400, n=40):
    """Return a sample and its census, where a column that no model has makes a difference."""
    rng = np.random.default_rng(0)
    area = np.repeat(range(n_areas), size)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    census["sex"] = rng.integers(2, size=len(area))
    level = 0.5 * census["x"] + census["sex"] + rng.normal(0, 0.2, n_areas)[area]
    census["y"] = 10 + level + rng.normal(size=len(area))
    census["employed"] = rng.binomial(1, special.expit(1.5 * level - 1))
    return census.groupby("area").sample(n, random_state=0), census


def coverage(prediction, truth):
    limits = prediction.conf_int()
    return truth.between(limits["lower"], limits["upper"]).mean()


def gini(y, weights=None):
    y = np.asarray(y)
    w = np.ones(len(y)) if weights is None else np.asarray(weights)
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))
