"""What defines an estimator."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from statsmodels.robust.norms import RobustNorm

from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.influence import Huber, Influence, Norm


class Target(IntEnum):
    """What an equation estimates; the position of its constant in `Options.k`."""

    COEFFICIENTS = 0
    UNIT_VAR = 1
    VARIANCE_RATIO = 2


class Method(NamedTuple):
    """What the rest of the package needs to know of a method of fitting.

    Attributes
    ----------
    clips : bool
        Whether it takes Huber's constant, or a norm.
    decorrelates : bool
        Whether it clips decorrelated residuals.
    restricted, adjusted : bool
        Whether it maximises a restricted likelihood, and whether that is times the variance.
    by_moments : bool
        Whether it matches moments.
    adaptive : bool
    """

    clips: bool = False
    decorrelates: bool = False
    restricted: bool = False
    adjusted: bool = False
    by_moments: bool = False
    adaptive: bool = False


#: The methods that are more than plain maximum likelihood in any of those ways.
METHODS = {
    "huber": Method(clips=True),
    "schoch": Method(clips=True, decorrelates=True),
    "reml": Method(restricted=True),
    "adjusted_reml": Method(restricted=True, adjusted=True),
    "moment": Method(by_moments=True),
    "msm": Method(by_moments=True),
    "adaptive": Method(adaptive=True),
}


@dataclass(frozen=True)
class Options:
    """Everything that defines an estimator, so that a replicate can repeat the fit.

    Attributes
    ----------
    k : tuple of float
        Huber's constant for the coefficients, for `unit_var` and for the variance ratio.
    norm : RobustNorm, optional
        Takes the place of `k`.
    gamma : float, optional
        The power of the divergence; None chooses it from the data.
    outliers : {"real", "errors"}
        Whether far-out values belong to the truth.
    constants : AdaptiveConstants
        Those of an adaptive fit, or of the one by which this fit's errors are judged.
    """

    method: str
    k: tuple[float, float, float] = (np.inf, np.inf, np.inf)
    norm: RobustNorm | None = None
    effects: str = "fellner"
    effects_k: float | None = None
    centering: str = "mean"
    gamma: float | None = None
    start: str = "huber"
    seed: int = 0
    tol: float = 1e-8
    maxiter: int = 200
    outliers: str = "real"
    constants: AdaptiveConstants = field(default_factory=AdaptiveConstants)

    @property
    def traits(self) -> Method:
        """What kind of method this is."""
        return METHODS.get(self.method, Method())

    def influence(self, equation: int = Target.COEFFICIENTS) -> Influence:
        """Return the influence function of one of the equations."""
        return Huber(self.k[equation]) if self.norm is None else Norm(self.norm)

    def effects_influence(self) -> Influence:
        """Return the influence function that predicts the effects."""
        return self.influence() if self.effects_k is None else Huber(self.effects_k)

    @property
    def real_outliers(self) -> bool:
        """Whether far-out values belong to the truth."""
        return self.outliers == "real"

    @property
    def likelihood(self) -> bool:
        """Whether the equations are those of a classical estimator."""
        if self.method == "dpd":
            return self.gamma == 0
        if self.method in ("mquantile", "adaptive"):
            return False
        if self.norm is not None or self.centering != "mean":
            return False
        return bool(np.isinf(self.k).all())


@dataclass(frozen=True)
class BinaryOptions:
    """Everything that defines an estimator for a binary response.

    Attributes
    ----------
    nodes : int
        Quadrature nodes an effect.
    draws : int, optional
        Simulated effects of the moment method, or smoothing draws of a median estimator.
    """

    method: str
    nodes: int = 1
    draws: int | None = None
    seed: int = 0
    tol: float = 1e-8
    maxiter: int = 200

    @property
    def traits(self) -> Method:
        """What kind of method this is."""
        return METHODS.get(self.method, Method())

    @property
    def likelihood(self) -> bool:
        """Whether the estimator maximises an approximation of the likelihood."""
        return self.method in ("quadrature", "laplace")


#: A fit that only prepares another. It clips residuals only where they are gross.
MILD_HUBER = Options("huber", (3.0, 3.0, 3.0))
