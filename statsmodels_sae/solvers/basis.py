"""An orthogonal basis for the covariates, so that their scales cannot hurt the solvers."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from statsmodels_sae._typing import Array

_CHUNK = 50_000


def triangular_factor(exog: Array) -> Array:
    """Return ``R`` of ``exog = Q R``, in chunks that fit the cache."""
    parts: list[Any] = [
        np.linalg.qr(exog[i : i + _CHUNK], mode="r") for i in range(0, len(exog), _CHUNK)
    ]
    return parts[0] if len(parts) == 1 else np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


class Basis:
    """Orthogonal columns with unit mean square that span the covariates.

    Attributes
    ----------
    rows : ndarray
        The basis vectors, one a row.
    to_params, from_params : ndarray
        The matrices that map coefficients on the basis to the user's, and back.
    """

    def __init__(self, exog: Array, order: Array | None = None) -> None:
        self.from_params = triangular_factor(exog) / np.sqrt(len(exog))
        self.to_params = linalg.solve_triangular(self.from_params, np.eye(exog.shape[1]))
        self.rows = self.project(exog)
        if order is not None:
            self.rows = self.rows.take(order, axis=1)

    def project(self, exog: Array) -> Array:
        """Express further rows of covariates on the basis, a basis vector a row."""
        return self.to_params.T @ exog.T

    def least_squares(self, y: Array) -> Array:
        """Return the least squares coefficients on the basis."""
        return y @ self.rows.T / y.shape[-1]
