"""Tell when the scale of a unit-level fit has collapsed, and say why and what to do.

A robust scale has no positive solution if too many units can be fitted exactly: the fit takes
them for the bulk of the data and all others for outliers. Its search then shrinks the scale
without end. Tied responses, such as zeros, are the usual cause.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.solvers.solution import Solution

#: A variance below this share of the least squares residuals' median square is lost in their
#: rounding error, where no equation can be solved.
_ROUNDING_VARIANCE = 1e-18
#: Among tied responses a search can end much sooner: at this share of the variance of the others.
_TIED_VARIANCE = 1e-8
#: From this share of ties on, they are blamed for a failure. Fewer occur in any rounded data.
MANY_TIES = 0.2
#: Ties can take over a median from about this share on. They have done so if the variance is
#: below this share of that of the other responses.
_DOMINANT_TIES = 0.4
_DOMINATED_VARIANCE = 0.01


class ScaleFloor:
    """The error variance below which a fit has collapsed.

    Ties are counted only once a variance is suspiciously small, so a plain fit does not pay.

    Parameters
    ----------
    groups : Groups
    y : ndarray
        The response.
    resid : ndarray
        Its least squares residuals.
    """

    def __init__(self, groups: Groups, y: Array, resid: Array) -> None:
        self._groups = groups
        self._y = y
        self._resid = resid
        self._mean_square = float(resid @ resid) / len(resid)

    def is_above(self, variance: float) -> bool:
        """Whether the floor lies above an error variance."""
        if variance > _TIED_VARIANCE * self._mean_square:
            return False
        if self.is_rounding(variance):
            return True
        return self.tied_share >= MANY_TIES and variance < _TIED_VARIANCE * self._untied_variance

    def is_rounding(self, variance: float) -> bool:
        """Whether an error variance is no more than the residuals' rounding error."""
        if variance > _TIED_VARIANCE * self._mean_square:
            return False
        return bool(variance <= self._rounding_variance)

    def rests_on_ties(self, variance: float) -> bool:
        """Whether an error variance, though it may lie above the floor, describes only the ties."""
        if self.tied_share < _DOMINANT_TIES:
            return False
        return bool(variance < _DOMINATED_VARIANCE * self._untied_variance)

    @cached_property
    def tied_share(self) -> float:
        """The share of responses with the commonest value: overall, or in their own areas."""
        _, value, counts = np.unique(self._y, return_inverse=True, return_counts=True)
        area = self._groups.codes.astype(np.int64)
        pairs, pair_counts = np.unique(area * len(counts) + value, return_counts=True)
        by_area = np.zeros(self._groups.size, dtype=np.int64)
        np.maximum.at(by_area, pairs // len(counts), pair_counts)
        within_areas = by_area[by_area > 1].sum()
        overall = counts[counts > 1].max(initial=0)
        return float(max(overall, within_areas) / len(self._y))

    @cached_property
    def _rounding_variance(self) -> float:
        return _ROUNDING_VARIANCE * float(np.median(self._resid**2))

    @cached_property
    def _untied_variance(self) -> float:
        """A spread of the responses that neither ties nor outliers sway."""
        distinct = np.unique(self._y)
        return float(np.median((distinct - np.median(distinct)) ** 2))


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
