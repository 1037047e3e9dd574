"""What a solver finds."""

from __future__ import annotations

from dataclasses import dataclass

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform


@dataclass(frozen=True)
class DivergenceTuning:
    """The constants of a density power divergence fit.

    Attributes
    ----------
    gamma : float
        The power, given or chosen.
    scale_var : float
        The robust estimate of `unit_var` that fixes the unit of y.
    path : ndarray, optional
        If the power was chosen, a row a round: the pilot's gamma, the winner's, its criterion.
    """

    gamma: float
    scale_var: float
    path: Array | None = None


@dataclass(frozen=True)
class Solution:
    """The estimates of any model.

    Attributes
    ----------
    params : ndarray
        The coefficients, in the user's units.
    theta : ndarray
        The variance parameters, in the solver's own terms.
    at_boundary : ndarray of bool
        For each of `theta`.
    history : ndarray
        A row an iteration: `params`, `theta` and the largest standardised equation.
    closed_form : bool
        Whether the effects come from a closed form, by choice or for want of a solution.
    divergence : DivergenceTuning, optional
    effective_areas : float, optional
        How many areas carry a divergence fit.
    pull : float
        How many standard errors one-sided outliers have moved a fit by Schoch's equations.
    runaway : bool
        Whether they have moved it away from the data altogether; for a binary response, whether
        the estimates grow far beyond the likelihood's.
    transform : ResponseTransform, optional
        The scale of a unit-level fit, with any open parameter estimated.
    transform_at_end : bool
        Whether that parameter is at an end of its range.
    orders : ndarray, optional
        Each area's M-quantile coefficient.
    collapsed : bool
        Whether the search was ended because the errors' scale was vanishing.
    tied_share : float
        The share of tied responses, if a robust unit-level fit did not converge.
    share_beyond : float
        The share of the observations that lie beyond the cut-offs of an adaptive fit.
    """

    params: Array
    theta: Array
    effects: Array
    converged: bool
    at_boundary: Array
    history: Array
    closed_form: bool = False
    divergence: DivergenceTuning | None = None
    effective_areas: float | None = None
    pull: float = 0.0
    runaway: bool = False
    transform: ResponseTransform | None = None
    transform_at_end: bool = False
    orders: Array | None = None
    collapsed: bool = False
    tied_share: float = 0.0
    share_beyond: float = 0.0

    @property
    def failure(self) -> str:
        """Why there is no convergence, in a few words."""
        if self.collapsed:
            return "the scale collapsed, as it does with many zeros or ties"
        if self.runaway:
            return "no convergence, as the fit ran away"
        return "no convergence"
