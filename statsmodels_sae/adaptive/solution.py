"""What an adaptive fit finds, and the options of its two stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.moments import CoreMoments
from statsmodels_sae.adaptive.tails import Cutoffs, TailFit
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution


def pilot_options(options: Options) -> Options:
    """Return the options of the Huber fit that shows which values lie far out."""
    return replace(options, method="huber", k=(DEFAULT_K,) * 3, outliers="real")


def core_options(options: Options) -> Options:
    """Return the options of the fit to what remains of the responses."""
    return Options("reml", tol=options.tol, maxiter=options.maxiter)


@dataclass(frozen=True, kw_only=True)
class AdaptiveSolution(Solution):
    """The variances and the history are the core's.

    Attributes
    ----------
    core : Solution
        The REML fit to the responses less their excess.
    share_beyond : float
        The share of the observations that lie beyond the cut-offs.
    """

    core: Solution
    share_beyond: float


@dataclass(frozen=True, kw_only=True)
class AreaSolution(AdaptiveSolution):
    """The solution of an area-level model.

    Attributes
    ----------
    excess, weights : ndarray
        By observation: the part of its deviation that the core leaves out, and the share that
        it keeps.
    lasting : ndarray
        By area: a true effect that the core leaves out as well.
    """

    excess: Array
    weights: Array
    lasting: Array


@dataclass(frozen=True, kw_only=True)
class UnitSolution(AdaptiveSolution):
    """The solution of a nested-error model. It has no entry for each unit.

    Attributes
    ----------
    pilot : Solution
        The fit whose errors were held against the `cutoffs`.
    tail : TailFit
        All zero if outliers are errors.
    excess_means, own_error_var : ndarray
        By area, the weighted mean of the true excess, and the variance of its units' true errors.
    relative_spread : ndarray
        By area, the factor on the variances of its estimate.
    error_var : float
        The variance of a true error, its tails included.
    gain : float
        The slope of the true errors on their kept parts. An area's variance is the core's if its
        effect only shifts its units, and the core's times the square of this if it also stretches
        their tail. It is taken as the geometric mean of the two.
    """

    pilot: Solution
    cutoffs: Cutoffs
    moments: CoreMoments
    tail: TailFit
    excess_means: Array
    own_error_var: Array
    relative_spread: Array
    error_var: float
    gain: float
