"""A simulated census of households in villages, and a two-stage survey of it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import check_count, strict

_REGIONS = np.array(["north", "east", "south", "west"])
_EDUCATION = np.array(["primary", "secondary", "tertiary"])
#: The limits of a normal propensity between the levels of education.
_EDUCATION_CUTS = (0.0, 1.2)
#: The least and the most villages of a district, and households of a village.
_VILLAGES = (10, 20)
_HOUSEHOLDS = (20, 50)
#: The least and the most sampled villages of a district, and the households drawn in each.
_SAMPLED_VILLAGES = (2, 5)
_TAKE = 10
_UNSAMPLED_EVERY = 10
#: A household without a wage is drawn with this many times the chance of one with a wage.
_OVERSAMPLING = 2.0


def _census(n_districts: int, rng: np.random.Generator) -> pd.DataFrame:
    district_of = np.repeat(
        np.arange(n_districts), rng.integers(*_VILLAGES, n_districts, endpoint=True)
    )
    n_villages = len(district_of)
    village = np.repeat(
        np.arange(n_villages), rng.integers(*_HOUSEHOLDS, n_villages, endpoint=True)
    )
    district = district_of[village]
    n = len(village)

    wealth = rng.normal(0, 0.5, n_districts)[district] + rng.normal(0, 0.3, n_villages)[village]
    education = np.digitize(wealth + rng.standard_normal(n), _EDUCATION_CUTS)
    age = rng.integers(20, 80, n)
    persons = 1 + rng.poisson(3 - 0.6 * education)
    employed = (rng.random(n) < 0.55 + 0.12 * education).astype(int)

    fixed_part = 9.2 + 0.004 * age + 0.3 * education + 0.35 * employed - 0.06 * persons
    effects = rng.normal(0, 0.15, n_districts)[district] + rng.normal(0, 0.15, n_villages)[village]
    return pd.DataFrame(
        {
            "region": _REGIONS[district * len(_REGIONS) // n_districts],
            "district": district + 1,
            "village": village + 1,
            "persons": persons,
            "age": age,
            "educ": _EDUCATION[education],
            "employed": employed,
            "income": np.exp(fixed_part + effects + 0.35 * rng.standard_t(8, n)).round(),
        }
    )


def _random_rank(frame: pd.DataFrame, by: Any, rng: np.random.Generator) -> pd.Series:
    """Number the rows of each group from one, in random order."""
    return frame.assign(draw=rng.random(len(frame))).groupby(by)["draw"].rank()


@strict
def simulate_villages(districts: int = 40, *, rng: Any = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a census of households in villages, and a weighted, clustered survey of it.

    A district has 10 to 20 villages of 20 to 50 households. The survey draws 2 to 5 villages in
    each district but every tenth. In those it draws about ten households, and those without a
    wage at twice the rate of the others.

    Parameters
    ----------
    districts : int
    rng : int or numpy.random.Generator

    Returns
    -------
    survey : DataFrame
        Rows of the census, with each household's survey ``weight``.
    census : DataFrame
        ``region``, ``district``, ``village``, ``persons``, the head's ``age``, ``educ`` and
        ``employed``, and the true ``income`` of each person, which a real census would lack.
    """
    rng = np.random.default_rng(rng)
    census = _census(check_count("districts", districts), rng)

    villages = census.groupby("village")[["district"]].first()
    wanted = rng.integers(*_SAMPLED_VILLAGES, districts + 1, endpoint=True)[villages["district"]]
    wanted[villages["district"] % _UNSAMPLED_EVERY == 0] = 0
    villages["drawn"] = _random_rank(villages, "district", rng) <= wanted
    villages["chance"] = wanted / villages.groupby("district")["drawn"].transform("size")
    of_village = villages.loc[census["village"]].set_axis(census.index)

    measure = pd.Series(np.where(census["employed"], 1.0, _OVERSAMPLING))
    chance = _TAKE * measure / measure.groupby(census["village"]).transform("sum")
    drawn = of_village["drawn"] & (rng.random(len(census)) < chance)
    survey = census[drawn].assign(weight=1 / (chance * of_village["chance"])[drawn])
    return survey.reset_index(drop=True), census
