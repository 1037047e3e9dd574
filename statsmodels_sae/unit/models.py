"""The nested-error model and its extension to random slopes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.base.linear import LinearModel, make_options
from statsmodels_sae.checks import check_choice, check_number, strict
from statsmodels_sae.covariance.groups import Groups, sort_order
from statsmodels_sae.covariance.nested import NestedStructure, UnitStructure
from statsmodels_sae.covariance.slopes import SlopesStructure
from statsmodels_sae.inputs.columns import as_frame, check_rows
from statsmodels_sae.inputs.table import FormulaSource, array_frame
from statsmodels_sae.inputs.units import read_units
from statsmodels_sae.replicates import root_seed
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.unit import fit_units
from statsmodels_sae.transforms import TransformChoice
from statsmodels_sae.unit.results import SlopesResults, UnitResults


def _read_transform(name: str | None, shift: Any, power: Any) -> TransformChoice | None:
    check_choice("transform", name, (None, "log", "shifted_log", "boxcox"))
    if (shift is not None and name is None) or (power is not None and name != "boxcox"):
        raise ValueError("shift goes with a transform, and power with transform='boxcox'.")
    if name is None:
        return None
    if shift is not None:
        shift = check_number("shift", shift, -np.inf, np.inf)
    if power is not None and power != 0:
        power = check_number("power", power, 0, np.inf)
    if name == "boxcox":
        return TransformChoice(shift or 0.0, power)
    return TransformChoice(shift if name == "shifted_log" else shift or 0.0, 0.0)


class UnitModel(LinearModel):
    """What the linear unit-level models share."""

    @cached_property
    def _order(self) -> Array | None:  # type: ignore[override]
        return sort_order(self._data().area)

    def _grouped(self) -> tuple[Groups, Array | None]:
        """Return the sorted units' areas and their precision weights."""
        rows = self._data()
        weights = None if rows.weights is None else self._sorted(rows.weights)
        return Groups(self._sorted(rows.area), len(rows.areas)), weights

    @cached_property
    def _structure(self) -> UnitStructure:  # type: ignore[override]
        rows = self._rows
        random = ~np.isin(np.arange(len(rows.areas)), rows.fixed) if len(rows.fixed) else None
        return NestedStructure(*self._grouped(), random)

    def _solve(self, options: Options, start: tuple[Any, Any], report: Any) -> Solution:
        y, transform = self._sorted(self.endog), self._rows.settings.get("transform")
        return fit_units(self._structure, self._basis, y, options, transform, start, report)


