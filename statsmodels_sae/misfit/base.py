"""The part of some estimates' errors that their model does not expect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Independent, Mapped, Sum, Term, diagonal_matrix
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import Estimates

#: A gap is taken for more than chance from so many standard errors on.
BEYOND_CHANCE = 3.0


def signal_share(gap: Array | float, noise_var: Array | float) -> Array:
    """Return the share of a gap that is not noise, by James and Stein's rule."""
    square = np.square(gap)
    return np.divide(
        square - noise_var, square, out=np.zeros(np.shape(square)), where=square > noise_var
    )


def _variances(term: Term, size: int) -> Array:
    return term.variances(diagonal_matrix(np.ones(size)))


@dataclass(frozen=True, eq=False)
class Misfit:
    """The error that a wrong model adds to each estimate, on the original scale.

    Attributes
    ----------
    expected : ndarray
        Its expectation, if the domains depart from the model independently.
    rest : Term
        Its covariance about that.
    unexplained : ndarray
        What `expected` leaves of each gap to a direct estimate; zero without one.
    noise : Term
        The covariance of `unexplained`.
    n_direct : ndarray
        The number of direct estimates behind each.
    causes : tuple of str
        A sentence on each likely cause. There is none if no misfit was found.
    """

    expected: Array
    rest: Term
    unexplained: Array
    noise: Term
    n_direct: Array
    causes: tuple[str, ...]

    @classmethod
    def none(cls, size: int) -> Misfit:
        """Return that of a model against which the sample has nothing."""
        nothing = np.zeros(size)
        return cls(nothing, Independent(nothing), nothing, Independent(nothing), nothing, ())

    @property
    def is_found(self) -> bool:
        """Whether the sample shows any."""
        return bool(self.causes)

    @cached_property
    def _noise_var(self) -> Array:
        return _variances(self.noise, len(self.expected))

    @cached_property
    def _believed(self) -> Array:
        """The share of `unexplained` that is misfit after all.

        The areas of a region may share a misfit, of which each shows too little to be believed.
        Their sum then lies beyond chance. The noise of one area alone is too far from normal to
        be judged so.
        """
        stands_out = self.unexplained**2 > BEYOND_CHANCE**2 * self._noise_var
        return (stands_out & (self.n_direct > 1)) * signal_share(self.unexplained, self._noise_var)

    @property
    def error(self) -> Array:
        """The expectation of the added error, given the sample."""
        return self.expected + self._believed * self.unexplained

    @property
    def covariance(self) -> Term:
        """Its covariance about that."""
        return Sum((self.rest, Independent(self._believed * self._noise_var)))

    @property
    def var(self) -> Array:
        """The diagonal of `covariance`."""
        return _variances(self.covariance, len(self.expected))

    def combined(self, matrix: sparse.csr_array) -> Misfit:
        """Return the misfit of linear combinations of the estimates, a row each."""
        return replace(
            self,
            expected=matrix @ self.expected,
            rest=Mapped(self.rest, matrix),
            unexplained=matrix @ self.unexplained,
            noise=Mapped(self.noise, matrix),
            n_direct=abs(matrix).sign() @ self.n_direct,
        )


class Evidence(ABC):
    """What a sample has to say of some published estimates. Lists have an entry an indicator."""

    @abstractmethod
    def misfits(self, estimates: list[Estimates]) -> list[Misfit]:
        """Return the misfit of the estimates, given those of the predictor's own targets."""

    @abstractmethod
    def balances(self, estimates: list[Estimates]) -> list[list[Balance]]:
        """Hold the same estimates, for all sampled areas together, against the survey's own."""
