"""Fit any linear unit-level model to arrays, its transformation included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.nested import UnitStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.quantiles import fit_mquantile
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.transform import estimate_transform
from statsmodels_sae.transforms import TransformChoice


def fit_units(
    structure: UnitStructure,
    basis: Basis,
    y: Array,
    options: Options,
    transform: TransformChoice | None,
    start: tuple[Array | None, Array | None] = (None, None),
    report: Callable[[float], None] | None = None,
) -> Solution:
    """Fit the model to a response on its original scale."""
    if options.method == "mquantile":
        return fit_mquantile(structure.groups, basis, y, options)
    if transform is None:
        return fit_linear(structure, basis, y, options, *start, report)
    if transform.shift is not None:
        # A replicate can touch the lower end of the range, where the transform has no value.
        y = (
            np.maximum(y, 1e-9 * np.median(y + transform.shift) - transform.shift)
            if (y <= -transform.shift).any()
            else y
        )
    fitted, at_end = estimate_transform(transform, structure, basis, y)
    # Starting values belong to one scale, and an estimated transform has its own.
    start = (None, None) if transform.is_open else start
    solution = fit_linear(structure, basis, fitted.forward(y), options, *start, report)
    return replace(solution, transform=fitted, transform_at_end=at_end)
