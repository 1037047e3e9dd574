"""A linear mixed model with its data and options: which equations it has, and where they start.

`Estimation` serves any structure. The nested-error model has estimators and starts of its own.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.nested import UNIT_VAR, NestedStructure
from statsmodels_sae.solvers.divergence import Divergence, choose_gamma
from statsmodels_sae.solvers.equations import (
    AdjustedRestricted,
    Equations,
    Moment,
    Restricted,
    SinhaRao,
)
from statsmodels_sae.solvers.influence import DEFAULT_K, Huber
from statsmodels_sae.solvers.options import Options, Target
from statsmodels_sae.solvers.roots import find_root
from statsmodels_sae.solvers.schoch import Influences, Schoch
from statsmodels_sae.solvers.solution import DivergenceTuning
from statsmodels_sae.solvers.start import huber_regression, trimmed_regression, within_regression

_CLASSICAL_EQUATIONS = {"reml": Restricted, "adjusted_reml": AdjustedRestricted, "moment": Moment}

#: The Huber fit that only chooses among a redescending norm's roots can be rough.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_ITERATIONS = 50
#: The Huber fit whose `unit_var` enters the divergence must be more exact than the fit itself.
_SCALE_TOLERANCE = 1e-10
_SCALE_ITERATIONS = 100

#: A subsample has at least about this many units and areas, so that its fit is near the whole's.
_SUBSAMPLE_UNITS = 20_000
_SUBSAMPLE_AREAS = 200
#: Its fit saves time only if it takes no more than one area in this many.
_LEAST_STRIDE = 4
#: Each direction of the basis has a mean square of one; a subsample must keep this much of it.
_LEAST_MEAN_SQUARE = 0.1
#: That fit is only a start, and is given up if it does not come easily.
_SUBSAMPLE_TOLERANCE = 1e-6
_SUBSAMPLE_ITERATIONS = 20


class SearchStart(NamedTuple):
    """Where a search begins.

    Attributes
    ----------
    theta, beta : ndarray
        The variance parameters, and the coefficients on the basis.
    slope : ndarray, optional
        The quasi-Newton matrix of a search on similar data.
    tuning : DivergenceTuning, optional
        The constants of a divergence fit, which are found along with its start.
    """

    theta: Array
    beta: Array
    slope: Array | None = None
    tuning: DivergenceTuning | None = None


class Estimation:
    """A structure, the basis `x` of the covariates, a response and an estimator."""

    def __init__(self, structure: Structure, x: Array, y: Array, options: Options) -> None:
        self.structure = structure
        self.x = x
        self.y = y
        self.options = options

    def equations(self, tuning: DivergenceTuning | None = None) -> Equations:
        """Return the estimating equations that the options name."""
        classical = _CLASSICAL_EQUATIONS.get(self.options.method)
        if classical is not None:
            return classical(self.structure, self.x, self.y)
        return SinhaRao(self.structure, self.x, self.y, self.options.influence())

    def default_start(self) -> SearchStart:
        """Return outlier-resistant starting values."""
        if self.options.start == "lts":
            beta = trimmed_regression(self.x, self.y, np.random.default_rng(self.options.seed))
        else:
            beta = self._huber_coefficients()
        return SearchStart(self.start_variances(beta), beta)

    def start_variances(self, beta: Array) -> Array:
        """Return the structure's starting values at given coefficients."""
        return self.structure.start(self.y - beta @ self.x)

    def subsample_start(self) -> SearchStart | None:
        """Return the fit to a part of the data, where that saves time."""
        return None

    def prepare(self, start: SearchStart, variances_given: bool) -> SearchStart:
        """Make the preliminary fits that the estimator needs, and return the final start."""
        if self.options.norm is None or not self._may_replace_start(variances_given):
            return start
        # A redescending norm has many roots; the wanted one lies next to Huber's.
        return self._huber_fit(start, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)

    def _may_replace_start(self, variances_given: bool) -> bool:
        """Whether the user has left the start to us."""
        return not variances_given and self.options.start != "lts"

    def _huber_coefficients(self) -> Array:
        return huber_regression(self.x, self.y, np.zeros(len(self.x)))

    def _huber_fit(self, start: SearchStart, tol: float, maxiter: int) -> SearchStart:
        equations = SinhaRao(self.structure, self.x, self.y, Huber(DEFAULT_K))
        point = find_root(equations, start.theta, start.beta, tol, maxiter).point
        return SearchStart(point.theta, point.beta)


