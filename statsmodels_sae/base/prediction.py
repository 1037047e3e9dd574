"""Carry out a request for estimates: predict, choose an error estimator, attach the labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_count, check_number
from statsmodels_sae._util.parameters import coefficient
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import Mapped
from statsmodels_sae.exceptions import UnusedOptionError, warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.mspe.base import Estimator
from statsmodels_sae.mspe.bootstrap import Bootstrap, BootstrapResults, bootstrap
from statsmodels_sae.mspe.registry import ESTIMATORS
from statsmodels_sae.mspe.resampling import MAX_STORED, Run
from statsmodels_sae.parallel.replicates import root_seed, seed_or_default
from statsmodels_sae.prediction import About, Origin, Prediction, Subject
from statsmodels_sae.prediction.description import errors_by
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.predictors.balances import balances
from statsmodels_sae.predictors.base import Direct, Estimates, Predictor
from statsmodels_sae.predictors.pooled import pooled
from statsmodels_sae.solvers.linear.collapse import check_scale

#: The most entries that a table of prediction weights may have.
MAX_WEIGHTS = 120_000_000
BOOTSTRAP_KEYWORDS = ("reps", "rng", "n_jobs", "progress", "generate")

#: Keywords as a user gave them.
Keywords = Mapping[str, Any]


def with_correction(predictor: Predictor, bias_correction: Any) -> Predictor:
    """Return the predictor that the keyword `bias_correction` makes of another."""
    if bias_correction is None:
        return predictor
    if isinstance(bias_correction, bool | np.bool_):
        return predictor.bias_corrected(None) if bias_correction else predictor
    return predictor.bias_corrected(check_number("bias_correction", bias_correction))


def describe(predictor: Predictor, kind: str, **others: Any) -> str:
    """Name the options that tell one request's estimates from another's."""
    options = {"kind": kind, "bias_correction": predictor.correction} | others
    return ", ".join(
        f"{name}={getattr(value, '__name__', value)}"
        for name, value in options.items()
        if value is not None
    )


class Estimated(NamedTuple):
    """Errors, with what a user's Series says of them in its ``attrs``."""

    method: str
    uncertainty: Uncertainty
    relative_error: float
    counts: dict[str, int]
    in_words: str


class Pooling(NamedTuple):
    """The rows that a user gets, as sums of a predictor's targets, and their direct estimates."""

    matrix: sparse.csr_array
    direct: Callable[[], Direct]


def run_bootstrap(
    fit: Fit,
    predictor: Predictor,
    store: bool | None,
    *,
    reps: int = 200,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    generate: str = "fit",
) -> Bootstrap:
    """Check a bootstrap's keywords and run it; a `store` of None keeps the errors if they fit."""
    check_choice("generate", generate, ("fit", "classical", "residuals"))
    reps = check_count("reps", reps, 2)
    if store is None:
        store = reps * predictor.targets.size <= MAX_STORED
    return bootstrap(fit, predictor, Run(reps, root_seed(rng), store, n_jobs, progress), generate)


def bootstrap_options(fit: Fit, method: str | None, options: Keywords) -> Keywords:
    """Return a bootstrap's keywords; as the default method, it has defaults of its own."""
    if method is not None:
        return options
    return {"generate": fit.safest_generator, **options, "rng": seed_or_default(options.get("rng"))}


