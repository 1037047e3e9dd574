"""Steps that add simulated or computed columns to a frame."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, check_count, check_number
from statsmodels_sae.inputs.columns import as_numbers, find_column
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.inputs.neighbors import read_neighbors
from statsmodels_sae.inputs.periods import infer_grid

Step = Callable[..., pd.DataFrame]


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
        frame = frame.merge(
            pd.DataFrame({"time": np.arange(1, check_count("periods", periods) + 1)}), how="cross"
        )
    if units is not None:
        sizes = np.asarray(units)
        if sizes.dtype.kind not in "iu" or sizes.shape not in ((), (areas,)) or (sizes < 1).any():
            raise ValueError(
                f"units must be a positive whole number, or one for each of {areas} areas."
            )
        frame = frame.loc[frame.index.repeat(np.broadcast_to(sizes, areas)[frame["area"] - 1])]
        frame = frame.assign(unit=frame.groupby(level=0).cumcount().to_numpy() + 1)
    return frame.reset_index(drop=True)


def _areas(frame: pd.DataFrame, area: str) -> tuple[Array, pd.Index]:
    return encode_labels(find_column(frame, area, "area"), frame.index)


def _sd(frame: pd.DataFrame, var: Any) -> Any:
    values = (
        as_numbers(find_column(frame, var, "var"))
        if isinstance(var, str)
        else np.asarray(var, float)
    )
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
        return frame.assign(**{name: mean + _sd(frame, var) * rng.standard_normal(len(frame))})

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
        return frame.assign(
            **{name: mean + _sd(frame, var) * rng.standard_normal(len(labels))[codes]}
        )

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
        weights = read_neighbors(neighbors, labels, labels)[0]
        system = sparse.csc_matrix(sparse.identity(weights.shape[0]) - rho * weights)
        effects = spsolve(system, rng.standard_normal(weights.shape[0]))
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
        (codes, labels), column = _areas(frame, area), find_column(frame, time, "time")
        period = infer_grid(column, frame.index).locate(column, frame.index)[0]
        series = rng.standard_normal((period.max() + 1, len(labels)))
        series[0] /= np.sqrt(1 - rho**2)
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
        owner, eligible = np.arange(len(frame)), np.ones(len(frame), dtype=bool)
        if level == "area" or areas is not None:
            codes, labels = _areas(frame, area)
            eligible = np.full(len(labels), areas is None)
            if areas is not None:
                eligible[
                    locate_labels(plain_index(list(areas)), labels, "the frame", "Correct `areas`.")
                ] = True
            owner, eligible = (codes, eligible) if level == "area" else (owner, eligible[codes])
        luck = np.where(eligible, rng.random(len(eligible)), 2.0)
        hit = (luck.argsort().argsort() < round(share * eligible.sum()) if exact else luck < share)[
            owner
        ]
        values = as_numbers(find_column(frame, name, "contaminate"))
        outliers = mean + _sd(frame, var) * rng.standard_normal(len(eligible))[owner] + add * values
        flag = hit | frame.get(f"{name}_outlier", False)
        return frame.assign(**{name: np.where(hit, outliers, values), f"{name}_outlier": flag})

    return draw_outliers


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
