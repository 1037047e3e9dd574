"""Allow for real outliers that cluster, in one period of a panel or in one area.

A *group* is a period or an area. Most groups are ordinary. In a few, a share of the rows has a
shock on top of its usual effect. Several far-out rows in a group thus vouch for each other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.deviations import Beliefs, Rows


class _Shock(NamedTuple):
    """A shock's distribution, in units of a typical deviation."""

    mean: float
    var: float


#: Scattered a little or widely, or all upwards, or all downwards. Each is as likely as the others.
_SHOCKS = (_Shock(0.0, 4.0), _Shock(0.0, 16.0), _Shock(3.0, 3.0), _Shock(-3.0, 3.0))
#: The prior probability that a group has shocks. In the latest period no later value can bear
#: one out, and its estimates are those that get published, so it has the benefit of the doubt.
_GROUP_PRIOR = 0.1
_LATEST_PRIOR = 0.5
#: The share of its rows that then have one.
_ROW_SHARE = 0.12
#: To miss a shock costs its area far more than a false alarm costs another, so within such a
#: group the odds of a shock count this many times.
_CAUTION = 3.0


def with_shocks(rows: Rows, beliefs: Beliefs, time: Array, area: Array) -> Beliefs:
    """Return the beliefs of a panel's rows once each period and each area may have shocks."""
    periods, period = np.unique(time, return_inverse=True)
    period_prior = np.where(periods == periods[-1], _LATEST_PRIOR, _GROUP_PRIOR)
    beliefs = _by_group(rows, beliefs, period, period_prior, var_caution=_CAUTION)
    # An area's few rows can never rule a shock out, so caution there would widen every interval.
    return _by_group(rows, beliefs, area, _GROUP_PRIOR, var_caution=1.0)


def _by_group(
    rows: Rows, beliefs: Beliefs, group: Array, prior: Array | float, var_caution: float
) -> Beliefs:
    """Allow for shocks by group; the variances count the odds of one `var_caution` times."""
    shock_mean, shock_var = np.array(_SHOCKS).T[..., None]
    total_var = rows.total_var + shock_var
    density = np.exp(-((rows.inflated - shock_mean) ** 2) / (2 * total_var)) / np.sqrt(total_var)
    shrinkage = rows.sampling_var / total_var
    mean = rows.deviation - shrinkage * (rows.deviation - shock_mean)
    square = mean**2 + (rows.var + shock_var) * shrinkage

    # The probability of each kind of shock in each row's group.
    mixed_density = (1 - _ROW_SHARE) * beliefs.density + _ROW_SHARE * density
    log_ratios = np.log(mixed_density) - np.log(beliefs.density)
    log_odds = np.array([np.bincount(group, row) for row in log_ratios])
    log_odds += np.log(prior / len(_SHOCKS) / (1 - prior))
    ordinary = np.zeros((1, log_odds.shape[1]))
    in_group = special.softmax(np.vstack([ordinary, log_odds]), axis=0)[1:, group]

    def moments(caution: float) -> tuple[Array, Array]:
        # The probability that the row itself has one.
        for_shock = caution * _ROW_SHARE * density
        in_row = in_group * for_shock / (for_shock + (1 - _ROW_SHARE) * beliefs.density)
        no_shock = 1 - in_row.sum(axis=0)
        first = no_shock * beliefs.mean + (in_row * mean).sum(axis=0)
        second = no_shock * (beliefs.mean**2 + beliefs.var) + (in_row * square).sum(axis=0)
        return first, second

    new_mean, _ = moments(_CAUTION)
    first, second = moments(var_caution)
    about_mean = second - 2 * first * new_mean + new_mean**2
    new_density = beliefs.density + (in_group * (mixed_density - beliefs.density)).sum(axis=0)
    return Beliefs(new_mean, np.maximum(about_mean, 0.0), new_density)
