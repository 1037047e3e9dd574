"""The second-order MSPE of the EBLUP of an area mean (Hobza 3.2.2), for any unit-level structure.

With ``F = Z' W Z / unit_var`` and ``K = (I + G F)^-1`` in each area, the effects' prediction
variance is ``K G``, and every term is a product of such small matrices.
"""

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.covariance.nested import UnitStructure
from statsmodels_sae.mspe.analytic import estimator_moments, principal_steps
from statsmodels_sae.mspe.means import MeanTargets


def unit_analytic_mspe(
    structure: UnitStructure,
    cov: Covariance,
    x: Array,
    target_x: Array,
    targets: MeanTargets,
    method: str,
) -> Array:
    """Return ``g1 + g2 + 2 g3 + g4``, less the bias term after ML; `target_x` is on the basis."""
    matrix, slopes = structure.effect_covariance(cov.theta)
    unit_var, loadings, groups = cov.theta[-1], structure.loadings(), structure.groups
    gram = np.array([groups.sum(loadings * row * structure.weights) for row in loadings]) / unit_var
    gram = targets.place(gram).transpose(2, 0, 1)
    kept = np.linalg.inv(np.eye(len(matrix)) + matrix @ gram)
    load, z = gram @ kept, targets.z.T
    left_over = np.einsum("aj,ajk->ak", z, kept)
    predicted = left_over @ matrix
    g1 = (predicted * z).sum(axis=1)

    left = cov.solve(x)
    through = targets.place(cov.effects(left).reshape(len(x), len(matrix), -1))
    contrast = target_x - (through * targets.z).sum(axis=1)
    g2 = (contrast * np.linalg.solve(left @ x.T, contrast)).sum(axis=0)

    variance, bias = estimator_moments(cov, x, method)
    g3 = np.zeros(len(z))
    for step in principal_steps(variance):
        # The predictor's weights depend on G and unit_var only through their ratio.
        moved = left_over @ (np.tensordot(step, slopes, 1) - matrix * step[-1] / unit_var)
        g3 += np.einsum("aj,ajk,ak->a", moved, load, moved)
    drift = (left_over @ np.tensordot(bias, slopes, 1) * left_over).sum(axis=1)
    drift += bias[-1] * (
        np.einsum("aj,ajk,ak->a", predicted, gram, predicted) / unit_var + targets.noise
    )
    first_order = g1 + g2 + unit_var * targets.noise
    return np.maximum(first_order + 2 * g3 - drift, first_order / 2)
