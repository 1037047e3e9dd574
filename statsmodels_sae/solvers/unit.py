"""Fit any linear unit-level model to arrays, its transformation included."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.units import UnitStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.broyden import Report
from statsmodels_sae.solvers.linear import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.transform import estimate_transform
from statsmodels_sae.transforms import TransformChoice

#: A response at the lower end of a transform's range is raised by this share of the median's
#: distance from that end: enough for a finite logarithm, and nothing on the original scale.
_LEAST_GAP = 1e-9


def fit_units(
    structure: UnitStructure,
    basis: Basis,
    y: Array,
    options: Options,
    transform: TransformChoice | None,
    start: tuple[Array | None, Array | None] = (None, None),
    report: Report | None = None,
    near: Array | None = None,
) -> Solution:
    """Fit the model to a response on its original scale.

    `start` holds the variance parameters and the coefficients, as `fit_linear` takes them. For
    `near`, see `estimate_transform`.
    """
    theta, params = start
    if transform is None:
        return fit_linear(structure, basis, y, options, theta, params, report)
    if transform.shift is not None:
        y = _within_range(y, transform.shift)
    if transform.is_open:
        # Starting values belong to one scale, and an estimated transform has its own.
        theta = params = None
    fitted = estimate_transform(transform, structure, basis, y, near)
    transformed = fitted.transform.forward(y)
    if options.likelihood and fitted.theta is not None and not fitted.at_end:
        theta = fitted.theta
        params = basis.to_params @ basis.least_squares(transformed)
    solution = fit_linear(structure, basis, transformed, options, theta, params, report)
    return replace(solution, transform=fitted.transform, transform_at_end=fitted.at_end)


def _within_range(y: Array, shift: float) -> Array:
    """Raise the responses of a replicate that touch the end where the transform has no value."""
    if (y <= -shift).any():
        return np.maximum(y, _LEAST_GAP * np.median(y + shift) - shift)
    return y
