"""The inverse links of binary regression."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array

LINKS = ("logit", "probit", "loglog", "cloglog", "scobit", "power_logit")

#: The links with ``p(eta) = 1 - F(-eta)``, and the link whose inverse ``F`` is.
_MIRROR_IMAGES = {"cloglog": "loglog", "scobit": "power_logit"}
#: An exponent is capped here, short of overflow; the probability has long been exactly zero.
_LARGEST_EXPONENT = 500.0


class Probabilities(NamedTuple):
    """Probabilities, and their derivatives by the linear predictor."""

    p: Array
    slope: Array


def inverse_link(name: str, shape: float | None, eta: Array) -> Probabilities:
    """Return the probabilities, and their derivatives by the linear predictor."""
    if name == "probit":
        return Probabilities(special.ndtr(eta), np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi))
    if name in _MIRROR_IMAGES:
        log_failure, log_slope = _log_inverse_link(_MIRROR_IMAGES[name], shape, -eta)
        return Probabilities(-np.expm1(log_failure), np.exp(log_failure) * log_slope)
    log_p, log_slope = _log_inverse_link(name, shape, eta)
    p = np.exp(log_p)
    return Probabilities(p, p * log_slope)


def _log_inverse_link(name: str, shape: float | None, eta: Array) -> tuple[Array, Array]:
    """Return ``log F`` and its derivative, for ``exp(-exp(-eta))`` or a power of the logistic."""
    if name == "loglog":
        rate = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
        return -rate, rate
    power = 1.0 if shape is None else shape
    return power * special.log_expit(eta), power * special.expit(-eta)
