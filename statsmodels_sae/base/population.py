"""The methods of all results that predict for a `Population`."""

from __future__ import annotations

from typing import Any, ClassVar

import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae.base.prediction import Prediction
from statsmodels_sae.base.request import BOOTSTRAP_KEYWORDS, Request
from statsmodels_sae.checks import check_keywords, keywords_of
from statsmodels_sae.mspe.bootstrap import BootstrapResults


class PopulationMethods:
    """Errors and intervals for the estimates that a subclass' `predict` defines."""

    _request_class: ClassVar[Any]

    def _split(
        self, population: Any, options: dict[str, Any], *own: str
    ) -> tuple[Request, dict[str, Any]]:
        """Return the request that the options define, and those that belong to the bootstrap."""
        wanted = keywords_of(self._request_class.__init__)[2:]
        check_keywords(options, dict.fromkeys([*own, *wanted, *BOOTSTRAP_KEYWORDS]))
        with single_thread():
            request = self._request_class(
                self, population, **{k: v for k, v in options.items() if k in wanted}
            )
        return request, {k: v for k, v in options.items() if k in BOOTSTRAP_KEYWORDS}

    def mspe(self, population: Any = None, method: str | None = None, **options: Any) -> pd.Series:
        """Estimate the mean squared prediction error of each estimate.

        Parameters
        ----------
        population : Population
        method : {"analytic", "pseudolinear", "bootstrap"}, optional
            The default is the first of these that applies. "analytic" is for the means of a
            classical linear fit, and "pseudolinear" for those of `RobustBHF`.
        **options
            The keywords of `predict`, and for "bootstrap" those of `bootstrap`.

        Returns
        -------
        Series
            Its ``attrs`` hold the ``method`` and the largest ``relative_error`` of the
            computation; after a bootstrap also ``reps`` and ``n_failed``.
        """
        request, rest = self._split(population, options, "method")
        return request.errors(method, rest)[0]

    def get_prediction(
        self, population: Any = None, *, mspe: Any = None, **options: Any
    ) -> Prediction:
        """Return the estimates with their errors and intervals.

        Its direct estimates are those of the unweighted sample.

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
        Prediction
            Its ``summary_frame()`` is the table to publish.
        """
        request, rest = self._split(population, options, "mspe")
        if isinstance(mspe, BootstrapResults):
            request.seed = mspe._seed  # the same draws, for estimates that are simulated
        if not (mspe is None or isinstance(mspe, str)):
            # These two also belong to `predict`.
            rest = {k: v for k, v in rest.items() if k not in ("rng", "progress")}
        return request.prediction(mspe, rest)

    def bootstrap(self, population: Any = None, **options: Any) -> BootstrapResults:
        """Run a parametric bootstrap of finite populations, refitting every parameter.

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
            progress : bool
                Whether to show a progress bar.
            generate : {"fit", "classical"}
                Draw from this fit, or from the maximum likelihood fit, whose variances include
                the outliers (Jiongo, Haziza and Duchesne).

        Returns
        -------
        BootstrapResults
            The MSPE with its Monte Carlo error, and intervals for areas and parameters.
        """
        request, rest = self._split(population, options)
        return request.bootstrap(True, **rest)
