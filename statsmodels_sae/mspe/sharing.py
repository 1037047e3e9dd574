"""What the errors of an area-level model's estimates have in common, under its normal model."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.terms import Factors, Mapped, Term, selection
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.probing import prediction_errors
from statsmodels_sae.predictors.cells import CellTargets

#: Beyond this multiple of the normal model's, a posterior variance is that of a shock, or of doubt
#: about a variance near zero, and is its target's own.
_MOST_SCALING = 2.0


def at_targets(fit: AreaFit, targets: CellTargets, term: Term, scale: Array | float = 1.0) -> Term:
    """Carry a term from the cells to the targets."""
    return Mapped(term, selection(targets.cell, len(fit.cov.structure.cells.area), scale))


def blup_contrast(fit: AreaFit, targets: CellTargets) -> Array:
    """Return the weight of each coefficient's error in that of each best linear predictor."""
    cov = fit.cov
    return targets.x - cov.cell_effects(cov.effects(cov.solve(fit.x)))[:, targets.cell]


def shared_by_posterior(fit: AreaFit, targets: CellTargets, var: Array) -> tuple[Term, ...]:
    """Return the covariances that go with posterior variances of the targets.

    The coefficients' errors are common to all. What they leave of a variance has the correlations
    that the normal model gives the effects.
    """
    of_coefficients = Factors.of(blup_contrast(fit, targets), fit.beta_cov)
    left = np.maximum(var - (of_coefficients.loadings**2).sum(axis=1), 0.0)
    normal = fit.cov.prediction_var()[targets.cell]
    ratio = np.divide(left, normal, out=np.zeros(len(var)), where=normal > 0)
    scale = np.sqrt(np.minimum(ratio, _MOST_SCALING))
    return of_coefficients, at_targets(fit, targets, prediction_errors(fit.cov), scale)
