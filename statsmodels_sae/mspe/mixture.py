"""The mixture MSPE, this package's own: the posterior expected squared error of an estimate.

Each row is reduced to its deviation ``d`` from what all the other rows predict for it. Its true
value deviates by a regular effect, or with some probability by an outlying one that has its own
mean and a wider spread. The five parameters of that mixture are integrated over their
posterior, so the result allows both for an area being an outlier and for the variance being
larger than its estimate. The mixture is in units of a typical deviation's standard deviation. The
manual's page on errors has the derivation.

The posterior MSPE has since taken up the same idea. This estimator is released, so it is kept as it
is, and gets nothing new.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.areas import OtherRows
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.covariance.terms import Bias
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.area_terms import shared_by_posterior
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.predictors.area.base import SitePredictor
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.binary.mode import softplus

# The priors.
#: The regular component's centre is normal about zero, and all but flat.
CENTRE_PRIOR_SD = 10.0
#: The density of the regular variance is this power of it, cut off far above any that data show.
CORE_PRIOR_POWER = -0.7
CORE_PRIOR_CUTOFF = 100.0
#: The outliers' share is Beta, as if these many outlying and regular rows had been seen.
SHARE_PRIOR_OUTLYING = 2.0
SHARE_PRIOR_REGULAR = 14.0
#: The outliers' own mean is normal about zero.
OFFSET_PRIOR_SD = 3.0
#: The outliers' extra variance is lognormal.
SPREAD_PRIOR_MEDIAN = 3.0
SPREAD_PRIOR_LOG_SD = 1.0

#: A plain posterior is right on average over all rows, and therefore too small on average over
#: the outlying ones. So when a sampled row is judged, its odds of being an outlier are
#: multiplied by the first of these, and the outliers' variance grows by the second.
CAUTION_ODDS = 3.0
CAUTION_VAR = 14.0

# The adaptive importance sampler.
#: More rows than this count as this many, which keeps the posterior wide enough to sample.
_EFFECTIVE_ROWS = 500
#: The likelihood is evaluated on at most this many rows, evenly spaced in rank.
_EVALUATED_ROWS = 2 * _EFFECTIVE_ROWS
_N_PARAMETERS = 5
#: The proposal is a t distribution, whose tails are heavier than the posterior's.
_PROPOSAL_DF = 4
#: The base-2 logarithm of the number of points in each round; the last round is the result.
_ROUNDS = (8, 8, 8, 8, 11)
#: The proposal is moved by weights that are flattened until this many points count.
_STEERING_POINTS = 40
_FLATTENING = 0.7
#: The share of its old covariance that the proposal keeps, so that it cannot collapse.
_MEMORY = 0.05
#: Log variances stay in this range, where nothing overflows.
_LOG_VAR_RANGE = (-40, 60)
#: The first proposal: the least regular variance, the log odds of an outlier, the share of rows
#: that shows how far out the outliers lie, and how much of their mean square is their variance.
_FIRST_CORE = 0.2
_FIRST_LOG_ODDS = -2.0
_FARTHEST_ONE_IN = 50
_FIRST_SPREAD_SHARE = 0.25
#: The first proposal's width for the centre, in standard errors.
_FIRST_CENTRE_WIDTH = 3.0


#: The other rows are pulled to within this many standard deviations of their own predictions.
_CLEAN_AT = 2.5
#: A deviation is inflated for its leverage up to this, which doubles it.
_MOST_LEVERAGE = 0.75
#: The points times the targets that are evaluated, and the fewest points.
_WORK = 4_000_000
_FEWEST_POINTS = 64
#: The entries of one array of points by targets; about eight such arrays are alive at a time.
_ENTRIES_AT_A_TIME = BLOCK // 8


class Points(NamedTuple):
    """Values of the mixture's parameters; each field has one row for each point."""

    centre: Array
    log_core: Array
    log_odds: Array
    offset: Array
    log_spread: Array

    @classmethod
    def of(cls, matrix: Array) -> Points:
        """Name the columns of a matrix that has one row for each point."""
        return cls(*matrix.T[..., None])

    def log_prior(self) -> Array:
        """Return the log prior density of each point, up to a constant."""
        centre = -((self.centre / CENTRE_PRIOR_SD) ** 2) / 2
        core = (1 + CORE_PRIOR_POWER) * self.log_core - np.exp(self.log_core) / CORE_PRIOR_CUTOFF
        share = SHARE_PRIOR_OUTLYING * special.log_expit(self.log_odds)
        share += SHARE_PRIOR_REGULAR * special.log_expit(-self.log_odds)
        offset = -((self.offset / OFFSET_PRIOR_SD) ** 2) / 2
        spread = -(((self.log_spread - np.log(SPREAD_PRIOR_MEDIAN)) / SPREAD_PRIOR_LOG_SD) ** 2) / 2
        return (centre + core + share + offset + spread)[:, 0]


