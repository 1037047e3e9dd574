"""Seeded simulated data, each with its true values and a few outliers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_count, strict
from statsmodels_sae.simulation.generators import ar1_effects, base_frame, contaminate, sar_effects
from statsmodels_sae.simulation.sampling import sample_number

Neighbors = dict[int, list[int]]

#: With fewer areas, every one would be the neighbour of every other.
_LEAST_AREAS = 4
_FIRST_YEAR = 2015
_REGIONS = ("north", "east", "south", "west")
_EDUCATION = ("primary", "secondary", "tertiary")
#: The cuts of a latent normal score between those levels, which leave about a third in each.
_EDUCATION_CUTS = (-0.5, 0.8)
_POVERTY_LINE = 12_000
#: One area in this many has no sample, so that there are synthetic estimates to show.
_UNSAMPLED_EVERY = 10

# The order of the draws below is part of the data: a seed must give the same figures for good.


def _planar_map(areas: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Neighbors]:
    """Scatter areas over the unit square; two are neighbours if their Voronoi cells touch."""
    points = rng.random((check_count("areas", areas, _LEAST_AREAS), 2))
    east, north = points.T
    frame = pd.DataFrame({"area": np.arange(1, areas + 1), "east": east, "north": north})
    starts, linked_points = Delaunay(points).vertex_neighbor_vertices
    linked_areas = np.split(linked_points + 1, starts[1:-1])
    neighbors = {area: sorted(links.tolist()) for area, links in enumerate(linked_areas, 1)}
    return frame, neighbors


def _spatial_effects(
    frame: pd.DataFrame, neighbors: Neighbors, rng: np.random.Generator
) -> pd.Series:
    return sar_effects("u", neighbors, rho=0.6, var=4)(frame, rng)["u"]


def _with_direct_estimates(
    frame: pd.DataFrame, effects: pd.Series, outliers: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Add a covariate, the true values with their outliers, and a noisy estimate of each."""
    x = rng.normal(2, 1, len(frame))
    sampling_var = rng.uniform(1, 6, len(frame))
    add_outliers = contaminate("u", mean=12, var=9, share=outliers, exact=True, add=True)
    contaminated = add_outliers(effects.to_frame("u"), rng)
    truth = 50 + 5 * x + contaminated["u"]
    y = truth + rng.normal(0, np.sqrt(sampling_var))
    return frame.assign(x=x, y=y, var=sampling_var, truth=truth, outlier=contaminated["u_outlier"])


@strict
def simulate_areas(
    areas: int = 100, *, outliers: float = 0.05, rng: Any = 0
) -> tuple[pd.DataFrame, Neighbors]:
    """Simulate direct estimates on an irregular map.

    The true values are ``50 + 5 x`` plus SAR effects with variance 4 and correlation 0.6.

    Parameters
    ----------
    areas : int
    outliers : float
        The share of areas whose true value is shifted by about 12.
    rng : int or numpy.random.Generator

    Returns
    -------
    data : DataFrame
        ``area``, ``east``, ``north``, ``x``, ``y``, ``var``, ``truth`` and ``outlier``.
    neighbors : dict
    """
    rng = np.random.default_rng(rng)
    frame, neighbors = _planar_map(areas, rng)
    effects = _spatial_effects(frame, neighbors, rng)
    return _with_direct_estimates(frame, effects, outliers, rng), neighbors


@strict
def simulate_panel(
    areas: int = 50, years: int = 8, *, outliers: float = 0.05, rng: Any = 0
) -> tuple[pd.DataFrame, Neighbors]:
    """Simulate yearly direct estimates on an irregular map, from 2015 on.

    The model is that of `simulate_areas`, plus AR(1) effects with variance 2 and
    correlation 0.5.

    Parameters
    ----------
    areas, years : int
    outliers : float
        The share of rows whose true value is shifted by about 12.
    rng : int or numpy.random.Generator

    Returns
    -------
    data : DataFrame
        The columns of `simulate_areas`, and ``year``.
    neighbors : dict
    """
    rng = np.random.default_rng(rng)
    frame, neighbors = _planar_map(areas, rng)
    calendar = pd.DataFrame({"year": _FIRST_YEAR + np.arange(check_count("years", years))})
    frame = frame.merge(calendar, how="cross")
    spatial = _spatial_effects(frame, neighbors, rng)
    temporal = ar1_effects("v", rho=0.5, var=2, time="year")(frame, rng)["v"]
    return _with_direct_estimates(frame, spatial + temporal, outliers, rng), neighbors


@strict
def simulate_survey(
    areas: int = 40, *, outliers: float = 0.02, rng: Any = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a census of households with lognormal incomes, and a survey of it.

    Areas have 300 to 1,500 households. Each is sampled at random, with 1 to 45 households,
    except that every tenth area has no sample.

    Parameters
    ----------
    areas : int
    outliers : float
        The share of households whose log income has an error of four times the usual spread.
    rng : int or numpy.random.Generator

    Returns
    -------
    survey : DataFrame
        Rows of the census, with their survey ``weight``.
    census : DataFrame
        ``area``, ``region``, ``age``, ``educ``, ``employed``, and the true ``income`` and
        ``poor`` (under 12,000), which a real census would lack.
    """
    rng = np.random.default_rng(rng)
    households = rng.integers(300, 1_501, check_count("areas", areas))
    area = base_frame(areas, units=households)["area"].to_numpy() - 1
    census = _census(area, areas, outliers, rng)

    is_unsampled = np.arange(1, areas + 1) % _UNSAMPLED_EVERY == 0
    sample_sizes = np.where(is_unsampled, 0, rng.integers(1, 46, areas))
    survey = sample_number(sample_sizes, by="area")(census, rng)
    return survey.reset_index(drop=True), census


def _census(area: Array, n_areas: int, outliers: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the households; `area` numbers their areas from 0."""
    n = len(area)
    wealth = rng.normal(0, 0.6, n_areas)
    education = np.digitize(wealth[area] + rng.standard_normal(n), _EDUCATION_CUTS)
    age = rng.integers(20, 80, n)
    employed = (rng.random(n) < 0.55 + 0.12 * education).astype(int)

    error = rng.normal(0, 0.4, n)
    error[rng.random(n) < outliers] *= 4
    area_effect = rng.normal(0, 0.12, n_areas)
    fixed_part = 9.1 + 0.004 * age + 0.3 * education + 0.35 * employed
    income = np.exp(fixed_part + area_effect[area] + error).round()
    return pd.DataFrame(
        {
            "area": area + 1,
            "region": np.array(_REGIONS)[area * len(_REGIONS) // n_areas],
            "age": age,
            "educ": np.array(_EDUCATION)[education],
            "employed": employed,
            "income": income,
            "poor": (income < _POVERTY_LINE).astype(int),
        }
    )
