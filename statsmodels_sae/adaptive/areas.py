"""Fit an area-level model adaptively, and find the posterior of each site's effect."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.adaptive.deviations import DeviationModel, Rows, in_unit, unit_of
from statsmodels_sae.adaptive.shared import kept_part, trust_in, weights_of
from statsmodels_sae.adaptive.shocks import with_shocks
from statsmodels_sae.adaptive.solution import AreaSolution, core_options
from statsmodels_sae.covariance.area.base import AreaCovariance, AreaStructure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution


class OtherRows:
    """The best linear prediction of each site's effect from the observations of other sites.

    Parameters
    ----------
    cov : AreaCovariance
    widening : ndarray, optional
        What is added to each observation's cut-off, in squares.

    Attributes
    ----------
    var : ndarray
        By site: the variance of its effect about that prediction, as far as its own observation
        can show it.
    error_var, total_var : ndarray
        By observation: the same of its sampling error, and the sum of both.
    hidden_var : ndarray
        By observation: the rest of its effect's variance. If sampling errors are correlated, an
        area's effects may all be off by as much as its errors are the other way.
    """

    def __init__(self, cov: AreaCovariance, widening: Array | float = 0.0) -> None:
        self.cov = cov
        self._widening = widening
        self.observed = cov.structure.observed
        true_var, self.error_var = cov.deviations()
        self.total_var = true_var + self.error_var
        self.var = cov.prediction_var().copy()
        if_independent = true_var * self.error_var / self.total_var
        self.hidden_var = np.maximum(self.var[self.observed] - if_independent, 0.0)
        self.var[self.observed] = true_var

    def predict(self, values: Array) -> Array:
        """Return the prediction for each site, given residuals or covariates by observation."""
        a = self.cov.solve(values)
        predicted = self.cov.site_effects(self.cov.effects(a))
        predicted[..., self.observed] -= a * self.var[self.observed]
        return predicted

    def deviations(self, resid: Array, cleaned: Array) -> Array:
        """Return each residual less what the other rows' cleaned residuals predict for it."""
        return resid - cleaned + self.cov.solve(cleaned) * self.total_var

    def _excess(self, deviation: Array, cutoff: float, real: bool) -> Array:
        sd = np.sqrt(self.total_var)
        z = deviation / sd
        limit = np.hypot(cutoff, self._widening)
        return sd * (z - kept_part(z, -limit, limit, real))

    def cleaned(self, resid: Array, real: bool, constants: AdaptiveConstants) -> Array:
        """Return the residuals without the excess of their deviations.

        An outlier then no longer makes its neighbours look outlying.
        """
        # The steps only halve what they take off, so a residual beyond the horizon starts at zero.
        cleaned = resid * trust_in(np.abs(resid) / np.sqrt(self.cov.diagonal), constants.horizon)
        for _ in range(constants.cleaning_steps):
            excess = self._excess(self.deviations(resid, cleaned), constants.area_cutoff, real)
            cleaned = (cleaned + resid - excess) / 2
        return cleaned

    def split(self, resid: Array, real: bool, constants: AdaptiveConstants) -> tuple[Array, Array]:
        """Return each row's deviation from the cleaned other rows, and the excess in it."""
        deviation = self.deviations(resid, self.cleaned(resid, real, constants))
        return deviation, self._excess(deviation, constants.area_cutoff, real)


def _lasting_excess(cov: AreaCovariance, resid: Array, constants: AdaptiveConstants) -> Array:
    """Return by area how far its median residual over the periods lies beyond the cut-off.

    Errors do not repeat themselves period after period, so that much is true.
    """
    structure = cov.structure
    lasting = np.zeros(structure.n_areas)
    if structure.sites.time is None:
        return lasting
    areas, codes = np.unique(structure.area, return_inverse=True)
    groups = Groups(codes, len(areas))
    median = groups.median(resid)
    limit = constants.area_cutoff * np.sqrt(groups.mean(np.broadcast_to(cov.diagonal, len(resid))))
    has_periods = groups.counts >= constants.lasting_periods
    lasting[areas] = (median - median.clip(-limit, limit)) * has_periods
    return lasting


def fit_adaptive(
    structure: AreaStructure,
    basis: Basis,
    y: Array,
    options: Options,
    pilot: Solution,
    report: Report | None = None,
) -> AreaSolution:
    """Fit the core: the direct estimates less what lies too far out under the pilot."""
    resid = y - basis.from_params @ pilot.params @ basis.rows
    cov = structure.at(pilot.theta)
    real = options.real_outliers
    constants = options.constants
    lasting = np.zeros(structure.n_areas) if real else _lasting_excess(cov, resid, constants)
    deviation, excess = OtherRows(cov).split(resid - lasting[structure.area], real, constants)
    start = structure.report(pilot.theta).values
    core_y = y - excess - lasting[structure.area]
    core = fit_linear(structure, basis, core_y, core_options(options), start, pilot.params, report)
    effects = core.effects.copy()
    if lasting.any():
        effects[: len(lasting)] += lasting
    return AreaSolution(
        **vars(replace(core, effects=effects, share_beyond=float(np.mean(excess != 0)))),
        core=core,
        excess=excess,
        lasting=lasting,
        weights=weights_of(deviation - excess, deviation),
    )


def has_effect(structure: AreaStructure) -> Array:
    """Mark the observations that a fixed effect does not fit exactly."""
    sites = structure.sites
    if sites.time is not None or sites.group is None:
        return np.ones(structure.nobs, dtype=bool)
    return sites.group[structure.observed] >= 0


