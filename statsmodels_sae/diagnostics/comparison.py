"""Compare fits with each other."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import UnusedOptionError, warn
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.protocols import Results, as_results, fit_of

#: The parts of the table of `compare_fits`, in their order.
_PARTS = pd.Index(["coef", "std err", "variance", "fit"])


def named_fits(fits: Any) -> dict[Hashable, Results]:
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
    named = named_fits(fits)
    _warn_of_other_likelihoods(named)
    columns = {name: _column(results, population) for name, results in named.items()}
    table = pd.concat(columns, axis=1)
    part = _PARTS.get_indexer(table.index.get_level_values(0))
    return table.iloc[np.argsort(part, kind="stable")]
