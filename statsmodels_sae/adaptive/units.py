"""Fit the nested-error model adaptively: a pilot and its cut-offs, the core, and then the tail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.shared import kept_part, trust_unless_lone
from statsmodels_sae.adaptive.solution import (
    CoreMoments,
    Cutoffs,
    LoneUnits,
    TailFit,
    UnitSolution,
    core_options,
)
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.unit.base import InterceptCovariance, InterceptStructure
from statsmodels_sae.covariance.unit.nested import NestedStructure
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.coefficients import mad_scale
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: A unit's error is inflated for the weight that it has in its own effects, up to this.
_MOST_LEVERAGE = 1 - 1e-12


def _side_sd(distances: Array, constants: AdaptiveConstants) -> float:
    """Return the standard deviation that the positive side of some distances suggests."""
    levels = np.array([constants.inner_quantile, constants.outer_quantile])
    inner, outer = np.quantile(distances, levels) / special.ndtri(levels)
    return min(outer, constants.most_widening * inner)


def cutoffs(errors: Array, options: Options, resistant: bool) -> Cutoffs:
    """Return the cut-offs of standardised errors; without `resistant`, from their variance."""
    constants = options.constants
    real = options.real_outliers
    centre = float(np.median(errors))
    multiple = constants.real_cutoff if real else constants.error_cutoff
    if not resistant:
        below = above = float(errors.std())
    elif real:
        below = above = mad_scale(errors - centre)
    else:
        below = _side_sd(centre - errors, constants)
        above = _side_sd(errors - centre, constants)
    return Cutoffs(centre, -multiple * below, multiple * above)


def regression_map(structure: InterceptStructure, x: Array) -> Array:
    """Return the matrix that turns a response into its weighted least squares coefficients."""
    left = x * structure.design_weights
    return np.linalg.inv(left @ x.T) @ left


def _between_areas(structure: InterceptStructure, resid: Array) -> float:
    """Estimate the variance between areas by the analysis of variance; never below zero."""
    groups = structure.groups
    weight_sums = structure.weight_sums
    means = structure.weighted_mean(resid)
    within_squares = (structure.mean_weights * (resid - groups.expand(means)) ** 2).sum()
    within = within_squares / (structure.effective_counts.sum() - groups.size)
    between_squares = weight_sums @ means**2 - (groups.size - 1) * within
    total_weight = weight_sums.sum()
    return max(between_squares / (total_weight - weight_sums @ weight_sums / total_weight), 0.0)


def relative_spread(structure: InterceptStructure, errors: Array) -> Array:
    """Return each area's error variance as a multiple of the areas' mean one.

    It comes from the best linear predictor of the area's mean absolute error. So it is one
    throughout, unless the areas differ in that by more than chance explains.
    """
    plain = NestedStructure(structure.groups)
    size = np.abs(errors)
    centred = size - size.mean()
    between = _between_areas(plain, centred)
    noise = max(centred.var() - between, 0.0) / plain.weight_sums
    gamma = np.divide(between, between + noise, out=np.zeros(len(noise)), where=between > 0)
    squares = (size.mean() + gamma * plain.weighted_mean(centred)) ** 2
    relative = squares / squares.mean()
    # A quiet sample is weak evidence of a quiet area, so a reduction counts by its root.
    return np.maximum(relative, np.sqrt(relative))


def _largest_part(groups: Groups, weights: Array, values: Array) -> Array:
    """Return the size of the largest single term in each group's weighted mean."""
    weights = np.broadcast_to(weights, len(values))
    return np.maximum.reduceat(np.abs(weights * values), groups.starts) / groups.sum(weights)


