"""Fit the nested-error model adaptively: a pilot, then the core, and then the tail."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.adaptive.context import CoreMoments
from statsmodels_sae.adaptive.influence import kept_part
from statsmodels_sae.adaptive.outlying import own_error_var
from statsmodels_sae.adaptive.solution import UnitSolution, core_options
from statsmodels_sae.adaptive.tails import Cutoffs, cutoffs, fit_tail, relative_spread
from statsmodels_sae.covariance.nested import NestedStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.broyden import Report
from statsmodels_sae.solvers.linear import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution

#: If more of the units lie beyond resistant cut-offs, ties have made those too narrow.
_MOST_BEYOND = 0.25
#: A unit's error is inflated for the weight that it has in its own area's effect, up to this.
_MOST_LEVERAGE = 1 - 1e-12


class PilotErrors(NamedTuple):
    """The pilot's errors, as `scale` times `standardised`, whose variance is `unit_var`."""

    standardised: Array
    scale: Array

    @classmethod
    def of(cls, structure: NestedStructure, basis: Basis, y: Array, pilot: Solution) -> PilotErrors:
        """Return the errors of a response on the model's scale."""
        cov = structure.at(pilot.theta)
        errors = y - basis.from_params @ pilot.params @ basis.rows - cov.spread(pilot.effects)
        gamma = 1 - cov.one_minus_gamma
        leverage = structure.weights * structure.groups.expand(gamma / structure.weight_sums)
        scale = np.sqrt((1 - np.minimum(leverage, _MOST_LEVERAGE)) / structure.weights)
        return cls(errors / scale, scale)

    def split(self, limits: Cutoffs, real: bool) -> tuple[Array, Array]:
        """Return the standardised errors about their centre, and the part that the core keeps."""
        centred = self.standardised - limits.centre
        return centred, kept_part(centred, limits.lower, limits.upper, real)

    def share_beyond(self, limits: Cutoffs) -> float:
        """Return the share of the errors that lie beyond the cut-offs."""
        centred = self.standardised - limits.centre
        return float(np.mean((centred < limits.lower) | (centred > limits.upper)))


def _choose_cutoffs(errors: PilotErrors, real: bool, resistant: bool) -> Cutoffs:
    limits = cutoffs(errors.standardised, real, resistant)
    no_width = limits.lower == 0 or limits.upper == 0
    if no_width or errors.share_beyond(limits) > _MOST_BEYOND:
        return cutoffs(errors.standardised, real, resistant=False)
    return limits


def _core_moments(
    structure: NestedStructure, basis: Basis, y: Array, core: Solution
) -> CoreMoments:
    beta = basis.from_params @ core.params
    means, within = CoreMoments.moments(structure, basis.rows, y - beta @ basis.rows)
    area_var, unit_var = core.theta
    return CoreMoments(
        means=means,
        within=within,
        weight_sums=structure.weight_sums,
        random=structure.random,
        nobs=structure.nobs,
        beta=beta,
        ratio=float(area_var / unit_var),
        to_params=basis.to_params,
        from_params=basis.from_params,
    )


def fit_adaptive(
    structure: NestedStructure,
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
    limits = _choose_cutoffs(errors, real, resistant)
    centred, kept = errors.split(limits, real)
    excess = errors.scale * (centred - kept)

    core_y = y - excess
    core = fit_linear(
        structure, basis, core_y, core_options(options), pilot.theta, pilot.params, report
    )
    true_excess = excess if real else np.zeros(len(y))
    tail = fit_tail(structure, basis.rows, true_excess)

    true_errors = centred if real else kept
    kept = kept - kept.mean()
    error_var = float(core.theta[-1] * true_errors.var() / kept.var())
    true_resid = core_y + true_excess - basis.from_params @ core.params @ basis.rows
    true_resid -= structure.groups.expand(structure.weighted_mean(true_resid))
    within_squares = structure.groups.sum(structure.weights * true_resid**2)
    whole = replace(
        core,
        params=core.params + basis.to_params @ tail.beta,
        effects=core.effects + tail.effects,
        transform=pilot.transform,
        transform_at_end=pilot.transform_at_end,
    )
    return UnitSolution(
        **vars(whole),
        core=core,
        share_beyond=errors.share_beyond(limits),
        pilot=pilot,
        cutoffs=limits,
        moments=_core_moments(structure, basis, core_y, core),
        tail=tail,
        gross_sums=structure.groups.sum(excess - true_excess),
        excess_means=structure.weighted_mean(true_excess),
        own_error_var=own_error_var(within_squares, structure.groups.counts, error_var),
        relative_spread=relative_spread(structure, true_errors),
        error_var=error_var,
        gain=float(true_errors @ kept / (kept @ kept)),
    )
