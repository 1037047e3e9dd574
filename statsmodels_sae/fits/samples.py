"""The units of a sample as arrays, and their sums by area."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import TransformChoice
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution


def known_shares(survey_weights: Array, area: Array) -> Array:
    """Return the share with which each sampled unit counts as a known part of its population.

    A sample that favours some units leaves too few of them among the unsampled ones, which the
    model would predict as typical. So the sample is thinned to one of equal probabilities in
    each area, and the model predicts the rest.
    """
    largest = np.zeros(area.max() + 1)
    np.maximum.at(largest, area, survey_weights)
    return survey_weights / largest[area]


@dataclass(frozen=True)
class Slopes:
    """The covariates with random coefficients, one row for each unit."""

    design: Array
    terms: list[str]
    correlated: bool


@dataclass(frozen=True)
class UnitData:
    """The units of a sample, in the data's order. Every area has at least one.

    Attributes
    ----------
    y : ndarray
        On the original scale.
    fixed : ndarray of int
        The areas whose effects are coefficients.
    cluster : ndarray of int, optional
        Each unit's cluster. The clusters are numbered in the order of their areas.
    survey_weights : ndarray, optional
        None if they are all equal.
    """

    y: Array
    exog: Array
    area: Array
    n_areas: int
    fixed: Array
    precision_weights: Array | None = None
    transform: TransformChoice | None = None
    slopes: Slopes | None = None
    cluster: Array | None = None
    survey_weights: Array | None = None


@dataclass(frozen=True)
class SampleSums:
    """The sample's sums by area, which are all that a plain prediction of means needs.

    Under survey weights each unit counts by its share of `known_shares`, and in a population
    with weights by its persons too.

    Attributes
    ----------
    count : ndarray
        The number of units, each counted once.
    x, z : ndarray
        Of the covariates and of those with random coefficients, one row for each covariate.
    error_scale : ndarray
        Of one over the precision weights, with the persons squared.
    known : ndarray, optional
        What the units count for together, if that is not `count`.
    squares : ndarray, optional
        The same with the persons squared.
    by_cluster, cluster_area : ndarray, optional
        What the units of each cluster count for, and its area.
    """

    count: Array
    y: Array
    x: Array
    z: Array
    error_scale: Array
    known: Array | None = None
    squares: Array | None = None
    by_cluster: Array | None = None
    cluster_area: Array | None = None

    @property
    def size(self) -> Array:
        """What the units of each area count for."""
        return self.count if self.known is None else self.known


class ReducedFit(NamedTuple):
    """A linear unit-level fit without its rows: what `remove_data` leaves of it."""

    sums: SampleSums
    solution: Solution
    options: Options
