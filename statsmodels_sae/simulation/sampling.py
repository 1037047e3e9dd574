"""Steps that draw samples without replacement.

Each writes the inverse inclusion probabilities to the column `weight`. If that column is there
already, as after an earlier stage of sampling, it is multiplied.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.keywords import check_number
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column
from statsmodels_sae.inputs.labels import Coded
from statsmodels_sae.simulation.steps import Step

By = str | list[str] | None


def _groups(frame: pd.DataFrame, by: By) -> Coded:
    """Number the combinations of some columns' values, in ascending order."""
    if by is None:
        return Coded(np.zeros(len(frame), dtype=np.intp), pd.Index(["the population"]))
    names = [by] if isinstance(by, str) else by
    keys = [find_column(frame, name, "by") for name in names]
    grouped = frame.groupby(keys, sort=True, observed=True, dropna=False)
    return Coded(grouped.ngroup().to_numpy(), grouped.size().index)


def _sample_sizes(n: Any, stratum: Array, labels: pd.Index) -> Array:
    """Return the sample size of each stratum; `stratum` has an entry for each sampling unit."""
    if isinstance(n, Mapping | pd.Series):
        n = [n.get(label, np.nan) for label in labels]
    if np.shape(n) not in ((), (len(labels),)):
        raise ValueError(f"n must be one number, or one for each of the {len(labels)} strata.")
    sizes = np.broadcast_to(np.asarray(n, dtype=float), len(labels))
    bad = ~(sizes >= 0) | (sizes % 1 != 0) | (sizes > np.bincount(stratum))
    problem = "The sample size is not a whole number within the stratum's size"
    check_rows(bad, labels, problem, "Correct n.")
    return sizes.astype(np.intp)


def _shuffled(stratum: Array, rng: np.random.Generator) -> Array:
    """Return the units stratum by stratum, and at random within each."""
    # A uniform draw is below one, so it cannot carry a unit into the next stratum.
    return np.argsort(stratum + rng.random(len(stratum)))


def _simple_random_weights(stratum: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Return each unit's weight under stratified simple random sampling; zero if not drawn."""
    n_units = len(stratum)
    counts = np.bincount(stratum)
    starts = np.cumsum(counts) - counts
    place_in_stratum = np.empty(n_units, dtype=np.intp)
    place_in_stratum[_shuffled(stratum, rng)] = np.arange(n_units) - np.repeat(starts, counts)
    drawn = place_in_stratum < sizes[stratum]
    stratum_weights = counts / np.maximum(sizes, 1)
    return np.where(drawn, stratum_weights[stratum], 0.0)


def _inclusion_probabilities(measure: Array, stratum: Array, sizes: Array) -> Array:
    """Share each stratum's sample size in proportion to the measure, with no share above one."""
    certain = np.zeros(len(measure), dtype=bool)
    while True:
        sizes_left = sizes - np.bincount(stratum, certain)
        measure_left = np.bincount(stratum, np.where(certain, 0.0, measure))
        # Nothing is left of either in a stratum whose units are all certain.
        rate = sizes_left / np.maximum(measure_left, TINY)
        probabilities = np.where(certain, 1.0, measure * rate[stratum])
        if not (probabilities > 1).any():
            return probabilities
        certain |= probabilities >= 1


def _systematic_weights(
    probabilities: Array, stratum: Array, n_strata: int, rng: np.random.Generator
) -> Array:
    """Return each unit's weight under systematic sampling from a random order; zero if not drawn.

    The probabilities are laid end to end from a random start, and a unit is drawn if its stretch
    holds a whole number. Each stratum's add up to a whole number, so one running sum serves all.
    """
    order = _shuffled(stratum, rng)
    lengths = probabilities[order]
    ends = np.cumsum(lengths)
    start = rng.random(n_strata)[stratum[order]]
    drawn = np.empty(len(order), dtype=bool)
    drawn[order] = np.floor(ends + start) > np.floor(ends - lengths + start)
    weights = np.zeros(len(order))
    weights[drawn] = 1 / probabilities[drawn]
    return weights


def _take(frame: pd.DataFrame, weights: Array, name: str) -> pd.DataFrame:
    """Return the rows that were drawn, with their weights in the named column."""
    drawn = weights > 0
    sample = frame[drawn]
    earlier_weights = sample.get(name, 1.0)
    return sample.assign(**{name: weights[drawn] * earlier_weights})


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
        stratum, labels = _groups(frame, by)
        sizes = _sample_sizes(n, stratum, labels)
        return _take(frame, _simple_random_weights(stratum, sizes, rng), weight)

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
        stratum = _groups(frame, by).codes
        rounded = np.floor(fraction * np.bincount(stratum) + 0.5)  # halves go up, not to even
        sizes = np.maximum(rounded, 1)
        return _take(frame, _simple_random_weights(stratum, sizes, rng), weight)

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
        stratum, labels = _groups(frame, by)
        within_stratum, cluster_labels = _groups(frame, cluster)
        width = len(cluster_labels)
        cluster_ids, row_cluster = np.unique(stratum * width + within_stratum, return_inverse=True)
        cluster_stratum = cluster_ids // width
        sizes = _sample_sizes(n, cluster_stratum, labels)
        cluster_weights = _simple_random_weights(cluster_stratum, sizes, rng)
        return _take(frame, cluster_weights[row_cluster], weight)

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
        stratum, labels = _groups(frame, by)
        sizes = _sample_sizes(n, stratum, labels)
        measure = as_numbers(find_column(frame, size, "size"))
        bad = ~(measure > 0) | np.isinf(measure)
        check_rows(bad, frame.index, f"{size!r} is not positive", "Correct it.")
        probabilities = _inclusion_probabilities(measure, stratum, sizes)
        return _take(frame, _systematic_weights(probabilities, stratum, len(labels), rng), weight)

    return draw_unequal
