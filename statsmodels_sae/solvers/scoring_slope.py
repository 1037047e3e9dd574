"""Measure at a root the slope that a search on similar data can start from."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import scaled_inverse
from statsmodels_sae.solvers.equations import Equations, Point

#: The share of its standard error by which a parameter is moved: enough to average over the
#: corners of Huber's function, and too little to meet the equations' curvature.
_STEP = 0.05


def scoring_slope(equations: Equations, root: Point) -> Array:
    """Return minus the Jacobian of ``information^-1 score``, in the search's coordinates."""
    theta = root.theta
    steps = _STEP * root.information.diagonal() ** -0.5
    scores = [equations.evaluate(theta + step, root.beta).score for step in np.diag(steps)]
    score_slope = (root.score - np.array(scores)).T / steps
    slope = scaled_inverse(root.information, np.ones(len(theta), dtype=bool)) @ score_slope

    inflation = equations.structure.inflation(theta)
    theta_by_position = np.diag(1 / inflation.factors) - theta[:, None] * inflation.log_slopes
    return np.linalg.solve(theta_by_position, slope @ theta_by_position)
