"""Score fits by how they predict areas that they have not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_count, strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import listing
from statsmodels_sae.diagnostics.comparison import named_fits
from statsmodels_sae.diagnostics.refitting import HeldOut, Refitting
from statsmodels_sae.exceptions import warn
from statsmodels_sae.parallel.replicates import root_seed, run_batches
from statsmodels_sae.protocols import Results, fit_of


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


def _check_responses(fits: list[Results]) -> None:
    """Refuse responses that differ by an expression in the formula, and so in their scale."""
    responses = {results.rows.response for results in fits}
    if len(responses) > 1 and any("(" in response for response in responses):
        raise ValueError(
            f"The fits have different responses, {listing(sorted(responses))}, so their errors "
            "cannot be compared. With `transform=`, a fit is scored on the original scale."
        )


def _hold_out(refitting: Refitting, fold: Array, seed: int, batch: Sequence[int]) -> HeldOut:
    [number] = batch
    return refitting.held_out(fold == number)


def _score(refitting: Refitting, fold: Array, n_jobs: int | None, progress: bool | None) -> _Scored:
    task = partial(_hold_out, refitting, fold)
    numbers = range(fold.max() + 1)
    outcomes = list(run_batches(task, 0, numbers, batch_size=1, n_jobs=n_jobs, progress=progress))
    failures = [outcome.failure for outcome in outcomes if outcome.failure is not None]
    errors = pd.concat([outcome.errors for outcome in outcomes]).dropna()
    return _Scored(errors, len(failures), failures[-1] if failures else "")


@strict
def cross_validate(
    fits: Any,
    *,
    indicator: Any = "mean",
    poverty_line: Any = None,
    q: float | None = None,
    folds: int = 10,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score fits by predicting areas that they have not seen; robust fits have no AIC.

    Each fold of areas is left out, the model is fitted again with the same options, and those
    areas are predicted as unsampled, by the fit's own predictor. At unit level, their sampled units
    stand in for a census. The errors are taken against the direct estimates, on the original scale.
    They include the sampling error, which is the same for every fit of the same data.

    A column that the other folds cannot estimate, as that of a rare level, is dropped for that
    fold. A learner is not trained again, since its prediction for an area has never seen that area.

    Parameters
    ----------
    fits : results, or a dict or list of them
        Of any models of the same response, such as one with a learner and one without.
    indicator, poverty_line, q
        At unit level, one indicator, as in ``predict``.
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
    named = named_fits(fits)
    _check_responses(list(named.values()))
    wanted = {"indicator": indicator, "poverty_line": poverty_line, "q": q}
    if any(isinstance(value, list | tuple | Mapping) for value in wanted.values()):
        raise ValueError("cross_validate scores one indicator at a time.")
    wanted = {name: value for name, value in wanted.items() if value is not None}
    with single_thread():
        scored = [
            _score(Refitting.of(own, wanted), _folds(own, folds, seed), n_jobs, progress)
            for own in named.values()
        ]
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
