"""Adjust area estimates so that they agree with published aggregates, and find their new errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import in_full, listing
from statsmodels_sae.exceptions import warn
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.prediction import Prediction, as_prediction
from statsmodels_sae.prediction.combining import read_weights
from statsmodels_sae.prediction.several import Predictions
from statsmodels_sae.prediction.table import adjusted, uncertainty_of
from statsmodels_sae.predictors.base import Estimates
from statsmodels_sae.protocols import Results
from statsmodels_sae.survey.benchmark_targets import Regions, given_targets, survey_targets
from statsmodels_sae.survey.benchmarked_errors import Sharing, with_adjustment, with_constraint

#: A target this many standard errors off the estimates, and a factor of two, looks like a slip.
_FAR_OFF = 3
_METHODS = {
    "ratio": "a common factor",
    "difference": "a common shift",
    "mspe": "shifts that are largest for the least certain",
}


_ERROR_RULES = {
    "adjustment": "Their errors include the adjustment.",
    "covariance": "Their errors allow for what the target tells of them.",
}
_OF_SAME_SURVEY = "Their errors follow that of the survey's own figure."


class _Options(NamedTuple):
    """The keywords of `benchmark` that all indicators share."""

    weights: Any
    by: Any
    statistic: str
    method: str
    errors: str


def _is_survey(target: Any) -> bool:
    return isinstance(target, str) and target == "survey"


def _weights_and_statistic(prediction: Prediction, options: _Options) -> tuple[Array, str]:
    """Return the estimates' weights, and whether a target is their "mean" or their "total"."""
    relations = prediction.relations
    index = prediction.estimate.index
    if options.weights is not None:
        return read_weights(index, options.weights), options.statistic
    if options.statistic == "total" or relations.combines == "sum":
        return np.ones(len(index)), "total"
    if relations.sizes is None:
        raise ValueError("Benchmarking to a mean needs `weights=`, usually the areas' sizes.")
    return relations.sizes, "mean"


def _in_words(regions: Regions, statistic: str, method: str) -> str:
    count = np.count_nonzero(regions.has_target)
    target = f"the given {statistic} of each of {count:,} groups"
    if len(regions.labels) == 1:
        target = f"the given {statistic}, {in_full(regions.target[0])}"
    text = f"The estimates are benchmarked to {target}, by {_METHODS[method]}."
    if count < len(regions.labels):
        others = listing(regions.labels[~regions.has_target].tolist())
        text += f" Those of {others} have no target, and stay as they are."
    return text


def _shares(before: Prediction, regions: Regions, w: Array, goal: Array, method: str) -> Array:
    """Return how far each estimate moves if its region's weighted total is to move by one."""
    mspe = before.mspe.to_numpy()
    directions = {
        "ratio": before.estimate.to_numpy(),
        "difference": np.ones(len(w)),
        "mspe": w * mspe,
    }
    direction = directions[method] * regions.has_target[regions.code]
    reach = np.where(regions.has_target, regions.total(w * direction), 1.0)
    problem = f"method={method!r} cannot move the estimates"
    check_rows(reach == 0, regions.labels, problem, "Use another, or correct the weights.")
    if method == "ratio":
        problem = "The target and the estimates differ in sign"
        check_rows(goal / reach <= 0, regions.labels, problem, "Use method='difference'.")
    return direction / reach[regions.code]


def _check_possible(estimates: Estimates, index: pd.Index) -> None:
    outside = estimates.are_impossible()
    low, high = (np.broadcast_to(limit, len(index))[outside.argmax()] for limit in estimates.limits)
    problem = f"Benchmarking takes the estimate outside {low:g} to {high:g}"
    check_rows(outside, index, problem, "Check the target, or use another method.")


def _warn_of_slips(regions: Regions, goal: Array, current: Array, largest_se: Array) -> None:
    gap = np.abs(goal - current)
    twofold = gap > np.minimum(np.abs(goal), np.abs(current))
    far = twofold & (gap > _FAR_OFF * largest_se)
    if far.any():
        warn(
            f"The target for {listing(regions.labels[far].tolist())} is off the estimates by more "
            "than a factor of two. Check `statistic`, `weights` and the units."
        )


def _benchmark_one(
    before: Prediction, target: Any, target_se: Any, options: _Options
) -> Prediction:
    if _is_survey(target):
        if target_se is not None or (options.statistic, options.errors) != ("mean", "adjustment"):
            raise ValueError("The target 'survey' takes no target_se, statistic or errors.")
        regions = survey_targets(before, options.by, options.weights)
    else:
        regions = given_targets(before, options.by, target, target_se)
    if before.relations.combines is None:
        warn(
            "A region's quantile, Gini or like indicator is no mean of its areas', so the target "
            "should not be one. Check that it is the weighted mean of the areas' own figures."
        )
    w, statistic = _weights_and_statistic(before, options)
    to_total = regions.total(w) if statistic == "mean" else np.ones(len(regions.labels))
    goal = regions.target * to_total
    shares = _shares(before, regions, w, goal, options.method)

    own = uncertainty_of(before).on_original_scale()
    current = regions.total(w * own.estimates.values)
    change = shares * np.nan_to_num(goal - current)[regions.code]
    estimates = Estimates(own.estimates.values + change, own.estimates.limits)
    _check_possible(estimates, before.estimate.index)
    _warn_of_slips(regions, goal, current, regions.total(w * np.sqrt(own.mspe)))

    same_survey = options.errors == "adjustment"
    rule = _ERROR_RULES[options.errors]
    if same_survey and regions.se is None:
        uncertainty = with_adjustment(own, estimates, change)
    else:
        se = np.where(regions.has_target, 0.0 if regions.se is None else regions.se, 0.0)
        sharing = Sharing(regions.code, w, shares)
        with single_thread():
            uncertainty = with_constraint(own, estimates, sharing, se * to_total, same_survey)
        rule = _OF_SAME_SURVEY if same_survey else rule

    step = f"{_in_words(regions, statistic, options.method)} {rule}"
    description = replace(before.description.then(step), benchmarked=True)
    # The checks of the totals still speak of the estimates that have not moved.
    balances = [] if regions.has_target.all() else before.balances
    return adjusted(before, uncertainty, description, "benchmarked", balances)


