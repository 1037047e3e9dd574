"""The interface of a closed-form error estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Completed, Mapped, Sum, Term, diagonal_matrix
from statsmodels_sae.exceptions import warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.predictors.base import Predictor

FitT = TypeVar("FitT", bound=Fit)
PredictorT = TypeVar("PredictorT", bound=Predictor)


class Errors(NamedTuple):
    """Mean squared prediction errors on the predictor's scale.

    Attributes
    ----------
    numerical_se : ndarray, optional
        The standard error of their computation, where that is not exact.
    shared : tuple of Term, optional
        The parts of the errors that several targets have in common. The rest of each MSPE is its
        target's own. None if the estimator does not know them.
    """

    mspe: Array
    numerical_se: Array | None = None
    shared: tuple[Term, ...] | None = None

    @property
    def covariance(self) -> Term | None:
        """The expected products of all pairs of errors."""
        return None if self.shared is None else Completed(self.mspe, self.shared)

    def times(self, factor: Array) -> Errors:
        """Return the errors of known multiples of the targets."""
        scale = diagonal_matrix(np.broadcast_to(factor, len(self.mspe)))
        return Errors(
            factor**2 * self.mspe,
            None if self.numerical_se is None else factor**2 * self.numerical_se,
            None if self.shared is None else (Mapped(Sum(self.shared), scale),),
        )

    @property
    def relative_error(self) -> float:
        """The largest `numerical_se` as a share of its MSPE."""
        if self.numerical_se is None:
            return 0.0
        return float(np.max(self.numerical_se / np.where(self.mspe > 0, self.mspe, np.inf)))


class Doubt(NamedTuple):
    """Targets for which an estimator's value cannot be right, and why."""

    targets: Array
    reason: str


def check_reference(reference: Fit) -> None:
    """Warn if the fit that an estimator has made for its own use did not converge."""
    if not reference.solution.converged:
        warn(
            f"These errors rest on a fit by {reference.options.method!r}, which failed "
            f"({reference.solution.failure}). Do not publish them; use the 'bootstrap' MSPE.",
            ConvergenceWarning,
        )


class Estimator(ABC, Generic[FitT, PredictorT]):
    """An estimator of the MSPE. It takes a fit and a predictor, and predicts nothing itself."""

    #: What users call it.
    name: ClassVar[str]
    #: The fits and the predictors that it is derived for.
    fit_type: ClassVar[type[Fit]]
    predictor_type: ClassVar[type[Predictor]]

    def applies(self, fit: Fit, predictor: Predictor) -> bool:
        """Whether this estimator is valid for a predictor at a fit."""
        derived = isinstance(fit, self.fit_type) and isinstance(predictor, self.predictor_type)
        return derived and self.holds(cast(FitT, fit))

    def holds(self, fit: FitT) -> bool:
        """Whether a fit of the right type also has the options that the derivation assumes."""
        return True

    def yields_to_bootstrap(self, fit: FitT) -> bool:
        """Whether a bootstrap's options, given without a method, ask for the bootstrap.

        So they do for the fits that had no closed form in the first release.
        """
        return False

    def doubt(self, fit: FitT, predictor: PredictorT) -> Doubt | None:
        """Return what keeps this estimator from being the default here, if anything does."""
        return None

    @abstractmethod
    def estimate(self, fit: FitT, predictor: PredictorT, progress: bool | None) -> Errors:
        """Return the MSPE of each of the predictor's targets."""
