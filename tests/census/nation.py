"""A census that is small, but is read in many parts and blocks, and a survey of it."""

from functools import cache

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

SIZE = 6_000
FORMULA = "income ~ roof * urban + C(rooms, Sum) + np.log(age) + roof:lights"
ROLES = {"area": "district", "weights": "persons", "cluster": "village"}
EVERY_KIND = {
    "mean": "mean",
    "rate": ("poverty_rate", {"poverty_line": "line"}),
    "gap": ("poverty_gap", {"poverty_line": "line"}),
    "relative": ("poverty_rate", {"poverty_line": lambda y: 0.6 * np.median(y)}),
    "gini": "gini",
    "spread": np.std,
}


@cache
def _census():
    rng = np.random.default_rng(3)
    village = np.arange(SIZE) // 50
    district = village // 5
    frame = pd.DataFrame(
        {
            "district": [f"d{number}" for number in district],
            "region": district % 3,
            "village": village,
            "roof": rng.choice(["tin", "thatch", "tile"], SIZE),
            "urban": rng.random(SIZE) < 0.4,
            "rooms": rng.integers(1, 5, SIZE),
            "age": rng.integers(18, 22, SIZE),
            "lights": rng.normal(size=120)[village],
            "persons": rng.integers(1, 4, SIZE),
            "line": rng.choice([14.0, 17.0, 21.0], SIZE),
        }
    )
    level = 2.5 + 0.3 * frame["urban"] + 0.1 * frame["rooms"] + 0.2 * frame["lights"]
    level += rng.normal(0, 0.2, 24)[district] + rng.normal(0, 0.15, 120)[village]
    frame["income"] = np.exp(level + rng.normal(0, 0.4, SIZE))
    frame["poor"] = (frame["income"] < frame["line"]).astype(int)
    # Two districts have no sample.
    frame["sampled"] = (village % 5 < 3) & (np.arange(SIZE) % 50 < 8) & (district % 12 != 7)
    return frame


def census():
    return _census().drop(columns=["income", "poor", "sampled"])


def survey():
    return _census().query("sampled").copy()


@cache
def fitted(method="adaptive", transform="log", **options):
    model = saf.rbhf(
        FORMULA, survey(), area="district", cluster="village", transform=transform, **options
    )
    return model.fit(method)


def population(source=None):
    return sae.Population.from_units(census() if source is None else source, **ROLES)


def as_files(folder, frame=None, count=5):
    """Write a frame as so many Parquet files, and return their folder."""
    frame = census() if frame is None else frame
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def figures(source=None, results=None, **options):
    """Return the estimates and their errors, in the order of the labels."""
    options = {"indicator": EVERY_KIND, "draws": 4, "reps": 3} | options
    prediction = (results or fitted()).get_prediction(population(source), **options)
    return prediction.summary_frame()[["estimate", "rmspe", "direct"]].sort_index()
