"""The base of all results that predict for a `Population`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar, overload

import pandas as pd

from statsmodels_sae._util.keywords import check_keywords
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.base.results import FitT, SmallAreaResults
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.mspe.bootstrap import BootstrapResults
from statsmodels_sae.parallel.store import job
from statsmodels_sae.prediction.several import Predictions
from statsmodels_sae.prediction.table import Prediction
from statsmodels_sae.requests.answers import answer_bootstrap, answer_mspe, answer_prediction
from statsmodels_sae.requests.errors import BOOTSTRAP_KEYWORDS
from statsmodels_sae.requests.request import Keywords, Request
from statsmodels_sae.requests.sample_columns import Survey
from statsmodels_sae.summary.content import Fact

UnitRowsT = TypeVar("UnitRowsT", bound=UnitRows)

#: What names one indicator, and what gives one poverty line. Lists and dicts ask for several.
OneIndicator = str | Callable[..., float]
OneLine = float | str | Callable[..., float] | None


def _with_main(
    options: Keywords, indicator: Any, by: Any, poverty_line: Any, q: Any
) -> dict[str, Any]:
    """Add the main keywords to the others; those that not every model takes, only if given."""
    of_some = {"poverty_line": poverty_line, "q": q}
    given = {name: value for name, value in of_some.items() if value is not None}
    return {"indicator": indicator, "by": by, **given, **options}


def _among(options: Keywords, names: Collection[str]) -> Keywords:
    return {name: value for name, value in options.items() if name in names}


def weight_facts(rows: UnitRows) -> list[Fact]:
    """Return what a summary says of the survey weights."""
    name = rows.sources.get("survey_weights")
    return [] if name is None else [("Survey Weights:", name)]


class PopulationResults(SmallAreaResults[UnitRowsT, FitT]):
    """Errors and intervals for the estimates that a subclass' `predict` defines."""

    #: The keywords of `predict`, which `_request` takes.
    _predict_keywords: ClassVar[tuple[str, ...]]

    @property
    def _survey(self) -> Survey:
        frame = getattr(self.model.data, "whole_frame", None)
        return Survey(self.rows, self._solution.params, frame)

    def _request(self, population: Any, options: Keywords) -> Request:
        """Return the request that some of the keywords of `predict` define."""
        raise NotImplementedError

    @contextmanager
    def _requested(self, population: Any, options: Keywords, *own: str) -> Iterator[Request]:
        """Yield a request. What it holds of a census, on disk or on workers, is given up after."""
        check_keywords(options, dict.fromkeys([*own, *self._predict_keywords, *BOOTSTRAP_KEYWORDS]))
        with job():
            with single_thread():
                request = self._request(population, _among(options, self._predict_keywords))
            yield request

    @overload
    def mspe(
        self,
        population: Any = ...,
        method: str | None = ...,
        *,
        indicator: OneIndicator = ...,
        by: Any = ...,
        poverty_line: OneLine = ...,
        q: float | None = ...,
        **options: Any,
    ) -> pd.Series: ...

    @overload
    def mspe(
        self,
        population: Any = ...,
        method: str | None = ...,
        *,
        indicator: Any = ...,
        by: Any = ...,
        poverty_line: Any = ...,
        q: Any = ...,
        **options: Any,
    ) -> pd.DataFrame: ...

    def mspe(
        self,
        population: Any = None,
        method: str | None = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        poverty_line: Any = None,
        q: Any = None,
        **options: Any,
    ) -> pd.Series | pd.DataFrame:
        """Estimate the mean squared prediction error of each estimate.

        Parameters
        ----------
        population : Population
        method : {"analytic", "posterior", "pseudolinear", "bootstrap"}, optional
            "analytic" is the default for the means of a classical linear fit, and for `LogitBHF`.
            "posterior", which counts the bias of clipping a real tail, is that for other means
            of `RobustBHF` and `MQuantile`, and for `MedianLogit`. For all else the default is
            a bootstrap of the fit's own residuals, with a fixed seed. "pseudolinear" is for the
            means of `RobustBHF`, and too small on skewed data. The default also adds the model's
            misfit, as far as the sample shows any; a method that is named does not.
        indicator, by, poverty_line, q
            As in `predict`. The last two are for a continuous response.
        **options
            The other keywords of `predict`, and for "bootstrap" those of `bootstrap`.

        Returns
        -------
        Series or DataFrame
            For several indicators, a column each. Its ``attrs`` hold the ``method`` and the
            largest ``relative_error`` of the computation; after a bootstrap also ``reps`` and
            ``n_failed``. A frame has those by indicator, under the key ``indicators``.
        """
        options = _with_main(options, indicator, by, poverty_line, q)
        with self._requested(population, options, "method") as request:
            return answer_mspe(self._fit, request, method, _among(options, BOOTSTRAP_KEYWORDS))

    @overload
    def get_prediction(
        self,
        population: Any = ...,
        *,
        indicator: OneIndicator = ...,
        by: Any = ...,
        poverty_line: OneLine = ...,
        q: float | None = ...,
        mspe: Any = ...,
        **options: Any,
    ) -> Prediction: ...

    @overload
    def get_prediction(
        self,
        population: Any = ...,
        *,
        indicator: Any = ...,
        by: Any = ...,
        poverty_line: Any = ...,
        q: Any = ...,
        mspe: Any = ...,
        **options: Any,
    ) -> Predictions: ...

    def get_prediction(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        poverty_line: Any = None,
        q: Any = None,
        mspe: Any = None,
        **options: Any,
    ) -> Prediction | Predictions:
        """Return the estimates with their errors and intervals.

        Its direct estimates use the model's survey weights and clusters, and the population's
        weights.

        Parameters
        ----------
        population : Population
        indicator, by, poverty_line, q
            As in `predict`. The last two are for a continuous response.
        mspe : str, Series or BootstrapResults, optional
            A method of `mspe`, its result, or the result of `bootstrap`, whose percentile
            intervals are then used.
        **options
            The other keywords of `predict`, and for a bootstrap those of `bootstrap`.

        Returns
        -------
        Prediction or Predictions
            Its ``summary_frame()`` is the table to publish. Several indicators give a mapping
            from their names. Each gets the errors that it would get alone, and those that need a
            bootstrap share one.
        """
        options = _with_main(options, indicator, by, poverty_line, q)
        with self._requested(population, options, "mspe") as request:
            # If the errors are given, only `predict` can have a use for rng and progress.
            is_named = mspe is None or isinstance(mspe, str)
            for_errors = BOOTSTRAP_KEYWORDS if is_named else ("reps", "n_jobs", "generate")
            return answer_prediction(self._fit, request, mspe, _among(options, for_errors))

    @overload
    def bootstrap(
        self,
        population: Any = ...,
        *,
        indicator: OneIndicator = ...,
        by: Any = ...,
        poverty_line: OneLine = ...,
        q: float | None = ...,
        reps: int = ...,
        **options: Any,
    ) -> BootstrapResults: ...

    @overload
    def bootstrap(
        self,
        population: Any = ...,
        *,
        indicator: Any = ...,
        by: Any = ...,
        poverty_line: Any = ...,
        q: Any = ...,
        reps: int = ...,
        **options: Any,
    ) -> dict[Hashable, BootstrapResults]: ...

    def bootstrap(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        poverty_line: Any = None,
        q: Any = None,
        reps: int = 200,
        **options: Any,
    ) -> BootstrapResults | dict[Hashable, BootstrapResults]:
        """Run a bootstrap of finite populations, refitting every parameter.

        Parameters
        ----------
        population : Population
        indicator, by, poverty_line, q
            As in `predict`. The last two are for a continuous response.
        reps : int
        **options
            The other keywords of `predict`, and:

            rng : int or numpy.random.Generator
                The seed.
            n_jobs : int
                The number of joblib workers; -1 for all cores. The result does not depend on it.
            progress : bool, optional
                By default a bar appears after two seconds, in a terminal or a notebook.
                True always shows one, and False never.
            generate : {"fit", "classical", "residuals"}
                Draw from this fit; from the maximum likelihood fit, whose variances include the
                outliers (Jiongo, Haziza and Duchesne); or from this fit's own residuals, as an
                adaptive fit does by default.

        Returns
        -------
        BootstrapResults or dict
            The MSPE with its Monte Carlo error, and intervals for areas and parameters. Several
            indicators give a dict of those by name, from one set of replicates.
        """
        options = _with_main(options, indicator, by, poverty_line, q)
        with self._requested(population, options) as request:
            own = {"reps": reps, **_among(options, BOOTSTRAP_KEYWORDS)}
            return answer_bootstrap(self._fit, request, self.rows.names, own)
