"""Compare fits with each other."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_count, strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import UnusedOptionError, warn
from statsmodels_sae.fits.base import Fit, HeldOut
from statsmodels_sae.inputs.checks.identification import check_rank
from statsmodels_sae.parallel.replicates import root_seed, run_batches
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.protocols import Results, as_results, fit_of

#: The parts of the table of `compare_fits`, in their order.
_PARTS = pd.Index(["coef", "std err", "variance", "fit"])


def _named(fits: Any) -> dict[Hashable, Results]:
    if isinstance(fits, Mapping):
        return {name: as_results(results) for name, results in fits.items()}
    several = [as_results(r) for r in (fits if isinstance(fits, list | tuple) else [fits])]
    if len({results.method for results in several}) == len(several):
        return {results.method: results for results in several}
    return {f"{results.method} ({i})": results for i, results in enumerate(several, 1)}


def _repeatable_prediction(results: Results, population: Any) -> Prediction:
    """Return the default prediction, with a fixed seed if its MSPE is a bootstrap."""
    try:
        return results.get_prediction(population, rng=0)
    except UnusedOptionError:
        return results.get_prediction(population)


def _column(results: Results, population: Any) -> pd.Series:
    """Return one fit's column of `compare_fits`."""
    fit = fit_of(results)
    figures = {
        "nobs": results.nobs,
        "converged": results.converged,
        "mean weight": fit.weights().mean(),
        "llf": getattr(results, "llf", np.nan),
        "aic": getattr(results, "aic", np.nan),
    }
    if fit.rows_are_domains or population is not None:
        target = None if fit.rows_are_domains else population
        table = _repeatable_prediction(results, target).summary_frame()
        figures["median rmspe"] = table["rmspe"].median()
        figures["median cv"] = table["cv"].median()
    parts = [
        pd.Series(np.asarray(results.params), results.rows.names),
        pd.Series(np.asarray(results.bse), results.rows.names),
        results.variance_params,
        pd.Series(figures, dtype=float),
    ]
    return pd.concat({name: part for name, part in zip(_PARTS, parts, strict=True) if len(part)})


def _likelihood_is_of(results: Results) -> tuple[object, ...]:
    """Return what must agree between two fits for their likelihoods to be of one thing."""
    rows = results.rows
    # An area-level model holds its response as transformed. A unit-level one holds it as given,
    # and has the Jacobian in its likelihood.
    y = np.sort(rows.endog[rows.fitted_rows()])
    # REML is the likelihood of what the covariates leave of the response.
    covariates = frozenset(rows.names) if results.method == "reml" else None
    return y.tobytes(), covariates


def _warn_of_other_likelihoods(named: dict[Hashable, Results]) -> None:
    """Warn if the table has AICs that invite a choice, but are of different data."""
    by_method: dict[str, dict[Hashable, tuple[object, ...]]] = {}
    for name, results in named.items():
        if hasattr(results, "llf"):
            by_method.setdefault(results.method, {})[name] = _likelihood_is_of(results)
    for likelihoods in by_method.values():
        if len(set(likelihoods.values())) > 1:
            warn(
                f"The llf and aic of {listing(likelihoods)} cannot be compared: the fits differ in "
                "their rows, in the scale of their response or, under REML, in their covariates. "
                "Use `cross_validate`, or fit('ml') for other covariates."
            )


@strict
def compare_fits(fits: Any, population: Any = None) -> pd.DataFrame:
    """Put several fits side by side.

    Parameters
    ----------
    fits : dict or list of results
    population : Population, optional
        With it, unit-level fits also show the precision of their estimates.

    Returns
    -------
    DataFrame
        A column a fit. The rows are the coefficients, their standard errors, the variance
        parameters and some figures of the fit and of its default prediction.
    """
    named = _named(fits)
    _warn_of_other_likelihoods(named)
    columns = {name: _column(results, population) for name, results in named.items()}
    table = pd.concat(columns, axis=1)
    part = _PARTS.get_indexer(table.index.get_level_values(0))
    return table.iloc[np.argsort(part, kind="stable")]


class _Scored(NamedTuple):
    """Each held-out domain's prediction less its direct estimate, and the folds that failed."""

    errors: pd.Series
    n_failed: int
    failure: str


