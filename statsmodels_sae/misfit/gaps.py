"""From the gaps between a sample and its twins to the misfit of every domain.

On a scale on which domains are alike, the gap of domain d is ``alpha + m_d + noise``. All domains
share `alpha`, and each has its own ``m_d``, of the variance ``tau^2``. That is a Fay-Herriot model.
The twins have no misfit, so their gaps give the noise, and the standard errors of both parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Factors, Independent, Sum
from statsmodels_sae.misfit.base import BEYOND_CHANCE, Misfit, signal_share

#: The cause of a misfit that nothing else explains.
_UNEXPLAINED = (
    "The domains differ in a way that the regression lacks. Add the columns of by=, or other "
    "covariates, to the formula."
)
#: A direct estimate counts as showing at least this share of its domain's misfit.
_LEAST_SHOWN = 0.3
#: A gap below this share of its direct estimate is rounding error.
_ROUNDING = 1e-12
#: The posterior of `tau` is summed over so many points, up to so many standard errors.
_GRID_POINTS = 400
_GRID_REACH = 6.0


class Gaps(NamedTuple):
    """Direct estimates less their expectations under the model, for the domains that have any.

    Attributes
    ----------
    domain : ndarray of int
    values : ndarray
        A row for the sample, and then one for each twin.
    noise_var : ndarray
        The variance of a gap under the model.
    """

    domain: Array
    values: Array
    noise_var: Array

    @classmethod
    def of(cls, direct: Array, domain: Array, squares: Array, shown: Array) -> Gaps:
        """Compare direct estimates, laid out as `values`.

        `squares` is one over each domain's effective sample size, and `shown` the share of its
        misfit that its direct estimate can show.
        """
        usable = np.isfinite(direct).all(axis=0) & ~np.isclose(shown, 0)
        direct = direct[:, usable]
        shown = np.maximum(shown[usable], _LEAST_SHOWN)
        values = (direct - direct[1:].mean(axis=0)) / shown
        values[np.abs(values) <= _ROUNDING * np.abs(direct)] = 0.0

        # A domain's own variance goes with its gap, as when it has few poor. So all are pooled.
        relative_var = squares[usable] / shown
        pooled = np.mean(values[1:].var(axis=0, ddof=1) / relative_var) if usable.any() else 0.0
        return cls(domain[usable], values, pooled * relative_var)


class _Estimate(NamedTuple):
    """A parameter of the misfit, with its standard error."""

    value: float
    se: float

    @classmethod
    def of(cls, statistic: Array) -> _Estimate:
        """Compare a statistic of the sample, which comes first, with those of the twins."""
        twins = statistic[1:]
        return cls(statistic[0] - twins.mean(), twins.std(ddof=1))


def _plausible_variance(estimate: _Estimate) -> float:
    """Return the posterior mean of a variance, under a flat prior for its root.

    That is the estimate if it is clearly positive. One near zero does not promise that the domains
    are alike.
    """
    if estimate.se == 0:
        return max(estimate.value, 0.0)
    z = estimate.value / estimate.se
    lowest, highest = np.sqrt([max(z - _GRID_REACH, 0.0), max(z, 0.0) + _GRID_REACH])
    edges = np.linspace(lowest, highest, _GRID_POINTS + 1)
    squares = ((edges[1:] + edges[:-1]) / 2) ** 2
    return float(estimate.se * special.softmax(-((squares - z) ** 2) / 2) @ squares)


def measured_misfit(gaps: Gaps, scale: Array, causes: tuple[str, ...]) -> Misfit:
    """Return the misfit of all domains; `scale` turns a gap into each one's unit.

    It is none unless the gaps lie beyond chance, or other `causes` are known.
    """
    size = len(scale)
    if not gaps.noise_var.any():
        return Misfit.none(size)
    precision = gaps.noise_var.min() / gaps.noise_var
    means = np.average(gaps.values, axis=1, weights=precision)
    squares = np.average((gaps.values - means[:, None]) ** 2, axis=1, weights=precision**2)
    alpha = _Estimate.of(means)
    tau2 = _Estimate.of(squares)

    differ = len(gaps.domain) > 1 and tau2.value > BEYOND_CHANCE * tau2.se
    if not (causes or differ or abs(alpha.value) > BEYOND_CHANCE * alpha.se):
        return Misfit.none(size)

    def by_domain(values: Array) -> Array:
        return np.bincount(gaps.domain, values, size)

    believed = signal_share(alpha.value, alpha.se**2)
    common = believed * alpha.value
    own_var = _plausible_variance(tau2) if len(gaps.domain) > 1 else 0.0
    gamma = by_domain(own_var / (own_var + gaps.noise_var))
    distance = by_domain(gaps.values[0] - common)

    # A direct estimate above the model's makes the model's error negative.
    of_common = Factors((scale * np.sqrt(believed) * alpha.se)[:, None])
    of_own = Independent(scale**2 * (1 - gamma) * own_var)
    return Misfit(
        expected=-scale * (common + gamma * distance),
        rest=Sum((of_common, of_own)),
        unexplained=-scale * (1 - gamma) * distance,
        noise=Independent(scale**2 * (1 - gamma) * by_domain(gaps.noise_var)),
        n_direct=by_domain(np.ones(len(gaps.domain))),
        causes=causes or (_UNEXPLAINED,),
    )
