"""Choose the estimator of a request's errors and run it, or read the errors that a user gives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_count
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import UnusedOptionError, warn
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.misfit.base import Misfit
from statsmodels_sae.mspe.base import Estimator
from statsmodels_sae.mspe.bootstrap import Bootstrap, BootstrapResults, bootstrap
from statsmodels_sae.mspe.registry import ESTIMATORS
from statsmodels_sae.mspe.resampling import MAX_STORED, Run
from statsmodels_sae.parallel.replicates import root_seed, seed_or_default
from statsmodels_sae.prediction.description import Fingerprint, errors_by
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.prediction.with_misfit import WithMisfit
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.requests.request import Keywords, Plan
from statsmodels_sae.solvers.linear.collapse import check_scale

BOOTSTRAP_KEYWORDS = ("reps", "rng", "n_jobs", "progress", "generate")

#: The key under which a frame's ``attrs`` hold those of each of its columns.
BY_INDICATOR = "indicators"
_WITH_MISFIT = "The model's misfit, as the direct estimates show it, comes on top."


class StatedErrors(NamedTuple):
    """One indicator's errors, with what a user's Series says of them in its ``attrs``.

    `bias` is their mean, where the estimator knows it.
    """

    method: str
    uncertainty: Uncertainty
    in_words: str
    attrs: Mapping[str, object] = MappingProxyType({})
    bias: Array | float = 0.0

    def with_misfit(self, misfit: Misfit) -> StatedErrors:
        """Return these errors with the model's misfit on top."""
        bias = np.broadcast_to(self.bias, len(misfit.expected))
        return self._replace(
            uncertainty=WithMisfit.of(self.uncertainty, bias, misfit),
            in_words=f"{self.in_words} {_WITH_MISFIT}" if misfit.is_found else self.in_words,
        )


def choose_estimator(
    fit: Fit, predictor: Predictor, method: str | None, options: Keywords
) -> Estimator | None:
    """Return the closed-form estimator that `method` names, or None for the bootstrap."""
    check_scale(fit.solution)
    known = dict.fromkeys([None, *(estimator.name for estimator in ESTIMATORS), "bootstrap"])
    check_choice("MSPE method", method, known)
    valid = {e.name: e for e in ESTIMATORS if e.applies(fit, predictor)}
    if method is None:
        tunes_bootstrap = any(option != "progress" for option in options)
        if tunes_bootstrap and fit.options_choose_bootstrap:
            return None
        with single_thread():
            return next((e for e in valid.values() if e.doubt(fit, predictor) is None), None)
    if method not in (*valid, "bootstrap"):
        raise ValueError(
            f"The {method!r} MSPE does not apply to this fit and these estimates. "
            f"Valid here: {listing([*valid, 'bootstrap'])}."
        )
    return valid.get(method)


def closed_form_errors(
    estimator: Estimator, fit: Fit, plan: Plan, estimates: Estimates, options: Keywords
) -> StatedErrors:
    """Return the errors that an estimator gives; `estimates` are the predictor's own."""
    name = estimator.name
    predictor = plan.predictor
    [output] = plan.outputs
    if unused := [option for option in options if option != "progress"]:
        raise UnusedOptionError(f"{listing(unused)}: for the 'bootstrap' MSPE only, not {name!r}.")
    with single_thread():
        if (doubt := estimator.doubt(fit, predictor)) is not None:
            labels = listing(output.index[doubt.targets].tolist())
            warn(f"The {name} MSPE of {labels} {doubt.reason}")
        errors = estimator.estimate(fit, predictor, estimates.as_predicted, options.get("progress"))
        uncertainty = Uncertainty(estimates, errors.mspe, errors.covariance)
        if plan.aggregation is not None:
            uncertainty = uncertainty.combined(plan.aggregation.matrix)
    attrs = {"relative_error": errors.relative_error}
    return StatedErrors(name, uncertainty, errors_by(name), attrs)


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


def bootstrap_errors(outcome: Bootstrap, estimates: Estimates) -> StatedErrors:
    """Return the errors that a bootstrap of some estimates gives."""
    attrs = {
        "reps": outcome.reps,
        "n_failed": outcome.n_failed,
        "relative_error": outcome.errors.relative_error,
    }
    uncertainty = outcome.uncertainty(estimates)
    return StatedErrors("bootstrap", uncertainty, outcome.in_words(), attrs, outcome.tally.bias)


def by_indicator(mspe: Any, names: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Return the given errors of each indicator, with the stamp that a frame holds for them."""
    if not isinstance(mspe, Mapping | pd.DataFrame) or not all(name in mspe for name in names):
        raise ValueError(
            f"mspe must hold the errors of each of {listing(names, 50)}, as the result of "
            "mspe() or bootstrap() with the same indicators does."
        )
    if not isinstance(mspe, pd.DataFrame):
        return {name: mspe[name] for name in names}
    columns = {name: mspe[name].copy() for name in names}
    for name, column in columns.items():
        column.attrs = mspe.attrs.get(BY_INDICATOR, {}).get(str(name), {})
    return columns


def given_errors(
    mspe: Any, index: pd.Index, estimates: Estimates, fingerprint: Fingerprint
) -> StatedErrors:
    """Check that the errors from a user, a bootstrap's or plain values, are of these estimates."""
    if isinstance(mspe, BootstrapResults):
        same_targets = mspe.estimate.index.equals(index)
        if not (same_targets and np.allclose(mspe.estimate, estimates.values, atol=0)):
            raise ValueError("This bootstrap is of other estimates; repeat its options here.")
        return StatedErrors("bootstrap", mspe.uncertainty, mspe.errors_in_words)

    values = per_row(pd.DataFrame(index=index), mspe, "mspe")
    attrs = getattr(mspe, "attrs", {})
    fingerprint.check_stamp(attrs, estimates.values)
    numbers = as_numbers(values)
    check_rows(~(numbers >= 0), index, "mspe is negative or missing", "Correct it.")
    note_codes(numbers, "mspe", index)
    on_original_scale = Estimates(estimates.values, estimates.limits)
    method = attrs.get("method", "given")
    return StatedErrors(method, Uncertainty(on_original_scale, numbers), errors_by(method))
