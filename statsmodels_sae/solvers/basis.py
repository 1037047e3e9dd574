"""An orthogonal basis for the covariates, so that their scales cannot hurt the solvers."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from statsmodels_sae._util.arrays import Array, triangular_factor, wide_product


class Basis:
    """Orthogonal columns with unit mean square that span the covariates.

    Parameters
    ----------
    exog : ndarray
        The covariates, one row for each observation.
    order : ndarray of int, optional
        The order in which the solvers want the observations.

    Attributes
    ----------
    rows : ndarray
        The basis vectors, one in each row.
    to_params, from_params : ndarray
        The matrices that map coefficients on the basis to the user's, and back.
    """

    def __init__(self, exog: Array, order: Array | None = None) -> None:
        self.from_params = triangular_factor(exog) / np.sqrt(len(exog))
        self.to_params = linalg.solve_triangular(self.from_params, np.eye(exog.shape[1]))
        self.rows = wide_product(self.to_params.T, exog.T)
        if order is not None:
            self.rows = self.rows.take(order, axis=1)

    def project(self, exog: Array) -> Array:
        """Express further rows of covariates on the basis, one row for each basis vector."""
        return self.to_params.T @ exog.T

    def least_squares(self, y: Array) -> Array:
        """Return the least squares coefficients on the basis."""
        return y @ self.rows.T / y.shape[-1]

    def history_to_params(self, history: Array, origin: Array | float = 0.0) -> Array:
        """Put the leading columns of a history, coefficients less `origin`, in the user's units."""
        p = len(self.to_params)
        converted = history.copy()
        converted[:, :p] = (history[:, :p] + origin) @ self.to_params.T
        return converted
