"""Steps that add simulated or computed columns to a frame, and maps for them.

The areas of a line or a grid are numbered from 1, row by row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_count, check_number
from statsmodels_sae.inputs.columns import as_numbers, find_column
from statsmodels_sae.inputs.labels import Coded, encode_labels, locate_labels, plain_index
from statsmodels_sae.inputs.neighbors import read_neighbors
from statsmodels_sae.inputs.periods import infer_grid
from statsmodels_sae.simulation.steps import Step

#: The moves to a neighbour, as (rows down, columns right), in the order of the areas' numbers.
_ROOK_MOVES = ((-1, 0), (0, -1), (0, 1), (1, 0))
_QUEEN_MOVES = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


def _grid(rows: int, columns: int, moves: tuple[tuple[int, int], ...]) -> dict[int, list[int]]:
    rows = check_count("rows", rows)
    columns = check_count("columns", columns)
    neighbors = {}
    for row in range(rows):
        for column in range(columns):
            area = row * columns + column + 1
            neighbors[area] = [
                area + down * columns + right
                for down, right in moves
                if 0 <= row + down < rows and 0 <= column + right < columns
            ]
    return neighbors


def rook_neighbors(rows: int, columns: int) -> dict[int, list[int]]:
    """Return the neighbours that share an edge on a grid.

    Parameters
    ----------
    rows, columns : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1, row by row.
    """
    return _grid(rows, columns, _ROOK_MOVES)


def queen_neighbors(rows: int, columns: int) -> dict[int, list[int]]:
    """Return the neighbours that share an edge or a corner on a grid.

    Parameters
    ----------
    rows, columns : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1, row by row.
    """
    return _grid(rows, columns, _QUEEN_MOVES)


def chain_neighbors(areas: int) -> dict[int, list[int]]:
    """Return the neighbours of areas on a line.

    Parameters
    ----------
    areas : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1.
    """
    return rook_neighbors(1, areas)


def base_frame(areas: int, *, units: Any = None, periods: int | None = None) -> pd.DataFrame:
    """Return the labels of a population, all numbered from 1.

    Parameters
    ----------
    areas : int
    units : int or array_like, optional
        The units in each area, and in each period.
    periods : int, optional

    Returns
    -------
    DataFrame
        The column ``area``, and ``time`` and ``unit`` if they were asked for.
    """
    frame = pd.DataFrame({"area": np.arange(1, check_count("areas", areas) + 1)})
    if periods is not None:
        times = pd.DataFrame({"time": np.arange(1, check_count("periods", periods) + 1)})
        frame = frame.merge(times, how="cross")
    if units is not None:
        repeats = _units_by_area(units, areas)[frame["area"] - 1]
        frame = frame.loc[frame.index.repeat(repeats)]
        frame = frame.assign(unit=frame.groupby(level=0).cumcount().to_numpy() + 1)
    return frame.reset_index(drop=True)


def _units_by_area(units: Any, n_areas: int) -> Array:
    sizes = np.asarray(units)
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((), (n_areas,)) or (sizes < 1).any():
        raise ValueError(
            f"units must be a positive whole number, or one for each of {n_areas} areas."
        )
    return np.broadcast_to(sizes, n_areas)


def _areas(frame: pd.DataFrame, area: str) -> Coded:
    return encode_labels(find_column(frame, area, "area"), frame.index)


def _sd(frame: pd.DataFrame, var: float | str) -> Array:
    """Return the root of a variance, or of the column that holds it."""
    if isinstance(var, str):
        values = as_numbers(find_column(frame, var, "var"))
    else:
        values = np.asarray(var, float)
    if not (values >= 0).all():
        raise ValueError(f"A variance must be zero or more, but var={var!r} is not.")
    return np.sqrt(values)


def unit_effects(name: str, *, mean: float = 0.0, var: float | str = 1.0) -> Step:
    """Return a step that draws an independent normal value for each row.

    Parameters
    ----------
    name : str
        The new column.
    mean : float
    var : float or str
        The variance, or the column that holds it.

    Returns
    -------
    callable
    """

    def draw_unit_effects(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        effects = mean + _sd(frame, var) * rng.standard_normal(len(frame))
        return frame.assign(**{name: effects})

    return draw_unit_effects


def area_effects(
    name: str, *, mean: float = 0.0, var: float | str = 1.0, area: str = "area"
) -> Step:
    """Return a step that draws an independent normal value for each area.

    Parameters
    ----------
    name : str
        The new column.
    mean : float
    var : float or str
        The variance, or the column that holds it.
    area : str

    Returns
    -------
    callable
    """

    def draw_area_effects(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        codes, labels = _areas(frame, area)
        effects = mean + _sd(frame, var) * rng.standard_normal(len(labels))[codes]
        return frame.assign(**{name: effects})

    return draw_area_effects


def sar_effects(
    name: str, neighbors: Any, *, rho: float, var: float = 1.0, area: str = "area"
) -> Step:
    """Return a step that draws simultaneously autoregressive area effects.

    Parameters
    ----------
    name : str
        The new column.
    neighbors : object
        The map, in any form that the spatial models take.
    rho : float
    var : float
        The innovation variance.
    area : str

    Returns
    -------
    callable
    """
    check_number("rho", rho, -1, 1)

    def draw_sar_effects(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        codes, labels = _areas(frame, area)
        weights = read_neighbors(neighbors, labels, labels).weights
        n_mapped = weights.shape[0]
        # u = rho W u + e, so that (I - rho W) u = e.
        system = sparse.csc_matrix(sparse.identity(n_mapped) - rho * weights)
        effects = spsolve(system, rng.standard_normal(n_mapped))
        return frame.assign(**{name: _sd(frame, var) * effects[codes]})

    return draw_sar_effects


def ar1_effects(
    name: str, *, rho: float, var: float = 1.0, area: str = "area", time: str = "time"
) -> Step:
    """Return a step that draws a stationary AR(1) series for each area.

    Parameters
    ----------
    name : str
        The new column.
    rho : float
    var : float
        The innovation variance.
    area, time : str

    Returns
    -------
    callable
    """
    check_number("rho", rho, -1, 1)

    def draw_ar1_effects(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        codes, labels = _areas(frame, area)
        column = find_column(frame, time, "time")
        period, _ = infer_grid(column, frame.index).locate(column, frame.index)
        series = rng.standard_normal((period.max() + 1, len(labels)))
        series[0] /= np.sqrt(1 - rho**2)  # the stationary variance
        for t in range(1, len(series)):
            series[t] += rho * series[t - 1]
        return frame.assign(**{name: _sd(frame, var) * series[period, codes]})

    return draw_ar1_effects


def contaminate(
    name: str,
    *,
    mean: float = 0.0,
    var: float = 1.0,
    share: float = 1.0,
    areas: Any = None,
    level: str = "unit",
    exact: bool = False,
    add: bool = False,
    area: str = "area",
) -> Step:
    """Return a step that replaces some values of a column by normal outliers.

    It marks them in the column ``name + "_outlier"``.

    Parameters
    ----------
    name : str
    mean, var : float
        Those of the outliers.
    share : float
        The chance of each row, or of each area, to be an outlier.
    areas : list, optional
        The only areas that may have outliers.
    level : {"unit", "area"}
        Whether each row has its own outlier, or a whole area shares one.
    exact : bool
        Whether to take exactly that share, rounded, and not a random number.
    add : bool
        Whether to add the outliers to the values.
    area : str

    Returns
    -------
    callable
    """
    check_choice("level", level, ("unit", "area"))
    if not 0 <= share <= 1:
        raise ValueError(f"share must be between 0 and 1, not {share!r}.")

    def draw_outliers(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        owner, eligible = _candidates(frame, level, areas, area)
        is_outlier = _choose(eligible, share, exact, rng)[owner]
        values = as_numbers(find_column(frame, name, "contaminate"))
        outliers = mean + _sd(frame, var) * rng.standard_normal(len(eligible))[owner]
        if add:
            outliers = outliers + values
        else:
            outliers[~np.isfinite(values)] = np.nan  # an outlier does not fill a gap
        flag_name = f"{name}_outlier"
        flags = is_outlier | frame.get(flag_name, False)
        return frame.assign(**{name: np.where(is_outlier, outliers, values), flag_name: flags})

    return draw_outliers


class _Candidates(NamedTuple):
    """The rows, or the areas, that each get one draw."""

    owner: Array  #: each row's candidate
    eligible: Array  #: whether each candidate may be an outlier


def _candidates(frame: pd.DataFrame, level: str, only_areas: Any, area: str) -> _Candidates:
    each_row = np.arange(len(frame))
    if level == "unit" and only_areas is None:
        return _Candidates(each_row, np.ones(len(frame), dtype=bool))
    codes, labels = _areas(frame, area)
    if only_areas is None:
        eligible = np.ones(len(labels), dtype=bool)
    else:
        wanted = plain_index(list(only_areas))
        eligible = np.zeros(len(labels), dtype=bool)
        eligible[locate_labels(wanted, labels, "the frame", "Correct `areas`.")] = True
    if level == "area":
        return _Candidates(codes, eligible)
    return _Candidates(each_row, eligible[codes])


def _choose(eligible: Array, share: float, exact: bool, rng: np.random.Generator) -> Array:
    """Mark a share of the eligible candidates: those with the lowest uniform draws."""
    draws = np.where(eligible, rng.random(len(eligible)), np.inf)
    if not exact:
        return draws < share
    ranks = draws.argsort().argsort()
    return ranks < round(share * eligible.sum())


def area_means(*, by: str | list[str] = "area", size: str | None = None, **columns: str) -> Step:
    """Return a step that gives each row its area's means, such as the true values.

    Parameters
    ----------
    by : str or list of str
    size : str, optional
        A further new column, for the area's number of rows.
    **columns : str
        Each new column, with the column that it is the mean of: ``truth="y"``.

    Returns
    -------
    callable
    """

    def compute_area_means(frame: pd.DataFrame) -> pd.DataFrame:
        grouped = frame.groupby(by, observed=True)
        new = {name: grouped[source].transform("mean") for name, source in columns.items()}
        if size is not None:
            group = grouped.ngroup().to_numpy()
            new[size] = np.bincount(group)[group]
        return frame.assign(**new)

    return compute_area_means
