"""Quality measures of an estimator over replicates (Warnholz 6.1.2 and 6.2.2)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number
from statsmodels_sae.inputs.columns import as_numbers, find_column
from statsmodels_sae.prediction import normal_interval


def measure(
    frame: pd.DataFrame, method: str, truth: str, by: list[str], alpha: float, reps: int
) -> pd.DataFrame:
    """Return one method's measures by area; standard errors are by the delta method."""
    alpha = check_number("alpha", alpha, 0, 1)
    grouped = frame.groupby([find_column(frame, key, "by") for key in by], sort=True, observed=True)
    if frame.duplicated([*by, "replicate"]).any():
        raise ValueError(
            f"A replicate has several rows for one value of {by}; aggregate, or extend `by`."
        )
    group, index = grouped.ngroup().to_numpy(), grouped.size().index

    def column(name: str) -> Array:
        return as_numbers(find_column(frame, name, "the measures"))

    def mean(values: Array) -> tuple[Array, Array]:
        """Return the mean by area, and each row's deviation from it."""
        known = ~np.isnan(values)
        level = np.bincount(group[known], values[known], len(index)) / np.bincount(
            group[known], minlength=len(index)
        )
        return level, values - level[group]

    out: dict[str, Array] = {}

    def record(name: str, level: Array, influence: Array) -> None:
        n = np.bincount(group, ~np.isnan(influence))
        out[name], out[f"{name}_se"] = level, np.sqrt(mean(influence**2)[0] / (n - 1))

    def root_mean_square(values: Array) -> tuple[Array, Array]:
        level, deviation = mean(values**2)
        return np.sqrt(level), deviation / np.where(level > 0, 2 * np.sqrt(level), 1.0)[group]

    estimate, true = column(method), column(truth)
    error = estimate - true
    out["n"] = np.bincount(group[~np.isnan(error)], minlength=len(index))
    with np.errstate(divide="ignore", invalid="ignore"):
        record("bias", *mean(error))
        record("rmse", *(rmse := root_mean_square(error)))
        record("rel_bias", *mean(error / true))
        record("rel_rmse", *root_mean_square(error / true))
        ends = None
        if f"{method}_mspe" in frame:
            mspe = np.where(np.isnan(error), np.nan, column(f"{method}_mspe"))
            for name, top, bottom in (
                ("mspe", mean(mspe), mean(error**2)),
                ("rmspe", mean(np.sqrt(mspe)), rmse),
            ):
                ratio = top[0] / bottom[0]
                record(
                    f"{name}_bias",
                    ratio - 1,
                    (top[1] - ratio[group] * bottom[1]) / bottom[0][group],
                )
            relative = np.sqrt(mspe) / rmse[0][group]
            level, influence = root_mean_square(relative - 1)
            slope = mean((relative - 1) * relative)[0] / (level * rmse[0])
            record("rmspe_rel_rmse", level, influence - slope[group] * rmse[1])
            ends = normal_interval(estimate, mspe, alpha)
        if f"{method}_lower" in frame:
            ends = column(f"{method}_lower"), column(f"{method}_upper")
        if ends is not None:
            covered = (ends[0] <= true) & (true <= ends[1])
            record("coverage", *mean(np.where(np.isnan(ends[0] + true), np.nan, covered)))
    good = ~np.isnan(estimate)
    if f"{method}_converged" in frame:
        good &= column(f"{method}_converged") == 1
    attempts = np.bincount(group) + reps - frame["replicate"].nunique()
    share = out["converged"] = np.bincount(group, good) / attempts
    out["converged_se"] = np.sqrt(share * (1 - share) / attempts)
    return pd.DataFrame(out, index)
