"""The cause and the remedy of a fit whose scale has collapsed."""

from __future__ import annotations

from statsmodels_sae.solvers.collapse import MANY_TIES
from statsmodels_sae.solvers.solution import Solution


def ties_note(solution: Solution) -> str:
    """Blame the tied responses, and say what to do."""
    return (
        f"{solution.tied_share:.0%} of the responses are tied (zeros, say, or other equal "
        "values), and a robust fit takes the rest for outliers. Use method='reml' of RobustBHF or "
        "RandomSlopesBHF, or model the share of zeros with LogitBHF and the other values apart."
    )


def collapse_note(solution: Solution) -> str:
    """Say that the scale has collapsed, why, and what to do."""
    if solution.tied_share >= MANY_TIES:
        cause = ties_note(solution)
    else:
        cause = (
            "The units that it keeps are fitted exactly. Check whether many responses are tied "
            "or copied from a covariate; a robust fit may also clip too much, and then needs a "
            "larger k, a smaller gamma or method='reml'."
        )
    return (
        "The fit did not converge, because the scale of its errors collapses to zero. Do not "
        f"publish these estimates. {cause}"
    )


def check_scale(solution: Solution) -> None:
    """Refuse to estimate errors under a collapsed fit: they would all be zero."""
    if solution.collapsed:
        raise ValueError(
            f"Errors cannot be estimated under this robust model. {collapse_note(solution)}"
        )