def fit_tail(
    structure: InterceptStructure,
    x: Array,
    excess: Array,
    typical: Array,
    constants: AdaptiveConstants,
) -> TailFit:
    """Regress the excess on the covariates, and find how much of it belongs to each area.

    Only its `typical` part, which has no lone error, speaks of the areas. They may differ in how
    many of their units lie in a tail; how far out a unit lies is taken to be chance. So the
    variance between areas is that of each side's values replaced by their mean. And no area's mean
    counts as so precise that one value could set it.
    """
    to_beta = regression_map(structure, x)

    def residuals(values: Array) -> Array:
        return values - (to_beta @ values) @ x

    levelled = np.zeros(len(typical))
    for side in (typical > 0, typical < 0):
        if side.any():
            levelled[side] = typical[side].mean()
    area_var = _between_areas(structure, residuals(levelled))

    resid = residuals(typical)
    gamma = np.zeros(structure.n_areas)
    if area_var > 0:
        squares = (structure.mean_weights * resid**2).sum()
        noise = squares / structure.effective_counts.sum() / structure.weight_sums
        largest = _largest_part(structure.groups, structure.mean_weights, resid)
        noise = np.maximum(noise, (largest / constants.lone_residual) ** 2)
        gamma = structure.random * area_var / (area_var + noise)
    return TailFit(
        beta=to_beta @ excess,
        beta_cov=(to_beta * residuals(excess) ** 2) @ to_beta.T,
        area_var=area_var,
        effects=gamma * structure.weighted_mean(resid),
        effect_var=structure.random * area_var * (1 - gamma),
    )


def _pulls(structure: InterceptStructure, resid: Array) -> Array:
    """Return residuals at a precision weight of one, times any survey weights."""
    return resid * structure.design_weights / np.sqrt(structure.weights)


def lone_units(
    structure: InterceptStructure, resid: Array, constants: AdaptiveConstants
) -> LoneUnits:
    """Find the lone ones among a robust fit's marginal residuals."""
    trust = trust_unless_lone(
        _pulls(structure, resid), constants.lone_residual, constants.most_lone
    )
    observation = np.flatnonzero(trust < 1)
    return LoneUnits(observation, ((1 - trust) * resid)[observation])


def _second_largest(groups: Groups, values: Array) -> Array:
    """Return each group's second largest value; minus infinity in a group of one."""
    largest = np.maximum.reduceat(values, groups.starts)
    is_largest = values == groups.expand(largest)
    others = np.maximum.reduceat(np.where(is_largest, -np.inf, values), groups.starts)
    return np.where(groups.sum(is_largest.astype(float)) > 1, largest, others)


def _borne_out(effects: Array, groups: Groups, resid: Array, limit: float) -> Array:
    """Fade effects out beyond a limit, or beyond the second most extreme of their residuals."""
    upper = np.maximum(limit, _second_largest(groups, resid))
    lower = -np.maximum(limit, _second_largest(groups, -resid))
    return kept_part(effects, lower, upper, real=False)


def _supported_effects(
    structure: InterceptStructure, resid: Array, pilot: Solution, constants: AdaptiveConstants
) -> Array:
    """Return a pilot's effects, each far out only as far as two of its units are.

    Otherwise a unit that is alone in its area or cluster, or outweighs the others there, would
    pass for a far-out effect and not show as an outlier.
    """
    cov = structure.at(pilot.theta)
    [by_area], by_cluster = structure.split(pilot.effects)
    area_limit, cluster_limit = constants.real_cutoff * np.sqrt(
        [cov.random_area_var, cov.cluster_var]
    )
    by_area = _borne_out(by_area, structure.groups, resid, area_limit)
    if structure.clusters is not None:
        left = resid - structure.groups.expand(by_area)
        by_cluster = _borne_out(by_cluster, structure.clusters, left, cluster_limit)
    return structure.joined(by_area, by_cluster)


class PilotErrors(NamedTuple):
    """The pilot's errors, as `scale` times `standardised`, whose variance is `unit_var`."""

    standardised: Array
    scale: Array

    @classmethod
    def of(
        cls, structure: InterceptStructure, basis: Basis, y: Array, pilot: Solution
    ) -> PilotErrors:
        """Return the errors of a response on the model's scale."""
        cov = structure.at(pilot.theta)
        errors = y - basis.from_params @ pilot.params @ basis.rows - cov.spread(pilot.effects)
        scale = np.sqrt((1 - np.minimum(cov.leverage(), _MOST_LEVERAGE)) / structure.weights)
        return cls(errors / scale, scale)

    def split(self, limits: Cutoffs, real: bool) -> tuple[Array, Array]:
        """Return the standardised errors about their centre, and the part that the core keeps."""
        centred = self.standardised - limits.centre
        return centred, kept_part(centred, limits.lower, limits.upper, real)

    def share_beyond(self, limits: Cutoffs) -> float:
        """Return the share of the errors that lie beyond the cut-offs."""
        centred = self.standardised - limits.centre
        return float(np.mean((centred < limits.lower) | (centred > limits.upper)))


