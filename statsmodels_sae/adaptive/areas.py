"""Fit an area-level model adaptively, and find the posterior of each cell's effect."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.adaptive.deviations import DeviationModel, Rows, in_unit, unit_of
from statsmodels_sae.adaptive.others import OtherRows
from statsmodels_sae.adaptive.shared import kept_part, weights_of
from statsmodels_sae.adaptive.shocks import with_shocks
from statsmodels_sae.adaptive.solution import AreaSolution, core_options
from statsmodels_sae.covariance.area.base import AreaCovariance, AreaStructure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: The core keeps a deviation whole up to this many standard deviations.
CUTOFF = 3.0
#: An area needs this many periods for their median to outvote an error.
_LASTING_PERIODS = 3
#: However uncertain a correlation is, its error is taken as at most this.
_LARGEST_MOVE = 0.6


def cleaned_deviations(others: OtherRows, resid: Array, real: bool) -> tuple[Array, Array]:
    """Return each row's deviation from the cleaned other rows, and the part that is kept."""
    keep = partial(kept_part, lower=-CUTOFF, upper=CUTOFF, real=real)
    deviation = others.deviations(resid, others.cleaned(resid, keep))
    sd = np.sqrt(others.total_var)
    z = deviation / sd
    return deviation, deviation - sd * (z - keep(z))


def _lasting_excess(cov: AreaCovariance, resid: Array) -> Array:
    """Return by area how far its median residual over the periods lies beyond the cut-off.

    Errors do not repeat themselves period after period, so that much is true.
    """
    structure = cov.structure
    lasting = np.zeros(structure.n_areas)
    if structure.cells.time is None:
        return lasting
    areas, codes = np.unique(structure.area, return_inverse=True)
    groups = Groups(codes, len(areas))
    median = groups.median(resid)
    limit = CUTOFF * np.sqrt(groups.mean(np.broadcast_to(cov.diagonal, len(resid))))
    lasting[areas] = (median - median.clip(-limit, limit)) * (groups.counts >= _LASTING_PERIODS)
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
    lasting = np.zeros(structure.n_areas) if real else _lasting_excess(cov, resid)
    deviation, kept = cleaned_deviations(OtherRows(cov), resid - lasting[structure.area], real)
    excess = deviation - kept
    start = structure.report(pilot.theta).values
    core_y = y - excess - lasting[structure.area]
    core = fit_linear(structure, basis, core_y, core_options(options), start, pilot.params, report)
    effects = core.effects.copy()
    if lasting.any():
        effects[: len(lasting)] += lasting
    return AreaSolution(
        **vars(replace(core, effects=effects)),
        core=core,
        share_beyond=float(np.mean(excess != 0)),
        excess=excess,
        lasting=lasting,
        weights=weights_of(kept, deviation),
    )


def has_effect(structure: AreaStructure) -> Array:
    """Mark the observations that a fixed effect does not fit exactly."""
    cells = structure.cells
    if cells.time is not None or cells.group is None:
        return np.ones(structure.nobs, dtype=bool)
    return cells.group[structure.observed] >= 0


class CellPosterior(NamedTuple):
    """The posterior of each cell's effect.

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


def _correlation_moves(cov: AreaCovariance, resid: Array) -> Array:
    """Return by cell what the estimation of the correlations adds to its effect, a row each.

    That is the change of the best linear predictor as a correlation moves by one standard
    error, and the variances with it. Its square counts twice, as in Prasad and Rao's estimator,
    because a fitted correlation also makes the deviations look smaller than they are.
    """
    structure = cov.structure
    free = ~structure.unidentified(cov.theta)
    correlations = np.flatnonzero(structure.is_correlation & free)
    if len(correlations) == 0:
        return np.zeros((0, len(structure.cells.area)))
    theta_cov = scaled_inverse(cov.for_small_terms().information, free)
    steps = np.zeros((len(correlations), len(cov.theta)))
    for step, j in zip(steps, correlations, strict=True):
        if theta_cov[j, j] > 0:
            room = min(_LARGEST_MOVE, 1 - abs(cov.theta[j]))
            move = min(np.sqrt(theta_cov[j, j]), room)
            regression_on_it = theta_cov[j] / theta_cov[j, j]
            step[:] = regression_on_it * move
    return np.sqrt(2) * cov.predictor_change(resid, steps)


def cell_posterior(core: Core, excess: Array, real: bool) -> CellPosterior:
    """Return the posterior, given the core's fit and what was left out of it."""
    cov = core.cov
    structure = cov.structure
    others = OtherRows(cov)
    predicted = others.predict(core.resid)
    known_x = others.predict(core.x)

    random = has_effect(structure)
    observed = np.arange(len(predicted))[structure.observed]
    cell = observed[random]
    contrast = core.x[:, random] - known_x[:, cell]
    rows = Rows(
        deviation=(core.resid + excess)[random] - predicted[cell],
        sampling_var=cov.error_var[random],
        var=others.var[cell],
        beta_var=np.maximum((contrast * (core.beta_cov @ contrast)).sum(axis=0), 0.0),
        level=(core.beta @ core.x)[random],
    )
    unit = unit_of(rows)
    model = DeviationModel.of(in_unit(rows, unit), real)
    any_shape, normal_shape = model.posterior()
    beliefs = model.beliefs(any_shape)
    time = structure.cells.time
    if real and time is not None:
        beliefs = with_shocks(model.rows, beliefs, time[cell], structure.cells.area[cell])

    # A cell without a direct estimate gets what the tail adds to the others on average.
    core_effects = cov.cell_effects(cov.effects(cov.solve(core.resid)))
    own_mean = predicted[cell] + unit * beliefs.mean
    mean = predicted + (np.mean(own_mean - core_effects[cell]) if real else 0.0)
    var = model.unsampled_var(any_shape, others.var / unit**2)
    normal_var = model.unsampled_var(normal_shape, others.var / unit**2)
    mean[cell] = own_mean
    var[cell] = beliefs.var
    normal_var[cell] = model.beliefs(normal_shape).var

    # An area with a fixed effect is estimated by its direct estimate alone.
    fixed = observed[~random]
    mean[fixed] = (core.resid + excess)[~random]
    var[fixed] = normal_var[fixed] = cov.error_var[~random] / unit**2
    known_x[:, observed] = core.x
    moves = _correlation_moves(cov, core.resid)
    added = (moves**2).sum(axis=0)
    return CellPosterior(mean, unit**2 * var + added, unit**2 * normal_var + added, known_x, moves)
