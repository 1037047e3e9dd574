"""A linear mixed model with its data and options: which equations it has, and where they start.

`Estimation` serves any structure. Unit-level models have a scale that can collapse, and the
nested-error model has estimators and starts of its own.
"""

from __future__ import annotations

from functools import cached_property, singledispatch
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.unit.base import UNIT_VAR, InterceptStructure, UnitStructure
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.linear.blockwise import (
    BlockwiseRestricted,
    BlockwiseSinhaRao,
    is_large,
)
from statsmodels_sae.solvers.linear.coefficients import (
    huber_regression,
    trimmed_regression,
    within_regression,
)
from statsmodels_sae.solvers.linear.collapse import ScaleFloor
from statsmodels_sae.solvers.linear.divergence import FIRST_PILOT, Divergence, choose_gamma
from statsmodels_sae.solvers.linear.equations import (
    AdjustedRestricted,
    Equations,
    Moment,
    Restricted,
    SinhaRao,
)
from statsmodels_sae.solvers.linear.schoch import Influences, Schoch
from statsmodels_sae.solvers.linear.search import find_root, scoring_slope
from statsmodels_sae.solvers.options import Options, Target
from statsmodels_sae.solvers.solution import DivergenceTuning

_CLASSICAL_EQUATIONS = {"reml": Restricted, "adjusted_reml": AdjustedRestricted, "moment": Moment}

_HUBER_OPTIONS = Options("huber", k=(DEFAULT_K, DEFAULT_K, DEFAULT_K))

#: The Huber fit that only chooses among a redescending norm's roots can be rough.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_ITERATIONS = 50
#: The Huber fit whose `unit_var` enters the divergence must be more exact than the fit itself.
_SCALE_TOLERANCE = 1e-10
_SCALE_ITERATIONS = 100
#: A start for `unit_var` below this share of the mean square is the work of outliers or of ties.
_SMALL_START = 0.01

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
    """A structure, the basis `x` of the covariates, a response and an estimator.

    `y` may be the `response` less any combination of the covariates, which hides its ties.
    """

    def __init__(
        self,
        structure: Structure,
        x: Array,
        y: Array,
        options: Options,
        response: Array | None = None,
    ) -> None:
        self.structure = structure
        self.x = x
        self.y = y
        self.options = options
        self.response = y if response is None else response

    def collapsed(self, theta: Array, adrift: bool = False) -> bool:
        """Whether the errors' scale has collapsed; never where their variances are known."""
        return False

    def tied_share(self) -> float:
        """Return the share of tied responses, where ties can keep a fit from converging."""
        return 0.0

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
        robust = make_estimation(self.structure, self.x, self.y, _HUBER_OPTIONS, self.response)
        root = find_root(
            robust.equations(), start.theta, start.beta, tol, maxiter, collapsed=robust.collapsed
        )
        return SearchStart(root.point.theta, root.point.beta)


class UnitEstimation(Estimation):
    """A unit-level model, in which the errors' scale is estimated."""

    structure: UnitStructure

    @cached_property
    def _floor(self) -> ScaleFloor:
        return ScaleFloor(self.structure.groups, self.response, self.y)

    def _error_var(self, theta: Array) -> float:
        """Return the error variance of a typical unit."""
        return float(theta[UNIT_VAR]) / self.structure.typical_weight

    def collapsed(self, theta: Array, adrift: bool = False) -> bool:
        error_var = self._error_var(theta)
        if self.options.likelihood:
            return self._floor.is_rounding(error_var)
        if adrift and self._floor.rests_on_ties(error_var):
            return True
        return self._floor.is_above(error_var)

    def tied_share(self) -> float:
        return 0.0 if self.options.likelihood else self._floor.tied_share

    def start_variances(self, beta: Array) -> Array:
        """Start from medians, unless they are far too small for this estimator or these ties."""
        structure = self.structure
        resid = self.y - beta @ self.x
        theta = structure.start(resid)
        moments = structure.moment_variances(resid)
        if theta[UNIT_VAR] >= _SMALL_START * moments.within:
            return theta
        if self.options.likelihood or self.collapsed(theta, adrift=True):
            return structure.start_from(moments)
        return theta


class NestedEstimation(UnitEstimation):
    """The nested-error model, with Schoch's estimator and the density power divergence."""

    structure: InterceptStructure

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
        if not is_large(self.structure, self.x):
            return super().equations()
        if options.method == "reml":
            return BlockwiseRestricted(self.structure, self.x, self.y)
        if options.method in _CLASSICAL_EQUATIONS:
            return super().equations()
        return BlockwiseSinhaRao(self.structure, self.x, self.y, options.influence())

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
        equations = part.equations()
        root = find_root(
            equations,
            start.theta,
            start.beta,
            _SUBSAMPLE_TOLERANCE,
            _SUBSAMPLE_ITERATIONS,
            collapsed=part.collapsed,
        )
        if not root.converged:
            return None
        point = root.point
        # The search's own slope still bears the marks of its first, long steps.
        slope = None if root.at_boundary.any() else scoring_slope(equations, point)
        return SearchStart(point.theta, point.beta, slope)

    def prepare(self, start: SearchStart, variances_given: bool) -> SearchStart:
        if self.options.method != "dpd":
            return super().prepare(start, variances_given)
        # The solved Huber fit, unlike its start, does not depend on the order of the rows.
        huber = self._huber_fit(self.default_start(), _SCALE_TOLERANCE, _SCALE_ITERATIONS)
        scale_var = float(huber.theta[UNIT_VAR])
        if self._floor.is_above(self._error_var(huber.theta)):
            return self._start_without_scale(start, huber)
        if self._may_replace_start(variances_given):
            start = huber
        if self.options.gamma is not None:
            tuning = DivergenceTuning(self.options.gamma, scale_var)
        else:
            tuning = choose_gamma(
                self.structure, self.x, self.y, start.theta, start.beta, scale_var, self.collapsed
            )
        return SearchStart(start.theta, start.beta, tuning=tuning)

    def _start_without_scale(self, start: SearchStart, huber: SearchStart) -> SearchStart:
        """Return a divergence fit's start after the Huber fit that gives its unit has collapsed."""
        gamma = self.options.gamma
        if gamma == 0:  # the likelihood needs no unit
            return start._replace(tuning=DivergenceTuning(gamma, float(start.theta[UNIT_VAR])))
        # The search ends where it starts, and reports the collapse.
        gamma = FIRST_PILOT if gamma is None else gamma
        return huber._replace(tuning=DivergenceTuning(gamma, float(huber.theta[UNIT_VAR])))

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
        units = np.flatnonzero(structure.groups.expand(areas))
        part = structure.subset(areas)
        x = self.x.take(units, axis=1)
        y = self.y[units]
        shows_unit_var = part.within_squares(y)[1].any()
        if not shows_unit_var or np.linalg.eigvalsh(x @ x.T).min() < _LEAST_MEAN_SQUARE * len(y):
            return None
        return NestedEstimation(part, x, y, self.options, self.response[units])


@singledispatch
def make_estimation(
    structure: Structure, x: Array, y: Array, options: Options, response: Array | None = None
) -> Estimation:
    """Return the kind of `Estimation` that is registered for a structure's class."""
    return Estimation(structure, x, y, options, response)


make_estimation.register(UnitStructure, UnitEstimation)
make_estimation.register(InterceptStructure, NestedEstimation)