def _is_tied(y: Array, share: float) -> bool:
    """Whether one value has a share of the responses. It then lies at a multiple of that share."""
    candidates = np.quantile(y, np.arange(share, 1, share), method="lower")
    return any(np.mean(y == value) >= share for value in candidates)


def _choose_cutoffs(errors: PilotErrors, options: Options, resistant: bool) -> Cutoffs:
    limits = cutoffs(errors.standardised, options, resistant)
    no_width = limits.lower == 0 or limits.upper == 0
    if no_width or errors.share_beyond(limits) > options.constants.most_beyond:
        return cutoffs(errors.standardised, options, resistant=False)
    return limits


def fit_adaptive(
    structure: InterceptStructure,
    basis: Basis,
    y: Array,
    options: Options,
    pilot: Solution,
    resistant: bool,
    report: Report | None = None,
) -> UnitSolution:
    """Fit the core and the tail of a response on the model's scale.

    `resistant` says whether the pilot is a robust fit.
    """
    real = options.real_outliers
    constants = options.constants
    resid = y - basis.from_params @ pilot.params @ basis.rows
    pilot = replace(pilot, effects=_supported_effects(structure, resid, pilot, constants))
    errors = PilotErrors.of(structure, basis, y, pilot)
    tied = _is_tied(y, constants.most_tied)
    limits = _choose_cutoffs(errors, options, resistant and not tied)
    centred, kept = errors.split(limits, real)
    excess = errors.scale * (centred - kept)

    core_y = y - excess
    core = fit_linear(
        structure, basis, core_y, core_options(options), pilot.theta, pilot.params, report
    )
    true_excess = excess if real else np.zeros(len(y))
    true_errors = centred if real else kept
    pulls = _pulls(structure, errors.scale * true_errors)
    typical = true_excess * trust_unless_lone(pulls, constants.lone_error, constants.most_lone)
    tail = fit_tail(structure, basis.rows, true_excess, typical, constants)

    mean = partial(np.average, weights=structure.survey_weights)
    kept = kept - mean(kept)
    true_var = mean((true_errors - mean(true_errors)) ** 2)
    error_var = float(core.theta[-1] * true_var / mean(kept**2))
    true_resid = core_y + true_excess - basis.from_params @ core.params @ basis.rows

    cov = structure.at(core.theta)
    own_error_var = _own_error_var(
        cov, true_resid, errors.scale * true_errors, error_var, constants
    )
    whole = replace(
        core,
        params=core.params + basis.to_params @ tail.beta,
        effects=core.effects + structure.joined(tail.effects, np.zeros(structure.nests.size)),
        transform=pilot.transform,
        transform_at_end=pilot.transform_at_end,
        share_beyond=errors.share_beyond(limits),
    )
    return UnitSolution(
        **vars(whole),
        core=core,
        pilot=pilot,
        cutoffs=limits,
        moments=replace(CoreMoments.of(structure, basis, core_y, core), size_trend=not tied),
        tail=tail,
        excess_means=cov.area_mean(true_excess),
        own_error_var=own_error_var,
        relative_spread=relative_spread(structure, true_errors),
        error_var=error_var,
        gain=float(mean(true_errors * kept) / mean(kept**2)),
    )


def _own_error_var(
    cov: InterceptCovariance,
    resid: Array,
    errors: Array,
    error_var: float,
    constants: AdaptiveConstants,
) -> Array:
    """Return each area's error variance, drawn towards the common one.

    It is never so small that one unit's error could make the area's mean look far out.
    """
    within_squares, df = cov.structure.within_squares(resid)
    own = (within_squares + constants.common_units * error_var) / (df + constants.common_units)
    largest = _largest_part(cov.groups, cov.solve(np.ones(len(resid))), errors)
    return np.maximum(own, cov.mean_precision * largest**2 / constants.most_by_one_unit)
