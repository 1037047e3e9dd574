"""Samples of the real populations as surveys draw them: with unequal chances, and in clusters."""

import numpy as np
import pandas as pd

from benchmarks.real_data import allocation, population

#: The poor are the population's lowest fifth, and an informative design favours them so much.
POOR = 0.2
OVERSAMPLING = 3.0
CLUSTERS_PER_AREA = 3


def inclusion_chances(group, measure, wanted):
    """Return chances in proportion to `measure`, at most one, that add up to `wanted` by group."""
    wanted = np.minimum(wanted, np.bincount(group))
    certain = np.zeros(len(group), dtype=bool)
    while True:
        left = wanted - np.bincount(group, certain)
        total = np.bincount(group, measure * ~certain)
        chance = np.where(certain, 1.0, measure * (left / np.maximum(total, 1e-300))[group])
        if not (chance > 1).any():
            return chance
        certain |= chance > 1


def systematic(group, chance, rng):
    """Mark a systematic sample from each group, in random order, with the given chances."""
    order = np.lexsort((rng.random(len(group)), group))
    ends = pd.Series(chance[order]).groupby(group[order]).cumsum().to_numpy()
    ends = ends + rng.random(group.max() + 1)[group[order]]
    drawn = np.empty(len(group), dtype=bool)
    drawn[order] = np.floor(ends) > np.floor(ends - chance[order])
    return drawn


def _measure(frame, informative):
    is_poor = frame["y"] < frame["y"].quantile(POOR)
    return np.where(is_poor & informative, OVERSAMPLING, 1.0)


def draw_units(name, rng):
    """Sample the poor of each area at three times the rate of its others."""
    frame = population(name)
    area = frame["area"].to_numpy()
    chance = inclusion_chances(area, _measure(frame, True), allocation(name, np.bincount(area)))
    return frame.assign(weight=1 / chance)[systematic(area, chance, rng)]


def draw_clusters(name, rng, informative):
    """Draw three clusters an area in proportion to their size, and equally many units of each."""
    frame = population(name, clustered=True)
    cluster = frame.groupby(["area", "cluster"]).ngroup().to_numpy()
    area = frame["area"].groupby(cluster).first().to_numpy()
    size = np.bincount(cluster)
    cluster_chance = inclusion_chances(area, size, CLUSTERS_PER_AREA)
    drawn = systematic(area, cluster_chance, rng)

    take = np.ceil(allocation(name, np.bincount(area, size)) / CLUSTERS_PER_AREA)
    chance = inclusion_chances(cluster, _measure(frame, informative), take[area])
    weight = 1 / (chance * cluster_chance[cluster])
    return frame.assign(weight=weight)[drawn[cluster] & systematic(cluster, chance, rng)]