def _by_indicator(values: Any, role: str, predictions: Predictions) -> dict[Hashable, Any]:
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame):
        raise ValueError(
            f"For several indicators, {role} is a dict or a Series by their names, or a DataFrame "
            "with a column for each."
        )
    given = dict(values.items())
    if unknown := [name for name in given if name not in list(predictions)]:
        raise ValueError(
            f"{role} has {listing(unknown)}, but the indicators are {listing(predictions, 50)}."
        )
    return given


def _benchmark_several(
    predictions: Predictions, target: Any, target_se: Any, options: _Options
) -> Predictions:
    if _is_survey(target):
        target = {name: target for name, own in predictions.items() if own.relations.combines}
    targets = _by_indicator(target, "target", predictions)
    errors = _by_indicator(target_se, "target_se", predictions)
    if not targets:
        raise ValueError("None of these indicators has a target.")
    if errors and set(errors) != set(targets):
        raise ValueError(f"target_se must have the indicators of target, {listing(targets, 50)}.")
    moved = {
        name: _benchmark_one(predictions[name], own, errors.get(name), options)
        for name, own in targets.items()
    }
    return Predictions({**predictions, **moved})


@overload
def benchmark(
    prediction: Predictions,
    target: Any,
    *,
    weights: Any = ...,
    by: Any = ...,
    statistic: str = ...,
    method: str = ...,
    errors: str = ...,
    target_se: Any = ...,
) -> Predictions: ...


@overload
def benchmark(
    prediction: Prediction | Results,
    target: Any,
    *,
    weights: Any = ...,
    by: Any = ...,
    statistic: str = ...,
    method: str = ...,
    errors: str = ...,
    target_se: Any = ...,
) -> Prediction: ...


@strict
def benchmark(
    prediction: Any,
    target: Any,
    *,
    weights: Any = None,
    by: Any = None,
    statistic: str = "mean",
    method: str = "ratio",
    errors: str = "adjustment",
    target_se: Any = None,
) -> Prediction | Predictions:
    """Adjust estimates so that they add up to a published total or mean.

    Parameters
    ----------
    prediction : Prediction, Predictions or area-level results
    target : float, dict, Series, DataFrame or "survey"
        The published figure, or one for each region; a region without one stays as it is. For
        several indicators, such targets by name, or a column for each; again the others stay.
        "survey" takes the direct estimates of `Prediction.aggregate` with their errors, for all
        means, totals and poverty measures of a unit-level model; as there, periods and other levels
        of the index stay apart.
    weights : Series or array_like, optional
        What each estimate is multiplied by. A Series is matched by area. By default the areas'
        sizes in the `Population` for a mean, and ones for a total.
    by : str, Series or array_like, optional
        Each estimate's region; or the name of the population's column that holds it, or of a
        level of the estimates' index, such as time.
    statistic : {"mean", "total"}
        Whether `target` is the weighted mean or the weighted sum. Without `weights`, that of
        estimated totals is their sum.
    method : {"ratio", "difference", "mspe"}
        One factor for all estimates; one shift; or shifts in proportion to weight times MSPE,
        so that the least certain estimates move most.
    errors : {"adjustment", "covariance"}
        "adjustment" is for a target from the same survey. With `target_se`, each region then has
        that error, and its areas' errors follow. Without, each MSPE grows by the square of its
        adjustment. "covariance" is for a target from another source, such as a census: it takes
        out of each error its part in the error of the region's total.
    target_se : float, dict, Series or DataFrame, optional
        The standard errors of the targets. Under "covariance" they are zero by default.

    Returns
    -------
    Prediction or Predictions
        With normal intervals.

    Notes
    -----
    Estimate ``i`` moves by ``d_i (T - sum w theta) / sum w d``, where ``T`` is its region's
    weighted total and the sums are over that region. The direction ``d_i`` is the estimate itself
    for "ratio", one for "difference", and ``w_i`` times the MSPE for "mspe".

    With ``s_i = d_i / sum w d``, the error ``e_i`` becomes ``e_i - s_i (sum w e - e_T)``, where
    the shares ``s`` count as fixed. The target's error ``e_T`` is ``rho sum w e`` plus an
    independent part. Under "covariance" ``rho`` is zero. For the same survey it is the target's
    variance over that of ``sum w e``, and at most one.
    """
    check_choice("statistic", statistic, ("mean", "total"))
    check_choice("method", method, _METHODS)
    check_choice("errors", errors, _ERROR_RULES)
    options = _Options(weights, by, statistic, method, errors)
    if isinstance(prediction, Predictions):
        return _benchmark_several(prediction, target, target_se, options)
    return _benchmark_one(as_prediction(prediction), target, target_se, options)
