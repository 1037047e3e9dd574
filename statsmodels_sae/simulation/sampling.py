"""Steps that draw samples without replacement.

Each writes the inverse inclusion probabilities to the column `weight`. If that column is there
already, as after an earlier stage of sampling, it is multiplied.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column

Step = Callable[..., pd.DataFrame]
By = str | list[str] | None


def _strata(frame: pd.DataFrame, by: By) -> tuple[Array, pd.Index]:
    if by is None:
        return np.zeros(len(frame), dtype=np.intp), pd.Index(["the population"])
    keys = [find_column(frame, key, "by") for key in ([by] if isinstance(by, str) else by)]
    grouped = frame.groupby(keys, sort=True, observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _wanted(n: Any, labels: pd.Index, available: Array) -> Array:
    if isinstance(n, Mapping | pd.Series):
        n = [n.get(label, np.nan) for label in labels]
    if np.shape(n) not in ((), (len(labels),)):
        raise ValueError(f"n must be one number, or one for each of the {len(labels)} strata.")
    sizes = np.broadcast_to(np.asarray(n, dtype=float), len(labels))
    bad = ~(sizes >= 0) | (sizes % 1 != 0) | (sizes > available)
    check_rows(
        bad, labels, "The sample size is not a whole number within the stratum's size", "Correct n."
    )
    return sizes.astype(np.intp)


def _simple(stratum: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Return each row's weight under stratified simple random sampling; zero if it is left out."""
    counts = np.bincount(stratum)
    order = np.argsort(stratum + rng.random(len(stratum)))
    place = np.empty(len(stratum), dtype=np.intp)
    place[order] = np.arange(len(stratum)) - np.repeat(np.cumsum(counts) - counts, counts)
    return (place < sizes[stratum]) * (counts / np.maximum(sizes, 1))[stratum]


def _take(frame: pd.DataFrame, weights: Array, name: str) -> pd.DataFrame:
    sample = frame[weights > 0]
    return sample.assign(**{name: weights[weights > 0] * sample.get(name, 1.0)})


def sample_number(n: Any, *, by: By = None, weight: str = "weight") -> Step:
    """Return a step that draws a simple random sample of a given size, perhaps by stratum.

    Parameters
    ----------
    n : int, dict or array_like
        The size in each stratum: one for all, by label, or in the labels' ascending order.
    by : str or list of str, optional
        The columns that define the strata.
    weight : str
        The column of weights. One that is there already is multiplied.

    Returns
    -------
    callable
    """

    def draw_number(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        stratum, labels = _strata(frame, by)
        return _take(frame, _simple(stratum, _wanted(n, labels, np.bincount(stratum)), rng), weight)

    return draw_number


def sample_fraction(fraction: float, *, by: By = None, weight: str = "weight") -> Step:
    """Return a step that samples a share of each stratum, rounded, and at least one row.

    Parameters
    ----------
    fraction : float
    by, weight
        As in `sample_number`.

    Returns
    -------
    callable
    """
    if fraction != 1:
        check_number("fraction", fraction, 0, 1)

    def draw_fraction(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        stratum = _strata(frame, by)[0]
        sizes = np.maximum(np.floor(fraction * np.bincount(stratum) + 0.5), 1)
        return _take(frame, _simple(stratum, sizes, rng), weight)

    return draw_fraction


def sample_clusters(n: Any, *, cluster: str, by: By = None, weight: str = "weight") -> Step:
    """Return a step that draws whole clusters at random, perhaps by stratum.

    Parameters
    ----------
    n : int, dict or array_like
        The number of clusters in each stratum.
    cluster : str
        The column that names the clusters within the strata.
    by, weight
        As in `sample_number`.

    Returns
    -------
    callable
    """

    def draw_clusters(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        (stratum, labels), (own, names) = _strata(frame, by), _strata(frame, cluster)
        keys, member = np.unique(stratum * len(names) + own, return_inverse=True)
        home = keys // len(names)
        return _take(
            frame, _simple(home, _wanted(n, labels, np.bincount(home)), rng)[member], weight
        )

    return draw_clusters


def sample_unequal(n: Any, *, size: str, by: By = None, weight: str = "weight") -> Step:
    """Return a step that samples with probabilities proportional to a size measure.

    It is systematic sampling from a random order, which has exactly those inclusion
    probabilities. A row whose probability would exceed one is taken with certainty.

    Parameters
    ----------
    n : int, dict or array_like
        The size of the sample in each stratum.
    size : str
        The column of positive size measures.
    by, weight
        As in `sample_number`.

    Returns
    -------
    callable
    """

    def draw_unequal(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        stratum, labels = _strata(frame, by)
        wanted, measure = (
            _wanted(n, labels, np.bincount(stratum)),
            as_numbers(find_column(frame, size, "size")),
        )
        check_rows(
            ~(measure > 0) | np.isinf(measure),
            frame.index,
            f"{size!r} is not positive",
            "Correct it.",
        )
        certain = np.zeros(len(frame), dtype=bool)
        while True:
            rest = np.maximum(np.bincount(stratum, measure * ~certain), np.finfo(float).tiny)
            chance = np.where(
                certain, 1.0, measure * ((wanted - np.bincount(stratum, certain)) / rest)[stratum]
            )
            if not (chance > 1).any():
                break
            certain |= chance >= 1
        order = np.argsort(stratum + rng.random(len(frame)))
        # Each stratum's probabilities add up to a whole number, so one running sum serves all.
        ends, start = np.cumsum(chance[order]), rng.random(len(labels))[stratum[order]]
        chosen = np.empty(len(frame), dtype=bool)
        chosen[order] = np.floor(ends + start) > np.floor(ends - chance[order] + start)
        return _take(
            frame, np.divide(chosen, chance, out=np.zeros(len(frame)), where=chosen), weight
        )

    return draw_unequal
