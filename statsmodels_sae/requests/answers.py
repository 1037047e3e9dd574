"""The one path from a request to its answer: predict, find the errors, attach the labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import coefficient
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.linear import LinearFit
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.misfit.base import Misfit
from statsmodels_sae.mspe.bootstrap import Bootstrap, BootstrapResults
from statsmodels_sae.prediction.description import Fingerprint
from statsmodels_sae.prediction.several import Predictions
from statsmodels_sae.prediction.table import Prediction
from statsmodels_sae.predictors.balances import Balance, telling
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.combined import Aggregated, AggregatedTargets, stacked
from statsmodels_sae.predictors.indicators.records import Direct
from statsmodels_sae.protocols import DATA_REMOVED
from statsmodels_sae.requests.errors import (
    BY_INDICATOR,
    StatedErrors,
    bootstrap_errors,
    bootstrap_options,
    by_indicator,
    choose_estimator,
    closed_form_errors,
    given_errors,
    run_bootstrap,
)
from statsmodels_sae.requests.request import Keywords, Output, Plan, Request

#: The most entries that a table of prediction weights may have.
MAX_WEIGHTS = 120_000_000


def _raised_to_zero(estimates: Estimates) -> Estimates:
    low, high = estimates.limits
    return replace(
        estimates, values=estimates.values.clip(0.0), limits=(np.maximum(low, 0.0), high)
    )


def _within_limits(estimates: Estimates, output: Output) -> Estimates:
    """Move impossible estimates to the end of their range, and say so."""
    impossible = estimates.are_impossible()
    if impossible.any():
        warn(
            f"{output.description.title}: the model gives {listing(estimates.values[impossible])} "
            f"for {listing(output.index[impossible].tolist())}, which is impossible. The nearest "
            "possible value stands there, and is not credible. If the response is never negative, "
            "choose a `transform=` that keeps it so."
        )
    return replace(estimates, values=estimates.values.clip(*estimates.limits))


@dataclass(frozen=True, eq=False)
class _Predicted:
    """A plan at a fit. Its lists have an entry for each output."""

    fit: Fit
    plan: Plan
    seed: int

    @cached_property
    def own_estimates(self) -> list[Estimates]:
        """Those of the predictor's own targets."""
        with single_thread():
            return self.plan.predictor.estimates(self.fit, self.seed)

    @cached_property
    def _unlimited(self) -> list[Estimates]:
        """Those of the outputs, before any is moved into its range."""
        aggregation = self.plan.aggregation
        pairs = zip(self.own_estimates, self.plan.outputs, strict=True)
        found = [_raised_to_zero(own) if output.never_negative else own for own, output in pairs]
        return found if aggregation is None else [own.combined(aggregation.matrix) for own in found]

    @cached_property
    def estimates(self) -> list[Estimates]:
        """Those that the user gets."""
        return list(map(_within_limits, self._unlimited, self.plan.outputs))

    def _doubted(self) -> Iterator[Array]:
        """Mark the estimates that are not credible, by output."""
        for output, estimates in zip(self.plan.outputs, self._unlimited, strict=True):
            marked = estimates.are_impossible() | (not self.fit.solution.converged)
            if output.doubted is not None:
                marked[output.doubted] = True
            yield marked

    def outputs(self) -> Iterator[tuple[Output, Estimates, Fingerprint]]:
        """Yield each output with its estimates, and with what recognises those."""
        for output, estimates in zip(self.plan.outputs, self.estimates, strict=True):
            fingerprint = Fingerprint(self.fit.solution.params, output.options, self.seed)
            yield output, estimates, fingerprint

    def for_replicates(self) -> Predictor:
        """Return the predictor that a bootstrap applies."""
        with single_thread():
            predictor = self.plan.predictor.for_replicates(self.fit, self.own_estimates)
        if self.plan.aggregation is None:
            return predictor
        targets = AggregatedTargets(predictor.targets, self.plan.aggregation.matrix)
        return Aggregated(targets, predictor)

    def direct(self) -> list[Direct]:
        """Return the direct estimates."""
        source = self.plan.aggregation or self.plan.predictor.targets
        return source.direct(self.fit)

    def balances(self) -> list[list[Balance]]:
        """Return the checks against the sample, for estimates that are meant to follow it."""
        predictor = self.plan.predictor
        if self.fit.solution.collapsed or not predictor.uses_sample:
            return [[] for _ in self.plan.outputs]
        with single_thread():
            found = predictor.balances(self.fit, self.own_estimates)
            if (evidence := self.plan.evidence) is not None:
                of_whole = evidence.balances(self.own_estimates)
                found = [own + whole for own, whole in zip(found, of_whole, strict=True)]
        return list(map(telling, found))

    def misfits(self) -> dict[Hashable, Misfit]:
        """Return the misfit of each output, if the sample can show any."""
        if self.plan.evidence is None:
            return {}
        with single_thread():
            found = self.plan.evidence.misfits(self.own_estimates)
        return {output.name: own for output, own in zip(self.plan.outputs, found, strict=True)}

    def predictions(self, errors: Mapping[Hashable, StatedErrors]) -> dict[Hashable, Prediction]:
        """Return the estimates with their errors."""
        n_sampled = int(np.count_nonzero(np.bincount(self.fit.area)))
        by_name = {}
        parts = zip(self.outputs(), self.direct(), self.balances(), self._doubted(), strict=True)
        for (output, _, fingerprint), direct, balances, doubted in parts:
            own = errors[output.name]
            by_name[output.name] = Prediction(
                output.index,
                own.uncertainty,
                direct,
                method=own.method,
                fingerprint=fingerprint,
                relations=replace(output.relations, df=max(n_sampled - 1, 1)),
                description=replace(output.description, errors=own.in_words),
                doubted=np.flatnonzero(doubted),
                balances=balances,
            )
        return by_name