class SitePosterior(NamedTuple):
    """The posterior of each site's effect.

    Attributes
    ----------
    mean, var : ndarray
    normal_var : ndarray
        The variance if the true values follow the normal model.
    known_x : ndarray
        The covariates whose coefficients' error the variances cover or the mean makes up for,
        one row for each basis vector.
    moves : ndarray
        What the error of each correlation adds to the effects, a row each. Their squares are in
        both variances.
    """

    mean: Array
    var: Array
    normal_var: Array
    known_x: Array
    moves: Array


class Core(NamedTuple):
    """What the posterior needs of the core's fit; `resid` are those of the cleaned rows."""

    cov: AreaCovariance
    x: Array
    beta: Array
    beta_cov: Array
    resid: Array


def correlation_moves(cov: AreaCovariance, resid: Array, constants: AdaptiveConstants) -> Array:
    """Return by site what the estimation of the correlations adds to its effect, a row each.

    That is the change of the best linear predictor as a correlation moves by one standard
    error, and the variances with it. Its square counts twice, as in Prasad and Rao's estimator,
    because a fitted correlation also makes the deviations look smaller than they are.
    """
    structure = cov.structure
    free = ~structure.unidentified(cov.theta)
    correlations = np.flatnonzero(structure.is_correlation & free)
    if len(correlations) == 0:
        return np.zeros((0, len(structure.sites.area)))
    theta_cov = scaled_inverse(cov.for_small_terms().information, free)
    steps = np.zeros((len(correlations), len(cov.theta)))
    for step, j in zip(steps, correlations, strict=True):
        if theta_cov[j, j] > 0:
            room = min(constants.largest_move, 1 - abs(cov.theta[j]))
            move = min(np.sqrt(theta_cov[j, j]), room)
            regression_on_it = theta_cov[j] / theta_cov[j, j]
            step[:] = regression_on_it * move
    return np.sqrt(2) * cov.predictor_change(resid, steps)


def _through_coefficients(core: Core, contrast: Array) -> Array:
    """Return the variance of each column of `contrast` times the coefficients."""
    return np.maximum((contrast * (core.beta_cov @ contrast)).sum(axis=0), 0.0)


def _unshown_var(core: Core, others: OtherRows) -> Array:
    """Return by observation the part of ``g1 + g2`` that the posterior of its deviation lacks.

    It is zero if the sampling errors are independent.
    """
    cov = core.cov
    a = cov.solve(core.x)
    g2 = _through_coefficients(core, core.x - cov.spread(cov.effects(a)))
    shown = _through_coefficients(core, others.error_var * a)
    return others.hidden_var + np.maximum(g2 - shown, 0.0)


def site_posterior(core: Core, excess: Array, options: Options) -> SitePosterior:
    """Return the posterior, given the core's fit and what was left out of it."""
    real = options.real_outliers
    constants = options.constants
    cov = core.cov
    structure = cov.structure
    others = OtherRows(cov)
    predicted = others.predict(core.resid)
    known_x = others.predict(core.x)

    random = has_effect(structure)
    observed = np.arange(len(predicted))[structure.observed]
    site = observed[random]
    deviation = others.deviations(core.resid + excess, core.resid)[random]
    beta_var = _through_coefficients(core, others.deviations(core.x, core.x))[random]
    leverage = np.minimum(beta_var / others.total_var[random], constants.most_leverage)
    horizon = constants.horizon * np.sqrt(others.total_var[random])
    within_reach = deviation.clip(-2 * horizon, 2 * horizon)
    rows = Rows(
        deviation=within_reach,
        inflated=within_reach / np.sqrt(1 - leverage),
        trust=trust_in(np.abs(deviation), horizon),
        sampling_var=others.error_var[random],
        var=others.var[site],
        beta_var=beta_var,
        level=(core.beta @ core.x)[random],
    )
    unit = unit_of(rows, constants)
    model = DeviationModel.of(in_unit(rows, unit), real, constants)
    any_shape, normal_shape = model.posterior()
    beliefs = model.beliefs(any_shape)
    time = structure.sites.time
    if real and time is not None:
        area = structure.sites.area[site]
        beliefs = with_shocks(model.rows, beliefs, time[site], area, constants)

    # A site without a direct estimate gets what the tail adds to the others on average.
    core_effects = cov.site_effects(cov.effects(cov.solve(core.resid)))
    own_mean = predicted[site] + unit * beliefs.mean
    added_by_tail = np.mean(rows.trust * (own_mean - core_effects[site])) if real else 0.0
    mean = predicted + added_by_tail
    var = model.unsampled_var(any_shape, others.var / unit**2)
    normal_var = model.unsampled_var(normal_shape, others.var / unit**2)

    # Beyond the horizon a real value is as it was measured, and an error leaves its row unsampled.
    far_mean = predicted[site] + deviation if real else predicted[site]
    far_var = model.rows.sampling_var if real else var[site] + model.rows.beta_var
    mean[site] = rows.trust * own_mean + (1 - rows.trust) * far_mean
    var[site] = rows.trust * beliefs.var + (1 - rows.trust) * far_var
    normal_var[site] = rows.trust * model.beliefs(normal_shape).var

    # An area with a fixed effect is estimated by its direct estimate alone.
    fixed = observed[~random]
    mean[fixed] = (core.resid + excess)[~random]
    var[fixed] = normal_var[fixed] = cov.error_var[~random] / unit**2
    known_x[:, observed] = core.x
    moves = correlation_moves(cov, core.resid, constants)
    added = (moves**2).sum(axis=0)
    added[site] += _unshown_var(core, others)[random]
    return SitePosterior(mean, unit**2 * var + added, unit**2 * normal_var + added, known_x, moves)
