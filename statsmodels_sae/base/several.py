"""Carry out requests for several indicators, with one set of draws and one bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.base.prediction import (
    Estimated,
    Keywords,
    Request,
    bootstrap_options,
    run_bootstrap,
)
from statsmodels_sae.covariance.terms import diagonal_matrix
from statsmodels_sae.mspe.bootstrap import Bootstrap, BootstrapResults
from statsmodels_sae.prediction import Predictions
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.pooled import pooled

#: The key under which a frame's ``attrs`` hold those of each of its columns.
_BY_INDICATOR = "indicators"


@dataclass(frozen=True, eq=False)
class Requests:
    """A `Request` for each of several indicators, of one fit and one population.

    Attributes
    ----------
    together : callable
        Makes one predictor of several, whose targets follow each other.
    """

    by_name: Mapping[Hashable, Request]
    together: Callable[[Sequence[Predictor]], Predictor]

    def _joint(self, requests: Sequence[Request]) -> tuple[Predictor, list[slice]]:
        """Return the predictor of all their estimates, and where those of each request are."""
        matrix = None
        if any(request.pooling is not None for request in requests):
            blocks = [
                diagonal_matrix(np.ones(len(r.index))) if r.pooling is None else r.pooling.matrix
                for r in requests
            ]
            matrix = sparse.csr_array(sparse.block_diag(blocks))
        predictor = self.together([request.predictor for request in requests])
        size = len(requests[0].index)
        parts = [slice(j * size, (j + 1) * size) for j in range(len(requests))]
        return pooled(predictor, matrix), parts

    def _with_estimates(self) -> dict[Hashable, Request]:
        requests = list(self.by_name.values())
        predictor, parts = self._joint(requests)
        with single_thread():
            values = predictor.estimates(requests[0].fit, requests[0].origin.seed).values
        return {
            name: replace(
                own, known_estimates=Estimates(values[part], own.predictor.targets.limits)
            )
            for (name, own), part in zip(self.by_name.items(), parts, strict=True)
        }

    def _bootstraps(
        self, requests: Mapping[Hashable, Request], store: bool | None, options: Keywords
    ) -> dict[Hashable, Bootstrap]:
        members = [request.for_replicates() for request in requests.values()]
        predictor, parts = self._joint(members)
        outcome = run_bootstrap(members[0].fit, predictor, store, **options)
        return {
            name: replace(outcome, tally=outcome.tally.part(part))
            for name, part in zip(requests, parts, strict=True)
        }

    def _errors(
        self,
        requests: Mapping[Hashable, Request],
        method: str | None,
        options: Keywords,
        store: bool,
    ) -> dict[Hashable, Estimated]:
        """Give each indicator the errors that it would get alone."""
        estimators = {name: own.estimator(method, options) for name, own in requests.items()}
        resampled = {name: own for name, own in requests.items() if estimators[name] is None}
        errors = {}
        if resampled:
            own_options = bootstrap_options(next(iter(resampled.values())).fit, method, options)
            outcomes = self._bootstraps(resampled, None if store else False, own_options)
            errors = {name: requests[name].from_bootstrap(outcomes[name]) for name in resampled}
            options = {}  # they have found their use
        for name, estimator in estimators.items():
            if estimator is not None:
                errors[name] = requests[name].from_closed_form(estimator, options)
        return errors

    def seeded_as(self, mspe: Any) -> Requests:
        """Return the requests whose simulated estimates have the draws of a bootstrap's."""
        first = next(iter(mspe.values()), None) if isinstance(mspe, Mapping) else None
        return replace(self, by_name={n: own.seeded_as(first) for n, own in self.by_name.items()})

    def estimate(self) -> pd.DataFrame:
        """Return the estimates, one column for each indicator."""
        return side_by_side({name: own.estimate() for name, own in self._with_estimates().items()})

    def mspe(self, method: str | None, options: Keywords) -> pd.DataFrame:
        """Estimate the MSPEs, one column for each indicator."""
        requests = self._with_estimates()
        errors = self._errors(requests, method, options, store=False)
        columns = {name: own.as_series(errors[name]) for name, own in requests.items()}
        frame = side_by_side(columns)
        frame.attrs = {_BY_INDICATOR: {name: column.attrs for name, column in columns.items()}}
        return frame

    def bootstrap(self, options: Keywords) -> dict[Hashable, BootstrapResults]:
        """Run one bootstrap, and return its results by indicator."""
        requests = self._with_estimates()
        outcomes = self._bootstraps(requests, True, options)
        return {name: own.bootstrap_results(outcomes[name]) for name, own in requests.items()}

    def prediction(self, mspe: Any, options: Keywords) -> Predictions:
        """Return the estimates with the errors that `mspe` names or holds."""
        requests = self._with_estimates()
        if mspe is None or isinstance(mspe, str):
            errors = self._errors(requests, mspe, options, store=True)
            by_name = {}
            for name, request in requests.items():
                own = errors[name]
                by_name[name] = request.as_prediction(own.method, own.uncertainty, own.in_words)
            return Predictions(by_name)
        if not isinstance(mspe, Mapping | pd.DataFrame) or not all(n in mspe for n in requests):
            raise ValueError(
                f"mspe must hold the errors of each of {listing(requests, 50)}, as the result of "
                "mspe() or bootstrap() with the same indicators does."
            )
        return Predictions(
            {name: own.prediction(_given(mspe, name), options) for name, own in requests.items()}
        )


def _given(mspe: Mapping[Hashable, Any] | pd.DataFrame, name: Hashable) -> Any:
    """Return the errors of one indicator, with the stamp that a frame holds for them."""
    if not isinstance(mspe, pd.DataFrame):
        return mspe[name]
    column = mspe[name].copy()
    column.attrs = mspe.attrs.get(_BY_INDICATOR, {}).get(name, {})
    return column


def side_by_side(columns: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    """Return a frame with one column for each indicator."""
    index = next(iter(columns.values())).index
    frame = pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)
    return frame.rename_axis(columns="indicator")
