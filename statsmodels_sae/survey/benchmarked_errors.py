"""The errors of estimates that have been adjusted to a target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import (
    Bias,
    Independent,
    Mapped,
    Sum,
    Term,
    diagonal_matrix,
    row_blocks,
    selection,
)
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.predictors.base import Estimates

#: What is left of a variance, as a share of it, is rounding error below this.
_CANCELLED = 1e-10


def with_adjustment(before: Uncertainty, estimates: Estimates, change: Array) -> Uncertainty:
    """Count each adjustment as a bias."""
    covariance = Sum((before.joint(), Bias(change[:, None]))) if before.is_joint else None
    return Uncertainty(estimates, before.mspe + change**2, covariance)


@dataclass(frozen=True, eq=False)
class _Constrained(Term):
    """The covariance of ``e - S W e``, where ``W`` forms the regions' totals and ``S`` shares them.

    ``S W`` has a dense block for each region, so it is never formed.
    """

    term: Term
    totals: sparse.csr_array
    shares: sparse.csr_array

    def variances(self, combinations: sparse.csr_array) -> Array:
        unconstrained = self.term.variances(combinations)
        var = unconstrained.copy()
        taken = combinations @ self.shares
        for block in row_blocks(self.totals.shape[0], max(combinations.shape)):
            with_totals = self.term.product(self.totals[block].toarray()).T
            with_combinations = 2 * combinations @ with_totals - taken @ (self.totals @ with_totals)
            var -= (taken[:, block].toarray() * with_combinations).sum(axis=1)
        return np.where(var > _CANCELLED * unconstrained, var, 0.0)

    def constrain(self, errors: Array) -> Array:
        """Return ``e - S W e`` for each row ``e``."""
        return errors - (self.shares @ (self.totals @ errors.T)).T

    def product(self, vectors: Array) -> Array:
        transposed = vectors - (self.totals.T @ (self.shares.T @ vectors.T)).T
        return self.constrain(self.term.product(transposed))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.constrain(self.term.draw(count, rng))


class Sharing(NamedTuple):
    """How the estimates form their regions' totals, and take shares of a change to those."""

    region: Array
    weights: Array
    shares: Array


def with_constraint(
    before: Uncertainty, estimates: Estimates, sharing: Sharing, total_se: Array, same_survey: bool
) -> Uncertainty:
    """Replace the error of each region's weighted total by that of its target.

    The target's error is ``rho`` times the region's own, plus an independent part. From another
    source, `rho` is zero. From the same survey it is one, if the target's variance allows that:
    no other use of a sample improves on its best predictor.
    """
    region = sharing.region
    n_regions = len(total_se)
    joint = before.joint()
    totals = sparse.csr_array(selection(region, n_regions, sharing.weights).T)
    independent_var = total_se**2
    rho = np.zeros(n_regions)
    if same_survey:
        own_var = joint.variances(totals)
        rho = np.divide(total_se**2, own_var, out=np.ones(n_regions), where=own_var > total_se**2)
        independent_var = np.maximum(total_se**2 - rho**2 * own_var, 0.0)

    replaced = selection(region, n_regions, sharing.shares * (1 - rho[region]))
    of_targets = Mapped(Independent(independent_var), selection(region, n_regions, sharing.shares))
    covariance = Sum((_Constrained(joint, totals, replaced), of_targets))
    mspe = covariance.variances(diagonal_matrix(np.ones(len(region))))
    return Uncertainty(estimates, mspe, covariance)
