"""Populations whose regression is not the linear one."""

import numpy as np
import pandas as pd

import statsmodels_sae as sae

TERMS = "x1 + x2 + x3 + g"


def census(n_areas=30, size=150, seed=0):
    """Return incomes that go with the square of x1, and with x2 in one group; x3 is noise."""
    rng = np.random.default_rng(seed)
    area = np.repeat(range(n_areas), size)
    frame = pd.DataFrame(rng.normal(size=(len(area), 3)), columns=["x1", "x2", "x3"])
    frame["x1"] = (frame["x1"] + rng.normal(size=n_areas)[area]).clip(-3, 3)
    frame = frame.assign(area=area, g=rng.choice(list("abc"), len(area)), village=frame.index // 30)
    level = 0.15 * frame["x1"] ** 2 + 0.3 * frame["x2"] * (frame["g"] == "b")
    effects = rng.normal(0, 0.08, n_areas)[area] + rng.normal(0, 0.05, len(area))[frame["village"]]
    return frame.assign(y=np.exp(3 + level + effects + rng.normal(0, 0.3, len(area))))


def sample_of(frame, n=15):
    sample = frame.groupby("area").sample(n, random_state=0)
    return sample.assign(weight=np.random.default_rng(0).uniform(5, 15, len(sample)))


def units(frame, **keywords):
    return sae.Population.from_units(frame, area="area", **keywords)


def areas(n_areas=150, n_periods=1, seed=0):
    """Return direct estimates of a wave in x1, with their true values."""
    rng = np.random.default_rng(seed)
    area = np.repeat(range(n_areas), n_periods)
    frame = pd.DataFrame(rng.uniform(-2, 2, (len(area), 3)), columns=["x1", "x2", "x3"])
    frame = frame.assign(area=area, g=rng.choice(list("abc"), len(area)))
    frame["year"] = frame.groupby("area").cumcount()
    frame["truth"] = 10 + 2 * np.sin(2 * frame["x1"]) + rng.normal(0, 0.4, n_areas)[area]
    frame["truth"] += rng.normal(0, 0.3, len(area))
    frame["var"] = rng.uniform(0.5, 1.5, len(area))
    return frame.assign(y=rng.normal(frame["truth"], np.sqrt(frame["var"])))


def chain(n_areas):
    return {i: [j for j in (i - 1, i + 1) if 0 <= j < n_areas] for i in range(n_areas)}


def mse(estimates, truth):
    return np.mean((np.asarray(estimates) - np.asarray(truth)) ** 2)
