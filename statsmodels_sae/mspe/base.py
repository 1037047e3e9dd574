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


def checked_reference(fit: Fit) -> Fit:
    """Return the fit under which another's errors are judged; warn if it did not converge."""
    reference = fit.reference()
    if reference is not fit and not reference.solution.converged:
        warn(
            f"These errors rest on a fit by {reference.options.method!r}, which failed "
            f"({reference.solution.failure}). Do not publish them; use the 'bootstrap' MSPE.",
            ConvergenceWarning,
        )
    return reference


class Estimator(ABC, Generic[FitT, PredictorT]):
    """An estimator of the MSPE. It is given the estimates, and makes none itself."""

    #: What users call it.
    name: ClassVar[str]
    #: The fits and the predictors that it is derived for.
    fit_type: ClassVar[type[Fit]]
    predictor_type: ClassVar[type[Predictor]]

    def applies(self, fit: Fit, predictor: Predictor) -> bool:
        """Whether this estimator is valid for a predictor at a fit."""
        derived = isinstance(fit, self.fit_type) and isinstance(predictor, self.predictor_type)
        return derived and self.holds(cast(FitT, fit), cast(PredictorT, predictor))

    def holds(self, fit: FitT, predictor: PredictorT) -> bool:
        """Whether those of the right types also have the options that the derivation assumes."""
        return True

    def doubt(self, fit: FitT, predictor: PredictorT) -> Doubt | None:
        """Return what keeps this estimator from being the default here, if anything does."""
        return None

    @abstractmethod
    def estimate(
        self, fit: FitT, predictor: PredictorT, estimates: Array, progress: bool | None
    ) -> Errors:
        """Return the MSPE of each target, given the estimates on the predictor's scale."""
