"""Compare fits with each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.binary.results import BinaryResults
from statsmodels_sae.checks import check_count, strict
from statsmodels_sae.diagnostics.scores import row_labels, unwrapped
from statsmodels_sae.exceptions import warn
from statsmodels_sae.inputs.identification import check_rank
from statsmodels_sae.replicates import root_seed, run_batches
from statsmodels_sae.solvers.glmm import normal_nodes
from statsmodels_sae.unit.indicators import Indicator
from statsmodels_sae.wording import listing


def _named(fits: Any) -> dict[Any, Any]:
    if isinstance(fits, Mapping):
        return {name: unwrapped(fit) for name, fit in fits.items()}
    several = [unwrapped(fit) for fit in (fits if isinstance(fits, list | tuple) else [fits])]
    names = [fit.method for fit in several]
    unique = len(set(names)) == len(names)
    return {
        name if unique else f"{name} ({i})": fit
        for i, (name, fit) in enumerate(zip(names, several, strict=True), 1)
    }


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
    columns = {}
    for name, fit in _named(fits).items():
        names = fit.model._rows.names
        figures = {"nobs": fit.nobs, "converged": fit.converged, "mean weight": fit.weights.mean()}
        figures |= {"llf": getattr(fit, "llf", np.nan), "aic": getattr(fit, "aic", np.nan)}
        if isinstance(fit, AreaResults) or population is not None:
            table = (
                fit.get_prediction()
                if isinstance(fit, AreaResults)
                else fit.get_prediction(population, **_seed(fit, population))
            ).summary_frame()
            figures |= {"median rmspe": table["rmspe"].median(), "median cv": table["cv"].median()}
        parts = {"coef": pd.Series(fit.params, names), "std err": pd.Series(fit.bse, names)}
        parts |= {"variance": fit.variance_params, "fit": pd.Series(figures, dtype=float)}
        columns[name] = pd.concat({part: values for part, values in parts.items() if len(values)})
    table = pd.concat(columns, axis=1)
    order = pd.Index(["coef", "std err", "variance", "fit"]).get_indexer(
        table.index.get_level_values(0)
    )
    return table.iloc[np.argsort(order, kind="stable")]


def _seed(fit: Any, population: Any) -> dict[str, int]:
    """Fix the seed where the default MSPE is a bootstrap."""
    return {"rng": 0} if fit._split(population, {})[0].methods()[0] == "bootstrap" else {}


def _held_out_areas(fit: AreaResults, out: Array) -> tuple[Array, bool]:
    rows = fit.model._rows
    hidden = out[rows.area]
    rest = replace(
        rows,
        endog=np.where(hidden, np.nan, rows.endog),
        nobs=int((~hidden & ~np.isnan(rows.endog)).sum()),
    )
    check_rank(rest.exog[rest.fitted_rows()], rows.names, 1, "areas outside a fold")
    model = type(fit.model)._from_rows(rest)
    vars(model)["_map"] = fit.model._map
    again = AreaResults(model, fit._options, model._solve(fit._options, (None, None), None))
    return again.predict().to_numpy()[rows.fitted_rows()], again.converged


def _held_out_units(fit: Any, out: Array) -> tuple[Array, bool]:
    rows = fit.model._rows
    keep, codes = ~out[rows.area], np.cumsum(~out) - 1
    subsets = {
        name: getattr(rows, name)[keep] for name in rows.BY_ROW if getattr(rows, name) is not None
    }
    subsets |= {
        "area": codes[rows.area[keep]],
        "areas": rows.areas[~out],
        "fixed": codes[rows.fixed],
    }
    rest = replace(rows, nobs=int(keep.sum()), **subsets)
    check_rank(rest.exog, rows.names, 1, "units outside a fold")
    if isinstance(fit, BinaryResults):
        engine = type(fit._engine)(rest, fit._options)  # type: ignore[call-arg]
        again = engine.fit(rest.endog, None)
        own = (
            again.theta[1:][0 if len(again.theta) == 2 else rows.period]
            if len(again.theta) > 1
            else 0.0
        )
        eta, sd = rows.exog @ again.params, np.sqrt(again.theta[:1].sum() + own)
        chance = sum(
            weight * engine.probability(eta + sd * node)
            for node, weight in zip(*normal_nodes(21), strict=True)
        )
        return fit._engine.trials * chance, again.converged
    again = type(fit.model)._from_rows(rest)._solve(fit._options, (None, None), None)
    sd = np.sqrt(
        again.theta[0]
        + again.theta[-1] / (np.ones(rows.nobs) if rows.weights is None else rows.weights)
    )
    return Indicator("mean").expected(
        rows.exog @ again.params, sd, again.transform
    ), again.converged


def _folds(fit: Any, folds: int, seed: int) -> Array:
    """Assign the sampled areas to folds by their labels, so that all fits get the same ones."""
    rows = fit.model._data()
    eligible = np.setdiff1d(rows.area[rows.fitted_rows()], rows.fixed)
    if len(eligible) < 3:
        raise ValueError(
            f"Cross-validation by area needs 3 areas or more; this fit has {len(eligible)}."
        )
    order = eligible[np.argsort([str(label) for label in rows.areas[eligible].tolist()])]
    fold = np.full(len(rows.areas), -1)
    fold[order] = np.random.default_rng(seed).permutation(len(order)) % folds
    return fold


def _errors(fit: Any, fold: Array, n_jobs: int | None, progress: bool) -> tuple[pd.Series, int]:
    """Return each held-out area's prediction less its direct estimate, and the failed folds."""
    rows, area_level = fit.model._rows, isinstance(fit, AreaResults)
    area, held_out = (
        rows.area[rows.fitted_rows()],
        _held_out_areas if area_level else _held_out_units,
    )

    def task(_: int, batch: Any) -> tuple[int, Array, bool]:
        return batch[0], *held_out(fit, fold == batch[0])

    predicted, failed = np.full(fit.nobs, np.nan), 0
    for number, values, converged in run_batches(
        task, 0, range(fold.max() + 1), batch_size=1, n_jobs=n_jobs, progress=progress
    ):
        predicted[fold[area] == number] = values[fold[area] == number]
        failed += not converged
    if area_level:
        return pd.Series(
            predicted - rows.direct[rows.fitted_rows()], row_labels(fit)
        ).dropna(), failed
    trials = np.broadcast_to(
        fit._engine.trials if isinstance(fit, BinaryResults) else 1.0, fit.nobs
    )
    return pd.Series(
        np.bincount(area, predicted - rows.endog) / np.bincount(area, trials), rows.areas
    ).dropna(), failed


