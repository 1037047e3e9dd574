"""What the adaptive estimator keeps of a far-out residual."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array


def kept_part(residual: Array, lower: Array | float, upper: Array | float, real: bool) -> Array:
    """Return the part of each residual that enters the fit of the core.

    Between the cut-offs, which lie on either side of zero, that is all of it. Beyond, a real
    outlier is clipped. An error fades out, and counts for nothing from twice its cut-off on.
    """
    clipped = residual.clip(lower, upper)
    if real:
        return clipped
    excess = np.abs(residual - clipped)
    return np.sign(clipped) * np.maximum(np.abs(clipped) - excess, 0.0)


def weights_of(kept: Array, residual: Array) -> Array:
    """Return the share of each residual that is kept."""
    return np.divide(kept, residual, out=np.ones_like(kept), where=residual != 0).clip(0.0, 1.0)