class Component(NamedTuple):
    """One component given each row's deviation, by point and row.

    Attributes
    ----------
    log_weight : ndarray
        Its prior probability times the density of the deviation, up to a common factor.
    mean, var : ndarray
        Of the true deviation.
    shrinkage : ndarray
        The weight of the component's own mean in `mean`.
    """

    log_weight: Array
    mean: Array
    var: Array
    shrinkage: Array


@dataclass(frozen=True)
class Deviations:
    """What the other rows say of each row.

    Attributes
    ----------
    deviation, precision : ndarray
        The direct estimate less its prediction, and one over its sampling variance; both are
        zero for an unsampled row.
    var : ndarray
        The variance of the true value about that prediction, under the fitted model.
    typical_var : float
        The mean of `var` over the sampled rows.
    """

    deviation: Array
    precision: Array
    var: Array
    typical_var: float

    def __getitem__(self, rows: slice | Array) -> Deviations:
        return Deviations(
            self.deviation[rows], self.precision[rows], self.var[rows], self.typical_var
        )

    def _regular_var(self, points: Points) -> Array:
        """Move `var` so that its mean is the free variance: scaled down, or shifted up."""
        core = np.exp(points.log_core)
        scaled = self.var * core / self.typical_var if self.typical_var else core
        return np.where(core < self.typical_var, scaled, self.var + core - self.typical_var)

    def _conditioned(self, log_share: Array, mean: Array, var: Array) -> Component:
        shrinkage = 1 / (1 + var * self.precision)
        gap = self.deviation - mean
        log_density = (np.log(shrinkage) - gap**2 * self.precision * shrinkage) / 2
        posterior_mean = self.deviation - shrinkage * gap
        return Component(log_share + log_density, posterior_mean, var * shrinkage, shrinkage)

    def components(self, points: Points, cautious: bool = False) -> tuple[Component, Component]:
        """Return the regular and the outlying component."""
        regular_var = self._regular_var(points)
        log_share = special.log_expit(points.log_odds)
        spread = np.exp(points.log_spread)
        if cautious:
            sampled = self.precision > 0
            log_share = log_share + np.where(sampled, np.log(CAUTION_ODDS), 0.0)
            spread = spread + np.where(sampled, CAUTION_VAR, 0.0)
        regular = self._conditioned(special.log_expit(-points.log_odds), points.centre, regular_var)
        outlying = self._conditioned(log_share, points.centre + points.offset, regular_var + spread)
        return regular, outlying

    def mean_log_density(self, points: Points) -> Array:
        """Return the log density of the mixture at each point, averaged over the rows."""
        regular, outlying = self.components(points)
        log_excess, _ = softplus(outlying.log_weight - regular.log_weight)
        return (regular.log_weight + log_excess).mean(axis=1)

    def thinned(self) -> Deviations:
        """Return few enough rows to evaluate, with the same distribution."""
        n = len(self.var)
        if n <= _EVALUATED_ROWS:
            return self
        order = np.argsort(self.deviation / np.sqrt(self.var + 1 / self.precision))
        ranks = (np.arange(_EVALUATED_ROWS) + 0.5) * n / _EVALUATED_ROWS
        return self[order[ranks.astype(int)]]


class Posterior(NamedTuple):
    """Weighted points, a row each."""

    points: Array
    weights: Array

    def resampled(self, count: int) -> Posterior:
        """Return at most `count` points, by systematic sampling."""
        if count >= len(self.points):
            return self
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        return Posterior(self.points[picks], np.full(count, 1 / count))


