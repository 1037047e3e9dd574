"""What the covariance structures of all area-level models share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae.covariance.area.correlated import PeriodCorrelations
from statsmodels_sae.covariance.area.sar import Map
from statsmodels_sae.covariance.base import START_PARTS, Covariance, Structure, median_variance
from statsmodels_sae.covariance.terms import Independent, Term

#: The least weight that a row's neighbours can have in its best linear predictor.
LEAST_SHRINKAGE = 1e-14


@dataclass(frozen=True)
class Sites:
    """A model's *sites*: its areas, or areas in periods, sorted by area and then by time.

    They are the rows of the data and any new rows that are to be predicted.

    Attributes
    ----------
    sampling_var : ndarray
        Infinite for a site without a direct estimate.
    area : ndarray of int
    n_areas : int
        The number of areas, including those of a map that have no site.
    time : ndarray of int, optional
    area_map : Map, optional
    group : ndarray of int, optional
        Each site's variance group; -1 for a site with a fixed effect. By default all are in one.
    group_labels : tuple of str, optional
        The groups' labels, if the user gave groups.
    sampling_corr : PeriodCorrelations, optional
        In a panel whose sampling errors are correlated.
    """

    sampling_var: Array
    area: Array
    n_areas: int
    time: Array | None = None
    area_map: Map | None = None
    group: Array | None = None
    group_labels: tuple[str, ...] | None = None
    sampling_corr: PeriodCorrelations | None = None


class Deviations(NamedTuple):
    """How each observation varies about what all the others predict for it.

    Attributes
    ----------
    true_var, error_var : ndarray
        The covariances of that deviation with the true value and with the sampling error. They
        add up to its variance. If the errors are independent, they are the two parts' variances.
        Otherwise one of them could be negative, and is then put at zero.
    """

    true_var: Array
    error_var: Array


class AreaStructure(Structure):
    """A structure of direct estimates with known sampling variances.

    Parameters
    ----------
    parameters : sequence of Parameter
    sites : Sites
    n_effects : int

    Attributes
    ----------
    observed : slice or ndarray of int
        The sites that have a direct estimate: the observations.
    sampling_var : ndarray
        By observation.
    """

    def __init__(self, parameters: Sequence[Parameter], sites: Sites, n_effects: int) -> None:
        sampled = np.isfinite(sites.sampling_var)
        self.sites = sites
        self.observed: Array | slice = slice(None) if sampled.all() else np.flatnonzero(sampled)
        self.sampling_var = sites.sampling_var[self.observed]
        super().__init__(parameters, sites.area[self.observed], sites.n_areas, n_effects)

    @abstractmethod
    def at(self, theta: Array) -> AreaCovariance:
        """Return the covariance at the given parameters."""


class AreaCovariance(Covariance):
    """A covariance of direct estimates, whose *sites* are the rows to be predicted.

    The observations are the sites that have a direct estimate.
    """

    structure: AreaStructure

    @abstractmethod
    def site_effects(self, effects: Array) -> Array:
        """Return the total effect of every site."""

    @abstractmethod
    def effect_derivatives(self, a: Array) -> Array:
        """Return ``dG_l Z' a``, with the parameters along a new first axis."""

    @abstractmethod
    def marginal_var(self) -> Array:
        """Return the variance of each site's total effect."""

    @abstractmethod
    def prediction_var(self) -> Array:
        """Return the variance of each site's total effect given the observations."""

    def prediction_errors(self) -> Term | None:
        """Return the covariance of which `prediction_var` is the diagonal, if that is known.

        Otherwise it is found by probing, which is slower.
        """
        return None

    def sampling_errors(self) -> Term:
        """Return ``R``."""
        return Independent(self.error_var)

    def deviations(self) -> Deviations:
        """Return the variances of the observations about their predictions from the others."""
        given_all = self.prediction_var()[self.structure.observed]
        shrinkage = np.maximum(1 - given_all / self.error_var, LEAST_SHRINKAGE)
        return Deviations(given_all / shrinkage, self.error_var)

    def derivatives(self, x: Array) -> Array:
        return self.spread(self.effect_derivatives(x))

    def predictor_change(self, resid: Array, steps: Array) -> Array:
        """Return by site the first-order change of the BLUP as the parameters take each step."""
        through_g = np.tensordot(steps, self.effect_derivatives(self.solve(resid)), 1)
        through_v = self.effects(self.solve(self.spread(through_g)))
        return self.site_effects(through_g - through_v)


def excess_variance(resid: Array, known: Array) -> float:
    """Estimate from medians how far the residuals' variance exceeds `known`; never zero."""
    typical = float(np.median(known))
    return max(median_variance(resid**2) - typical, typical / START_PARTS)
