"""A model's own errors, and its misfit on top."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Bias, Completed, Term, diagonal_matrix, row_blocks
from statsmodels_sae.misfit.base import Misfit
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.predictors.base import Estimates

#: A note names the causes of a misfit that makes up this share of the MSPEs, on average.
_LARGE_SHARE = 0.25


def _moved(
    model: Uncertainty, shift: Array, spread: Term, estimates: Estimates, mspe: Array
) -> Uncertainty:
    """Return errors of a given MSPE, joined as the model's plus a shift and a further spread."""
    if model.replicates is None:
        if model.covariance is None:
            return Uncertainty(estimates, mspe)
        shared = (model.covariance, Bias(shift[:, None]), spread)
        return Uncertainty(estimates, mspe, Completed(mspe, shared))

    rng = np.random.default_rng(0)
    replicates = model.replicates.copy()
    for rows in row_blocks(*replicates.shape):
        replicates[rows] += shift + spread.draw(len(replicates[rows]), rng)
    drawn = Uncertainty(estimates, np.mean(replicates**2, axis=0), None, replicates)
    return drawn.restated(estimates, mspe)


@dataclass(frozen=True, eq=False, kw_only=True)
class WithMisfit(Uncertainty):
    """The errors of estimates whose model was held against the sample.

    Attributes
    ----------
    model : Uncertainty
        The errors that the model expects of itself.
    bias : ndarray
        Their mean.
    misfit : Misfit
    """

    model: Uncertainty
    bias: Array
    misfit: Misfit

    @classmethod
    def of(cls, model: Uncertainty, bias: Array, misfit: Misfit) -> WithMisfit:
        """Add a misfit to a model's errors. It may cancel their bias, but never lowers an MSPE."""
        both = model
        if misfit.is_found:
            mspe = model.mspe - bias**2 + (bias + misfit.error) ** 2 + misfit.var
            mspe = np.maximum(mspe, model.mspe)
            both = _moved(model, misfit.error, misfit.covariance, model.estimates, mspe)
        return cls(
            estimates=both.estimates,
            mspe=both.mspe,
            covariance=both.covariance,
            replicates=both.replicates,
            model=model,
            bias=bias,
            misfit=misfit,
        )

    @property
    def share(self) -> Array:
        """The share of each MSPE that the misfit adds."""
        added = self.mspe - self.model.mspe
        return np.divide(added, self.mspe, out=np.zeros(len(added)), where=self.mspe > 0)

    def notes(self) -> list[str]:
        """Name the likely causes of a large misfit."""
        share = self.share.mean()
        if share < _LARGE_SHARE:
            return []
        return [
            f"The model does not fit: on average, {share:.0%} of an MSPE is misfit that the direct "
            f"estimates show, and the errors count it. {' '.join(self.misfit.causes)} The "
            "prediction's correct_misfit() moves the estimates towards the direct ones."
        ]

    def restated(self, estimates: Estimates, mspe: Array) -> WithMisfit:
        scale = self.scale_to(mspe)
        return self.of(
            self.model.restated(estimates, scale**2 * self.model.mspe),
            scale * self.bias,
            self.misfit.combined(diagonal_matrix(scale)),
        )

    def combined(self, matrix: sparse.csr_array) -> WithMisfit:
        return self.of(
            self.model.combined(matrix), matrix @ self.bias, self.misfit.combined(matrix)
        )

    def less_misfit(self) -> Uncertainty:
        """Return the estimates less their expected errors, with the errors that remain."""
        misfit = self.misfit
        if not misfit.is_found:
            return self
        before = self.estimates
        values = (before.values - self.bias - misfit.error).clip(*before.limits)
        mspe = np.maximum(self.model.mspe - self.bias**2, 0.0) + misfit.var
        return _moved(
            self.model, -self.bias, misfit.covariance, replace(before, values=values), mspe
        )