@cache
def _standard_points(log2_count: int) -> tuple[Array, Array]:
    """Return fixed quasi-random points of the standard proposal, with their log densities."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(_N_PARAMETERS + 1, scramble=False).random_base2(log2_count)
    for_normal, for_scale = np.split(sobol + 2.0 ** -(log2_count + 1), [_N_PARAMETERS], axis=1)
    scale = np.sqrt(_PROPOSAL_DF / special.chdtri(_PROPOSAL_DF, for_scale))
    points = special.ndtri(for_normal) * scale
    log_kernel = np.log1p((points**2).sum(axis=1) / _PROPOSAL_DF)
    return points, -(_PROPOSAL_DF + _N_PARAMETERS) / 2 * log_kernel


def _first_proposal(rows: Deviations, n: int) -> tuple[Array, Array]:
    """Return a rough centre for the proposal, and the root of its covariance."""
    n_farthest = max(len(rows.var) // _FARTHEST_ONE_IN, 1)
    far_square = np.sort(rows.deviation**2)[-n_farthest:].mean()
    log_core = np.log(max(rows.typical_var, _FIRST_CORE))
    log_spread = np.log(max(_FIRST_SPREAD_SHARE * far_square, SPREAD_PRIOR_MEDIAN))
    centre = np.array([0.0, log_core, _FIRST_LOG_ODDS, 0.0, log_spread])
    return centre, np.diag([_FIRST_CENTRE_WIDTH / np.sqrt(n), 1.0, 1.0, OFFSET_PRIOR_SD, 1.0])


def _flattened(log_weights: Array) -> Array:
    weights = special.softmax(log_weights)
    while weights @ weights > 1 / _STEERING_POINTS:
        log_weights = log_weights * _FLATTENING
        weights = special.softmax(log_weights)
    return weights


def posterior(rows: Deviations) -> Posterior:
    """Return the posterior of the mixture's parameters, by adaptive importance sampling."""
    n = min(len(rows.var), _EFFECTIVE_ROWS)
    rows = rows.thinned()
    centre, root = _first_proposal(rows, n)
    for log2_count in _ROUNDS:
        standard, log_proposal = _standard_points(log2_count)
        matrix = centre + standard @ root.T
        points = Points.of(matrix)
        for log_var in (points.log_core, points.log_spread):
            log_var.clip(*_LOG_VAR_RANGE, out=log_var)  # a view of the matrix
        log_weights = points.log_prior() + n * rows.mean_log_density(points) - log_proposal

        steering = _flattened(log_weights)
        centre = steering @ matrix
        spread = (matrix - centre).T * steering @ (matrix - centre)
        root = np.linalg.cholesky(spread + _MEMORY * root @ root.T)
    return Posterior(matrix, special.softmax(log_weights))


class _LeaveOneOut(NamedTuple):
    """What the other rows predict for each site.

    Attributes
    ----------
    mean, var : ndarray
        Of its effect.
    x : ndarray
        The part of its covariates that they predict.
    deviation : ndarray
        By observation: its distance from what they predict for it.
    error_var, total_var, hidden_var : ndarray
        As in `OtherRows`.
    """

    mean: Array
    var: Array
    x: Array
    deviation: Array
    error_var: Array
    total_var: Array
    hidden_var: Array


def _leave_one_out(fit: AreaFit) -> _LeaveOneOut:
    """Predict each site from the other rows, cleaned so that an outlier spares its neighbours."""
    others = OtherRows(fit.cov)
    cleaned = others.cleaned(fit.resid, True, AdaptiveConstants(area_cutoff=_CLEAN_AT))
    return _LeaveOneOut(
        mean=others.predict(cleaned),
        var=others.var,
        x=others.predict(fit.x),
        deviation=others.deviations(fit.resid, cleaned),
        error_var=others.error_var,
        total_var=others.total_var,
        hidden_var=others.hidden_var,
    )


def _slope_var(fit: AreaFit, others: _LeaveOneOut, x: Array, site: Array | slice) -> Array:
    """Return the variance that the slopes add to the predictions for sites with covariates `x`."""
    contrast = x - others.x[:, site]
    from_coefficients = (contrast * (fit.beta_cov @ contrast)).sum(axis=0)
    # The mixture's own centre stands for the uncertainty of the intercept.
    from_intercept = 1 / (1 / others.total_var).sum()
    return np.maximum(from_coefficients - from_intercept, 0.0)


