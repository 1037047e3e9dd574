"""The nested-error model with random slopes, and its results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.parameters import Kind
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.base.linear import read_options
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.exceptions import BoundaryWarning
from statsmodels_sae.fits.units import SlopesFit, SlopesProblem
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.formula.variables import FormulaSource, array_frame
from statsmodels_sae.inputs.units import LinearRows, read_units
from statsmodels_sae.predictors.registry import SLOPES_PREDICTORS, UnitPredictors
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.summary.formats import Note
from statsmodels_sae.unit.models import unit_data
from statsmodels_sae.unit.results import MixedResults


def _random_terms(rows: LinearRows) -> list[str]:
    return [] if rows.slopes_design is None else rows.slopes_design.columns


class SlopesResults(MixedResults[SlopesFit]):
    """The results of `RandomSlopesBHF`; `random_effects` are those of the first random term."""

    @property
    def _predictors(self) -> UnitPredictors:
        return SLOPES_PREDICTORS

    def _boundary_note(self, position: int) -> Note:
        parameter = self._variance_parameters[position]
        name = parameter.name
        if parameter.kind is Kind.COVARIANCE:
            text = f"{name} is not estimated freely, because the covariance matrix is singular."
        elif self._variances[position] == 0:
            text = f"{name} is estimated at zero: that coefficient does not vary between areas."
        else:
            text = (
                f"The effects behind {name} are perfectly correlated with the others: the "
                "covariance matrix is singular. The estimates are valid; correlated=False may be "
                "enough."
            )
        return Note(text, BoundaryWarning)

    @property
    def random_coefficients(self) -> pd.DataFrame:
        """Each sampled area's predicted deviations from the fixed coefficients, term by term."""
        areas = self.rows.areas
        effects = self._solution.effects.reshape(-1, len(areas)).T
        return pd.DataFrame(effects, areas, _random_terms(self.rows), copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random coefficients."""
        terms = _random_terms(self.rows)
        variances, covariances, _ = np.split(self._variances, [len(terms), -1])
        upper = np.zeros((len(terms), len(terms)))
        if self.rows.correlated:
            upper[np.triu_indices(len(terms), 1)] = covariances
        return pd.DataFrame(np.diag(variances) + upper + upper.T, terms, terms)

    def correlation_test(self) -> pd.Series:
        """Test that the random coefficients are uncorrelated.

        A classical fit gets the likelihood ratio test. A robust one gets the score test of its
        own equations, with the areas' contributions for their variance.

        Returns
        -------
        Series
            The chi-square ``statistic``, its ``df`` and the ``pvalue``.
        """
        with single_thread():
            statistic, df = self._fit.correlation_statistic()
        pvalue = special.chdtrc(df, statistic)
        return pd.Series({"statistic": statistic, "df": df, "pvalue": pvalue})


class RandomSlopesBHF(SmallAreaModel[LinearRows, SlopesProblem]):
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

    Notes
    -----
    Unit ``j`` of area ``i`` is ``y_ij = x_ij' beta + z_ij' u_i + e_ij``, where the vector
    ``u_i`` has a diagonal covariance matrix, or with `correlated` any other.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 3.2.
    """

    _title = "Robust Random-Slopes Regression"
    _results_class: ClassVar[type[SlopesResults]] = SlopesResults

    def _build_problem(self, rows: LinearRows) -> SlopesProblem:
        return SlopesProblem.of(unit_data(rows))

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
            slope_columns=None if exog_re is None else _named_columns(exog_re, exog),
        )
        n_terms = len(_random_terms(rows))
        largest = np.bincount(rows.area).max()
        if len(rows.areas) <= n_terms or largest <= n_terms:
            raise ValueError(
                f"Too few areas or units for {n_terms} random terms: there are {len(rows.areas)} "
                f"areas, the largest with {largest} units. Both must exceed {n_terms}."
            )
        self._accept(replace(rows, correlated=bool(correlated)))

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
        progress: bool | None = None,
    ) -> SlopesResults:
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
        methods = ("huber", "ml", "reml")
        options = read_options(
            method,
            methods,
            k=k,
            M=M,
            maxiter=maxiter,
            tol=tol,
            effects=effects,
            effects_k=effects_k,
        )
        return self._results_class(self, self._solve(options, start_params, progress))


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
