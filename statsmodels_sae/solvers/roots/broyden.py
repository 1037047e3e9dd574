"""The root finder of the linear and the logit mixed models: Broyden's method within bounds.

The search follows the scoring step ``f = I^-1 g``. Unlike the score ``g`` itself, ``f`` is
nearly linear in the variances, so Broyden's method on ``f`` converges within a few steps. With
``B`` for minus the Jacobian of ``f``, here called the *slope*, an iteration is::

    s = B^-1 f
    B <- B + (f - f_new - B s) s' M / (s' M s)

where the diagonal ``M`` takes out the units of the unknowns. The robust equations are no
gradient, and there is no objective to check a step against; a step is shortened when the score
along it has turned round too far. Bounds are an active set.

When progress is slow, the slope is taken by differences. If that fails too, the search falls
back on `brackets.sweep`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.solvers.roots.iterate import Iterate, IterateT, sweep

#: A search that rounding error stops short of its tolerance is accepted below this level.
ROUNDING_LEVEL = 1e-7
#: Rounding error is blamed after this many iterations that did not halve the least error yet.
_STALLED_ITERATIONS = 4
#: An iteration is slow unless it divides the error by this much.
_BRISK_REDUCTION = 3
#: Differences cost an evaluation an unknown, and most searches end before this iteration.
_DIFFERENCES_AFTER = 10
#: A search that is still going at this iteration is likely to be cycling, and needs brackets.
BRACKETS_AFTER = 40
#: From then on one iteration in this many is a sweep; steps converge faster in between.
_SWEEP_EVERY = 8
#: How often a search may leave a root that rests on an unidentified unknown, lest it cycle.
_MAX_ESCAPES = 2

#: A slope with an eigenvalue below this would send the step backwards or out of all range.
_LEAST_EIGENVALUE = 1e-9
#: While the score grows along the path, each scoring step is this many times the last.
_STRETCH_GROWTH = 2
#: The lengths that are tried for one step. The last is taken anyway, as it informs the slope.
_MAX_TRIALS = 6
#: A step may pass the root, until the score along it is this share of what it was, reversed.
_OVERSHOOT = 0.8
#: A step that leaves no more than this share of the error is taken whatever the score does.
_CLEAR_PROGRESS = 0.7
#: A rejected step is cut to between these shares: never to nothing, and always noticeably.
_SHORTEST_CUT = 0.1
_LONGEST_CUT = 0.7

#: A step with less than this share outside the span of earlier ones supersedes the oldest.
_LEAST_NEW_SHARE = 0.1

Report = Callable[[float], None]


@dataclass(frozen=True)
class Outcome(Generic[IterateT]):
    """The end of a search.

    Attributes
    ----------
    history : ndarray
        A row an iteration: the estimates and the largest standardised equation.
    slope : ndarray, optional
        The last slope, if every unknown was moving.
    given_up : bool
        Whether the search was ended as hopeless.
    """

    end: IterateT
    converged: bool
    history: Array
    slope: Array | None
    given_up: bool


class _Proposal(NamedTuple):
    """A step in all unknowns, those among them that it moves, and their scoring step."""

    step: Array
    moving: Array
    scoring_step: Array


class Broyden:
    """The quasi-Newton steps of one search, and what they have learnt of the slope.

    Attributes
    ----------
    slope : ndarray, optional
        Minus the Jacobian of the scoring step; None when nothing is known of it.
    covered : ndarray of bool
        The unknowns that the slope's rows and columns belong to.
    stretch : float
        The factor on a plain scoring step.
    """

    def __init__(self, size: int, slope: Array | None, remember: bool = False) -> None:
        self.slope = slope
        self._remember = remember
        self._moves: list[Array] = []
        self.covered = np.ones(size, dtype=bool)
        self.stretch = 1.0

    def step(self, here: IterateT, differences: bool) -> IterateT:
        """Take one step; with `differences`, measure the slope afresh for it."""
        proposal = self._propose(here, differences)
        there = self._line_search(here, proposal.step)
        self._update_slope(here, there, proposal)
        return there

    def sweep(self, here: IterateT) -> IterateT:
        """Solve each equation on a bracket, and start learning the slope anew."""
        self.slope = None
        self.stretch = 1.0
        return sweep(here)

    def _propose(self, here: Iterate, differences: bool) -> _Proposal:
        """Find a step, holding any unknown that it would push through its bound."""
        moving = here.free
        while True:
            scoring_step = here.scoring_step(moving)
            if differences:
                self.slope = _differenced_slope(here, moving, scoring_step)
                self._moves = []
            elif not np.array_equal(moving, self.covered):
                self.slope = None
            self.covered = moving
            step = self._full_step(here, moving, scoring_step)
            blocked = (here.at_lower & (step < 0)) | (here.at_upper & (step > 0))
            unblocked = moving & ~blocked
            if not blocked.any() or not unblocked.any():
                return _Proposal(step, moving, scoring_step)
            moving = unblocked

    def _full_step(self, here: Iterate, moving: Array, scoring_step: Array) -> Array:
        """Return ``B^-1 f`` if that follows the score, and otherwise a plain scoring step."""
        step = np.zeros(len(moving))
        if self.slope is not None:
            if _least_eigenvalue(self.slope) > _LEAST_EIGENVALUE:
                self.stretch = 1.0
                step[moving] = np.linalg.solve(self.slope, scoring_step)
                if here.score_along(step) > 0:
                    return step
            else:
                self.stretch *= _STRETCH_GROWTH
        self._moves = []
        self.slope = np.eye(len(scoring_step)) * here.gain / self.stretch
        step[moving] = scoring_step * self.stretch / here.gain
        return step

    def _line_search(self, here: IterateT, step: Array) -> IterateT:
        """Go along a step as far as the limits allow, then back while it overshoots."""
        limits = here.step_limits()
        edge = np.where(step < 0, limits.low, limits.high)
        length_to_edge = np.full(len(step), np.inf)
        np.divide(edge - here.position, step, out=length_to_edge, where=step != 0)
        stops_alone = limits.soft_low & (step < 0)
        length = length_to_edge[~stops_alone].min(initial=1.0)
        before = here.score_along(step)
        for _ in range(_MAX_TRIALS):
            # Taking the edge itself makes a variance exactly zero, whatever the rounding.
            position = np.where(length_to_edge <= length, edge, here.position + length * step)
            there = here.visit(position)
            after = there.score_along(step)
            if after > -_OVERSHOOT * before or there.error < _CLEAR_PROGRESS * here.error:
                break
            self.stretch = 1.0
            length *= _cut(before, after)
        return there

    def _update_slope(self, here: Iterate, there: Iterate, proposal: _Proposal) -> None:
        """Make the least change to the slope that explains the step just taken."""
        moving = proposal.moving
        moved = (there.position - here.position)[moving]
        units = here.units()[moving]
        weighted_move = self._new_part(moved, units) / units**2
        squared_length = moved @ weighted_move
        if self.slope is None or not squared_length > 0 or there.unidentified[moving].any():
            self.slope = None
            return
        unexplained = proposal.scoring_step - there.scoring_step(moving) - self.slope @ moved
        self.slope = self.slope + np.outer(unexplained, weighted_move) / squared_length

    def _new_part(self, moved: Array, units: Array) -> Array:
        """Return a move less its projection on the latest ones, where those are remembered.

        An update along it keeps what they taught (Gay and Schnabel's projected update).
        """
        earlier = self._moves
        if not (self._remember and self.covered.all()):
            self._moves = []
            return moved
        self._moves = [moved, *earlier][: len(moved) - 1]
        scaled = moved / units
        for count in range(len(earlier), 0, -1):
            basis, _ = np.linalg.qr((earlier[:count] / units).T)
            new = scaled - basis @ (scaled @ basis)
            if np.linalg.norm(new) > _LEAST_NEW_SHARE * np.linalg.norm(scaled):
                return new * units
        return moved


def _least_eigenvalue(slope: Array) -> float:
    return np.linalg.eigvals(slope).real.min()


def _cut(before: float, after: float) -> float:
    """Return the share of a rejected step at which the score along it should be zero."""
    if after < 0:
        return float(np.clip(before / (before - after), _SHORTEST_CUT, _LONGEST_CUT))
    return _SHORTEST_CUT  # the score at its end is not a number


def _differenced_slope(here: Iterate, moving: Array, scoring_step: Array) -> Array:
    """Return the slope by forward differences, shifted so that no eigenvalue is negative."""
    columns = []
    for j in np.flatnonzero(moving).tolist():
        change = here.difference_step(j)
        there = here.visit_with(j, here.position[j] + change)
        columns.append((scoring_step - there.scoring_step(moving)) / change)
    slope = np.array(columns).T
    # Twice the least eigenvalue reverses its sign and keeps its size.
    shift = max(-2 * _least_eigenvalue(slope), 0.0)
    return slope + shift * np.eye(len(slope))


class _Progress:
    """How the error has fallen so far."""

    def __init__(self) -> None:
        self.least_error = np.inf
        self.stalled_iterations = 0

    def record(self, error: float) -> None:
        """Take note of an iteration's error."""
        if error < self.least_error / 2:
            self.stalled_iterations = 0
        else:
            self.stalled_iterations += 1
        self.least_error = min(self.least_error, error)

    def accepts(self, error: float, tol: float) -> bool:
        """Whether the error is within the tolerance, or as near as rounding lets it come."""
        stalled = self.stalled_iterations >= _STALLED_ITERATIONS
        return error <= tol or (stalled and error <= ROUNDING_LEVEL)


def _history_row(here: Iterate) -> Array:
    return np.concatenate([here.estimates(), [here.error]])


def _advance(broyden: Broyden, here: IterateT, iteration: int, slow: bool) -> IterateT:
    """Make the move that suits this stage of the search."""
    if not here.free.any():
        return here.visit(here.position)  # only equations that `visit` itself solves are left
    if iteration >= BRACKETS_AFTER and iteration % _SWEEP_EVERY == 0:
        return broyden.sweep(here)
    return broyden.step(here, differences=slow and iteration >= _DIFFERENCES_AFTER)


def search(
    start: IterateT,
    tol: float,
    maxiter: int,
    report: Report | None = None,
    slope: Array | None = None,
    hopeless: Callable[[IterateT, int], bool] | None = None,
    remember: bool = False,
) -> Outcome[IterateT]:
    """Solve the equations from the given start.

    Parameters
    ----------
    start : Iterate
    tol : float
        The largest standardised equation that counts as solved.
    maxiter : int
    report : callable, optional
        Receives the largest standardised equation after each iteration.
    slope : ndarray, optional
        The last slope of a search on similar data.
    hopeless : callable, optional
        Says of an iterate, given its number, that no root lies beyond it, which ends the search.
    remember : bool
        Whether the slope is to explain several steps at once, which suits nearly linear equations.

    Returns
    -------
    Outcome
    """
    here = start
    del start  # a large model's iterate holds its factorisation, which need not outlive it
    broyden = Broyden(len(here.position), slope, remember)
    progress = _Progress()
    history: list[Array] = []
    escapes_left = _MAX_ESCAPES
    last_error = np.inf
    for iteration in range(maxiter + 1):
        history.append(_history_row(here))
        if report is not None:
            report(here.error)
        given_up = hopeless is not None and hopeless(here, iteration)
        if given_up:
            converged = False
            break
        progress.record(here.error)
        converged = progress.accepts(here.error, tol)
        if converged:
            may_escape = escapes_left > 0 and iteration < maxiter
            way_out = here.escape() if may_escape else None
            if way_out is None:
                here = here.tidy(tol)
                history[-1] = _history_row(here)
                break
            here = way_out
            escapes_left -= 1
            progress = _Progress()
            broyden.slope = None
            continue
        if iteration == maxiter or not np.isfinite(here.error):
            break
        slow = here.error > last_error / _BRISK_REDUCTION
        last_error = here.error
        try:
            here = _advance(broyden, here, iteration, slow)
        except np.linalg.LinAlgError:
            break
    last_slope = broyden.slope if broyden.covered.all() else None
    return Outcome(here, converged, np.array(history), last_slope, given_up)