def _posterior_mean(rows: Deviations, given: Posterior) -> Array:
    """Return the posterior mean of the true deviations, without leaning towards caution."""
    points = Points.of(given.points)
    mean = np.empty(len(rows.var))
    step = _ENTRIES_AT_A_TIME // len(given.points)
    for first in range(0, len(mean), step):
        part = slice(first, first + step)
        regular, outlying = rows[part].components(points)
        chance = special.expit(outlying.log_weight - regular.log_weight)
        mean[part] = given.weights @ (regular.mean + chance * (outlying.mean - regular.mean))
    return mean


def _expected_loss(
    rows: Deviations, estimate: Array, slope_var: Array, given: Posterior
) -> tuple[Array, Array]:
    """Return the expected squared error of estimated deviations, and the error of its integral."""

    def loss(component: Component, part: slice) -> Array:
        squared_bias = (component.mean - estimate[part]) ** 2
        return component.var + squared_bias + component.shrinkage**2 * slope_var[part]

    points = Points.of(given.points)
    mspe, se = np.empty((2, len(estimate)))
    step = _ENTRIES_AT_A_TIME // len(given.points)
    for first in range(0, len(estimate), step):
        part = slice(first, first + step)
        regular, outlying = rows[part].components(points, cautious=True)
        chance = special.expit(outlying.log_weight - regular.log_weight)
        if_regular = loss(regular, part)
        by_point = if_regular + chance * (loss(outlying, part) - if_regular)
        mspe[part] = given.weights @ by_point
        se[part] = np.sqrt(given.weights**2 @ (by_point - mspe[part]) ** 2)
    return mspe, se


class Mixture(Estimator[AreaFit, SitePredictor]):
    """The expected squared error of any area-level estimate, if some areas are outliers."""

    name = "mixture"
    fit_type = AreaFit
    predictor_type = SitePredictor

    def holds(self, fit: AreaFit, predictor: SitePredictor) -> bool:
        return fit.normal_errors

    def estimate(
        self, fit: AreaFit, predictor: SitePredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        targets = predictor.targets
        observed = fit.cov.structure.observed
        others = _leave_one_out(fit)
        sampling_var = others.error_var

        # The deviations, in a typical one's unit. One orientation for y and -y makes the result
        # the same for both.
        deviation = others.deviation
        unit = np.sqrt(np.median(others.total_var))
        if (deviation**3).sum() < 0:
            unit = -unit
        deviation = deviation / unit
        precision = unit**2 / sampling_var
        var = others.var / unit**2
        typical_var = float(var[observed].mean())

        # The posterior, from the rows that have a random effect.
        leverage = _slope_var(fit, others, fit.x, observed) / others.total_var
        inflated = deviation / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
        random = var[observed] > 0 if typical_var else np.ones(len(deviation), dtype=bool)
        sample = Deviations(inflated, precision, var[observed], typical_var)[random]
        given = posterior(sample).resampled(max(_WORK // targets.size, _FEWEST_POINTS))

        own = targets.observation
        sampled = own >= 0
        rows = Deviations(
            deviation=np.where(sampled, deviation[own], 0.0),
            precision=np.where(sampled, precision[own], 0.0),
            var=var[targets.site],
            typical_var=typical_var,
        )
        from_others = fit.beta @ targets.x + others.mean[targets.site]
        estimate = (estimates - from_others) / unit
        slope_var = _slope_var(fit, others, targets.x, targets.site) / unit**2
        mspe, se = _expected_loss(rows, estimate, slope_var, given)

        # An area with a fixed effect is estimated by its direct estimate alone.
        fixed = sampled & ~random[own]
        hidden_var = np.where(sampled, others.hidden_var[own], 0.0)
        mspe = np.where(fixed, sampling_var[own], mspe * unit**2 + hidden_var)
        mean = _posterior_mean(rows, given.resampled(_FEWEST_POINTS))
        bias = np.where(fixed, 0.0, unit * (estimate - mean))
        shared = (*shared_by_posterior(fit, targets, mspe - bias**2), Bias(bias[:, None]))
        return Errors(mspe, np.where(fixed, 0.0, se * unit**2), shared)
