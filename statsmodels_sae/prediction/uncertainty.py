"""Where the true values lie, given some estimates and their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Factors, Mapped, Term, diagonal_matrix
from statsmodels_sae.predictors.base import Estimates

_NO_COVARIANCES = (
    "This needs the covariances between the estimates, which these errors do not carry. Pass "
    "get_prediction the name of a method, or the result of bootstrap(), and not a Series. A "
    "bootstrap must also be small enough to store."
)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of some estimates, on the scale on which they were predicted.

    Attributes
    ----------
    covariance : Term, optional
        That of a closed form, with `mspe` on its diagonal.
    replicates : ndarray, optional
        Or the errors of a bootstrap, one row for each replicate.
    percentiles : bool
        Whether intervals follow the replicates' quantiles, and not the normal distribution.
    """

    estimates: Estimates
    mspe: Array
    covariance: Term | None = None
    replicates: Array | None = None
    percentiles: bool = False

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """Return the intervals that each miss with the chance `alpha`."""
        if self.replicates is None or not self.percentiles:
            return self.estimates.interval(self.mspe, alpha)
        errors = np.quantile(self.replicates, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
        lower, upper = self.estimates.true_values(errors)
        return lower, upper

    def simultaneous_interval(self, alpha: float, df: float) -> tuple[Array, Array]:
        """Return intervals of which any misses with the chance `alpha`.

        Sidak's level holds for normal errors, whatever their correlations. Student's quantile
        allows for the MSPEs being estimated, and replicates may show longer tails still.
        """
        count = max(np.count_nonzero(self.mspe), 1)
        each = -np.expm1(np.log1p(-alpha) / count)
        critical = -special.stdtrit(df, each / 2)
        if self.replicates is not None and len(self.replicates) * alpha >= 1:
            critical = max(critical, np.quantile(_largest_scores(self.replicates), 1 - alpha))
        half_width = critical * np.sqrt(self.mspe)
        return self.estimates.true_values(half_width), self.estimates.true_values(-half_width)

    def chance_above(self, threshold: Array) -> Array:
        """Return the chance that each true value exceeds its threshold."""
        if self.replicates is not None and self.percentiles:
            return (self.estimates.true_values(self.replicates) > threshold).mean(axis=0)
        # The error at which the true value is the threshold, in standard errors.
        error = self.estimates.error_if_true(threshold)
        exact = np.where(error > 0, np.inf, -np.inf)
        chance = special.ndtr(np.divide(error, np.sqrt(self.mspe), out=exact, where=self.mspe > 0))
        low, high = self.estimates.limits
        return np.select([threshold < low, threshold >= high], [1.0, 0.0], chance)

    def possible_truths(self, count: int, rng: np.random.Generator) -> Array:
        """Return sets of true values, a row each: `count` of them, or a bootstrap's."""
        errors = self.replicates
        if errors is None:
            errors = self.joint().draw(count, rng)
        return self.estimates.true_values(errors)

    def joint(self) -> Term:
        """Return the covariance of the errors."""
        if self.replicates is not None:
            return Factors(self.replicates.T / np.sqrt(len(self.replicates)))
        if self.covariance is None:
            raise ValueError(_NO_COVARIANCES)
        return self.covariance

    @property
    def is_joint(self) -> bool:
        """Whether the covariances are known."""
        return self.replicates is not None or self.covariance is not None

    def on_original_scale(self) -> Uncertainty:
        """Return the errors of back-transformed estimates, with the same correlations."""
        mspe = self.estimates.original_mspe(self.mspe)
        if mspe is self.mspe:
            return self
        return self.restated(Estimates(self.estimates.values, self.estimates.limits), mspe)

    def scale_to(self, mspe: Array) -> Array:
        """Return what each error must be multiplied by to have another MSPE."""
        return np.sqrt(np.divide(mspe, self.mspe, out=np.zeros(len(mspe)), where=self.mspe > 0))

    def restated(self, estimates: Estimates, mspe: Array) -> Uncertainty:
        """Return other estimates and errors, with the same correlations."""
        scale = self.scale_to(mspe)
        covariance = self.covariance
        return replace(
            self,
            estimates=estimates,
            mspe=mspe,
            covariance=None if covariance is None else Mapped(covariance, diagonal_matrix(scale)),
            replicates=None if self.replicates is None else self.replicates * scale,
        )

    def combined(self, matrix: sparse.csr_array) -> Uncertainty:
        """Return linear combinations of the estimates, on the original scale."""
        own = self.on_original_scale()
        estimates = own.estimates.combined(matrix)
        if own.replicates is not None:
            replicates = (matrix @ own.replicates.T).T
            mspe = np.mean(replicates**2, axis=0)
            return Uncertainty(estimates, mspe, None, replicates, own.percentiles)
        covariance = own.joint()
        mspe = np.maximum(covariance.variances(matrix), 0.0)
        return Uncertainty(estimates, mspe, Mapped(covariance, matrix))


def _largest_scores(replicates: Array) -> Array:
    """Return each replicate's largest error, over the root MSPE that the others give."""
    squares = replicates**2
    of_others = (squares.sum(axis=0) - squares) / (len(squares) - 1)
    ratios = np.divide(squares, of_others, out=np.zeros(squares.shape), where=of_others > 0)
    return np.sqrt(ratios.max(axis=1))
