"""Covariances of the estimates of a linear mixed model."""

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import scaled_inverse
from statsmodels_sae.solvers.divergence import Divergence
from statsmodels_sae.solvers.equations import Equations, Point
from statsmodels_sae.solvers.schoch import Schoch


def coefficient_cov(equations: Equations, point: Point) -> Array:
    """Return the covariance of the coefficients on the basis.

    The sandwich's bread is the mean of psi' times ``X' V^-1 X``. Its meat is ``K X' V^-1 X``:
    the variance equations fit ``K V`` to the covariance of the clipped residuals themselves,
    outliers included.
    """
    p = len(point.beta)
    if isinstance(equations, Divergence):
        return equations.sandwich(point)[:p, :p]
    inverse, influence = np.linalg.inv(point.precision), equations.influence
    if influence.linear:
        return inverse
    z, moments = equations.standardized(point), influence.moments
    slope = max(np.mean(influence.slope(z)) + moments.slope - moments.smooth_slope, 1 / len(z))
    square = np.mean(influence.psi(z) ** 2) if isinstance(equations, Schoch) else moments.square
    return max(square / slope**2, 1.0) * inverse


def variance_cov(equations: Equations, point: Point, free: Array, likelihood: bool) -> Array:
    """Return the covariance of the variance parameters that are not at a boundary.

    A robust fit gets a sandwich. Its bread is the differenced slope of the equations, and its
    meat the sum of squares of the areas' contributions. Where a map makes those dependent, the
    meat is the model's: that of a Gaussian quadratic form, with the leading term of the fourth
    cumulant that clipping brings.
    """
    p, structure = len(point.beta), equations.structure
    if isinstance(equations, Divergence):
        return equations.sandwich(point)[p:, p:]
    information = equations.information(point)
    if likelihood:
        return scaled_inverse(information, free)
    q, theta = len(free), point.theta
    slope, log_slopes = np.zeros((q, q)), np.zeros((q, structure.nobs * structure.coupled.any()))
    for j in np.flatnonzero(free):
        h = 1e-4 * min(information[j, j] ** -0.5, theta[j] if structure.owner[j] < 0 else 1.0)
        ends = [equations.evaluate(theta + s * h * np.eye(q)[j], point.beta) for s in (-1, 1)]
        slope[:, j] = (ends[0].score - ends[1].score) / (2 * h)
        if structure.coupled.any():
            log_slopes[j] = np.log(ends[1].cov.diagonal / ends[0].cov.diagonal) / (2 * h)
    scores = equations.area_scores(point)
    meat = scores @ scores.T
    if structure.coupled.any():
        counts = np.maximum(np.bincount(structure.area, minlength=structure.n_areas), 1)
        by_area = [
            np.bincount(structure.area, row, structure.n_areas) / counts for row in log_slopes
        ]
        cumulant = point.cov.area_traces() @ np.transpose(by_area)
        model = information + (equations.spread**2 - 1) * (cumulant + cumulant.T) / 4
        sd = np.sqrt(np.maximum(information.diagonal(), np.finfo(float).tiny))
        mixed = np.where(np.outer(structure.coupled, structure.coupled), model, meat)
        values, vectors = np.linalg.eigh(mixed / sd / sd[:, None] * np.outer(free, free))
        meat = (vectors * np.maximum(values, 0.0)) @ vectors.T * sd * sd[:, None]
    bread = scaled_inverse(slope, free)
    return bread @ meat @ bread.T


def covariance_score_test(equations: Equations, point: Point) -> float:
    """Return the score statistic for the correlations, at a fit that holds them at zero."""
    tested = equations.structure.owner >= 0
    information, scores = equations.information(point), equations.area_scores(point)
    nuisance = scaled_inverse(information, ~tested & (point.theta > 0))
    efficient = (scores - information @ nuisance @ scores)[tested]
    total, meat = efficient.sum(axis=1), efficient @ efficient.T
    return float(total @ scaled_inverse(meat, np.ones(len(meat), dtype=bool)) @ total)
