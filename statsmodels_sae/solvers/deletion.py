"""How far the coefficients move if one area's observations get no weight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array

#: A direction that keeps less than this share of its information is not identified.
_UNIDENTIFIED = 1e-8
#: The most numbers in the matrices of one batch of areas, which bounds the memory.
_BATCH_ENTRIES = 4_000_000


class NormalEquations(NamedTuple):
    """The coefficients' equations as ``left @ resid = 0``, with weights and variances held.

    Attributes
    ----------
    left, design : ndarray
        One row for each coefficient. The residuals fall by ``change @ design`` as the
        coefficients change.
    resid : ndarray
    """

    left: Array
    design: Array
    resid: Array


def deletion_shifts(equations: NormalEquations, area: Array) -> Array:
    """Return the coefficients less those without each area, one row for each area.

    With ``A = left @ design'``, and ``A_i`` and ``g_i`` the parts of ``A`` and of the equations
    that come from area i, that is ``(A - A_i)^-1 g_i``. Coefficients that only the area itself
    identifies, such as its fixed effect, move as little as they can.
    """
    left, design, resid = equations
    p = len(left)
    scaled = np.linalg.solve(left @ design.T, left)  # so that A is the identity
    members = sparse.csr_array((np.ones(len(area)), (area, np.arange(len(area)))))
    n_areas = members.shape[0]
    shifts = np.empty((n_areas, p))
    batch_size = max(_BATCH_ENTRIES // p**2, 1)
    for first in range(0, n_areas, batch_size):
        batch = slice(first, min(first + batch_size, n_areas))
        own = members[batch]
        equation = own @ (scaled * resid).T
        slope = np.stack([own.multiply(row[None]) @ design.T for row in scaled], axis=1)
        # Solve (I - A_i) shift = g_i by the pseudo-inverse, with an absolute cut-off.
        u, singular, vt = np.linalg.svd(np.eye(p) - slope)
        inverse = 1 / np.where(singular > _UNIDENTIFIED, singular, np.inf)
        along = inverse * np.einsum("ijk,ij->ik", u, equation)
        shifts[batch] = np.einsum("ikj,ik->ij", vt, along)
    return shifts
