"""The posterior of each row's true deviation, averaged over shapes and over the core's variance.

Given a shape and a variance, a deviation is a mixture of two or three normal components, so its
posterior is a closed form. The rows count as independent, which they are in the plain model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.adaptive.shapes import Shapes, shapes
from statsmodels_sae.adaptive.shared import VarianceGrid, variance_grid

_GRID_POINTS = 10
#: The grid reaches down to this share of the fitted total variance, and up by this many standard
#: errors past what the raw deviations show. Those count up to a limit, lest one value set it.
_LOWEST_SHARE = 1 / 8
_REACH = 4
_MOST_RAW_VARIANCE = {True: 4.0, False: 1.5}
#: The likelihood rests on at most this many rows, evenly spaced in rank. The posterior is then
#: never narrower than the grid.
_LIKELIHOOD_ROWS = 500
#: A deviation is inflated for its leverage up to this, which doubles it.
_MOST_LEVERAGE = 0.75
#: A trend runs over this many standard deviations of the level, or factors e of the noise.
_LEVEL_RANGE = 2.0
_NOISE_RANGE = 1.0
#: The side of the skew and of the trend goes by standardised deviations clipped at these.
_SKEW_CLIP = 4.0
_TREND_CLIP = 3.0
#: Clipping has kept about this many standard deviations of a far-out shift in the core's fit.
_SHIFT_IN_CORE = 2.0
#: Levels that differ by less than this share of a deviation are equal but for rounding.
_FLAT = 1e-8
#: Pairs of a shape and a variance with less posterior probability are skipped.
_NEGLIGIBLE = 1e-4
#: The entries of one array of pairs by rows, which then fits the cache.
_ENTRIES_AT_A_TIME = 30_000


class Rows(NamedTuple):
    """What the other rows say of each row with a direct estimate and a random effect.

    Attributes
    ----------
    deviation, sampling_var : ndarray
    var : ndarray
        The variance of the true deviation under the fitted model.
    beta_var : ndarray
        The variance that the coefficients add to the other rows' prediction.
    level : ndarray
        The regression's value.
    """

    deviation: Array
    sampling_var: Array
    var: Array
    beta_var: Array
    level: Array

    @property
    def total_var(self) -> Array:
        """The variance of the deviation under the fitted model."""
        return self.var + self.sampling_var

    @property
    def inflated(self) -> Array:
        """The deviations as they would be had the coefficients been known."""
        leverage = np.minimum(self.beta_var / self.total_var, _MOST_LEVERAGE)
        return self.deviation / np.sqrt(1 - leverage)


class Beliefs(NamedTuple):
    """The posterior of each row's true deviation, and the density of its observed one."""

    mean: Array
    var: Array
    density: Array


class _Component(NamedTuple):
    """A normal component by pair and row; `true_mean` is the true deviation's part of `mean`."""

    probability: Array
    mean: Array
    true_mean: Array
    true_var: Array
    error_var: Array

    def density(self, deviation: Array) -> Array:
        total_var = self.true_var + self.error_var
        kernel = np.exp(-((deviation - self.mean) ** 2) / (2 * total_var))
        return self.probability * (kernel + TINY) / np.sqrt(total_var)


class _Pairs(NamedTuple):
    """Pairs of a shape and a variance of the core, each as a row, and their probabilities."""

    shape: Shapes
    core_var: Array
    weights: Array


