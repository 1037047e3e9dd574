"""The results surface that every model shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import check_alpha
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae.base.diagnosing import DiagnosticMethods
from statsmodels_sae.base.model import RowsT, SmallAreaModel, without_data
from statsmodels_sae.base.notes import (
    UNFINISHED,
    boundary_note,
    convergence_note,
    moments_runaway_note,
)
from statsmodels_sae.base.overviews import results_overview
from statsmodels_sae.base.plotting import PlotMethods
from statsmodels_sae.base.saved import (
    CoefficientTests,
    Effects,
    SavedFigure,
    adopt_figures,
    saved_figures,
)
from statsmodels_sae.exceptions import NoLikelihoodError, warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.registry import usual_balances
from statsmodels_sae.protocols import DATA_REMOVED, as_results
from statsmodels_sae.solvers.options import BinaryOptions, Options
from statsmodels_sae.storage.migrations import State
from statsmodels_sae.storage.state import (
    Parts,
    read_results,
    restore,
    state_of,
    write_results,
)
from statsmodels_sae.summary.content import Fact, Likelihood, Remarks, summarise
from statsmodels_sae.summary.formats import Content, Note, Summary, Summary2

FitT = TypeVar("FitT", bound=Fit)

#: A summary lists so many of the most down-weighted areas.
_LISTED_WEIGHTS = 5


class SmallAreaResults(
    Displayed, PlotMethods, DiagnosticMethods, LikelihoodResultsWrapper, Generic[RowsT, FitT]
):
    """What the results of all models have in common.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The fixed effects and their tests, which use the normal distribution.
    method : str
    converged : bool
        Whether every standardised equation is solved, or points out of the parameter space at
        a boundary.
    nobs, df_model, df_resid : int
    """

    # These come from statsmodels, through its wrapper around `CoefficientTests`.
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    nobs: int
    df_model: int
    df_resid: int
    cov_type: str

    # These three are for the package's other modules; see `statsmodels_sae.protocols`.
    rows: RowsT
    options: Options | BinaryOptions
    solved: FitT | None

    def __init__(self, model: SmallAreaModel, fit: Fit) -> None:
        """Hold a fresh fit, and give its warnings."""
        self._hold(Parts(model, fit.options, fit.solution, {}), fit)
        for note in self._notes():
            if note.category is not None:
                warn(note.text, note.category)

    def _hold(self, parts: Parts, fit: Fit | None) -> None:
        model, options, solution, figures = parts
        self.model = model
        self.rows = model.rows
        self.solved = cast("FitT | None", fit)
        self.method = options.method
        self.converged = bool(solution.converged)
        self.options = options
        self._solution = solution
        adopt_figures(self, figures)
        covariance = self._coefficient_cov.copy if figures else self._fit.coefficient_cov
        weighted = "survey_weights" in self.rows.sources
        cov_type = "nonrobust" if options.likelihood and not weighted else "sandwich"
        self._results = CoefficientTests(
            model, solution.params, covariance, self.rows.nobs, cov_type
        )

    def __getattribute__(self, name: str) -> Any:
        # The wrapper would swallow the AttributeError by which a member says why it is absent.
        if hasattr(type(self), name):
            return object.__getattribute__(self, name)
        try:
            return super().__getattribute__(name)
        except AttributeError:
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self
            ) from None

    def __dir__(self) -> list[str]:
        return sorted({*object.__dir__(self), *dir(self._results)})

    def _overview(self) -> Overview:
        return results_overview(as_results(self))

    @property
    def _fit(self) -> FitT:
        if self.solved is None:
            raise ValueError(DATA_REMOVED)
        return self.solved

    # The figures that outlive the data.

    @SavedFigure
    def _variance_parameters(self) -> tuple[Parameter, ...]:
        return self._fit.problem.variance_parameters

    @SavedFigure
    def _variances(self) -> Array:
        return self._fit.variances

    @SavedFigure
    def _coefficient_cov(self) -> Array:
        return self._fit.coefficient_cov()

    @SavedFigure
    def _variance_cov(self) -> Array:
        return self._fit.variance_cov()

    @SavedFigure
    def _equations(self) -> Array:
        return np.array(self._fit.equation_values())

    @SavedFigure
    def _loglike(self) -> float | None:
        return self._fit.loglike()

    @SavedFigure
    def _history(self) -> Array:
        return self._fit.history()

    @SavedFigure
    def _least_weights(self) -> pd.Series:
        """The smallest robustness weights below one, by area."""
        fit = self._fit
        if not fit.normal_errors:
            return pd.Series([], dtype=float)  # such a fit's weights do not mark outliers
        weights = fit.domain_means(fit.weights())
        name = "weight" if fit.rows_are_domains else "mean weight"
        series = pd.Series(weights, self.rows.domain_labels(), name=name)
        return series[weights < 1].nsmallest(_LISTED_WEIGHTS)

    @SavedFigure
    def _balances(self) -> list[Balance]:
        # A file of the first format that was saved without its data has no such check.
        return [] if self.solved is None else usual_balances(self.solved)

    # What a family of models supplies.

    def _labelled_effects(self) -> Effects:
        raise NotImplementedError

    def _facts(self) -> list[Fact]:
        """Return the model's own counts and settings."""
        return []

    def _advice(self) -> list[Note]:
        """Return remarks that are worth their cost only in a summary."""
        return []

    def _without_likelihood(self) -> str:
        """Name the kind of fit that this is, if it has no likelihood."""
        return "A weighted fit" if self.options.likelihood else f"A fit by {self.method!r}"

    def _n_parameters(self) -> int:
        return len(self._solution.params) + len(self._solution.theta)

    def _boundary_note(self, position: int) -> Note:
        adaptive = self.options.traits.adaptive
        return boundary_note(self._variance_parameters, self._variances, position, adaptive)

    def _convergence_note(self) -> str:
        if self.options.traits.by_moments and self._solution.runaway:
            return moments_runaway_note()
        return convergence_note(self._solution)

    def _notes(self) -> list[Note]:
        """Return what `fit` has to say of this solution."""
        notes = []
        if not self.converged:
            notes.append(Note(self._convergence_note(), ConvergenceWarning, plain=UNFINISHED))
        if self._solution.collapsed:
            return notes  # the other variances vanish with the scale
        for position in np.flatnonzero(self._solution.at_boundary).tolist():
            notes.append(self._boundary_note(position))
        return notes

    # The public surface.

    @property
    def _variance_names(self) -> list[str]:
        return [parameter.name for parameter in self._variance_parameters]

    def _by_row(self, values: Array) -> pd.Series:
        """Attach the data's labels, if it had any."""
        return self.model.data.wrap_output(values, "rows")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects; a sandwich estimate for robust fits."""
        return self.model.data.wrap_output(self._results.normalized_cov_params, "cov")

    @property
    def variance_params(self) -> pd.Series:
        """The variance and correlation parameters."""
        return pd.Series(self._variances, self._variance_names, dtype=float, copy=True)

    @property
    def variance_params_bse(self) -> pd.Series:
        """The standard errors of `variance_params`; missing at a boundary."""
        sd = np.sqrt(np.maximum(self._variance_cov.diagonal(), 0.0))
        return pd.Series(np.where(sd > 0, sd, np.nan), self._variance_names, dtype=float)

    @property
    def random_effects(self) -> pd.Series:
        """The predicted effect of each area; in a panel, the total effect by area and time."""
        return self._labelled_effects().random_effects.copy()

    @property
    def area_effects(self) -> pd.Series:
        """In a panel, the part of `random_effects` that is constant over time."""
        return _of_panel(self._labelled_effects().area_effects, "area_effects")

    @property
    def time_effects(self) -> pd.Series:
        """In a panel, the AR(1) part of `random_effects`."""
        return _of_panel(self._labelled_effects().time_effects, "time_effects")

    @property
    def fittedvalues(self) -> pd.Series:
        """Each fitted row's expectation given the predicted effects, on the model's scale.

        Under a `transform` that is the transformed scale, as of `resid`. A logit model, or one
        with a family, has the response's own: a rate or a count. The index is that of the data's
        rows, less any that were not fitted. For estimates to publish, by area and on the original
        scale, use `predict`.
        """
        return self._by_row(self._fit.fitted_values())

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, for each fitted row."""
        return self._by_row(self._fit.residuals())

    @property
    def resid_marginal(self) -> pd.Series:
        """The response less its expectation with the effects at zero, for each fitted row."""
        return self._by_row(self._fit.marginal_residuals())

    @property
    def weights(self) -> pd.Series:
        """The robustness weight of each fitted row in the equation of the coefficients."""
        return self._by_row(self._fit.weights())

    @property
    def estimating_equations(self) -> pd.DataFrame:
        """Each parameter's equation at the solution.

        The columns are its ``value``, that value ``standardized`` by its standard deviation
        under the model, and whether the parameter is ``at_boundary`` (or is a correlation
        whose variance is zero), where the equation need not hold.
        """
        value, sd = self._equations
        of_coefficients = np.zeros(len(self.rows.names), dtype=bool)
        columns = {
            "value": value,
            "standardized": np.divide(value, sd, out=np.zeros_like(value), where=sd != 0),
            "at_boundary": np.append(of_coefficients, self._solution.at_boundary),
        }
        return pd.DataFrame(columns, [*self.rows.names, *self._variance_names])

    @property
    def fit_history(self) -> dict[str, Any]:
        """The path of the fit, from the start on.

        The keys are ``iteration`` (their number, as in RLM), ``params`` and ``variance_params``
        (a row an iterate), and ``error`` (the largest standardised equation).
        """
        params, variances, errors = np.split(self._history, [len(self.rows.names), -1], axis=1)
        index = pd.RangeIndex(len(errors), name="iteration")
        return {
            "iteration": len(errors) - 1,
            "params": pd.DataFrame(params, index, self.rows.names, copy=True),
            "variance_params": pd.DataFrame(variances, index, self._variance_names, copy=True),
            "error": pd.Series(errors[:, 0], index, name="error", copy=True),
        }

    @property
    def llf(self) -> float:
        """The log-likelihood of a classical fit; the restricted one after REML."""
        value = self._loglike
        if value is None:
            raise NoLikelihoodError(
                f"{self._without_likelihood()} has no likelihood. Compare such fits with "
                "`statsmodels_sae.diagnostics.cross_validate`."
            )
        return value

    @property
    def aic(self) -> float:
        """Akaike's criterion of a classical fit, counting the variance parameters."""
        return -2 * self.llf + 2 * self._n_parameters()

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of a classical fit."""
        return -2 * self.llf + np.log(self.nobs) * self._n_parameters()

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return the confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : array_like, optional
            As in the versions of statsmodels that have it.

        Returns
        -------
        DataFrame
        """
        chosen = {} if cols is None else {"cols": cols}
        return super().conf_int(check_alpha(alpha), **chosen)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each term of the formula, all of its columns together.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms with one column.
        extra_constraints : list of (str, array_like), optional
            Further named tests.
        combine_terms : list of str, optional
            For each string, one test of all the terms whose name contains it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always scalars.

        Returns
        -------
        WaldTestResults
        """
        learner = self.rows.learner
        design = self.rows.design if learner is None else Design(learner.learned.names)
        identity = np.eye(len(self.rows.names))
        terms = [(name, identity[columns]) for name, columns in design.term_slices().items()]
        if len(identity) > len(design.columns):
            terms.append(("fixed_areas", identity[len(design.columns) :]))
        tests = [(name, rows) for name, rows in terms if len(rows) > 1 or not skip_single]
        for part in combine_terms or []:
            tests.append((part, np.vstack([rows for name, rows in terms if part in name])))
        tests += extra_constraints or []
        outcomes = [self.wald_test(rows, use_f=False, scalar=True) for _, rows in tests]
        table = pd.DataFrame(
            [(float(t.statistic), float(t.pvalue), int(t.df_denom)) for t in outcomes],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def _remarks(self) -> Remarks:
        likelihood = None
        if self._loglike is not None:
            likelihood = Likelihood(self.llf, self.aic, self.bic, self.options.traits.restricted)
        notes = [*self._notes(), *self._advice()]
        return Remarks(
            self.model.title, self._facts(), likelihood, self._least_weights, notes, self._balances
        )

    def _summarise(
        self, yname: str | None, xname: list[str] | None, title: str | None, alpha: float
    ) -> Content:
        return summarise(
            as_results(self), self._remarks(), yname=yname, xname=xname, title=title, alpha=alpha
        )

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the coefficients.
        title : str, optional
        alpha : float
            One minus the coverage of the coefficients' intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The model, its counts, the coefficients, the variance parameters, how well each
            equation is solved, the most down-weighted areas, whether the estimates add up to
            what the sample says, and every warning.
        """
        return Summary(self._summarise(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit, with data frames for tables.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return Summary2(self._summarise(yname, xname, title, alpha), float_format)

    # Saving.

    def _parts(self, remove_data: bool = False) -> Parts:
        model = without_data(self.model) if remove_data else self.model
        return Parts(model, self.options, self._solution, saved_figures(self))

    def __reduce__(self) -> tuple[Callable[[State], object], tuple[State]]:
        return restore, (state_of(type(self), self._parts()),)

    def __setstate__(self, parts: Parts) -> None:
        problem = parts.model.problem
        self._hold(
            parts, None if problem is None else problem.solved(parts.options, parts.solution)
        )

    def remove_data(self) -> None:
        """Drop everything that has an entry for each row of the data.

        The parameters, their tests, the effects, the summary and plain predictions remain.
        The model that was fitted keeps its data: these results get a copy without.
        """
        parts = self._parts(remove_data=True)
        self.__dict__.clear()
        self.__setstate__(parts)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Whether to leave the rows of the data out of the file. These results keep them.
        """
        write_results(fname, type(self), self._parts(remove_data=remove_data))

    @classmethod
    def load(cls, fname: Any) -> SmallAreaResults:
        """Open saved results; see `statsmodels_sae.load`."""
        return load(fname)


def _of_panel(effects: pd.Series | None, name: str) -> pd.Series:
    if effects is None:
        raise AttributeError(f"Only the models with periods have {name}; see random_effects.")
    return effects.copy()


def load(fname: Any) -> SmallAreaResults:
    """Open a result that `save` wrote, in this or any earlier release.

    A saved result is code, as in statsmodels: open none from a stranger.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    results
        The results, as `fit` returned them.
    """
    return read_results(fname)
