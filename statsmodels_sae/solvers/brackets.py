"""The root finder's fallback: Brent's method for one unknown at a time, as in Schoch 3.3.

It is slow, but it needs only a change of sign.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from statsmodels_sae.solvers.iterate import IterateT

#: Each stride in search of a change of sign is this many times the one before.
_STRIDE_GROWTH = 3
#: Enough strides to grow from rounding error to any plausible distance.
_MAX_STRIDES = 60
#: Brent's tolerance, as a share of the bracket or of a standard error; far below any `tol`.
_BRACKET_TOLERANCE = 1e-12


def sweep(here: IterateT) -> IterateT:
    """Solve each free equation in turn for its own unknown."""
    for j in range(len(here.position)):
        if here.free[j]:
            here = _solve_one(here, j)
    return here


def _solve_one(here: IterateT, j: int) -> IterateT:
    """Stride along unknown `j` until its equation changes sign or a bound is met."""
    sign = np.sign(here.score[j])
    # The first stride is the scoring step, but at most one standard error.
    standardised_score = abs(here.score[j]) * here.sd[j]
    stride = min(standardised_score, 1.0) * here.sd[j]
    for _ in range(_MAX_STRIDES):
        limits = here.step_limits()
        end = float(np.clip(here.position[j] + sign * stride, limits.low[j], limits.high[j]))
        if end == here.position[j]:
            break
        there = here.visit_with(j, end)
        if there.score[j] * sign <= 0:
            return _solve_in_bracket(here, j, end)
        here = there
        stride *= _STRIDE_GROWTH
    return here


def _solve_in_bracket(here: IterateT, j: int, end: float) -> IterateT:
    """Find the root of equation `j` between here and `end`."""
    start = here.position[j]
    tolerance = _BRACKET_TOLERANCE * min(here.sd[j], abs(end - start))
    try:
        root = brentq(lambda value: here.visit_with(j, value).score[j], start, end, xtol=tolerance)
        return here.visit_with(j, root)
    except (ValueError, RuntimeError):
        return here  # the change of sign was rounding error
