"""The values of a variance that a posterior is averaged over."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array

#: The grid is even in the logarithm of the variance plus this share of the noise variance. It is
#: thus even near zero, where a variance matters by its size, and geometric further up.
_NOISE_SHARE = 0.25


class VarianceGrid(NamedTuple):
    """Variances of the area effects, and the logarithm of each one's prior probability."""

    values: Array
    log_prior: Array


def variance_grid(lowest: float, highest: float, noise: float, count: int) -> VarianceGrid:
    """Return the midpoints of `count` intervals between two variances.

    The prior is uniform in the shrinkage factor ``variance / (variance + noise)`` of an area
    whose direct estimate has the variance `noise`. It is proper, and has no unit.
    """
    offset = _NOISE_SHARE * noise
    edges = np.geomspace(lowest + offset, highest + offset, 2 * count + 1)
    shifted = edges[1::2]
    values = shifted - offset
    density = noise / (values + noise) ** 2
    return VarianceGrid(values, np.log(density * shifted))
