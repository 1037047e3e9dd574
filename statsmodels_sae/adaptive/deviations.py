"""The posterior of each row's true deviation, averaged over shapes and over the core's variance.

A row's *deviation* is its direct estimate less what all the other rows predict for it. It is the
sum of a true deviation and a sampling error. A shape says how both depart from the normal model.

Given a shape and a variance, a deviation is a mixture of two or three normal components, so its
posterior is a closed form. The rows count as independent, which they are in the plain model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.adaptive.shared import VarianceGrid, variance_grid
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants

#: With certainty, no share of the sampling errors has another variance.
_NO_GROSS_ERRORS = ((1.0, 0.0, 1.0),)


#: Levels that differ by less than this share of a deviation are equal but for rounding.
_FLAT = 1e-8
#: The entries of one array of pairs by rows, which then fits the cache.
_ENTRIES_AT_A_TIME = 30_000


class Shapes(NamedTuple):
    """A shape an entry.

    Attributes
    ----------
    share, ratio, skew : ndarray
        Of the tail: a `share` of the rows has `ratio` times the mean square, and `skew` of the root
        of what that adds is a shift.
    by_level, by_noise : ndarray
        Of the trend in the variance.
    shared : ndarray of bool
        Whether the sampling errors have that tail and that trend too, so that their stated
        variances hold only on average. So it is with the means of a skewed variable.
    gross_share, gross_ratio : ndarray
        Of the gross errors.
    """

    log_prior: Array
    share: Array
    ratio: Array
    skew: Array
    by_level: Array
    by_noise: Array
    shared: Array
    gross_share: Array
    gross_ratio: Array

    def column(self, picks: Array) -> Shapes:
        """Return some of the shapes, each as a row that broadcasts over the model's rows."""
        return Shapes(*(field[picks, None] for field in self))

    @property
    def is_normal(self) -> Array:
        """The shapes in which the true values follow the fitted model."""
        return (self.share == 0) & (self.by_level == 0) & (self.by_noise == 0)


@cache
def shapes(real: bool, constants: AdaptiveConstants) -> Shapes:
    """Return the shapes for outliers that are real, or for outliers that are errors."""
    tails = constants.real_tails if real else constants.mild_tails
    trends = constants.real_trends if real else constants.error_trends
    gross_errors = _NO_GROSS_ERRORS if real else constants.gross_errors
    table = []
    for tail, trend, gross in product(tails, trends, gross_errors):
        prior = tail[0] * trend[0] * gross[0]
        _, by_level, by_noise = trend
        # Sampling errors cannot share a trend in their own variance.
        choices = (False, True) if real and by_noise == 0 else (False,)
        for shared in choices:
            log_prior = np.log(prior / len(choices))
            table.append((log_prior, *tail[1:], by_level, by_noise, shared, *gross[1:]))
    return Shapes(*map(np.array, zip(*table, strict=True)))


class Rows(NamedTuple):
    """What the other rows say of each row with a direct estimate and a random effect.

    Attributes
    ----------
    deviation, inflated : ndarray
        As it is, and as it would be had the coefficients been known.
    trust : ndarray
        How far the row counts in the likelihood: fully, unless it lies beyond the horizon.
    sampling_var : ndarray
    var : ndarray
        The variance of the true deviation under the fitted model.
    beta_var : ndarray
        The variance that the coefficients add to the other rows' prediction.
    level : ndarray
        The regression's value.
    """

    deviation: Array
    inflated: Array
    trust: Array
    sampling_var: Array
    var: Array
    beta_var: Array
    level: Array

    @property
    def total_var(self) -> Array:
        """The variance of the deviation under the fitted model."""
        return self.var + self.sampling_var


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


def moved_to(wanted: Array, fitted_var: Array, typical: float) -> Array:
    """Move variances so that a typical one becomes the wanted one: scaled down, shifted up."""
    scaled = fitted_var * wanted / max(typical, TINY)
    return np.where(wanted < typical, scaled, fitted_var + wanted - typical)


@dataclass(frozen=True)
class DeviationModel:
    """The rows, in units of a typical deviation and turned so that any long tail is the upper."""

    rows: Rows
    real: bool
    constants: AdaptiveConstants
    level_score: Array
    noise_score: Array

    @classmethod
    def of(cls, rows: Rows, real: bool, constants: AdaptiveConstants) -> DeviationModel:
        """Find the scores along which the variance may have a trend."""
        spread = rows.level.std()
        level = np.zeros(len(rows.level))
        if spread > _FLAT:
            level = (rows.level - rows.level.mean()) / spread
        level = level.clip(-constants.level_range, constants.level_range)
        squares = np.minimum(rows.inflated**2 / rows.total_var, constants.trend_clip**2)
        if squares @ level < 0:
            level = -level
        noise = np.log(rows.sampling_var / np.median(rows.sampling_var))
        noise = noise.clip(-constants.noise_range, constants.noise_range)
        return cls(rows, real, constants, level, noise)

    def grid(self) -> VarianceGrid:
        """Return the variances of the core."""
        rows = self.rows
        constants = self.constants
        noise = float(np.median(rows.sampling_var))
        total = rows.var.mean() + noise
        most_raw = constants.most_raw_if_real if self.real else constants.most_raw_if_errors
        raw = np.clip(np.mean(rows.trust * rows.inflated**2 / rows.total_var), 1, most_raw)
        relative_se = np.sqrt(2 / min(len(rows.var), constants.likelihood_rows))
        highest = total * raw * (1 + constants.grid_reach * relative_se) - noise
        lowest = max(constants.lowest_variance_share * total - noise / 2, 0.0)
        return variance_grid(lowest, highest, noise, constants.variance_points, constants)

    def regular_var(self, core_var: Array, fitted_var: Array) -> Array:
        """Return the variances of some rows, if the mean of all is `core_var`."""
        return moved_to(core_var, fitted_var, self.rows.var.mean())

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
        centre = -shape.share * np.minimum(shift, self.constants.shift_in_core)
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
        count = min(len(order), self.constants.likelihood_rows)
        return order[np.linspace(0, len(order) - 1, count).round().astype(np.intp)]

    def posterior(self) -> tuple[_Pairs, _Pairs]:
        """Return the probable pairs: among all, and among those with the normal shape."""
        table = shapes(self.real, self.constants)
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
            log_densities = np.log(sum(c.density(inflated) for c in mixture))
            log_weights[part] += log_densities @ self.rows.trust[picks]

        def probable(log_weights: Array) -> _Pairs:
            weights = special.softmax(log_weights)
            kept = np.flatnonzero(weights > self.constants.negligible)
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


def unit_of(rows: Rows, constants: AdaptiveConstants) -> float:
    """Return the size of a typical deviation, with the sign of the longer tail."""
    size = float(np.sqrt(rows.var.mean() + np.median(rows.sampling_var)))
    z = (rows.inflated / np.sqrt(rows.total_var)).clip(-constants.skew_clip, constants.skew_clip)
    return size if (z**3).sum() >= 0 else -size


def in_unit(rows: Rows, unit: float) -> Rows:
    """Return the rows divided by a unit."""
    return Rows(
        deviation=rows.deviation / unit,
        inflated=rows.inflated / unit,
        trust=rows.trust,
        sampling_var=rows.sampling_var / unit**2,
        var=rows.var / unit**2,
        beta_var=rows.beta_var / unit**2,
        level=rows.level / unit,
    )
