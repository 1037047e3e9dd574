"""Fit the nested-error model adaptively: a pilot, then the core, and then the tail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.moments import CoreMoments
from statsmodels_sae.adaptive.outlying import own_error_var
from statsmodels_sae.adaptive.shared import kept_part
from statsmodels_sae.adaptive.solution import UnitSolution, core_options
from statsmodels_sae.adaptive.tails import Cutoffs, cutoffs, fit_tail, relative_spread
from statsmodels_sae.covariance.unit.base import InterceptStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: If more of the units lie beyond resistant cut-offs, ties have made those too narrow.
_MOST_BEYOND = 0.25
#: A unit's error is inflated for the weight that it has in its own effects, up to this.
_MOST_LEVERAGE = 1 - 1e-12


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


def _choose_cutoffs(errors: PilotErrors, real: bool, resistant: bool) -> Cutoffs:
    limits = cutoffs(errors.standardised, real, resistant)
    no_width = limits.lower == 0 or limits.upper == 0
    if no_width or errors.share_beyond(limits) > _MOST_BEYOND:
        return cutoffs(errors.standardised, real, resistant=False)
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
    mean = partial(np.average, weights=structure.survey_weights)
    kept = kept - mean(kept)
    true_var = mean((true_errors - mean(true_errors)) ** 2)
    error_var = float(core.theta[-1] * true_var / mean(kept**2))
    true_resid = core_y + true_excess - basis.from_params @ core.params @ basis.rows

    whole = replace(
        core,
        params=core.params + basis.to_params @ tail.beta,
        effects=core.effects + structure.joined(tail.effects, np.zeros(structure.cells.size)),
        transform=pilot.transform,
        transform_at_end=pilot.transform_at_end,
    )
    return UnitSolution(
        **vars(whole),
        core=core,
        share_beyond=errors.share_beyond(limits),
        pilot=pilot,
        cutoffs=limits,
        moments=CoreMoments.of(structure, basis, core_y, core),
        tail=tail,
        excess_means=structure.at(core.theta).area_mean(true_excess),
        own_error_var=own_error_var(*structure.within_squares(true_resid), error_var),
        relative_spread=relative_spread(structure, true_errors),
        error_var=error_var,
        gain=float(mean(true_errors * kept) / mean(kept**2)),
    )
