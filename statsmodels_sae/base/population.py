"""The base of all results that predict for a `Population`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, ClassVar

from statsmodels_sae._util.keywords import check_keywords
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.base.model import RowsT
from statsmodels_sae.base.prediction import BOOTSTRAP_KEYWORDS, Keywords, Request
from statsmodels_sae.base.results import FitT, SmallAreaResults
from statsmodels_sae.base.several import Requests
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.summary.content import Fact


def _among(options: Keywords, names: Collection[str]) -> Keywords:
    return {name: value for name, value in options.items() if name in names}


def weight_facts(rows: UnitRows) -> list[Fact]:
    """Return what a summary says of the survey weights."""
    name = rows.sources.get("survey_weights")
    return [] if name is None else [("Survey Weights:", name)]


class PopulationResults(SmallAreaResults[RowsT, FitT]):
    """Errors and intervals for the estimates that a subclass' `predict` defines."""

    #: The keywords of `predict`, which `_request` takes.
    _predict_keywords: ClassVar[tuple[str, ...]]

    def _request(self, population: Any, options: Keywords) -> Request | Requests:
        """Return the request that some of the keywords of `predict` define."""
        raise NotImplementedError

    def _checked_request(self, population: Any, options: Keywords, *own: str) -> Request | Requests:
        check_keywords(options, dict.fromkeys([*own, *self._predict_keywords, *BOOTSTRAP_KEYWORDS]))
        with single_thread():
            return self._request(population, _among(options, self._predict_keywords))

    def mspe(self, population: Any = None, method: str | None = None, **options: Any) -> Any:
        """Estimate the mean squared prediction error of each estimate.

        Parameters
        ----------
        population : Population
        method : {"analytic", "posterior", "pseudolinear", "bootstrap"}, optional
            "analytic" is the default for the means of a classical linear fit, and for `LogitBHF`.
            "posterior", which counts the bias of clipping a real tail, is that for other means
            of `RobustBHF` and `MQuantile`, and for `MedianLogit`. For all else the default is
            a bootstrap of the fit's own residuals, with a fixed seed. "pseudolinear" is for the
            means of `RobustBHF`, and too small on skewed data.
        **options
            The keywords of `predict`, and for "bootstrap" those of `bootstrap`.

        Returns
        -------
        Series or DataFrame
            For several indicators, a column each. Its ``attrs`` hold the ``method`` and the
            largest ``relative_error`` of the computation; after a bootstrap also ``reps`` and
            ``n_failed``. A frame has those by indicator, under the key ``indicators``.
        """
        request = self._checked_request(population, options, "method")
        return request.mspe(method, _among(options, BOOTSTRAP_KEYWORDS))

    def get_prediction(self, population: Any = None, *, mspe: Any = None, **options: Any) -> Any:
        """Return the estimates with their errors and intervals.

        Its direct estimates use the model's survey weights and clusters, and the population's
        weights.

        Parameters
        ----------
        population : Population
        mspe : str, Series or BootstrapResults, optional
            A method of `mspe`, its result, or the result of `bootstrap`, whose percentile
            intervals are then used.
        **options
            The keywords of `predict`, and for a bootstrap those of `bootstrap`.

        Returns
        -------
        Prediction or Predictions
            Its ``summary_frame()`` is the table to publish. Several indicators give a mapping
            from their names. Each gets the errors that it would get alone, and those that need a
            bootstrap share one.
        """
        request = self._checked_request(population, options, "mspe")
        if mspe is None or isinstance(mspe, str):
            return request.prediction(mspe, _among(options, BOOTSTRAP_KEYWORDS))
        # The errors are given, so only `predict` can have a use for rng and progress.
        return request.seeded_as(mspe).prediction(
            mspe, _among(options, ("reps", "n_jobs", "generate"))
        )

    def bootstrap(self, population: Any = None, **options: Any) -> Any:
        """Run a bootstrap of finite populations, refitting every parameter.

        Parameters
        ----------
        population : Population
        **options
            The keywords of `predict`, and:

            reps : int
                200 by default.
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
        request = self._checked_request(population, options)
        return request.bootstrap(_among(options, BOOTSTRAP_KEYWORDS))
