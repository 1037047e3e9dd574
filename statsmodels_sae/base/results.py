"""The results surface that every model shares."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_sae
from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base import files, state
from statsmodels_sae.base.plotting import PlotMethods
from statsmodels_sae.base.tables import SummaryMethods
from statsmodels_sae.exceptions import BoundaryWarning, NoLikelihoodError, warn
from statsmodels_sae.solvers.solution import Solution

T = TypeVar("T")


def kept(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Compute a figure once, and keep it through `save` and `remove_data`.

    The method's name is the figure's key in saved files.
    """

    @functools.wraps(method)
    def cached(self: SmallAreaResults) -> T:
        if (key := method.__name__.lstrip("_")) not in self._kept:
            with single_thread():
                self._kept[key] = method(self)
        return self._kept[key]

    cached.is_kept = True  # type: ignore[attr-defined]
    return cached


class Note(NamedTuple):
    """A remark for the summary, and the warning that `fit` gives with it, if any."""

    text: str
    category: type[Warning] | None = None


class SmallAreaResults(SummaryMethods, PlotMethods, LikelihoodModelResults):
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

    def __init__(
        self, model: Any, options: Any, solution: Solution, figures: dict[str, Any] | None = None
    ) -> None:
        LikelihoodModelResults.__init__(self, model, solution.params.copy())
        del self.normalized_cov_params  # computed when it is first needed
        self._options, self._solution, self._kept = options, solution, figures or {}
        self.method, self.converged = options.method, bool(solution.converged)
        self.nobs = model._rows.nobs
        self.df_model = len(self.params) - model.k_constant
        self.df_resid = self.nobs - len(self.params)
        self.cov_type = "nonrobust" if options.likelihood else "sandwich"

    # What each family of models supplies.

    def _coefficient_cov(self) -> Array:
        raise NotImplementedError

    def _variances(self) -> tuple[list[str], Array]:
        """Return the variance parameters' names and values."""
        raise NotImplementedError

    def _variance_cov(self) -> Array:
        raise NotImplementedError

    def _equations(self) -> Array:
        """Return the values of all equations, and below them their standard deviations."""
        raise NotImplementedError

    def _loglike(self) -> float | None:
        raise NotImplementedError

    def _effects(self) -> dict[str, pd.Series]:
        """Return `random_effects`, and in a panel its two parts."""
        raise NotImplementedError

    def _n_parameters(self) -> int:
        return len(self.params) + len(self._solution.theta)

    def _history(self) -> Array:
        return self._solution.history

    def _generator(self, classical: bool) -> tuple[Solution, Array]:
        """Return the fit that a bootstrap draws from, and its parameters as they are reported."""
        if classical:
            raise ValueError("generate='classical' is for the robust linear mixed models.")
        return self._solution, np.append(self.params, self._variances()[1])

    def _boundary_note(self, name: str, value: float) -> str:
        if value == 0 and "var" in name:
            return (
                f"{name} is estimated at zero: those effects vanish, and the estimates rest on "
                "the rest of the model. Closed-form errors are then likely to be too small."
            )
        return f"{name} is at a bound of its range, so it has no standard error."

    def _notes(self) -> list[Note]:
        """Return what `fit` has to say of this solution."""
        notes = []
        if not self.converged:
            history = self._solution.history
            text = (
                f"The fit did not converge: after {len(history) - 1} iterations the largest "
                f"standardized equation is {history[-1, -1]:.2g}. Do not publish these estimates; "
                "raise maxiter, try other start_params or simplify the model."
            )
            notes.append(Note(text, ConvergenceWarning))
        for name, value, flag in zip(*self._variances(), self._solution.at_boundary, strict=True):
            if flag:
                notes.append(Note(self._boundary_note(name, value), BoundaryWarning))
        return notes

    def _announce(self) -> Any:
        """Give the fit's warnings, and return the wrapped results."""
        for text, category in self._notes():
            if category is not None:
                warn(text, category)
        return ResultsWrapper(self)

    # The public surface.

    @functools.cached_property
    def normalized_cov_params(self) -> Array:
        """The covariance of the fixed effects; a sandwich estimate for robust fits."""
        return self._coefficient_cov().copy()

    @property
    def variance_params(self) -> pd.Series:
        """The variance and correlation parameters."""
        names, values = self._variances()
        return pd.Series(values, names, dtype=float, copy=True)

    @property
    def variance_params_bse(self) -> pd.Series:
        """The standard errors of `variance_params`; missing at a boundary."""
        sd = np.sqrt(np.maximum(self._variance_cov().diagonal(), 0.0))
        return pd.Series(np.where(sd > 0, sd, np.nan), self._variances()[0], dtype=float)

    def _panel_effects(self, name: str) -> pd.Series:
        if name not in self._effects():
            raise AttributeError(f"Only the models with periods have {name}; see random_effects.")
        return self._effects()[name].copy()

    @property
    def random_effects(self) -> pd.Series:
        """The predicted effect of each area; in a panel, the total effect by area and time."""
        return self._effects()["random_effects"].copy()

    @property
    def area_effects(self) -> pd.Series:
        """In a panel, the part of `random_effects` that is constant over time."""
        return self._panel_effects("area_effects")

    @property
    def time_effects(self) -> pd.Series:
        """In a panel, the AR(1) part of `random_effects`."""
        return self._panel_effects("time_effects")

    @property
    def estimating_equations(self) -> pd.DataFrame:
        """Each parameter's equation at the solution.

        The columns are its ``value``, that value ``standardized`` by its standard deviation
        under the model, and whether the parameter is ``at_boundary`` (or is a correlation
        whose variance is zero), where the equation need not hold.
        """
        value, sd = self._equations()
        return pd.DataFrame(
            {
                "value": value,
                "standardized": np.divide(value, sd, out=np.zeros_like(value), where=sd != 0),
                "at_boundary": np.append(
                    np.zeros(len(self.params), bool), self._solution.at_boundary
                ),
            },
            [*self.model._rows.names, *self._variances()[0]],
        )

    @property
    def fit_history(self) -> dict[str, Any]:
        """The path of the fit, from the start on.

        The keys are ``iteration`` (their number, as in RLM), ``params`` and ``variance_params``
        (a row an iterate), and ``error`` (the largest standardised equation).
        """
        history, p = self._history(), len(self.params)
        index = pd.RangeIndex(len(history), name="iteration")
        return {
            "iteration": len(history) - 1,
            "params": pd.DataFrame(history[:, :p], index, self.model._rows.names, copy=True),
            "variance_params": pd.DataFrame(
                history[:, p:-1], index, self._variances()[0], copy=True
            ),
            "error": pd.Series(history[:, -1], index, name="error", copy=True),
        }

    @property
    def llf(self) -> float:
        """The log-likelihood of a classical fit; the restricted one after REML."""
        value = self._loglike()
        if value is None:
            raise NoLikelihoodError(
                f"A fit by {self.method!r} has no likelihood. Compare such fits with "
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
        design, identity = self.model._rows.design, np.eye(len(self.params))
        terms = {name: identity[columns] for name, columns in design.term_slices().items()}
        if len(identity) > len(design.columns):
            terms["fixed_areas"] = identity[len(design.columns) :]
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for part in combine_terms or []:
            tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
        tests += extra_constraints or []
        outcomes = [self.wald_test(rows, use_f=False, scalar=True) for _, rows in tests]
        table = pd.DataFrame(
            [(float(t.statistic), float(t.pvalue), int(t.df_denom)) for t in outcomes],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    # Saving.

    def _keep_all(self) -> None:
        if self.model._rows.endog is not None:
            for name in dir(type(self)):
                if getattr(getattr(type(self), name), "is_kept", False):
                    getattr(self, name)()

    def _state(self) -> dict[str, Any]:
        self._keep_all()
        parts = {
            "rows": self.model._rows,
            "options": self._options,
            "solution": self._solution,
            "figures": self._kept,
        }
        kind = next(c for c in type(self.model).__mro__ if c.__name__ in statsmodels_sae.__all__)
        header = {"format": state.FORMAT, "model": kind.__name__}
        return header | {name: state.encode(part) for name, part in parts.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return statsmodels_sae._restore, (self._state(), False)

    def remove_data(self) -> None:
        """Drop everything that has an entry for each row of the data.

        The parameters, their tests, the effects, the summary and plain predictions remain.
        The model that was fitted keeps its data: these results get a copy without.
        """
        self._keep_all()
        model = type(self.model)._from_rows(self.model._rows.stripped())
        parts = (model, self._options, self._solution, self._kept)
        self.__dict__ = {}
        type(self).__init__(self, *parts)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Whether to leave the rows of the data out of the file. These results keep them.
        """
        results = self
        if remove_data:
            self._keep_all()
            results = type(self)(self.model, self._options, self._solution, self._kept)
            results.remove_data()
        files.write_bytes(fname, pickle.dumps(ResultsWrapper(results), protocol=4))

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsmodels_sae.load`."""
        return files.load(fname)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Attaches the data's labels to the arrays of any `SmallAreaResults`."""

    _wrap_attrs = wrapper.union_dicts(
        LikelihoodResultsWrapper._wrap_attrs, {"resid_marginal": "rows", "weights": "rows"}
    )

    def __reduce__(self) -> tuple[Any, ...]:
        return statsmodels_sae._restore, (self._results._state(),)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results, fitted by {self.method!r}>"

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results; see `SmallAreaResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results; see `statsmodels_sae.load`."""
        return files.load(fname)


wrapper.populate_wrapper(ResultsWrapper, SmallAreaResults)


def restore(saved: dict[str, Any], wrapped: bool) -> Any:
    """Rebuild results from their state."""
    saved = state.upgrade(saved)
    model = getattr(statsmodels_sae, saved["model"])._from_rows(state.decode(saved["rows"]))
    parts = (state.decode(saved[name]) for name in ("options", "solution", "figures"))
    results = model._results_class(model, *parts)
    return ResultsWrapper(results) if wrapped else results