def _folds(results: Results, n_folds: int, seed: int) -> Array:
    """Assign the sampled areas to folds by their labels, so that all fits get the same ones."""
    rows = results.rows
    eligible = np.setdiff1d(fit_of(results).area, rows.fixed)
    if len(eligible) < 3:
        raise ValueError(
            f"Cross-validation by area needs 3 areas or more; this fit has {len(eligible)}."
        )
    order = eligible[np.argsort([str(label) for label in rows.areas[eligible].tolist()])]
    fold = np.full(len(rows.areas), -1)
    fold[order] = np.random.default_rng(seed).permutation(len(order)) % n_folds
    return fold


def _hold_out(fit: Fit, fold: Array, seed: int, batch: Sequence[int]) -> HeldOut:
    [number] = batch
    return fit.held_out(fold == number)


def _score(results: Results, fold: Array, n_jobs: int | None, progress: bool | None) -> _Scored:
    fit = fit_of(results)
    rows = results.rows
    numbers = range(fold.max() + 1)
    exog = rows.exog[rows.fitted_rows()]
    what = "areas outside a fold" if fit.rows_are_domains else "units outside a fold"
    for number in numbers:
        check_rank(exog[fold[fit.area] != number], rows.names, 1, what)

    domain_fold = fold[fit.domain_area]
    errors = np.full(len(domain_fold), np.nan)
    n_failed = 0
    failure = ""
    task = partial(_hold_out, fit, fold)
    outcomes = run_batches(task, 0, numbers, batch_size=1, n_jobs=n_jobs, progress=progress)
    for number, outcome in zip(numbers, outcomes, strict=True):
        errors = np.where(domain_fold == number, outcome.errors, errors)
        if not outcome.converged:
            n_failed += 1
            failure = outcome.failure
    return _Scored(pd.Series(errors, rows.domain_labels()).dropna(), n_failed, failure)


def _check_responses(fits: list[Results]) -> None:
    """Refuse responses that differ by an expression in the formula, and so in their scale."""
    responses = {results.rows.response for results in fits}
    if len(responses) > 1 and any("(" in response for response in responses):
        raise ValueError(
            f"The fits have different responses, {listing(sorted(responses))}, so their errors "
            "cannot be compared. With `transform=`, a fit is scored on the original scale."
        )


@strict
def cross_validate(
    fits: Any,
    *,
    folds: int = 10,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score fits by predicting areas that they have not seen; robust fits have no AIC.

    Each fold of areas is left out, the model is fitted again with the same options, and those
    areas are predicted as unsampled. The errors are taken against the direct estimates, or the
    sample means, on the original scale. They include the sampling error, which is the same for
    every fit of the same data.

    Parameters
    ----------
    fits : results, or a dict or list of them
    folds : int
        As many as there are areas, or more, leaves out one at a time.
    rng : int or numpy.random.Generator
    n_jobs : int, optional
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.
        True always shows one, and False never.

    Returns
    -------
    DataFrame
        A row a fit: ``rmse``; ``mae`` with its standard error ``mae_se``; ``median_ae``, which
        outlying areas do not sway; ``bias``; the number ``n`` of estimates scored, which are
        those that all fits have; and the number of ``failed`` folds.
    """
    folds = check_count("folds", folds, 2)
    seed = root_seed(rng)
    named = _named(fits)
    _check_responses(list(named.values()))
    with single_thread():
        scored = [_score(r, _folds(r, folds, seed), n_jobs, progress) for r in named.values()]
    common = set.intersection(*(set(errors.index) for errors, *_ in scored))
    if not common:
        raise ValueError("The fits have no area in common, so they cannot be compared.")
    table = {}
    for name, (own, failed, failure) in zip(named, scored, strict=True):
        errors = own[[label in common for label in own.index]]
        if failed:
            warn(
                f"The fit {name!r} did not converge in {failed} folds ({failure}); their errors "
                "are included."
            )
        size = errors.abs()
        table[name] = {
            "rmse": np.sqrt((errors**2).mean()),
            "mae": size.mean(),
            "mae_se": size.groupby(level=0, sort=False).mean().sem(),
            "median_ae": size.median(),
            "bias": errors.mean(),
            "n": len(errors),
            "failed": failed,
        }
    return pd.DataFrame(list(table.values()), list(table))
