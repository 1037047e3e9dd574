"""The nested-error model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from statsmodels_sae._util.keywords import check_choice, check_number, strict
from statsmodels_sae._util.transforms import TransformChoice
from statsmodels_sae._util.wording import listing
from statsmodels_sae.base.linear import read_options
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.fits.adaptive import AdaptableNestedProblem
from statsmodels_sae.fits.samples import Slopes, UnitData
from statsmodels_sae.fits.units import NestedProblem
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.learning import trained
from statsmodels_sae.inputs.units import LinearRows, read_units, unequal
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.pilots import (
    check_variance_formula,
    learning_scale,
    with_fitted_variances,
)
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.unit.results import UnitResults

_WEIGHTED_METHODS = ("huber", "adaptive", "ml", "reml")


def unit_data(rows: LinearRows) -> UnitData:
    """Return the arrays of checked rows."""
    slopes = None
    if rows.slopes is not None and rows.slopes_design is not None:
        slopes = Slopes(rows.slopes, rows.slopes_design.columns, rows.correlated)
    return UnitData(
        y=rows.endog,
        exog=rows.exog,
        area=rows.area,
        n_areas=len(rows.areas),
        fixed=rows.fixed,
        precision_weights=rows.precision_weights,
        transform=rows.transform,
        slopes=slopes,
        cluster=rows.cluster,
        survey_weights=unequal(rows.survey_weights),
    )


def _read_transform(name: str | None, shift: Any, power: Any) -> TransformChoice | None:
    check_choice("transform", name, (None, "log", "shifted_log", "boxcox"))
    if (shift is not None and name is None) or (power is not None and name != "boxcox"):
        raise ValueError("shift goes with a transform, and power with transform='boxcox'.")
    if name is None:
        return None
    if shift is not None:
        shift = check_number("shift", shift, -np.inf, np.inf)
    elif name != "shifted_log":
        shift = 0.0
    if name != "boxcox" or power == 0:
        power = 0.0
    elif power is not None:
        power = check_number("power", power, 0, np.inf)
    return TransformChoice(shift, power)


def _check_range(rows: LinearRows, shift: float) -> None:
    """Refuse a response that a transform with the given shift has no value for."""
    floor = 0.0 - shift
    problem = f"The transform needs {rows.response!r} above {floor:g}, which fails"
    remedy = f"Pass a shift over {0.0 - rows.endog.min():g}, or transform='shifted_log'."
    too_low = np.bincount(rows.area, rows.endog <= floor) > 0
    check_rows(too_low, rows.areas, problem, remedy)


def _read_gamma(gamma: Any) -> float | None:
    """Return the power of the divergence, or None to have it chosen."""
    if gamma is None:
        return None
    if isinstance(gamma, str):
        check_choice("gamma", gamma, ("auto",))
        return None
    return 0.0 if gamma == 0 else check_number("gamma", gamma, 0, np.inf)


class RobustBHF(SmallAreaModel[LinearRows, NestedProblem]):
    """The nested-error model of Battese, Harter and Fuller, for survey records.

    Each unit is a regression plus its area's effect plus its own error. The variance
    parameters are ``area_var``, with `cluster` also ``cluster_var``, and ``unit_var``.

    Parameters
    ----------
    endog : array_like
    exog : array_like
        The covariates. No constant is added.
    area : str or array_like
        Each unit's area.
    precision_weights : str or array_like, optional
        A unit's error variance is ``unit_var`` divided by its weight. These are not survey
        weights.
    survey_weights : str or array_like, optional
        The number of the population's units that each sampled one stands for; their scale does
        not matter. They weight the coefficients, the effects and the variances.
    cluster : str or array_like, optional
        Each unit's cluster, such as its village, which then has an effect too. Clusters are
        nested in areas: one label in two areas is two clusters.
    transform : {"log", "shifted_log", "boxcox"}, optional
        The scale on which the model holds. Predictions are on the original scale, and need a
        census.
    shift : float, optional
        What is added to the response first. "shifted_log" estimates it if it is not given.
    power : float, optional
        The Box-Cox parameter, zero or more; estimated between 0 and 2 if it is not given.
    fixed_areas : list, optional
        Areas whose effects are coefficients.
    variance_formula : str, optional
        Such as ``"~ urban + age"``: a regression for the log of a unit's error variance. It is
        estimated from the residuals, and gives the precision weights of the sample and the census.
    learner : "auto" or scikit-learn regressor, optional
        Learns the regression, with the design's columns for its features. Its predictions for
        held-out areas become the model's one covariate, ``learned``. "auto" needs no tuning, and
        the extra ``learn``.
    collinear : {"raise", "drop"}
        What columns get that those before them determine: an error, or a warning.
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.

    Notes
    -----
    Unit ``j`` of area ``i`` is ``y_ij = x_ij' beta + u_i + e_ij``. An area's estimated mean
    takes its sampled units as they are, and ``x' beta + u_i`` for the others.

    With clusters this is the two-fold model of Marhuenda, Molina, Morales and Rao. With survey
    weights, the coefficients and the effects are You and Rao's. The manual's page on methods
    has the equations.

    References
    ----------
    Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error component model for
    prediction of county crop areas using survey and satellite data. *Journal of the American
    Statistical Association* 83, 28-36.

    Examples
    --------
    >>> import statsmodels_sae as sae
    >>> survey, census = sae.datasets.simulate_survey(rng=0)
    >>> results = sae.RobustBHF.from_formula("income ~ age + C(educ)", survey, area="area").fit()
    >>> results.predict(sae.Population.from_units(census, area="area")).shape
    (40,)
    """

    _title = "Robust Nested-Error Regression"
    _methods: ClassVar[tuple[str, ...]] = ("huber", "adaptive", "schoch", "dpd", "ml", "reml")
    _results_class: ClassVar[type[UnitResults]] = UnitResults

    def _build_problem(self, rows: LinearRows) -> NestedProblem:
        return AdaptableNestedProblem.of(unit_data(rows))

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        area: Any = None,
        precision_weights: Any = None,
        survey_weights: Any = None,
        cluster: Any = None,
        transform: str | None = None,
        shift: float | None = None,
        power: float | None = None,
        fixed_areas: Any = None,
        variance_formula: str | None = None,
        learner: Any = None,
        collinear: str = "raise",
        missing: str = "drop",
    ) -> None:
        choice = _read_transform(transform, shift, power)
        if variance_formula is not None:
            check_variance_formula(variance_formula, endog, precision_weights)
        rows = read_units(
            endog,
            exog,
            area=area,
            missing=missing,
            precision_weights=precision_weights,
            survey_weights=survey_weights,
            cluster=cluster,
            fixed_areas=fixed_areas,
            variance_formula=variance_formula,
            learner=learner,
            collinear=collinear,
        )
        if choice is not None and choice.shift is not None:
            _check_range(rows, choice.shift)
        rows = replace(rows, transform=choice)
        if learner is not None:
            rows = trained(rows, learner, endog, learning_scale(rows, self._build_problem))
        if variance_formula is not None:
            rows = with_fitted_variances(rows, self._build_problem, collinear == "drop")
        self._accept(rows)

    def _check_design(self, method: str, centering: str) -> None:
        """Refuse the methods that are not defined for this survey's design."""
        if "survey_weights" in self.rows.sources and method not in _WEIGHTED_METHODS:
            raise ValueError(
                f"method={method!r} takes no survey weights. Use {listing(_WEIGHTED_METHODS)}."
            )
        if self.rows.clusters is not None and centering == "median":
            raise ValueError("centering='median' is for a model without `cluster=`.")

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        outliers: str | None = None,
        k: float | tuple[float, float, float] = DEFAULT_K,
        M: Any = None,
        gamma: float | str | None = None,
        centering: str = "mean",
        start: str = "huber",
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        effects: str = "fellner",
        effects_k: float | None = None,
        rng: Any = 0,
        progress: bool | None = None,
    ) -> UnitResults:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : {"huber", "adaptive", "schoch", "dpd", "ml", "reml"}
            "huber" solves Sinha and Rao's bounded equations. "adaptive" adapts to the tails that
            the data show, and is the choice for skewed data. "schoch" solves Schoch's, which
            one-sided outliers can pull away. "dpd" minimises the density power divergence,
            which down-weights whole areas. "ml" and "reml" give the classical EBLUP.
            "schoch" and "dpd" take no survey weights.
        outliers : {"real", "errors"}, optional
            For "adaptive". "real", the default: far-out values belong to the truth, so totals
            are kept and a far-out area is shrunk less. "errors": they are left out.
        k : float or tuple of float
            Huber's tuning constant; ``np.inf`` gives maximum likelihood. "schoch" also takes
            three: for the coefficients, for ``unit_var`` and for the variance ratio.
        M : statsmodels.robust.norms.RobustNorm, optional
            Another norm, in place of `k`.
        gamma : float or "auto", optional
            The power of "dpd". Zero gives maximum likelihood. "auto", the default, chooses it
            by the iterated Warwick-Jones rule.
        centering : {"mean", "median"}
            What "schoch" decorrelates about. Medians stop a run-away, but bias both variances.
        start : {"huber", "lts"}
            The regression behind the starting values. Least trimmed squares has a high
            breakdown point, which a redescending `M` can keep.
        start_params : results, dict or array_like, optional
            An earlier result, some parameters by name, or the coefficients followed by the
            variance parameters.
        maxiter : int
        tol : float
            The largest standardised equation that counts as solved.
        effects : {"fellner", "closed_form"}
            Fellner's equation, or Schoch's predictor, which is weak in large areas.
        effects_k : float, optional
            Another Huber constant for predicting the effects. After "dpd", "ml" and "reml"
            they are otherwise not clipped.
        rng : int or numpy.random.Generator
            The seed of the search of ``start="lts"``.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        UnitResults

        Notes
        -----
        "huber" solves the equations of `RobustFayHerriot.fit`, which clip each marginal residual
        at `k` of its standard deviations. "schoch" first decorrelates the residuals within
        each area, and clips those (his 14, 18 and 20). "dpd" gives each area one weight, which
        falls exponentially with its Mahalanobis distance from the regression.

        "adaptive" fits REML to responses cleaned of their far-out errors, and a second model to
        what was taken off. Its predictor also uses each area's context in the population. The
        manual's page on methods derives it.

        References
        ----------
        Schoch, T. (2012). Robust unit-level small area estimation: a fast algorithm for large
        datasets.

        Niu (2023). Robust small area estimation for unit level model with density power
        divergence. doi:10.1371/journal.pone.0288639.
        """
        check_choice("centering", centering, ("mean", "median"))
        check_choice("start", start, ("huber", "lts"))
        options = read_options(
            method,
            self._methods,
            k=k,
            M=M,
            maxiter=maxiter,
            tol=tol,
            effects=effects,
            effects_k=effects_k,
            outliers=outliers,
        )
        method = options.method
        if (centering != "mean" and method != "schoch") or (gamma is not None and method != "dpd"):
            raise ValueError("centering goes with method='schoch', and gamma with method='dpd'.")
        self._check_design(method, centering)
        options = replace(
            options, centering=centering, gamma=_read_gamma(gamma), start=start, seed=root_seed(rng)
        )
        return self._results_class(self, self._solve(options, start_params, progress))
