"""A poverty map at two levels, with the shapes of either."""

from functools import cache

import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.graphics.looking import squares

HOSTILE = '<img src=x onerror="document.title=1">'
NAMES = pd.Series(
    [
        HOSTILE,
        "São Tomé",
        "Llanfairpwllgwyngyllgogerychwyrndrobwll",
        *(f"District {j}" for j in range(4, 25)),
    ],
    pd.RangeIndex(1, 25, name="district"),
)


@cache
def fitted(**options):
    """Return the results, the census' rows and the population."""
    survey, households = sae.datasets.simulate_villages(24)
    places = {"area": "district", "cluster": "village"}
    formula = "income ~ age + C(educ) + employed"
    model = saf.rbhf(formula, survey, **places, survey_weights="weight", transform="log", **options)
    census = sae.Population.from_units(households, **places, weights="persons")
    return model.fit("adaptive"), households, census


@cache
def predictions(by=None):
    results, _, census = fitted()
    wanted = {"indicator": ["poverty_rate", "mean"], "poverty_line": 9_000, "reps": 20}
    return results.get_prediction(census, by=by, **wanted)


def districts(**columns):
    return squares(NAMES.index.to_numpy(), "district", **columns)