class NestedEstimation(Estimation):
    """The nested-error model, with Schoch's estimator and the density power divergence."""

    structure: NestedStructure

    def equations(self, tuning: DivergenceTuning | None = None) -> Equations:
        options = self.options
        if options.method == "schoch":
            influences = Influences(
                coefficients=options.influence(Target.COEFFICIENTS),
                unit_var=options.influence(Target.UNIT_VAR),
                variance_ratio=options.influence(Target.VARIANCE_RATIO),
            )
            return Schoch(self.structure, self.x, self.y, influences, options.centering == "median")
        if tuning is not None and tuning.gamma != 0:  # a power of zero is the likelihood
            return Divergence(self.structure, self.x, self.y, tuning.gamma, tuning.scale_var)
        return super().equations()

    def subsample_start(self) -> SearchStart | None:
        """Fit a large model to a few hundred of its areas, for a start and a slope."""
        options = self.options
        has_own_start = options.method == "dpd" or options.norm is not None
        if has_own_start or options.start == "lts":
            return None
        part = self._subsample()
        if part is None:
            return None
        start = part.default_start()
        root = find_root(
            part.equations(), start.theta, start.beta, _SUBSAMPLE_TOLERANCE, _SUBSAMPLE_ITERATIONS
        )
        if not root.converged:
            return None
        return SearchStart(root.point.theta, root.point.beta, root.slope)

    def prepare(self, start: SearchStart, variances_given: bool) -> SearchStart:
        if self.options.method != "dpd":
            return super().prepare(start, variances_given)
        # The solved Huber fit, unlike its start, does not depend on the order of the rows.
        huber = self._huber_fit(self.default_start(), _SCALE_TOLERANCE, _SCALE_ITERATIONS)
        scale_var = float(huber.theta[UNIT_VAR])
        if self._may_replace_start(variances_given):
            start = huber
        if self.options.gamma is not None:
            tuning = DivergenceTuning(self.options.gamma, scale_var)
        else:
            tuning = choose_gamma(
                self.structure, self.x, self.y, start.theta, start.beta, scale_var
            )
        return SearchStart(start.theta, start.beta, tuning=tuning)

    def _huber_coefficients(self) -> Array:
        pooled = super()._huber_coefficients()
        return within_regression(self.structure.groups, self.x, self.y, pooled)

    def _subsample(self) -> NestedEstimation | None:
        """Return evenly spaced areas; None if there are too few, or they do not stand for all."""
        structure = self.structure
        stride = min(structure.nobs // _SUBSAMPLE_UNITS, structure.n_areas // _SUBSAMPLE_AREAS)
        if stride < _LEAST_STRIDE:
            return None
        areas = np.arange(structure.n_areas) % stride == 0
        units = structure.groups.expand(areas)
        groups = structure.groups.subset(areas)
        x = self.x[:, units]
        y = self.y[units]
        shows_unit_var = groups.counts.max() > 1
        if not shows_unit_var or np.linalg.eigvalsh(x @ x.T).min() < _LEAST_MEAN_SQUARE * len(y):
            return None
        weights = structure.weights[units] if structure.weighted else None
        return NestedEstimation(NestedStructure(groups, weights), x, y, self.options)


@singledispatch
def make_estimation(structure: Structure, x: Array, y: Array, options: Options) -> Estimation:
    """Return the kind of `Estimation` that is registered for a structure's class."""
    return Estimation(structure, x, y, options)


make_estimation.register(NestedStructure, NestedEstimation)