@dataclass(frozen=True)
class DeviationModel:
    """The rows, in units of a typical deviation and turned so that any long tail is the upper."""

    rows: Rows
    real: bool
    level_score: Array
    noise_score: Array

    @classmethod
    def of(cls, rows: Rows, real: bool) -> DeviationModel:
        """Find the scores along which the variance may have a trend."""
        spread = rows.level.std()
        level = np.zeros(len(rows.level))
        if spread > _FLAT:
            level = ((rows.level - rows.level.mean()) / spread).clip(-_LEVEL_RANGE, _LEVEL_RANGE)
        squares = np.minimum(rows.inflated**2 / rows.total_var, _TREND_CLIP**2)
        if squares @ level < 0:
            level = -level
        noise = np.log(rows.sampling_var / np.median(rows.sampling_var))
        return cls(rows, real, level, noise.clip(-_NOISE_RANGE, _NOISE_RANGE))

    def grid(self) -> VarianceGrid:
        """Return the variances of the core."""
        rows = self.rows
        noise = float(np.median(rows.sampling_var))
        total = rows.var.mean() + noise
        raw = np.clip(np.mean(rows.inflated**2 / rows.total_var), 1, _MOST_RAW_VARIANCE[self.real])
        relative_se = np.sqrt(2 / min(len(rows.var), _LIKELIHOOD_ROWS))
        highest = total * raw * (1 + _REACH * relative_se) - noise
        lowest = max(_LOWEST_SHARE * total - noise / 2, 0.0)
        return variance_grid(lowest, highest, noise, _GRID_POINTS)

    def regular_var(self, core_var: Array, fitted_var: Array) -> Array:
        """Move the fitted variances so that their mean is `core_var`: scaled down, shifted up."""
        typical = self.rows.var.mean()
        scaled = fitted_var * core_var / max(typical, TINY)
        return np.where(core_var < typical, scaled, fitted_var + core_var - typical)

    def _trend(self, shape: Shapes, picks: Array | slice) -> Array:
        """Return the factor on each picked row's variance, whose mean over all rows is one."""
        slopes = np.column_stack([shape.by_level, shape.by_noise])
        distinct, which = np.unique(slopes, axis=0, return_inverse=True)
        factors = np.exp(distinct @ np.array([self.level_score, self.noise_score]))
        factors /= factors.mean(axis=1, keepdims=True)
        return factors[:, picks][which.ravel()]

    def components(self, shape: Shapes, core_var: Array, picks: Array | slice) -> list[_Component]:
        """Return the regular component, the tail's, and that of any gross errors."""
        trend = self._trend(shape, picks)
        # A shared tail leaves the mean variance as it is, so its regular part is narrower.
        narrowing = np.where(shape.shared, 1 / (1 + shape.share * (shape.ratio - 1)), 1.0)
        true_var = self.regular_var(core_var, self.rows.var[picks]) * trend * narrowing
        error_var = self.rows.sampling_var[picks] * np.where(shape.shared, trend * narrowing, 1.0)

        tail_unit = np.where(shape.shared, true_var + error_var, core_var * trend)
        extra = (shape.ratio - 1) * tail_unit
        shift = shape.skew * np.sqrt(extra)
        spread = (1 - shape.skew**2) * extra
        in_errors = np.where(shape.shared, error_var / (true_var + error_var), 0.0)

        # The core's fit has absorbed the clipped part of the shifts, so the rest lie below it.
        centre = -shape.share * np.minimum(shift, _SHIFT_IN_CORE)
        # Shared errors are skewed as well, and still have the mean zero.
        regular_error = -shape.share * shift * in_errors
        tail_error = (1 - shape.share) * shift * in_errors
        sound = 1 - shape.gross_share
        regular = _Component(
            sound * (1 - shape.share), centre, centre - regular_error, true_var, error_var
        )
        tail = _Component(
            probability=sound * shape.share,
            mean=centre + shift,
            true_mean=centre + shift - tail_error,
            true_var=true_var + spread * (1 - in_errors),
            error_var=error_var + spread * in_errors,
        )
        if self.real:
            return [regular, tail]
        gross = _Component(
            shape.gross_share, centre, centre, true_var, error_var * shape.gross_ratio
        )
        return [regular, tail, gross]

    def _likelihood_rows(self) -> Array:
        """Return evenly spaced ranks of the standardised deviations, the extremes among them."""
        rows = self.rows
        order = np.argsort(rows.inflated / np.sqrt(rows.total_var), kind="stable")
        count = min(len(order), _LIKELIHOOD_ROWS)
        return order[np.linspace(0, len(order) - 1, count).round().astype(np.intp)]

    def posterior(self) -> tuple[_Pairs, _Pairs]:
        """Return the probable pairs: among all, and among those with the normal shape."""
        table = shapes(self.real)
        grid = self.grid()
        point, which = np.indices((len(grid.values), len(table.share))).reshape(2, -1)
        picks = self._likelihood_rows()
        inflated = self.rows.inflated[picks]
        log_weights = grid.log_prior[point] + table.log_prior[which]
        step = max(_ENTRIES_AT_A_TIME // len(picks), 1)
        for first in range(0, len(point), step):
            part = slice(first, first + step)
            mixture = self.components(
                table.column(which[part]), grid.values[point[part], None], picks
            )
            log_weights[part] += np.log(sum(c.density(inflated) for c in mixture)).sum(axis=1)

        def probable(log_weights: Array) -> _Pairs:
            weights = special.softmax(log_weights)
            kept = np.flatnonzero(weights > _NEGLIGIBLE)
            core_var = grid.values[point[kept], None]
            return _Pairs(table.column(which[kept]), core_var, weights[kept] / weights[kept].sum())

        only_normal = np.where(table.is_normal[which], log_weights, -np.inf)
        return probable(log_weights), probable(only_normal)

    def beliefs(self, pairs: _Pairs) -> Beliefs:
        """Return each row's posterior, averaged over the pairs."""
        rows = self.rows
        inflated = rows.inflated
        mean, square, density = np.zeros((3, len(inflated)))
        step = max(_ENTRIES_AT_A_TIME // len(inflated), 1)
        for first in range(0, len(pairs.weights), step):
            part = slice(first, first + step)
            shape = Shapes(*(field[part] for field in pairs.shape))
            mixture = self.components(shape, pairs.core_var[part], slice(None))
            densities = [component.density(inflated) for component in mixture]
            total = np.sum(densities, axis=0)
            density += pairs.weights[part] @ total
            for component, own in zip(mixture, densities, strict=True):
                shrinkage = component.error_var / (component.true_var + component.error_var)
                own_mean = component.true_mean + (1 - shrinkage) * (rows.deviation - component.mean)
                own_var = component.true_var * shrinkage + shrinkage**2 * rows.beta_var
                mean += pairs.weights[part] @ (own / total * own_mean)
                square += pairs.weights[part] @ (own / total * (own_mean**2 + own_var))
        return Beliefs(mean, np.maximum(square - mean**2, 0.0), density)

    def unsampled_var(self, pairs: _Pairs, fitted_var: Array) -> Array:
        """Return the variance of the true deviation of rows without a direct estimate."""
        shape = pairs.shape
        from_tail = np.where(shape.shared, 0.0, shape.share * (shape.ratio - 1) * pairs.core_var)
        var = np.full(len(fitted_var), (pairs.weights @ from_tail).item())
        for core_var in np.unique(pairs.core_var):
            weight = pairs.weights[pairs.core_var[:, 0] == core_var].sum()
            var += weight * self.regular_var(core_var, fitted_var)
        return var


def unit_of(rows: Rows) -> float:
    """Return the size of a typical deviation, with the sign of the longer tail."""
    size = float(np.sqrt(rows.var.mean() + np.median(rows.sampling_var)))
    z = (rows.inflated / np.sqrt(rows.total_var)).clip(-_SKEW_CLIP, _SKEW_CLIP)
    return size if (z**3).sum() >= 0 else -size


def in_unit(rows: Rows, unit: float) -> Rows:
    """Return the rows divided by a unit."""
    return Rows(
        deviation=rows.deviation / unit,
        sampling_var=rows.sampling_var / unit**2,
        var=rows.var / unit**2,
        beta_var=rows.beta_var / unit**2,
        level=rows.level / unit,
    )