class RobustBHF(UnitModel):
    """The nested-error model of Battese, Harter and Fuller, for survey records.

    Each unit is a regression plus its area's effect plus its own error. The variance
    parameters are ``area_var`` and ``unit_var``.

    Parameters
    ----------
    endog : array_like
    exog : array_like
        The covariates. No constant is added.
    area : str or array_like
        Each unit's area.
    precision_weights : str or array_like, optional
        A unit's error variance is ``unit_var`` divided by its weight. These are not survey
        weights: the model takes the sampling design to be ignorable.
    transform : {"log", "shifted_log", "boxcox"}, optional
        The scale on which the model holds. Predictions are on the original scale, and need a
        census.
    shift : float, optional
        What is added to the response first. "shifted_log" estimates it if it is not given.
    power : float, optional
        The Box-Cox parameter, zero or more; estimated between 0 and 2 if it is not given.
    fixed_areas : list, optional
        Areas whose effects are coefficients.
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.

    Examples
    --------
    >>> import statsmodels_sae as sae
    >>> survey, census = sae.datasets.simulate_survey(rng=0)
    >>> results = sae.RobustBHF.from_formula("income ~ age + C(educ)", survey, area="area").fit()
    >>> results.predict(sae.Population.from_units(census, area="area")).shape
    (40,)
    """

    _title = "Robust Nested-Error Regression"
    _methods: ClassVar[tuple[str, ...]] = ("huber", "schoch", "dpd", "ml", "reml")
    _results_class = UnitResults

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        area: Any = None,
        precision_weights: Any = None,
        transform: str | None = None,
        shift: float | None = None,
        power: float | None = None,
        fixed_areas: Any = None,
        missing: str = "drop",
    ) -> None:
        scale = _read_transform(transform, shift, power)
        keywords = {"precision_weights": precision_weights, "fixed_areas": fixed_areas}
        rows = read_units(
            endog, exog, area=area, missing=missing, settings={"transform": scale}, **keywords
        )
        if scale is not None and scale.shift is not None:
            problem = (
                f"The transform needs {rows.response!r} above {-scale.shift + 0.0:g}, which fails"
            )
            remedy = f"Pass a shift over {-rows.endog.min():g}, or transform='shifted_log'."
            low = np.bincount(rows.area, rows.endog <= -scale.shift) > 0
            check_rows(low, rows.areas, problem, remedy)
        self._accept(rows)

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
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
        progress: bool = False,
    ) -> Any:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : {"huber", "schoch", "dpd", "ml", "reml"}
            "huber" solves Sinha and Rao's bounded equations. "schoch" solves Schoch's, which
            one-sided outliers can pull away. "dpd" minimises the density power divergence,
            which down-weights whole areas. "ml" and "reml" give the classical EBLUP.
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
        progress : bool
            Whether to show the iterations as they go.

        Returns
        -------
        UnitResults
        """
        check_choice("centering", centering, ("mean", "median"))
        check_choice("start", start, ("huber", "lts"))
        others = {"maxiter": maxiter, "tol": tol, "effects": effects, "effects_k": effects_k}
        options = make_options(
            method, self._methods, k, M, start=start, seed=root_seed(rng), **others
        )
        if (centering != "mean" and method != "schoch") or (gamma is not None and method != "dpd"):
            raise ValueError("centering goes with method='schoch', and gamma with method='dpd'.")
        if isinstance(gamma, str):
            check_choice("gamma", gamma, ("auto",))
        power = (
            None
            if gamma is None or isinstance(gamma, str)
            else gamma and check_number("gamma", gamma, 0, np.inf)
        )
        return self._fit(replace(options, centering=centering, gamma=power), start_params, progress)


class RandomSlopesBHF(UnitModel):
    """The nested-error model with coefficients that vary between areas.

    The variance parameters are ``var(term)`` for each random term, ``cov(term, term)`` for
    each pair if they are correlated, and ``unit_var``.

    Parameters
    ----------
    endog : array_like
    exog : array_like
        The covariates. No constant is added.
    area : str or array_like
        Each unit's area.
    re_formula : str, optional
        With `from_formula`: the terms with random coefficients, as in ``"~ x1"``. An intercept
        is included unless the formula removes it.
    exog_re : array_like, optional
        In its place: those covariates as columns.
    correlated : bool
        Whether the random coefficients may be correlated.
    precision_weights : str or array_like, optional
        A unit's error variance is ``unit_var`` divided by its weight. These are not survey
        weights.
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.
    """

    _title = "Robust Random-Slopes Regression"
    _results_class = SlopesResults

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        area: Any = None,
        re_formula: str | None = None,
        exog_re: Any = None,
        correlated: bool = False,
        precision_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        if (re_formula is None) == (exog_re is None):
            raise ValueError("Give the random terms as either re_formula or exog_re.")
        if not isinstance(correlated, bool | np.bool_):
            raise ValueError(f"correlated must be True or False, not {correlated!r}.")
        if re_formula is not None and not isinstance(endog, FormulaSource):
            raise ValueError("re_formula needs from_formula; with arrays, pass exog_re.")
        rows = read_units(
            endog,
            exog,
            area=area,
            missing=missing,
            precision_weights=precision_weights,
            re_formula=re_formula,
            more_columns=None if exog_re is None else _named_columns(exog_re, exog),
            settings={"correlated": bool(correlated)},
        )
        m = np.asarray(rows.slopes).shape[1]
        if len(rows.areas) <= m or np.bincount(rows.area).max() <= m:
            raise ValueError(
                f"Too few areas or units for {m} random terms: there are {len(rows.areas)} areas, "
                f"the largest with {np.bincount(rows.area).max()} units. Both must exceed {m}."
            )
        self._accept(rows)

    @cached_property
    def _structure(self) -> UnitStructure:  # type: ignore[override]
        rows, (groups, weights) = self._data(), self._grouped()
        design = self._sorted(rows.slopes).T
        return SlopesStructure(
            groups, design, rows.slopes_design.columns, rows.settings["correlated"], weights
        )

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        k: float = DEFAULT_K,
        M: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        effects: str = "fellner",
        effects_k: float | None = None,
        progress: bool = False,
    ) -> Any:
        """Estimate the parameters and predict the random coefficients.

        Parameters
        ----------
        method : {"huber", "ml", "reml"}
        k, M, start_params, maxiter, tol, effects, effects_k, progress
            As in `RobustFayHerriot.fit`.

        Returns
        -------
        SlopesResults
        """
        others = {"maxiter": maxiter, "tol": tol, "effects": effects, "effects_k": effects_k}
        return self._fit(
            make_options(method, self._methods, k, M, **others), start_params, progress
        )


def _named_columns(exog_re: Any, exog: Any) -> dict[str, Any]:
    """Name the columns of `exog_re`, after the equal column of `exog` where there is one."""
    if hasattr(exog_re, "columns"):
        return {str(name): column for name, column in as_frame(exog_re).items()}
    known = {} if exog is None else dict(array_frame(np.zeros(len(exog)), exog)[0].items())
    named = {}
    for j, column in enumerate(np.asarray(exog_re, dtype=float).reshape(len(exog_re), -1).T, 1):
        same = [name for name, values in known.items() if np.array_equal(values, column)]
        name = same[0] if same and same[0] not in named else f"z{j}"
        named["const" if (column == 1).all() else name] = column
    return named
