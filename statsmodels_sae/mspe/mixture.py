"""The mixture MSPE, this package's own: the posterior expected squared error of an estimate.

Each row is reduced to its deviation ``d`` from what all the other rows predict for it. Its true
value deviates by a regular effect, or with some probability by an outlying one that has its own
mean and a wider spread. The five parameters of that mixture are integrated over their
posterior, so the result allows both for an area being an outlier and for the variance being
larger than its estimate. The manual's page on errors has the derivation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.adaptive.others import OtherRows
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.covariance.terms import Bias
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.mixture_posterior import (
    Component,
    Deviations,
    Points,
    Posterior,
    posterior,
)
from statsmodels_sae.mspe.sharing import shared_by_posterior
from statsmodels_sae.predictors.cells import CellPredictor

#: The other rows are pulled to within this many standard deviations of their own predictions.
_CLEAN_AT = 2.5
#: A deviation is inflated for its leverage up to this, which doubles it.
_MOST_LEVERAGE = 0.75
#: The points times the targets that are evaluated, and the fewest points.
_WORK = 4_000_000
_FEWEST_POINTS = 64
#: The entries of one array of points by targets; about eight such arrays are alive at a time.
_ENTRIES_AT_A_TIME = BLOCK // 8


class _LeaveOneOut(NamedTuple):
    """What the other rows predict for each cell.

    Attributes
    ----------
    mean, var : ndarray
        Of its effect.
    x : ndarray
        The part of its covariates that they predict.
    total_var : ndarray
        By observation: `var` plus the sampling variance.
    """

    mean: Array
    var: Array
    x: Array
    total_var: Array


def _leave_one_out(fit: AreaFit) -> _LeaveOneOut:
    """Predict each cell from the other rows, cleaned so that an outlier spares its neighbours."""
    others = OtherRows(fit.cov)
    cleaned = others.cleaned(fit.resid, lambda z: z.clip(-_CLEAN_AT, _CLEAN_AT))
    return _LeaveOneOut(
        others.predict(cleaned), others.var, others.predict(fit.x), others.total_var
    )


def _slope_var(fit: AreaFit, others: _LeaveOneOut, x: Array, cell: Array | slice) -> Array:
    """Return the variance that the slopes add to the predictions for cells with covariates `x`."""
    contrast = x - others.x[:, cell]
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


class Mixture(Estimator[AreaFit, CellPredictor]):
    """The expected squared error of any area-level estimate, if some areas are outliers."""

    name = "mixture"
    fit_type = AreaFit
    predictor_type = CellPredictor

    def estimate(self, fit: AreaFit, predictor: CellPredictor, progress: bool | None) -> Errors:
        targets = predictor.targets
        observed = fit.cov.structure.observed
        sampling_var = fit.cov.error_var
        others = _leave_one_out(fit)

        # The deviations, in a typical one's unit. One orientation for y and -y makes the result
        # the same for both.
        deviation = fit.resid - others.mean[observed]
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
            var=var[targets.cell],
            typical_var=typical_var,
        )
        from_others = fit.beta @ targets.x + others.mean[targets.cell]
        estimate = (predictor.predict(fit, np.random.default_rng(0)) - from_others) / unit
        slope_var = _slope_var(fit, others, targets.x, targets.cell) / unit**2
        mspe, se = _expected_loss(rows, estimate, slope_var, given)

        # An area with a fixed effect is estimated by its direct estimate alone.
        fixed = sampled & ~random[own]
        mspe = np.where(fixed, sampling_var[own], mspe * unit**2)
        mean = _posterior_mean(rows, given.resampled(_FEWEST_POINTS))
        bias = np.where(fixed, 0.0, unit * (estimate - mean))
        shared = (*shared_by_posterior(fit, targets, mspe - bias**2), Bias(bias[:, None]))
        return Errors(mspe, np.where(fixed, 0.0, se * unit**2), shared)