def _predicted(fit: Fit, request: Request) -> list[_Predicted]:
    return [_Predicted(fit, plan, request.seed) for plan in request.plans]


def _outputs(parts: list[_Predicted]) -> list[tuple[Output, Estimates, Fingerprint]]:
    return [entry for part in parts for entry in part.outputs()]


def _bootstraps(
    parts: list[_Predicted], store: bool | None, options: Keywords
) -> dict[Hashable, Bootstrap]:
    """Run one bootstrap for all the outputs, and return each one's share of it."""
    predictor = stacked([part.for_replicates() for part in parts])
    whole = run_bootstrap(parts[0].fit, predictor, store, **options)
    outputs = [output for part in parts for output in part.plan.outputs]
    ends = pairwise(accumulate((len(output.index) for output in outputs), initial=0))
    return {
        output.name: replace(whole, tally=whole.tally.part(slice(*own)))
        for output, own in zip(outputs, ends, strict=True)
    }


def _estimated_errors(
    parts: list[_Predicted], method: str | None, options: Keywords, store: bool
) -> dict[Hashable, StatedErrors]:
    """Give each output the errors that it would get alone. The default ones count the misfit."""
    fit = parts[0].fit
    chosen = {part: choose_estimator(fit, part.plan.predictor, method, options) for part in parts}
    errors = {}
    if resampled := [part for part in parts if chosen[part] is None]:
        own_options = bootstrap_options(fit, method, options)
        outcomes = _bootstraps(resampled, None if store else False, own_options)
        for output, estimates, _ in _outputs(resampled):
            errors[output.name] = bootstrap_errors(outcomes[output.name], estimates)
        options = {}  # they have found their use
    for part, estimator in chosen.items():
        if estimator is not None:
            [output] = part.plan.outputs
            [estimates] = part.own_estimates
            own = closed_form_errors(estimator, fit, part.plan, estimates, options)
            uncertainty = replace(own.uncertainty, estimates=part.estimates[0])
            errors[output.name] = own._replace(uncertainty=uncertainty)
    if method is None:
        for part in parts:
            for name, misfit in part.misfits().items():
                errors[name] = errors[name].with_misfit(misfit)
    return errors


def _side_by_side(columns: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    """Return a frame with one column for each indicator."""
    index = next(iter(columns.values())).index
    frame = pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)
    return frame.rename_axis(columns="indicator")


