"""What a fit has to say of its solution."""

from __future__ import annotations

from collections.abc import Sequence

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Kind, Parameter
from statsmodels_sae.exceptions import BoundaryWarning, SmallAreaWarning
from statsmodels_sae.solvers.linear.collapse import MANY_TIES, collapse_note, ties_note
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.summary.formats import Caveat, Note

#: Gross errors are rare. More than this share, and more than this many, suggest a real tail.
_MANY_ERRORS = 0.05
_FEWEST_MANY = 10

#: What a note means to a reader of the estimates; see `Note.plain`.
UNFINISHED = "The calculation did not reach a stable result. These figures should not be relied on."
TOO_NARROW = "The ranges may be too narrow, so the figures are less certain than they look."
PULLED_IN = (
    "A few areas have survey results far from all others. The method has moved them strongly "
    "towards the rest, so their estimates may be too ordinary."
)
SWAYED = "A few areas have an unusually large effect on the estimates of all others."
_LEFT_OUT = (
    "Many unusual answers were treated as mistakes. If they are real, the estimates are distorted."
)


def convergence_note(solution: Solution) -> str:
    """Say that a fit did not converge, and what to do."""
    if solution.collapsed:
        return collapse_note(solution)
    errors = solution.history[:, -1]
    text = (
        f"The fit did not converge: after {len(errors) - 1} iterations the largest "
        f"standardized equation is {errors[-1]:.2g}. Do not publish these estimates; "
        "raise maxiter, try other start_params or simplify the model."
    )
    if solution.tied_share >= MANY_TIES:
        text += f" {ties_note(solution)}"
    return text


def moments_runaway_note() -> str:
    """Say that the moment equations of a logit model have no root, and what to do."""
    return (
        "The fit has run away and did not converge: the areas' totals vary more than any variance "
        "explains, so the moment equations have no solution, as is common in small samples. Do "
        "not publish these estimates; use method='quadrature'."
    )


def boundary_note(
    parameters: Sequence[Parameter], values: Array, position: int, adaptive: bool
) -> Note:
    """Say what follows from one of the variance parameters being at a boundary."""
    parameter = parameters[position]
    name = parameter.name
    value = values[position]
    caveat = None
    if parameter.kind is Kind.VARIANCE and value == 0 and adaptive:
        text = (
            f"{name} is estimated at zero, and has no standard error. The estimates and their "
            "errors allow for the larger values that the data leave open."
        )
    elif parameter.kind is Kind.VARIANCE and value == 0:
        text = (
            f"{name} is estimated at zero: those effects vanish, and the estimates rest on "
            "the rest of the model."
        )
        caveat = Caveat.of_errors(
            "The 'analytic' and 'pseudolinear' errors of a linear model are then likely to be too "
            "small.",
            "analytic",
            "pseudolinear",
        )
    elif parameter.kind is not Kind.CORRELATION or parameter.owner is None:
        text = f"{name} is at a bound of its range, so it has no standard error."
    elif values[parameter.owner] == 0:
        owner = parameters[parameter.owner].name
        text = f"{name} is not identified, because {owner} is zero; its value has no effect."
    else:
        text = (
            f"{name} is at its bound, {value:g}, and has no standard error. The estimates are "
            "valid, but the data may lack a trend or a covariate, or be too few for this model."
        )
    return Note(text, BoundaryWarning, caveat, "" if caveat is None else TOO_NARROW)


def left_out_notes(options: Options, solution: Solution, nobs: int) -> list[Note]:
    """Return the warning of an adaptive fit that has taken many values for errors."""
    if options.real_outliers:
        return []
    if solution.share_beyond <= max(_MANY_ERRORS, _FEWEST_MANY / nobs):
        return []
    text = (
        f"{solution.share_beyond:.0%} of the responses are taken for errors, and are left out in "
        "part or in full. If they are a real tail, the estimates are biased: use outliers='real'."
    )
    return [Note(text, SmallAreaWarning, plain=_LEFT_OUT)]


def fellner_notes(options: Options, solution: Solution) -> list[Note]:
    """Return the warning of a fit whose effects are not those that were asked for."""
    if solution.collapsed or not (solution.closed_form and options.effects == "fellner"):
        return []
    text = (
        "Fellner's equation for the effects has no solution here, or none was found, so "
        "the effects come from the one-step predictor (effects='closed_form'). It shrinks "
        "outlying areas further towards the regression."
    )
    return [Note(text, SmallAreaWarning, plain=PULLED_IN)]
