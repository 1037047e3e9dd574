"""Allow for real outliers that cluster, in one period of a panel or in one area.

A *group* is a period or an area. Most groups are ordinary. In a few, a share of the rows has a
shock on top of its usual effect. Several far-out rows in a group thus vouch for each other.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.deviations import Beliefs, Rows
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants


def with_shocks(
    rows: Rows, beliefs: Beliefs, time: Array, area: Array, constants: AdaptiveConstants
) -> Beliefs:
    """Return the beliefs of a panel's rows once each period and each area may have shocks."""
    periods, period = np.unique(time, return_inverse=True)
    period_prior = np.where(periods == periods[-1], constants.latest_prior, constants.group_prior)
    beliefs = _by_group(rows, beliefs, period, period_prior, constants.caution, constants)
    # An area's few rows can never rule a shock out, so caution there would widen every interval.
    return _by_group(
        rows, beliefs, area, constants.group_prior, var_caution=1.0, constants=constants
    )


def _by_group(
    rows: Rows,
    beliefs: Beliefs,
    group: Array,
    prior: Array | float,
    var_caution: float,
    constants: AdaptiveConstants,
) -> Beliefs:
    """Allow for shocks by group; the variances count the odds of one `var_caution` times."""
    share = constants.shocked_share
    shock_mean, shock_var = np.array(constants.shocks).T[..., None]
    total_var = rows.total_var + shock_var
    density = np.exp(-((rows.inflated - shock_mean) ** 2) / (2 * total_var)) / np.sqrt(total_var)
    shrinkage = rows.sampling_var / total_var
    mean = rows.deviation - shrinkage * (rows.deviation - shock_mean)
    square = mean**2 + (rows.var + shock_var) * shrinkage

    # The probability of each kind of shock in each row's group.
    mixed_density = (1 - share) * beliefs.density + share * density
    log_ratios = np.log(mixed_density) - np.log(beliefs.density)
    log_odds = np.array([np.bincount(group, rows.trust * row) for row in log_ratios])
    log_odds += np.log(prior / len(constants.shocks) / (1 - prior))
    ordinary = np.zeros((1, log_odds.shape[1]))
    in_group = special.softmax(np.vstack([ordinary, log_odds]), axis=0)[1:, group]

    def moments(caution: float) -> tuple[Array, Array]:
        # The probability that the row itself has one.
        for_shock = caution * share * density
        in_row = in_group * for_shock / (for_shock + (1 - share) * beliefs.density)
        no_shock = 1 - in_row.sum(axis=0)
        first = no_shock * beliefs.mean + (in_row * mean).sum(axis=0)
        second = no_shock * (beliefs.mean**2 + beliefs.var) + (in_row * square).sum(axis=0)
        return first, second

    new_mean, _ = moments(constants.caution)
    first, second = moments(var_caution)
    about_mean = second - 2 * first * new_mean + new_mean**2
    new_density = beliefs.density + (in_group * (mixed_density - beliefs.density)).sum(axis=0)
    return Beliefs(new_mean, np.maximum(about_mean, 0.0), new_density)