def _check_responses(fits: list[Any]) -> None:
    """Refuse responses that differ by an expression in the formula, and so in their scale."""
    responses = {fit.model._rows.response for fit in fits}
    if len(responses) > 1 and any("(" in response for response in responses):
        raise ValueError(
            f"The fits have different responses, {listing(sorted(responses))}, so their errors "
            "cannot be compared. With `transform=`, a fit is scored on the original scale."
        )


@strict
def cross_validate(
    fits: Any, *, folds: int = 10, rng: Any = 0, n_jobs: int | None = None, progress: bool = False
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
    progress : bool

    Returns
    -------
    DataFrame
        A row a fit: ``rmse``; ``mae`` with its standard error ``mae_se``; ``median_ae``, which
        outlying areas do not sway; ``bias``; the number ``n`` of estimates scored, which are
        those that all fits have; and the number of ``failed`` folds.
    """
    folds, seed, table = check_count("folds", folds, 2), root_seed(rng), {}
    named = _named(fits)
    _check_responses(list(named.values()))
    with single_thread():
        scored = [_errors(f, _folds(f, folds, seed), n_jobs, progress) for f in named.values()]
    common = set.intersection(*(set(errors.index) for errors, _ in scored))
    if not common:
        raise ValueError("The fits have no area in common, so they cannot be compared.")
    for name, (own, failed) in zip(named, scored, strict=True):
        errors = own[[label in common for label in own.index]]
        if failed:
            warn(f"The fit {name!r} did not converge in {failed} folds; their errors are included.")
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
