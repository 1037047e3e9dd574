"""The type of an array, and small pieces of linear algebra that every layer may use."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


#: The least positive float, which stands in for a zero that would be divided by.
TINY = float(np.finfo(float).tiny)
#: Smaller eigenvalues of a correlation matrix are rounding error.
_NEGLIGIBLE_EIGENVALUE = 1e-12

#: The rows that are factorised at a time, so that they fit the cache.
_QR_ROWS = 16_384
#: The observations that are multiplied at a time, so that they fit the cache.
_CHUNK = 16_384


#: Weighted values are replaced by this many times as many equally likely ones, so that those
#: with small weights stay apart.
_SLICES_PER_VALUE = 4


def triangular_factor(exog: Array) -> Array:
    """Return ``R`` of ``exog = Q R``."""
    chunks = (exog[first : first + _QR_ROWS] for first in range(0, len(exog), _QR_ROWS))
    factors = [np.asarray(np.linalg.qr(chunk, mode="r")) for chunk in chunks]
    if len(factors) == 1:
        return factors[0]
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """Return ``left diag(weights) right'`` without a temporary of the full size."""
    total = (left[:, :_CHUNK] * weights[:_CHUNK]) @ right[:, :_CHUNK].T
    for first in range(_CHUNK, len(weights), _CHUNK):
        part = slice(first, first + _CHUNK)
        total += (left[:, part] * weights[part]) @ right[:, part].T
    return total


def weighted_squares(x: Array, weights: Array) -> Array:
    """Return ``x diag(weights) x'`` for weights of zero or more, at half the cost."""
    total = np.zeros((len(x), len(x)))
    for first in range(0, len(weights), _CHUNK):
        part = slice(first, first + _CHUNK)
        scaled = x[:, part] * np.sqrt(weights[part])
        total += scaled @ scaled.T
    return total


def wide_product(matrix: Array, rows: Array) -> Array:
    """Return ``matrix rows`` for a few long rows, in one pass over the result."""
    product = np.empty((len(matrix), rows.shape[1]))
    for first in range(0, rows.shape[1], _CHUNK):
        part = slice(first, first + _CHUNK)
        np.matmul(matrix, rows[:, part], out=product[:, part])
    return product


def scaled_inverse(matrix: Array, free: Array) -> Array:
    """Invert the free block of a matrix whose rows have very different units; zero elsewhere."""
    free = free & (matrix.diagonal() != 0)
    block = np.ix_(free, free)
    row_scale = np.abs(matrix.diagonal()[free]) ** -0.5
    to_unit_diagonal = np.outer(row_scale, row_scale)
    inverse = np.zeros_like(matrix)
    if free.any():
        inverse[block] = np.linalg.pinv(matrix[block] * to_unit_diagonal) * to_unit_diagonal
    return inverse


def equally_likely(values: Array, weights: Array) -> Array:
    """Return values without weights that have the same mean, and nearly the same distribution.

    They are the means of equal slices of that distribution.
    """
    order = np.argsort(values)
    centre = np.average(values, weights=weights)
    shares = weights[order] / weights.sum()
    below = np.append(0.0, np.cumsum(shares))
    partial_sums = np.append(0.0, np.cumsum(shares * (values[order] - centre)))
    count = _SLICES_PER_VALUE * len(values)
    edges = np.linspace(0.0, 1.0, count + 1)
    means = centre + count * np.diff(np.interp(edges, below, partial_sums))
    return means.clip(values.min(), values.max())


def principal_steps(cov: Array) -> Array:
    """Return vectors, a row each, whose outer products add up to a covariance matrix."""
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    steps = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    return steps[values > _NEGLIGIBLE_EIGENVALUE] * sd