@dataclass(frozen=True, eq=False)
class Request:
    """What one call of `predict`, `mspe`, `get_prediction` or `bootstrap` is about.

    Attributes
    ----------
    index : Index
        The labels of the estimates.
    coefficients : list of str
        The names of the fit's coefficients.
    doubted : ndarray of int, optional
        The estimates that rest on input that is unlikely to be meant.
    pooling : Pooling, optional
        If the estimates are not the predictor's own.
    known_estimates : Estimates, optional
        If they have been computed along with others.
    """

    fit: Fit
    predictor: Predictor
    index: pd.Index
    coefficients: list[str]
    origin: Origin
    subject: Subject
    about: About
    doubted: Array | None = None
    pooling: Pooling | None = None
    known_estimates: Estimates | None = None

    @property
    def pooled_predictor(self) -> Predictor:
        """The predictor of the estimates that the user gets."""
        return pooled(self.predictor, None if self.pooling is None else self.pooling.matrix)

    @cached_property
    def _estimates(self) -> Estimates:
        if self.known_estimates is not None:
            return self.known_estimates
        with single_thread():
            return self.pooled_predictor.estimates(self.fit, self.origin.seed)

    def for_replicates(self) -> Request:
        """Return the request whose predictor a bootstrap applies."""
        if self.pooling is not None:
            return self
        with single_thread():
            predictor = self.predictor.for_replicates(self.fit, self._estimates.values)
        return replace(self, predictor=predictor)

    def seeded_as(self, mspe: Any) -> Request:
        """Return the request whose simulated estimates have the draws of a bootstrap's."""
        if not isinstance(mspe, BootstrapResults):
            return self
        return replace(self, origin=replace(self.origin, seed=mspe.origin.seed))

    def estimate(self) -> pd.Series:
        """Return the estimates."""
        return pd.Series(self._estimates.values, self.index, name="estimate", copy=True)

    def weights(self) -> Array:
        """Return the weights that turn the observations into the estimates."""
        n_rows = len(self.fit.area)
        if len(self.index) * n_rows > MAX_WEIGHTS:
            raise ValueError(
                f"Weights of {len(self.index):,} estimates on {n_rows:,} rows are past "
                f"the limit of {MAX_WEIGHTS:,} entries. Ask for fewer estimates at a time."
            )
        with single_thread():
            return self.predictor.response_weights(self.fit)

    def bootstrap_results(self, outcome: Bootstrap) -> BootstrapResults:
        """Label a bootstrap of these estimates."""
        parameters = [*map(coefficient, self.coefficients), *self.fit.problem.variance_parameters]
        return BootstrapResults(outcome, self._estimates, self.index, parameters, self.origin)

    def bootstrap(self, options: Keywords) -> BootstrapResults:
        """Run a bootstrap that keeps what intervals need."""
        outcome = run_bootstrap(self.fit, self.for_replicates().pooled_predictor, True, **options)
        return self.bootstrap_results(outcome)

    def estimator(self, method: str | None, options: Keywords) -> Estimator | None:
        """Return the closed-form estimator that `method` names, or None for the bootstrap."""
        check_scale(self.fit.solution)
        known = dict.fromkeys([None, *(estimator.name for estimator in ESTIMATORS), "bootstrap"])
        check_choice("MSPE method", method, known)
        valid = {e.name: e for e in ESTIMATORS if e.applies(self.fit, self.predictor)}
        if method is None:
            with single_thread():
                sound = (e for e in valid.values() if e.doubt(self.fit, self.predictor) is None)
                first = next(sound, None)
            tunes_bootstrap = any(option != "progress" for option in options)
            if first is not None and tunes_bootstrap and first.yields_to_bootstrap(self.fit):
                return None
            return first
        if method == "bootstrap":
            return None
        if method not in valid:
            raise ValueError(
                f"The {method!r} MSPE does not apply to this fit and these estimates. "
                f"Valid here: {listing([*valid, 'bootstrap'])}."
            )
        return valid[method]

    def from_bootstrap(self, outcome: Bootstrap) -> Estimated:
        """Return the errors that a bootstrap of these estimates gives."""
        counts = {"reps": outcome.reps, "n_failed": outcome.n_failed}
        uncertainty = outcome.uncertainty(self._estimates)
        relative_error = outcome.errors.relative_error
        return Estimated("bootstrap", uncertainty, relative_error, counts, outcome.in_words())

    def from_closed_form(self, estimator: Estimator, options: Keywords) -> Estimated:
        """Return the errors that an estimator gives."""
        name = estimator.name
        if unused := [option for option in options if option != "progress"]:
            raise UnusedOptionError(
                f"{listing(unused)}: for the 'bootstrap' MSPE only, not {name!r}."
            )
        with single_thread():
            if (doubt := estimator.doubt(self.fit, self.predictor)) is not None:
                labels = listing(self.index[doubt.targets].tolist())
                warn(f"The {name} MSPE of {labels} {doubt.reason}")
            errors = estimator.estimate(self.fit, self.predictor, options.get("progress"))
            uncertainty = Uncertainty(self._estimates, errors.mspe, errors.covariance)
            if self.pooling is not None:
                matrix = self.pooling.matrix
                covariance = uncertainty.joint()
                mspe = np.maximum(covariance.variances(matrix), 0.0)
                uncertainty = Uncertainty(self._estimates, mspe, Mapped(covariance, matrix))
        return Estimated(name, uncertainty, errors.relative_error, {}, errors_by(name))

    def _estimate_errors(self, method: str | None, options: Keywords, store: bool) -> Estimated:
        estimator = self.estimator(method, options)
        if estimator is not None:
            return self.from_closed_form(estimator, options)
        options = bootstrap_options(self.fit, method, options)
        predictor = self.for_replicates().pooled_predictor
        outcome = run_bootstrap(self.fit, predictor, None if store else False, **options)
        return self.from_bootstrap(outcome)

    def as_series(self, errors: Estimated) -> pd.Series:
        """Return the MSPE on the original scale."""
        mspe = self._estimates.original_mspe(errors.uncertainty.mspe)
        series = pd.Series(mspe, self.index, name="mspe")
        series.attrs = {
            "method": errors.method,
            **errors.counts,
            "relative_error": errors.relative_error,
            **self.origin.stamp(self._estimates.values),
        }
        return series

    def mspe(self, method: str | None, options: Keywords) -> pd.Series:
        """Estimate the MSPE."""
        return self.as_series(self._estimate_errors(method, options, store=False))

    def as_prediction(self, method: str, uncertainty: Uncertainty, in_words: str) -> Prediction:
        """Return the estimates with some errors."""
        converged = self.fit.solution.converged
        with single_thread():
            checks = balances(self.fit, self.predictor)
        pooling = self.pooling
        return Prediction(
            self.index,
            uncertainty,
            self.predictor.targets.direct(self.fit) if pooling is None else pooling.direct(),
            method=method,
            origin=self.origin,
            subject=self.subject,
            about=replace(self.about, errors=in_words),
            doubted=self.doubted if converged else np.arange(len(self.index)),
            balances=checks,
        )

    def _with_bootstrap(self, outcome: BootstrapResults) -> Prediction:
        same_targets = outcome.estimate.index.equals(self.index)
        if not (same_targets and np.allclose(outcome.estimate, self._estimates.values, atol=0)):
            raise ValueError("This bootstrap is of other estimates; repeat its options here.")
        return self.as_prediction("bootstrap", outcome.uncertainty, outcome.errors_in_words)

    def _with_given(self, mspe: Any) -> Prediction:
        values = per_row(pd.DataFrame(index=self.index), mspe, "mspe")
        attrs = getattr(mspe, "attrs", {})
        self.origin.check_stamp(attrs, self._estimates.values)
        numbers = as_numbers(values)
        check_rows(~(numbers >= 0), self.index, "mspe is negative or missing", "Correct it.")
        note_codes(numbers, "mspe", self.index)
        estimates = Estimates(self._estimates.values, self._estimates.limits)
        method = attrs.get("method", "given")
        return self.as_prediction(method, Uncertainty(estimates, numbers), errors_by(method))

    def prediction(self, mspe: Any, options: Keywords) -> Prediction:
        """Return the estimates with the errors that `mspe` names or holds."""
        if mspe is None or isinstance(mspe, str):
            errors = self._estimate_errors(mspe, options, store=True)
            return self.as_prediction(errors.method, errors.uncertainty, errors.in_words)
        if options:
            raise ValueError(f"{listing(options)}: not used, since mspe is already computed.")
        if isinstance(mspe, BootstrapResults):
            return self._with_bootstrap(mspe)
        return self._with_given(mspe)
