"""Small ordinary data sets, for the tests of what users do with them."""

import io

import numpy as np
import pandas as pd

import statsmodels_sae as sae

INCOME = "income ~ age + C(educ) + employed"


def records(n_areas=20, n_each=100):
    """Return a survey with a continuous response `y` and a binary one, `case`."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(1, n_areas + 1), n_each)
    effect = rng.normal(0, 0.5, n_areas)[area - 1]
    frame = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    return frame.assign(
        age=rng.integers(18, 80, len(area)),
        y=10 + frame["x"] + effect + rng.normal(size=len(area)),
        case=rng.binomial(1, 1 / (1 + np.exp(1 - effect))),
        weight=rng.lognormal(6, 0.6, len(area)),
    )


def areas_in_a_row(n_areas=30):
    """Return direct estimates that vary smoothly from each area to the next."""
    noise = np.random.default_rng(0).normal(size=n_areas)
    return pd.DataFrame({"y": 50 + 5 * np.sin(np.arange(n_areas) / 3) + noise, "var": 1.0})


def villages(districts=12):
    return sae.datasets.simulate_villages(districts, rng=0)


def districts_of(census, **options):
    return sae.Population.from_units(census, area="district", **options)


def reloaded(results):
    results.save(file := io.BytesIO())
    return sae.load(io.BytesIO(file.getvalue()))
