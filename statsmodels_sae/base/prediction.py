"""Carry out a request for estimates: predict, choose an error estimator, attach the labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, check_count, check_number
from statsmodels_sae.exceptions import UnusedOptionError, warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.failures import check_scale
from statsmodels_sae.inputs.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.bootstrap import Bootstrap, BootstrapResults, bootstrap
from statsmodels_sae.mspe.registry import ESTIMATORS
from statsmodels_sae.mspe.resampling import Run
from statsmodels_sae.parameters import coefficient
from statsmodels_sae.prediction import Interval, Origin, Prediction
from statsmodels_sae.predictors.balances import balances
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.replicates import root_seed, seed_or_default
from statsmodels_sae.wording import listing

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


class _Estimated(NamedTuple):
    """Errors on the predictor's scale, with what a user's Series says of them in its ``attrs``."""

    method: str
    errors: Errors
    counts: dict[str, int]


@dataclass(frozen=True, eq=False)
class Request:
    """What one call of `predict`, `mspe`, `get_prediction` or `bootstrap` is about.

    Attributes
    ----------
    index : Index
        The labels of the predictor's targets.
    coefficients : list of str
        The names of the fit's coefficients.
    doubted : ndarray of int, optional
        The targets whose estimates rest on input that is unlikely to be meant.
    """

    fit: Fit
    predictor: Predictor
    index: pd.Index
    coefficients: list[str]
    origin: Origin
    doubted: Array | None = None

    @cached_property
    def _estimates(self) -> Estimates:
        with single_thread():
            return self.predictor.estimates(self.fit, self.origin.seed)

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

    def _resample(
        self,
        store: bool,
        *,
        reps: int = 200,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        generate: str = "fit",
    ) -> Bootstrap:
        check_choice("generate", generate, ("fit", "classical", "residuals"))
        run = Run(check_count("reps", reps, 2), root_seed(rng), store, n_jobs, progress)
        return bootstrap(self.fit, self.predictor, run, generate)

    def bootstrap(self, options: Keywords) -> BootstrapResults:
        """Run a bootstrap that keeps what intervals need."""
        outcome = self._resample(True, **options)
        parameters = [*map(coefficient, self.coefficients), *self.fit.problem.variance_parameters]
        return BootstrapResults(outcome, self._estimates, self.index, parameters, self.origin)

    def _estimator(self, method: str | None, options: Keywords) -> Estimator | None:
        """Return the closed-form estimator that `method` names, or None for the bootstrap."""
        known = dict.fromkeys([None, *(estimator.name for estimator in ESTIMATORS), "bootstrap"])
        check_choice("MSPE method", method, known)
        valid = {e.name: e for e in ESTIMATORS if e.applies(self.fit, self.predictor)}
        if method is None:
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

    def _estimate_errors(self, method: str | None, options: Keywords) -> _Estimated:
        check_scale(self.fit.solution)
        with single_thread():
            estimator = self._estimator(method, options)
        if estimator is None:
            if method is None:
                seed = {"rng": seed_or_default(options.get("rng"))}
                options = {"generate": self.fit.safest_generator, **options, **seed}
            outcome = self._resample(False, **options)
            counts = {"reps": outcome.reps, "n_failed": outcome.n_failed}
            return _Estimated("bootstrap", outcome.errors, counts)

        name = estimator.name
        if unused := [option for option in options if option != "progress"]:
            raise UnusedOptionError(
                f"{listing(unused)}: for the 'bootstrap' MSPE only, not {name!r}."
            )
        with single_thread():
            if (doubt := estimator.doubt(self.fit, self.predictor)) is not None:
                labels = listing(self.index[doubt.targets].tolist())
                warn(f"The {name} MSPE of {labels} {doubt.reason}")
            errors = estimator.estimate(self.fit, self.predictor, options.get("progress", False))
        return _Estimated(name, errors, {})

    def mspe(self, method: str | None, options: Keywords) -> pd.Series:
        """Return the MSPE on the original scale."""
        method, errors, counts = self._estimate_errors(method, options)
        series = pd.Series(self._estimates.original_mspe(errors.mspe), self.index, name="mspe")
        series.attrs = {
            "method": method,
            **counts,
            "relative_error": errors.relative_error,
            **self.origin.stamp(self._estimates.values),
        }
        return series

    def _predicted(self, mspe: Array, method: str, interval: Interval | None = None) -> Prediction:
        converged = self.fit.solution.converged
        with single_thread():
            checks = balances(self.fit, self.predictor)
        return Prediction(
            self.estimate(),
            mspe,
            self.predictor.targets.direct(self.fit),
            method=method,
            limits=self._estimates.limits,
            origin=self.origin,
            interval=interval,
            doubted=self.doubted if converged else np.arange(len(self.index)),
            balances=checks,
        )

    def _with_bootstrap(self, outcome: BootstrapResults) -> Prediction:
        same_targets = outcome.estimate.index.equals(self.index)
        if not (same_targets and np.allclose(outcome.estimate, self._estimates.values, atol=0)):
            raise ValueError("This bootstrap is of other estimates; repeat its options here.")
        return self._predicted(
            as_numbers(outcome.mspe), "bootstrap", partial(_percentiles, outcome)
        )

    def _with_given(self, mspe: Any) -> Prediction:
        values = per_row(pd.DataFrame(index=self.index), mspe, "mspe")
        about = getattr(mspe, "attrs", {})
        self.origin.check_stamp(about, self._estimates.values)
        numbers = as_numbers(values)
        check_rows(~(numbers >= 0), self.index, "mspe is negative or missing", "Correct it.")
        note_codes(numbers, "mspe", self.index)
        return self._predicted(numbers, about.get("method", "given"))

    def prediction(self, mspe: Any, options: Keywords) -> Prediction:
        """Return the estimates with the errors that `mspe` names or holds."""
        if mspe is None or isinstance(mspe, str):
            method, errors, _ = self._estimate_errors(mspe, options)
            interval = partial(self._estimates.interval, errors.mspe)
            return self._predicted(self._estimates.original_mspe(errors.mspe), method, interval)
        if options:
            raise ValueError(f"{listing(options)}: not used, since mspe is already computed.")
        if isinstance(mspe, BootstrapResults):
            return self._with_bootstrap(mspe)
        return self._with_given(mspe)


def _percentiles(outcome: BootstrapResults, alpha: float) -> tuple[Array, Array]:
    lower, upper = outcome.conf_int(alpha).to_numpy().T
    return lower, upper
