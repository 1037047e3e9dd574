"""A request for estimates, and the choice of an estimator for their errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.prediction import Interval, Prediction
from statsmodels_sae.checks import check_choice, check_keywords, check_number
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.mspe.bootstrap import BootstrapResults, Resampler, run_bootstrap
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.wording import listing

#: The most entries that a table of prediction weights may have.
MAX_WEIGHTS = 120_000_000
BOOTSTRAP_KEYWORDS = ("reps", "rng", "n_jobs", "progress", "generate")
_METHODS = ("pseudolinear", "analytic", "mixture", "bootstrap")


def correction_constant(bias_correction: Any, usual: float, kind: str) -> float | None:
    """Return the constant that `bias_correction` asks for, or None."""
    if bias_correction is None or (
        isinstance(bias_correction, bool | np.bool_) and not bias_correction
    ):
        return None
    if kind == "synthetic":
        raise ValueError("A synthetic estimate takes no bias_correction.")
    if isinstance(bias_correction, bool | np.bool_):
        return usual
    return check_number("bias_correction", bias_correction)


def describe(kind: str, correction: float | None, **options: Any) -> str:
    """Name the options that tell one request's estimates from another's."""
    options = {"kind": kind, "bias_correction": correction} | options
    return ", ".join(
        f"{name}={getattr(value, '__name__', value)}"
        for name, value in options.items()
        if value is not None
    )


def _less_errors(centre: Array, limits: tuple[float, float], errors: Array) -> Array:
    return (centre - errors).clip(*limits)


class Request(ABC):
    """What one call of `predict`, `mspe` or `get_prediction` is about."""

    results: Any
    index: pd.Index
    what: str
    #: The seed of estimates that are themselves simulated.
    seed = 0
    limits: tuple[float, float] = (-np.inf, np.inf)

    @abstractmethod
    def values(self) -> Array:
        """Return the estimates."""

    @abstractmethod
    def direct(self) -> tuple[Array, Array, Array]:
        """Return the direct estimates, their standard errors and which targets are sampled."""

    @abstractmethod
    def resampler(self, source: Solution) -> Resampler:
        """Return the bootstrap that generates from the given fit."""

    def methods(self) -> list[str]:
        """Return the estimators of the MSPE that apply, the default first."""
        return ["bootstrap"]

    def closed_form(self, method: str, progress: bool = False) -> tuple[Array, Array | None]:
        """Return an MSPE on the model's scale, and its standard error if it is approximate."""
        raise NotImplementedError

    def weights(self) -> pd.DataFrame:
        """Return the weights of the pseudolinear form."""
        raise ValueError("These estimates are no weighted sum of the responses.")

    def original_mspe(self, mspe: Array) -> Array:
        """Carry an MSPE from the model's scale to the estimates'."""
        return mspe

    def interval(self, mspe: Array) -> Interval | None:
        """Return the intervals that go with an MSPE on the model's scale; None for normal ones."""
        return None

    def error_bounds(self) -> Any:
        """Return the map from prediction errors on the model's scale to true values."""
        return partial(_less_errors, self.estimate.to_numpy(), self.limits)

    def check_weights_size(self) -> None:
        """Refuse a table of weights that is too large."""
        if len(self.index) * self.results.nobs > MAX_WEIGHTS:
            raise ValueError(
                f"Weights of {len(self.index):,} estimates on {self.results.nobs:,} rows are past "
                f"the limit of {MAX_WEIGHTS:,} entries. Ask for fewer estimates at a time."
            )

    @cached_property
    def estimate(self) -> pd.Series:
        """The estimates, with their labels."""
        with single_thread():
            return pd.Series(self.values(), self.index, name="estimate")

    def bootstrap(self, store: bool, generate: str = "fit", **options: Any) -> BootstrapResults:
        """Run the bootstrap; `store` keeps what intervals need."""
        check_keywords(options, BOOTSTRAP_KEYWORDS)
        check_choice("generate", generate, ("fit", "classical"))
        results = self.results
        with single_thread():
            source, generating = results._generator(generate == "classical")
            resampler = self.resampler(source)
        tally = run_bootstrap(resampler, len(self.index), store, **options)
        names = [*results.model._rows.names, *results.variance_params.index]
        fitted = pd.Series(np.append(results.params, results.variance_params), names)
        parameters = (fitted, generating)
        mspe = self.original_mspe(tally.mspe)
        return BootstrapResults(
            tally, self.estimate, mspe, parameters, self.error_bounds(), self.seed
        )

    def errors(self, method: str | None, options: dict[str, Any]) -> tuple[pd.Series, Array]:
        """Return the MSPE as users get it, and on the model's scale."""
        valid = self.methods()
        check_choice("MSPE method", method, (None, *_METHODS))
        method = method or valid[0]
        if method not in valid:
            raise ValueError(
                f"The {method!r} MSPE does not apply to this fit and these estimates. "
                f"Valid here: {listing(valid)}."
            )
        if method == "bootstrap":
            outcome = self.bootstrap(False, **options)
            series = outcome._as_series()
            series.attrs["estimates"] = self.what
            return series, outcome._tally.mspe
        if unused := [name for name in options if name != "progress"]:
            raise ValueError(f"{listing(unused)}: for the 'bootstrap' MSPE only, not {method!r}.")
        with single_thread():
            mspe, error = self.closed_form(method, options.get("progress", False))
        series = pd.Series(self.original_mspe(mspe), self.index, name="mspe")
        relative = 0.0 if error is None else float(np.max(error / np.where(mspe > 0, mspe, np.inf)))
        series.attrs = {"method": method, "relative_error": relative, "estimates": self.what}
        return series, mspe

    def prediction(self, mspe: Any, options: dict[str, Any]) -> Prediction:
        """Return the estimates with the errors that `mspe` names or holds."""
        interval: Interval | None = None
        if mspe is None or isinstance(mspe, str):
            series, on_model_scale = self.errors(mspe, options)
            method, interval = series.attrs["method"], self.interval(on_model_scale)
        elif options:
            raise ValueError(f"{listing(options)}: not used, since mspe is already computed.")
        elif isinstance(mspe, BootstrapResults):
            same = mspe.estimate.index.equals(self.index) and np.allclose(
                mspe.estimate, self.estimate, atol=0
            )
            if not same:
                raise ValueError("This bootstrap is of other estimates; repeat its options here.")
            series, method, interval = mspe.mspe, "bootstrap", partial(_percentiles, mspe)
        else:
            series = per_row(pd.DataFrame(index=self.index), mspe, "mspe")
            about = getattr(mspe, "attrs", {})
            method = about.get("method", "given")
            if about.get("estimates", self.what) != self.what:
                raise ValueError(
                    f"This MSPE is of other estimates ({about['estimates']}) than these "
                    f"({self.what}). Give mspe() the same options."
                )
            bad = ~(as_numbers(series) >= 0)
            check_rows(bad, self.index, "mspe is negative or missing", "Correct it.")
        prediction = Prediction(
            self.estimate, as_numbers(series), self.direct(), method, self.limits, interval
        )
        prediction._params = np.array(self.results.params)
        return prediction


def _percentiles(outcome: BootstrapResults, alpha: float) -> tuple[Array, Array]:
    lower, upper = outcome.conf_int(alpha).to_numpy().T
    return lower, upper
