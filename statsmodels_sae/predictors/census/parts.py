"""A unit's expected part in an additive indicator, given its distribution on the model's scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.predictors.indicators.definitions import Indicator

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


class OneLine(NamedTuple):
    """A measure with a line for each unit, as `factor` times that of moved units at one line."""

    indicator: Indicator
    shift: Array
    factor: Array | float

    @staticmethod
    def exists(indicator: Indicator, transform: ResponseTransform | None) -> bool:
        """Whether a unit's part depends on its line in that way."""
        return indicator.power == 0 or transform is None or transform.power == 0

    @classmethod
    def of(cls, indicator: Indicator, transform: ResponseTransform | None) -> OneLine:
        """Move each unit by the distance from its own line to the mean one."""
        assert indicator.power is not None
        own = np.asarray(indicator.line)
        common = own.mean()
        if transform is None:
            shift = common - own
            shortfall_ratio = 1.0
        else:
            shift = transform.forward(common) - transform.forward(own)
            # On the log scale, the move multiplies a shortfall by one over this.
            shortfall_ratio = (own + transform.shift) / (common + transform.shift)
        factor = (shortfall_ratio * common / own) ** indicator.power if indicator.power else 1.0
        return cls(indicator.with_line(float(common)), shift, factor)


def empirical_parts(
    indicator: Indicator, transform: ResponseTransform | None, units: Units, errors: Array
) -> Array:
    """Return each unit's expected part if its error is one of `errors`, each as likely."""
    if len(units.mean) * len(errors) <= EXACT_PAIRS:
        return _averaged(indicator, transform, units, errors, np.full(len(errors), 1 / len(errors)))
    if isinstance(indicator.line, np.ndarray) and OneLine.exists(indicator, transform):
        at_one, shift, factor = OneLine.of(indicator, transform)
        return factor * _tabulated(
            at_one, transform, units._replace(mean=units.mean + shift), errors
        )
    return _tabulated(indicator, transform, units, errors)


def _tabulated(
    indicator: Indicator, transform: ResponseTransform | None, units: Units, errors: Array
) -> Array:
    """Interpolate the units' expected parts in a table that spans them."""
    log_line = np.log(indicator.line) if isinstance(indicator.line, np.ndarray) else np.zeros(1)
    coordinates = [units.mean, units.effect_var, np.log(units.error_scale), log_line]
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
    positions = np.empty((len(varying), len(units.mean)))
    for position, j in zip(positions, varying, strict=True):
        position[:] = (coordinates[j] - axes[j][0]) * ((len(axes[j]) - 1) / np.ptp(axes[j]))
    return ndimage.map_coordinates(table, positions, order=1, mode="nearest")
