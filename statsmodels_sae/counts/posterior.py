"""The posterior of each site's effect under its own count, averaged over variances and tails.

It is the posterior of the linear adaptive fit with the count's likelihood in place of the normal
one. A hypothesis gives each row a mixture of two normal priors, about what the other rows predict.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.areas import OtherRows, SitePosterior, correlation_moves, has_effect
from statsmodels_sae.adaptive.deviations import moved_to
from statsmodels_sae.adaptive.shared import VarianceGrid, variance_grid
from statsmodels_sae.counts.fitting import Borrowed
from statsmodels_sae.covariance.area.base import AreaCovariance
from statsmodels_sae.families.base import Family
from statsmodels_sae.families.counts import Counts, Normal, Update
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.options import Options


class _Moments(NamedTuple):
    """Posterior means and mean squares, which average over hypotheses."""

    mean: Array
    square: Array

    @classmethod
    def of(cls, normal: Normal) -> _Moments:
        return cls(normal.mean, normal.mean**2 + normal.var)

    @property
    def var(self) -> Array:
        return np.maximum(self.square - self.mean**2, 0.0)


def _grid(var: Array, working_var: Array, constants: AdaptiveConstants) -> VarianceGrid:
    """Return the mean variances of the priors that the data may leave open."""
    noise = float(np.median(working_var))
    total = var.mean() + noise
    reach = 1 + constants.grid_reach * np.sqrt(2 / len(var))
    lowest = max(total * (1 - constants.most_from_count_tail) / reach - noise, 0.0)
    return variance_grid(lowest, total * reach - noise, noise, constants.variance_points, constants)


def _widened(family: Family, prior: Normal, more_var: Array | float) -> Normal:
    """Add to the variance, and lower the mean so that the expected rate stays, to first order."""
    skew = family.skew(family.scale.inverse(prior.mean))
    return Normal(prior.mean - skew * more_var / 2, prior.var + more_var)


def _as_error(regular: Normal, tail: Normal, update: Update) -> Normal:
    """Return the posterior of the true value, if what a tail adds to its prior is an error."""
    kept = regular.var / tail.var
    mean = regular.mean + kept * (update.mean - tail.mean)
    return Normal(mean, regular.var * (1 - kept) + kept**2 * update.var)


class _Hypotheses(NamedTuple):
    """Those of one variance, an entry or a row for each tail. `moments` are by site."""

    log_evidence: Array
    moments: _Moments


def _at_variance(
    counts: Counts, regular: Normal, site: Array, tail_var: float, options: Options
) -> _Hypotheses:
    """Update the sites' regular priors; `site` has those of the counts."""
    real = options.real_outliers
    share = np.array([[share] for _, share in options.constants.count_tails])
    own_regular = regular.part(site)
    tail = _widened(counts.family, regular, tail_var)
    own_tail = tail.part(site)
    if_regular = counts.update(own_regular)
    if_tail = counts.update(own_tail)

    with np.errstate(divide="ignore"):
        as_tail = np.log(share) + if_tail.log_evidence
    by_row = np.logaddexp(np.log1p(-share) + if_regular.log_evidence, as_tail)
    in_tail = np.repeat(share, len(regular.mean), axis=1)
    in_tail[:, site] = np.exp(as_tail - by_row)

    of_regular = np.array(_Moments.of(regular))
    of_tail = np.array(_Moments.of(tail if real else regular))
    of_regular[:, site] = _Moments.of(Normal(if_regular.mean, if_regular.var))
    in_truth = Normal(if_tail.mean, if_tail.var)
    of_tail[:, site] = _Moments.of(in_truth if real else _as_error(own_regular, own_tail, if_tail))
    mixed = of_regular[:, None] + in_tail * (of_tail - of_regular)[:, None]
    return _Hypotheses(by_row.sum(axis=1), _Moments(*mixed))


def _averaged(hypotheses: list[_Hypotheses], log_weights: Array) -> _Moments:
    weights = special.softmax(log_weights)
    parts = [own @ np.array(one.moments) for own, one in zip(weights, hypotheses, strict=True)]
    return _Moments(*np.sum(parts, axis=0))


def _leverages(others: OtherRows, x: Array) -> Array:
    """Return the share of each deviation's variance that estimating the coefficients takes."""
    left = others.cov.solve(x)
    return others.total_var * (left * np.linalg.solve(left @ x.T, left)).sum(axis=0)


def count_posterior(
    counts: Counts,
    cov: AreaCovariance,
    x: Array,
    regression: Array,
    borrowed: Borrowed,
    options: Options,
) -> SitePosterior:
    """Return the posterior, given by observation the counts, the basis and the regression."""
    constants = options.constants
    others = OtherRows(cov)
    observed = np.arange(len(borrowed.mean))[cov.structure.observed]
    random = has_effect(cov.structure)
    site = observed[random]
    level = np.full(len(borrowed.mean), np.average(regression, weights=counts.size))
    level[observed] = regression

    # A row has drawn the coefficients towards itself. Its prior is what they would be without it.
    leverage = _leverages(others, x)
    counted = np.minimum(leverage, constants.most_leverage)
    odds = counted / (1 - counted)
    total_var = borrowed.var[observed] + cov.error_var
    fitted = Normal(level + borrowed.mean, borrowed.var)
    fitted.mean[observed] -= odds * (borrowed.cleaned - borrowed.mean[observed])
    beta_var = np.zeros(len(level))
    beta_var[observed] = odds * total_var

    typical = borrowed.var[site].mean()
    grid = _grid(borrowed.var[site], cov.error_var[random], constants)
    tail_var = min(constants.count_tail_ratio * np.median(total_var), constants.widest_count_tail)
    hypotheses = []
    for value in grid.values:
        more_var = moved_to(value, borrowed.var, typical) - borrowed.var + beta_var
        regular = _widened(counts.family, fitted, more_var)
        own = _at_variance(counts.part(random), regular, site, tail_var, options)
        hypotheses.append(own)
    log_evidence = np.array([own.log_evidence for own in hypotheses])
    tail_prior, tail_share = np.transpose(constants.count_tails)
    log_weights = log_evidence + grid.log_prior[:, None] + np.log(tail_prior)
    any_tail = _averaged(hypotheses, log_weights)
    no_tail = _averaged(hypotheses, np.where(tail_share == 0, log_weights, -np.inf))

    mean = any_tail.mean - level
    var = any_tail.var
    normal_var = no_tail.var if options.real_outliers else np.zeros(len(level))
    # An area with a fixed effect is estimated by its direct estimate alone.
    fixed = observed[~random]
    mean[fixed] = 0.0
    var[fixed] = normal_var[fixed] = cov.error_var[~random]

    moves = correlation_moves(cov, borrowed.cleaned, constants)
    added = (moves**2).sum(axis=0)
    added[site] += ((leverage - counted) * cov.error_var**2 / total_var)[random]
    known_x = others.predict(x)
    known_x[:, observed] = x
    return SitePosterior(mean, var + added, normal_var + added, known_x, moves)
