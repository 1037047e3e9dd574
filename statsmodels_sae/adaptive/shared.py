"""What both levels of the adaptive fit use: how far a residual counts, and a variance grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants

#: A sample needs so many values for each one that may be lone, so that the others have a spread.
_VALUES_PER_LONE = 10


def kept_part(residual: Array, lower: Array | float, upper: Array | float, real: bool) -> Array:
    """Return the part of each residual that enters the fit of the core.

    Between the cut-offs, which lie on either side of zero, that is all of it. Beyond, a real
    outlier is clipped. An error fades out, and counts for nothing from twice its cut-off on.
    """
    clipped = residual.clip(lower, upper)
    if real:
        return clipped
    excess = np.abs(residual - clipped)
    return np.sign(clipped) * np.maximum(np.abs(clipped) - excess, 0.0)


def weights_of(kept: Array, residual: Array) -> Array:
    """Return the share of each residual that is kept."""
    return np.divide(kept, residual, out=np.ones_like(kept), where=residual != 0).clip(0.0, 1.0)


class VarianceGrid(NamedTuple):
    """Variances of the area effects, and the logarithm of each one's prior probability."""

    values: Array
    log_prior: Array


def variance_grid(
    lowest: float, highest: float, noise: float, count: int, constants: AdaptiveConstants
) -> VarianceGrid:
    """Return the midpoints of `count` intervals between two variances.

    The prior is uniform in the shrinkage factor ``variance / (variance + noise)`` of an area
    whose direct estimate has the variance `noise`. It is proper, and has no unit.
    """
    offset = constants.grid_offset * noise
    edges = np.geomspace(lowest + offset, highest + offset, 2 * count + 1)
    shifted = edges[1::2]
    values = shifted - offset
    density = noise / (values + noise) ** 2
    return VarianceGrid(values, np.log(density * shifted))


def trust_in(size: Array, limit: Array | float) -> Array:
    """Return a weight that is one up to a limit, and falls to zero at twice that limit."""
    return (2 - size / limit).clip(0.0, 1.0)


def trust_unless_lone(values: Array, multiple: float, most: int) -> Array:
    """Return a weight for each value, which is one unless it outweighs all the smaller ones.

    Each of the `most` largest is held against `multiple` times the root sum of squares of the
    smaller ones, as far as those are trusted themselves.
    """
    trust = np.ones(len(values))
    count = min(most, len(values) // _VALUES_PER_LONE)
    if count == 0:
        return trust
    size = np.abs(values)
    others, largest = np.split(np.argpartition(size, -count), [-count])
    squares = np.sum(size[others] ** 2)
    for j in largest[np.argsort(size[largest])]:
        if squares > 0:
            trust[j] = trust_in(size[j], multiple * np.sqrt(squares))
        squares += (trust[j] * size[j]) ** 2
    return trust
