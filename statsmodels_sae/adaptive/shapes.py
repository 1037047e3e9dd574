"""The shapes that the deviations of an area-level model may have, with their prior probabilities.

A row's *deviation* is its direct estimate less what all the other rows predict for it. It is the
sum of a true deviation and a sampling error. A shape says how both depart from the normal model.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array


class _Tail(NamedTuple):
    """A `share` of the areas has `ratio` times the mean square; `skew` of its root is a shift."""

    prior: float
    share: float = 0.0
    ratio: float = 1.0
    skew: float = 0.0


class _Trend(NamedTuple):
    """The log variance rises with the regression's value, or with the log sampling variance."""

    prior: float
    by_level: float = 0.0
    by_noise: float = 0.0


class _GrossErrors(NamedTuple):
    """A `share` of the sampling errors has `ratio` times its stated variance."""

    prior: float
    share: float = 0.0
    ratio: float = 1.0


#: A shifted tail has nearly two thirds of its extra mean square in its shift.
_SKEW = 0.8
#: Few or many outliers, near or far out, on both sides or on one.
_REAL_TAILS = [
    _Tail(0.4),
    *(_Tail(0.6 / 8, *shape) for shape in product((0.03, 0.15), (6.0, 40.0), (0.0, _SKEW))),
]
#: Where far-out values are errors, true values may still have a mild tail.
_MILD_TAILS = [_Tail(0.4), _Tail(0.3, 0.15, 6.0), _Tail(0.3, 0.15, 6.0, _SKEW)]

#: Positive quantities vary more where they are large, and small areas vary more than large ones.
_TRENDS = [
    _Trend(0.6),
    _Trend(0.1, by_level=0.5),
    _Trend(0.1, by_level=1.0),
    _Trend(0.1, by_noise=1.0),
    _Trend(0.1, by_noise=2.0),
]

_GROSS_ERRORS = [
    _GrossErrors(0.4),
    _GrossErrors(0.25, 0.02, 100.0),
    _GrossErrors(0.15, 0.02, 20.0),
    _GrossErrors(0.1, 0.1, 100.0),
    _GrossErrors(0.1, 0.1, 20.0),
]


class Shapes(NamedTuple):
    """A shape an entry.

    Attributes
    ----------
    share, ratio, skew : ndarray
        Of the tail.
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
def shapes(real: bool) -> Shapes:
    """Return the shapes for outliers that are real, or for outliers that are errors."""
    tails = _REAL_TAILS if real else _MILD_TAILS
    gross_errors = [_GrossErrors(1.0)] if real else _GROSS_ERRORS
    table = []
    for tail, trend, gross in product(tails, _TRENDS, gross_errors):
        # Sampling errors cannot share a trend in their own variance.
        may_share = real and trend.by_noise == 0
        for shared in (False, True) if may_share else (False,):
            log_prior = np.log(tail.prior * trend.prior * gross.prior / 2)
            table.append((log_prior, *tail[1:], *trend[1:], shared, *gross[1:]))
    return Shapes(*map(np.array, zip(*table, strict=True)))
