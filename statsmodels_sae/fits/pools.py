"""A fit's own residuals, made ready to stand in for its normal distributions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.areas import OtherRows, has_effect
from statsmodels_sae.covariance.area.base import AreaCovariance
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants

#: Smaller eigenvalues, as a share of the largest, are rounding error.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class DeviationPool:
    """The standardised deviations of an area-level fit's rows from their other rows.

    Attributes
    ----------
    scores : ndarray
        Ascending.
    sd : ndarray
        By observation, the standard deviation of its deviation; zero under a fixed effect.
    """

    scores: Array
    sd: Array

    @classmethod
    def of(
        cls, cov: AreaCovariance, resid: Array, n_coefficients: int, constants: AdaptiveConstants
    ) -> DeviationPool:
        """Collect the deviations, inflated for the coefficients that were fitted to them."""
        others = OtherRows(cov)
        random = has_effect(cov.structure)
        sd = np.sqrt(others.total_var)
        deviation, _ = others.split(resid, real=True, constants=constants)
        inflation = np.sqrt(random.sum() / max(len(resid) - n_coefficients, 1))
        return cls(np.sort(inflation * (deviation / sd)[random]), sd * random)

    def departures(self, cov: AreaCovariance, resid: Array, rng: np.random.Generator) -> Array:
        """Return by site what turns the deviations of normal residuals into draws from the pool.

        Each gives way to the pool's value of the same rank, so their dependence is kept. A site
        without an observation takes the departure of some other.
        """
        z = cov.solve(resid) * self.sd
        rank = np.minimum(special.ndtr(z) * len(self.scores), len(self.scores) - 1)
        by_observation = self.sd * (self.scores[rank.astype(np.intp)] - z)
        by_site = rng.choice(by_observation, len(cov.structure.sites.area))
        by_site[cov.structure.observed] = by_observation
        return by_site


@dataclass(frozen=True)
class UnitPool:
    """The predicted effects and errors of a unit-level fit.

    Neither is centred: their means are the bias that a robust fit leaves.

    Attributes
    ----------
    effects : ndarray
        By term and area.
    cluster_effects : ndarray
        Centred; empty in a model without clusters.
    errors, gross_errors : ndarray
        By unit, at a precision weight of one: the true part of its error, and the part that is
        a fault of the record.
    chances : ndarray, optional
        With which each unit is drawn, if the survey has weights.
    population_errors : ndarray
        Equally likely values that stand for `errors` in the population.
    """

    effects: Array
    cluster_effects: Array
    errors: Array
    gross_errors: Array
    chances: Array | None
    population_errors: Array

    def donors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the units whose errors some others get."""
        return rng.choice(len(self.errors), count, p=self.chances)


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _NEGLIGIBLE * values.max()
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def reflated(effects: Array, target: Array) -> Array:
    """Undo the shrinkage of predicted effects: give them a covariance, and keep their mean."""
    varying = (target.diagonal() > 0) & (np.ptp(effects, axis=1) > 0)
    result = effects.copy()
    if not varying.any():
        return result
    # In units of each term's own deviation, so that the covariates' units do not matter.
    sd = np.sqrt(target.diagonal()[varying])[:, None]
    mean = effects[varying].mean(axis=1, keepdims=True)
    centred = (effects[varying] - mean) / sd
    correlation = target[np.ix_(varying, varying)] / sd / sd.T
    whitened = _power(centred @ centred.T / centred.shape[1], -0.5) @ centred
    result[varying] = mean + sd * (_power(correlation, 0.5) @ whitened)
    return result
