"""What all the other rows of an area-level model predict for each row."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.base import AreaCovariance

#: The least weight that a row's neighbours can have in its best linear predictor.
_LEAST_SHRINKAGE = 1e-14
#: Cleaning takes half steps, so that two neighbouring outliers cannot swap places for ever.
_CLEANING_STEPS = 12


class OtherRows:
    """The best linear prediction of each cell's effect from the observations of other cells.

    Attributes
    ----------
    var : ndarray
        By cell: the variance of its effect about that prediction.
    total_var : ndarray
        By observation: `var` plus the sampling variance.
    """

    def __init__(self, cov: AreaCovariance) -> None:
        self.cov = cov
        self.observed = cov.structure.observed
        var = cov.prediction_var().copy()
        shrinkage = np.maximum(1 - var[self.observed] / cov.error_var, _LEAST_SHRINKAGE)
        var[self.observed] /= shrinkage
        self.var = var
        self.total_var = var[self.observed] + cov.error_var

    def predict(self, values: Array) -> Array:
        """Return the prediction for each cell, given residuals or covariates by observation."""
        a = self.cov.solve(values)
        predicted = self.cov.cell_effects(self.cov.effects(a))
        predicted[..., self.observed] = values - a * self.total_var
        return predicted

    def deviations(self, resid: Array, cleaned: Array) -> Array:
        """Return each residual less what the other rows' cleaned residuals predict for it."""
        return resid - cleaned + self.cov.solve(cleaned) * self.total_var

    def cleaned(self, resid: Array, keep: Callable[[Array], Array]) -> Array:
        """Return residuals of whose deviations only `keep` remains; it gets them standardised.

        An outlier then no longer makes its neighbours look outlying.
        """
        sd = np.sqrt(self.total_var)
        cleaned = resid
        for _ in range(_CLEANING_STEPS):
            z = self.deviations(resid, cleaned) / sd
            cleaned = (cleaned + resid - sd * (z - keep(z))) / 2
        return cleaned
