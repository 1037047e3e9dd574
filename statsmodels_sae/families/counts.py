"""The posterior of each row's rate under a normal prior, and the normal row that gives the same.

That row is the *working response* with its variance. Those of PQL match the likelihood's slope and
curvature at one point, which fails for a few events. These match the posterior's mean and variance
(expectation propagation), and so hold for any count.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.families.base import Family

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
#: The rows that are integrated at a time, which then fit the cache.
_ROWS_AT_A_TIME = 2_000
#: A prior has at least this variance, so that a slope can be measured across its nodes.
_LEAST_VAR = 1e-10
#: Newton's method moves a mode by at most this much on the link's scale.
_LONGEST_STEP = 1.0
_MOST_STEPS = 100
#: The mode only centres the nodes. It is found to this share of the posterior's spread.
_MODE_TOLERANCE = 1e-4
#: Before any fit, rates are taken to vary this much about the overall one, on the link's scale.
_FIRST_VAR = 1.0


class Normal(NamedTuple):
    """A normal distribution for each row, on the link's scale."""

    mean: Array
    var: Array

    def part(self, rows: Array | slice) -> Normal:
        """Return some of the rows."""
        return Normal(self.mean[rows], self.var[rows])

    def log_density(self, x: Array) -> Array:
        """Return the log density at one value for each row."""
        return -((x - self.mean) ** 2 / self.var + np.log(2 * np.pi * self.var)) / 2


class Working(NamedTuple):
    """The working responses, and their variances."""

    y: Array
    var: Array


class Update(NamedTuple):
    """What each row's count makes of its prior.

    Attributes
    ----------
    mean, var : ndarray
        Of the posterior.
    log_evidence : ndarray
        The log probability of the count under the prior, but for `Family.log_constant`.
    pull : ndarray
        The events less their posterior expectation.
    precision : ndarray
        The posterior's precision less the prior's.
    """

    mean: Array
    var: Array
    log_evidence: Array
    pull: Array
    precision: Array

    def working(self) -> Working:
        """Return the normal rows that would give the same mean and variance."""
        return Working(self.mean + self.pull / self.precision, 1 / self.precision)


@dataclass(frozen=True, eq=False)
class Counts:
    """Some rows' events and sizes."""

    family: Family
    events: Array
    size: Array

    @property
    def rates(self) -> Array:
        """The observed rates."""
        return self.events / self.size

    def part(self, rows: Array | slice) -> Counts:
        """Return some of the rows."""
        return Counts(self.family, self.events[rows], self.size[rows])

    def first_working(self) -> Working:
        """Return working responses that need no fit."""
        overall = self.family.shrunk_rate(self.events.sum(), self.size.sum())
        ones = np.ones(len(self.size))
        prior = Normal(self.family.scale.forward(overall) * ones, _FIRST_VAR * ones)
        return self.update(prior).working()

    def update(self, prior: Normal) -> Update:
        """Return the posterior, by Gauss-Hermite quadrature about its mode."""
        prior = Normal(prior.mean, np.maximum(prior.var, _LEAST_VAR))
        laplace = self._laplace(prior)
        parts = []
        for first in range(0, len(self.size), _ROWS_AT_A_TIME):
            rows = slice(first, first + _ROWS_AT_A_TIME)
            parts.append(_integrate(self.part(rows), prior.part(rows), laplace.part(rows)))
        return Update(*np.concatenate(parts, axis=1))

    def _laplace(self, prior: Normal) -> Normal:
        """Return the posterior's mode, and one over its curvature there."""
        family = self.family
        shrunk = family.shrunk_rate(self.events, self.size)
        odds = prior.var * self.size * family.variance(shrunk)
        mode = (prior.mean + odds * family.scale.forward(shrunk)) / (1 + odds)
        for _ in range(_MOST_STEPS):
            rate = family.scale.inverse(mode)
            var = 1 / (1 / prior.var + self.size * family.variance(rate))
            step = var * (self.events - self.size * rate - (mode - prior.mean) / prior.var)
            mode = mode + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if not (step**2 > _MODE_TOLERANCE**2 * var).any():
                break
        rate = family.scale.inverse(mode)
        return Normal(mode, 1 / (1 / prior.var + self.size * family.variance(rate)))


def _integrate(counts: Counts, prior: Normal, laplace: Normal) -> Update:
    family = counts.family
    mode = laplace.mean
    sd = np.sqrt(laplace.var)
    rate = family.scale.inverse(mode)
    step = _NODES[:, None] * sd
    changes = family.changes(rate, step)

    # The log posterior at each node, less that at the mode, and less the nodes' own density.
    prior_slope = (mode - prior.mean + step / 2) / prior.var
    log_ratio = step * (counts.events - prior_slope) - counts.size * changes.cumulant
    mass = np.exp(log_ratio + _NODES[:, None] ** 2 / 2) * _NODE_WEIGHTS[:, None]
    total = mass.sum(axis=0)

    node_mean = _NODES @ mass / total
    node_var = _NODES**2 @ mass / total - node_mean**2
    more_events = mass * changes.rate * (counts.size / total)
    expected_more = more_events.sum(axis=0)
    with_nodes = _NODES @ more_events - node_mean * expected_more

    at_mode = counts.events * mode - counts.size * family.cumulant(mode) + prior.log_density(mode)
    return Update(
        mean=mode + sd * node_mean,
        var=laplace.var * node_var,
        log_evidence=at_mode + np.log(sd * total),
        pull=counts.events - counts.size * rate - expected_more,
        # By parts, the gain in precision is the regression of the expected events on eta.
        precision=with_nodes / (sd * node_var),
    )
