"""The expected part of a unit in an additive indicator, under normal errors or a fit's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.indicators import Indicator

#: Closed forms are evaluated on this many cells at a time, which fit the cache.
_CELLS_AT_A_TIME = 50_000
#: Up to this many pairs of a cell and a residual, the mean over the residuals is exact.
EXACT_PAIRS = 1_000_000
#: Beyond, it is read from a table with so many means, effect variances, error scales and lines.
_TABLE_POINTS = (257, 5, 15, 21)
#: For the table, residuals are merged in at most this many bins. These are equally wide in
#: normal scores up to the second figure, so the extreme residuals stay apart.
_BINS = 256
_BINNED_SCORES = 4.5
#: An effect that is known exactly gets this share of the errors' spread, to avoid dividing by zero.
_LEAST_SD = 1e-9


class Units(NamedTuple):
    """Units on the model's scale: ``mean + (the effect's error) + sqrt(error_scale) error``."""

    mean: Array
    effect_var: Array
    error_scale: Array


def normal_parts(
    indicator: Indicator, transform: ResponseTransform | None, units: Units, unit_var: float
) -> Array:
    """Return each unit's expected part if its error is normal."""
    sd = np.sqrt(units.effect_var + unit_var * units.error_scale)
    parts = np.empty(len(sd))
    for first in range(0, len(sd), _CELLS_AT_A_TIME):
        cells = slice(first, first + _CELLS_AT_A_TIME)
        parts[cells] = indicator.of_some(cells).expected(units.mean[cells], sd[cells], transform)
    return parts


def _averaged(
    indicator: Indicator,
    transform: ResponseTransform | None,
    units: Units,
    errors: Array,
    shares: Array,
) -> Array:
    """Average the closed form in the effect's error over a discrete distribution of errors."""
    mean, effect_var, error_scale = np.broadcast_arrays(*units)
    sd = np.maximum(np.sqrt(effect_var), _LEAST_SD * errors.std())
    parts = np.empty(len(mean))
    step = max(_CELLS_AT_A_TIME // len(errors), 1)
    for first in range(0, len(mean), step):
        cells = slice(first, first + step)
        centres = mean[cells, None] + np.sqrt(error_scale[cells, None]) * errors
        own = indicator.of_some(np.arange(first, first + len(centres)).repeat(len(errors)))
        expected = own.expected(centres.ravel(), sd[cells].repeat(len(errors)), transform)
        parts[cells] = expected.reshape(centres.shape) @ shares
    return parts


def _binned(errors: Array) -> tuple[Array, Array]:
    """Return the mean of each bin of errors, and its share of them."""
    scores = np.linspace(-_BINNED_SCORES, _BINNED_SCORES, _BINS - 1)
    ranks = (special.ndtr(scores) * len(errors)).astype(np.intp)
    starts = np.unique(np.append(0, ranks))
    counts = np.diff(starts, append=len(errors))
    return np.add.reduceat(np.sort(errors), starts) / counts, counts / len(errors)


def empirical_parts(
    indicator: Indicator, transform: ResponseTransform | None, units: Units, errors: Array
) -> Array:
    """Return each unit's expected part if its error is one of `errors`, each as likely."""
    if len(units.mean) * len(errors) <= EXACT_PAIRS:
        return _averaged(indicator, transform, units, errors, np.full(len(errors), 1 / len(errors)))

    log_line = np.log(indicator.line) if indicator.power is not None else 0.0
    coordinates = np.broadcast_arrays(
        units.mean, units.effect_var, np.log(units.error_scale), log_line
    )
    axes = [
        np.unique(np.linspace(values.min(), values.max(), count))
        for values, count in zip(coordinates, _TABLE_POINTS, strict=True)
    ]
    grids = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
    mean, effect_var, log_scale, log_line = grids
    points = Units(mean, effect_var, np.exp(log_scale))
    if isinstance(indicator.line, np.ndarray):
        indicator = indicator.with_line(np.exp(log_line))
    table = _averaged(indicator, transform, points, *_binned(errors))

    varying = [j for j, axis in enumerate(axes) if len(axis) > 1]
    if not varying:
        return np.full(len(units.mean), table.item())
    table = table.reshape([len(axes[j]) for j in varying])
    read = interpolate.RegularGridInterpolator([axes[j] for j in varying], table)
    return read(np.column_stack([coordinates[j] for j in varying]))
