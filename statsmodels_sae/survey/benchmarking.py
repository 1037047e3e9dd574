"""Adjust area estimates so that they agree with published aggregates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.base.prediction import Prediction, as_prediction
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.exceptions import warn
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.wording import listing


def _by_estimate(index: pd.Index, values: Any, role: str) -> pd.Series:
    """Return a value for each estimate, from values by label or in the estimates' order."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if isinstance(values, str) and values not in index.names:
        raise ValueError(
            f"The estimates have no index level {values!r} for {role}. Pass the values by area, "
            f"as in `data.set_index(area)[{values!r}]`."
        )
    if (
        isinstance(values, pd.Series)
        and values.index.nlevels == 1
        and not values.index.equals(index)
    ):
        check_rows(
            values.index.duplicated(), values.index, f"{role} has several values", "Keep one each."
        )
        codes, areas = pd.factorize(index.get_level_values(0))
        remedy = "Index it by area, or pass `.to_numpy()` to match by position."
        numbered = values.index.name is None and values.index.equals(pd.RangeIndex(len(values)))
        if numbered and index.names[0] is not None:
            raise ValueError(f"The index of {role} holds row numbers, not areas. {remedy}")
        values = values.iloc[
            locate_labels(areas, plain_index(values.index), role, remedy)[codes]
        ].array
    return per_row(pd.DataFrame(index=index), values, role)


@strict
def benchmark(
    prediction: Any,
    target: Any,
    *,
    weights: Any = None,
    by: Any = None,
    statistic: str = "mean",
    method: str = "ratio",
) -> Prediction:
    """Adjust estimates so that they add up to a published total or mean.

    Each MSPE grows by the square of its adjustment. That is the expected squared error given
    the data when the benchmark carries no further information, as when it comes from the same
    survey; against an exact census figure it is on the safe side.

    Parameters
    ----------
    prediction : Prediction or area-level results
    target : float, dict or Series
        The published figure, or one for each region.
    weights : Series or array_like, optional
        What each estimate is multiplied by, usually its area's size. A Series is matched by
        area. Needed for a mean; ones by default for a total.
    by : str, Series or array_like, optional
        Each estimate's region, or the name of a level of the estimates' index, such as time.
    statistic : {"mean", "total"}
        Whether `target` is the weighted mean or the weighted sum.
    method : {"ratio", "difference", "mspe"}
        One factor for all estimates; one shift; or shifts in proportion to weight times MSPE,
        so that the least certain estimates move most.

    Returns
    -------
    Prediction
        With normal intervals.
    """
    check_choice("statistic", statistic, ("mean", "total"))
    check_choice("method", method, ("ratio", "difference", "mspe"))
    before = as_prediction(prediction)
    index, estimate, mspe = (
        before.estimate.index,
        before.estimate.to_numpy(),
        before.mspe.to_numpy(),
    )
    if weights is None and statistic == "mean":
        raise ValueError("Benchmarking to a mean needs `weights=`, usually the areas' sizes.")
    w = (
        np.ones(len(index))
        if weights is None
        else as_numbers(_by_estimate(index, weights, "weights"))
    )
    check_rows(~(w >= 0) | np.isinf(w), index, "The weight is missing or negative", "Correct it.")
    if (by is None) == isinstance(target, Mapping | pd.Series) or (by is None and np.ndim(target)):
        raise ValueError("target must be one number, or with `by=` a dict or Series by region.")
    if by is None:
        region, regions, goal = (
            np.zeros(len(index), dtype=np.intp),
            pd.Index(["all areas"]),
            np.array([float(target)]),
        )
    else:
        (region, regions), given = (
            encode_labels(_by_estimate(index, by, "by"), index),
            pd.Series(target),
        )
        found = locate_labels(
            regions, plain_index(given.index), "target", "Give each region a target.", "Regions"
        )
        unused = ~np.isin(np.arange(len(given)), found)
        check_rows(
            unused, given.index, "There is a target but no estimate", "Drop it, or correct `by`."
        )
        goal = as_numbers(given)[found]
    check_rows(~np.isfinite(goal), regions, "The target is missing", "Correct it.")
    goal = goal * np.bincount(region, w) if statistic == "mean" else goal
    direction = {"ratio": estimate, "difference": np.ones(len(w)), "mspe": w * mspe}[method]
    reach = np.bincount(region, w * direction)
    check_rows(
        reach == 0,
        regions,
        f"method={method!r} cannot move the estimates",
        "Use another, or correct the weights.",
    )
    if method == "ratio":
        check_rows(
            goal / reach <= 0,
            regions,
            "The target and the estimates differ in sign",
            "Use method='difference'.",
        )
    current, spread = np.bincount(region, w * estimate), np.bincount(region, w * np.sqrt(mspe))
    change = direction * ((goal - current) / reach)[region]
    outside = (estimate + change < before.limits[0]) | (estimate + change > before.limits[1])
    problem = (
        f"Benchmarking takes the estimate outside {before.limits[0]:g} to {before.limits[1]:g}"
    )
    check_rows(outside, index, problem, "Check the target, or use another method.")
    gap = np.abs(goal - current)
    if (far := gap > np.maximum(np.minimum(np.abs(goal), np.abs(current)), 3 * spread)).any():
        warn(
            f"The target for {listing(regions[far].tolist())} is off the estimates by more than a "
            "factor of two. Check `statistic`, `weights` and the units."
        )
    direct = (before.direct.to_numpy(), before.direct_se.to_numpy(), before.in_sample.to_numpy())
    after = pd.Series(estimate + change, index, name="estimate")
    adjusted = Prediction(
        after, mspe + change**2, direct, f"{before.method}, benchmarked", before.limits
    )
    adjusted._params = before._params
    return adjusted
