"""Seeded simulated data, each with its true values and a few outliers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from statsmodels_sae import simulation as sim
from statsmodels_sae.checks import check_count, strict


def _planar_map(areas: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[int, list[int]]]:
    """Scatter areas over the unit square; two are neighbours if their Voronoi cells touch."""
    points = rng.random((check_count("areas", areas, 4), 2))
    pointers, links = Delaunay(points).vertex_neighbor_vertices
    lists = np.split(links + 1, pointers[1:-1])
    frame = pd.DataFrame(
        {"area": np.arange(1, areas + 1), "east": points[:, 0], "north": points[:, 1]}
    )
    return frame, {i: sorted(own.tolist()) for i, own in enumerate(lists, 1)}


def _observed(
    frame: pd.DataFrame, effects: pd.Series, outliers: float, rng: np.random.Generator
) -> pd.DataFrame:
    n = len(frame)
    x, var = rng.normal(2, 1, n), rng.uniform(1, 6, n)
    shifted = sim.contaminate("u", mean=12, var=9, share=outliers, exact=True, add=True)(
        effects.to_frame("u"), rng
    )
    truth = 50 + 5 * x + shifted["u"]
    return frame.assign(
        x=x,
        y=truth + rng.normal(0, np.sqrt(var)),
        var=var,
        truth=truth,
        outlier=shifted["u_outlier"],
    )


@strict
def simulate_areas(
    areas: int = 100, *, outliers: float = 0.05, rng: Any = 0
) -> tuple[pd.DataFrame, dict[int, list[int]]]:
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
    effects = sim.sar_effects("u", neighbors, rho=0.6, var=4)(frame, rng)["u"]
    return _observed(frame, effects, outliers, rng), neighbors


@strict
def simulate_panel(
    areas: int = 50, years: int = 8, *, outliers: float = 0.05, rng: Any = 0
) -> tuple[pd.DataFrame, dict[int, list[int]]]:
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
    frame = frame.merge(
        pd.DataFrame({"year": 2015 + np.arange(check_count("years", years))}), how="cross"
    )
    drawn = sim.sar_effects("u", neighbors, rho=0.6, var=4)(frame, rng)
    drawn = sim.ar1_effects("v", rho=0.5, var=2, time="year")(drawn, rng)
    return _observed(frame, drawn["u"] + drawn["v"], outliers, rng), neighbors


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
    frame = sim.base_frame(areas, units=rng.integers(300, 1_501, check_count("areas", areas)))
    area, n, wealth = frame["area"].to_numpy() - 1, len(frame), rng.normal(0, 0.6, areas)
    level = np.digitize(wealth[area] + rng.standard_normal(n), [-0.5, 0.8])
    age, employed = rng.integers(20, 80, n), (rng.random(n) < 0.55 + 0.12 * level).astype(int)
    error = rng.normal(0, 0.4, n) * np.where(rng.random(n) < outliers, 4, 1)
    income = np.exp(
        9.1 + 0.004 * age + 0.3 * level + 0.35 * employed + rng.normal(0, 0.12, areas)[area] + error
    ).round()
    census = pd.DataFrame(
        {
            "area": area + 1,
            "region": np.array(["north", "east", "south", "west"])[area * 4 // areas],
            "age": age,
            "educ": np.array(["primary", "secondary", "tertiary"])[level],
            "employed": employed,
            "income": income,
            "poor": (income < 12_000).astype(int),
        }
    )
    sizes = np.where(np.arange(1, areas + 1) % 10, rng.integers(1, 46, areas), 0)
    return sim.sample_number(sizes, by="area")(census, rng).reset_index(drop=True), census