def _errors_side_by_side(columns: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    frame = _side_by_side(columns)
    frame.attrs = {BY_INDICATOR: {str(name): column.attrs for name, column in columns.items()}}
    return frame


def answer_estimates(fit: Fit, request: Request) -> pd.Series | pd.DataFrame:
    """Return the estimates."""
    columns = {
        output.name: pd.Series(estimates.values, output.index, name="estimate", copy=True)
        for output, estimates, _ in _outputs(_predicted(fit, request))
    }
    return request.shaped(columns, _side_by_side)


def answer_without_data(fit: ReducedFit, request: Request) -> pd.Series | pd.DataFrame:
    """Return the estimates, if what `remove_data` leaves is enough for them."""
    columns = {}
    for plan in request.plans:
        values = plan.predictor.without_data(fit)
        if values is None:
            raise ValueError(DATA_REMOVED)
        [output] = plan.outputs
        if output.never_negative:
            values = values.clip(0.0)
        columns[output.name] = pd.Series(values, output.index, name="estimate")
    return request.shaped(columns, _side_by_side)


def answer_mspe(
    fit: Fit, request: Request, method: str | None, options: Keywords
) -> pd.Series | pd.DataFrame:
    """Estimate the MSPE, on the original scale."""
    parts = _predicted(fit, request)
    errors = _estimated_errors(parts, method, options, store=False)
    columns = {}
    for output, estimates, fingerprint in _outputs(parts):
        own = errors[output.name]
        column = pd.Series(estimates.original_mspe(own.uncertainty.mspe), output.index, name="mspe")
        column.attrs = {"method": own.method, **own.attrs, **fingerprint.stamp(estimates.values)}
        columns[output.name] = column
    return request.shaped(columns, _errors_side_by_side)


def answer_bootstrap(
    fit: Fit, request: Request, coefficients: list[str], options: Keywords
) -> BootstrapResults | dict[Hashable, BootstrapResults]:
    """Run a bootstrap that keeps what intervals need; `coefficients` are the fit's names."""
    parts = _predicted(fit, request)
    outcomes = _bootstraps(parts, True, options)
    parameters = [*map(coefficient, coefficients), *fit.problem.variance_parameters]
    by_name = {
        output.name: BootstrapResults(
            outcomes[output.name], estimates, output.index, parameters, fingerprint
        )
        for output, estimates, fingerprint in _outputs(parts)
    }
    return request.shaped(by_name, dict)


def answer_prediction(
    fit: Fit, request: Request, mspe: Any, options: Keywords
) -> Prediction | Predictions:
    """Return the estimates with the errors that `mspe` names or holds."""
    if mspe is None or isinstance(mspe, str):
        parts = _predicted(fit, request)
        errors = _estimated_errors(parts, mspe, options, store=True)
    else:
        parts, errors = _with_given_errors(fit, request, mspe, options)
    by_name = {name: own for part in parts for name, own in part.predictions(errors).items()}
    return request.shaped(by_name, Predictions)


def _with_given_errors(
    fit: Fit, request: Request, mspe: Any, options: Keywords
) -> tuple[list[_Predicted], dict[Hashable, StatedErrors]]:
    if request.names is None:
        given = {request.plans[0].outputs[0].name: mspe}
    else:
        given = by_indicator(mspe, request.names)
    if options:
        raise ValueError(f"{listing(options)}: not used, since mspe is already computed.")
    first = next(iter(given.values()))
    if isinstance(first, BootstrapResults):  # simulated estimates must have its draws
        request = replace(request, seed=first.fingerprint.seed)
    parts = _predicted(fit, request)
    return parts, {
        output.name: given_errors(given[output.name], output.index, estimates, fingerprint)
        for output, estimates, fingerprint in _outputs(parts)
    }


def answer_weights(fit: LinearFit, request: Request, rows: pd.Index) -> pd.DataFrame:
    """Return the weights that turn the responses of the fitted `rows` into the estimates."""
    if request.names is not None:
        raise ValueError("prediction_weights takes one indicator at a time.")
    [plan] = request.plans
    [output] = plan.outputs
    if len(output.index) * len(rows) > MAX_WEIGHTS:
        raise ValueError(
            f"Weights of {len(output.index):,} estimates on {len(rows):,} rows are past "
            f"the limit of {MAX_WEIGHTS:,} entries. Ask for fewer estimates at a time."
        )
    with single_thread():
        weights = plan.predictor.response_weights(fit)
    return pd.DataFrame(fit.problem.by_row(weights), output.index, rows)
