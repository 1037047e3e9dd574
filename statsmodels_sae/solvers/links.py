"""The inverse links of binary regression."""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array

LINKS = ("logit", "probit", "loglog", "cloglog", "scobit", "power_logit")


def inverse_link(name: str, shape: float | None, eta: Array) -> tuple[Array, Array]:
    """Return the probabilities, and their derivatives by the linear predictor."""
    if name == "probit":
        return special.ndtr(eta), np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)
    # Each of the skewed links is the mirror image of another.
    sign = -1 if name in ("cloglog", "scobit") else 1
    if name in ("loglog", "cloglog"):
        rate = np.exp(np.minimum(-sign * eta, 500.0))
        log_p = -rate
    else:
        power = 1.0 if shape is None else shape
        log_p, rate = power * special.log_expit(sign * eta), power * special.expit(-sign * eta)
    return np.exp(log_p) if sign > 0 else -np.expm1(log_p), np.exp(log_p) * rate
