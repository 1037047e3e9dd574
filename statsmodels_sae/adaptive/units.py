"""Fit the nested-error model adaptively: a pilot and its cut-offs, the core, and then the tail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.shared import kept_part
from statsmodels_sae.adaptive.solution import (
    CoreMoments,
    Cutoffs,
    TailFit,
    UnitSolution,
    core_options,
)
from statsmodels_sae.covariance.unit.base import InterceptStructure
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
    return np.linalg.solve(left @ x.T, left)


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


def fit_tail(structure: InterceptStructure, x: Array, excess: Array) -> TailFit:
    """Regress the excess on the covariates, and find how much of it belongs to each area.

    Areas may differ in how many of their units lie in a tail; how far out a unit lies is taken
    to be chance. So the variance between areas is that of the excess with each side's values
    replaced by their mean, and no single value can make it large.
    """
    to_beta = regression_map(structure, x)
    beta = to_beta @ excess
    resid = excess - beta @ x

    levelled = np.zeros(len(excess))
    for side in (excess > 0, excess < 0):
        if side.any():
            levelled[side] = excess[side].mean()
    area_var = _between_areas(structure, levelled - (to_beta @ levelled) @ x)

    gamma = np.zeros(structure.n_areas)
    if area_var > 0:
        squares = (structure.mean_weights * resid**2).sum()
        noise = squares / structure.effective_counts.sum() / structure.weight_sums
        gamma = structure.random * area_var / (area_var + noise)
    return TailFit(
        beta=beta,
        beta_cov=(to_beta * resid**2) @ to_beta.T,
        area_var=area_var,
        effects=gamma * structure.weighted_mean(resid),
        effect_var=structure.random * area_var * (1 - gamma),
    )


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
    errors = PilotErrors.of(structure, basis, y, pilot)
    limits = _choose_cutoffs(errors, options, resistant)
    centred, kept = errors.split(limits, real)
    excess = errors.scale * (centred - kept)

    core_y = y - excess
    core = fit_linear(
        structure, basis, core_y, core_options(options), pilot.theta, pilot.params, report
    )
    true_excess = excess if real else np.zeros(len(y))
    tail = fit_tail(structure, basis.rows, true_excess)

    true_errors = centred if real else kept
    mean = partial(np.average, weights=structure.survey_weights)
    kept = kept - mean(kept)
    true_var = mean((true_errors - mean(true_errors)) ** 2)
    error_var = float(core.theta[-1] * true_var / mean(kept**2))
    true_resid = core_y + true_excess - basis.from_params @ core.params @ basis.rows

    within_squares, df = structure.within_squares(true_resid)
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
        moments=CoreMoments.of(structure, basis, core_y, core),
        tail=tail,
        excess_means=structure.at(core.theta).area_mean(true_excess),
        own_error_var=_own_error_var(within_squares, df, error_var, options.constants),
        relative_spread=relative_spread(structure, true_errors),
        error_var=error_var,
        gain=float(mean(true_errors * kept) / mean(kept**2)),
    )


def _own_error_var(
    within_squares: Array, df: Array, error_var: float, constants: AdaptiveConstants
) -> Array:
    """Return each area's error variance, drawn towards the common one."""
    return (within_squares + constants.common_units * error_var) / (df + constants.common_units)
