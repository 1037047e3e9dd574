"""Adjust area estimates so that they agree with published aggregates, and find their new errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.wording import in_full, listing
from statsmodels_sae.covariance.terms import (
    Bias,
    Independent,
    Mapped,
    Sum,
    Term,
    diagonal_matrix,
    row_blocks,
    selection,
)
from statsmodels_sae.exceptions import warn
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.prediction import Prediction, as_prediction
from statsmodels_sae.prediction.combining import by_estimate, read_weights
from statsmodels_sae.prediction.table import uncertainty_of
from statsmodels_sae.prediction.uncertainty import Uncertainty
from statsmodels_sae.predictors.base import Direct, Estimates

#: What is left of a variance, as a share of it, is rounding error below this.
_CANCELLED = 1e-10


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


def with_adjustment(before: Uncertainty, estimates: Estimates, change: Array) -> Uncertainty:
    """Count each adjustment as a bias."""
    covariance = Sum((before.joint(), Bias(change[:, None]))) if before.is_joint else None
    return Uncertainty(estimates, before.mspe + change**2, covariance)


@dataclass(frozen=True, eq=False)
class _Constrained(Term):
    """The covariance of ``e - S W e``, where ``W`` forms the regions' totals and ``S`` shares them.

    ``S W`` has a dense block for each region, so it is never formed.
    """

    term: Term
    totals: sparse.csr_array
    shares: sparse.csr_array

    def variances(self, combinations: sparse.csr_array) -> Array:
        unconstrained = self.term.variances(combinations)
        var = unconstrained.copy()
        taken = combinations @ self.shares
        for block in row_blocks(self.totals.shape[0], max(combinations.shape)):
            with_totals = self.term.product(self.totals[block].toarray()).T
            with_combinations = 2 * combinations @ with_totals - taken @ (self.totals @ with_totals)
            var -= (taken[:, block].toarray() * with_combinations).sum(axis=1)
        return np.where(var > _CANCELLED * unconstrained, var, 0.0)

    def constrain(self, errors: Array) -> Array:
        """Return ``e - S W e`` for each row ``e``."""
        return errors - (self.shares @ (self.totals @ errors.T)).T

    def product(self, vectors: Array) -> Array:
        transposed = vectors - (self.totals.T @ (self.shares.T @ vectors.T)).T
        return self.constrain(self.term.product(transposed))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.constrain(self.term.draw(count, rng))


def with_constraint(
    before: Uncertainty,
    estimates: Estimates,
    region: Array,
    weights: Array,
    shares: Array,
    total_se: Array,
) -> Uncertainty:
    """Replace the error of each region's weighted total by that of an independent target."""
    n_regions = len(total_se)
    totals = sparse.csr_array(selection(region, n_regions, weights).T)
    shared_out = selection(region, n_regions, shares)
    of_targets = Mapped(Independent(total_se**2), shared_out)
    covariance = Sum((_Constrained(before.joint(), totals, shared_out), of_targets))
    mspe = covariance.variances(diagonal_matrix(np.ones(len(region))))
    return Uncertainty(estimates, mspe, covariance)


class _Regions(NamedTuple):
    """Each estimate's region, and the regions' labels and published figures."""

    code: Array
    labels: pd.Index
    target: Array

    def total(self, values: Array) -> Array:
        """Add up values of the estimates by region."""
        return np.bincount(self.code, values)


def _read_weights(index: pd.Index, weights: Any, statistic: str) -> Array:
    if weights is not None:
        return read_weights(index, weights)
    if statistic == "mean":
        raise ValueError("Benchmarking to a mean needs `weights=`, usually the areas' sizes.")
    return np.ones(len(index))


def _read_regions(index: pd.Index, by: Any, target: Any) -> _Regions:
    by_region = isinstance(target, Mapping | pd.Series)
    if by is None and not by_region and np.ndim(target) == 0:
        code = np.zeros(len(index), dtype=np.intp)
        return _Regions(code, pd.Index(["all areas"]), np.array([float(target)]))
    if by is None or not by_region:
        raise ValueError("target must be one number, or with `by=` a dict or Series by region.")
    code, labels = encode_labels(by_estimate(index, by, "by"), index)
    given = pd.Series(target)
    remedy = "Give each region a target."
    found = locate_labels(labels, plain_index(given.index), "target", remedy, "Regions")
    unused = ~np.isin(np.arange(len(given)), found)
    remedy = "Drop it, or correct `by`."
    check_rows(unused, given.index, "There is a target but no estimate", remedy)
    return _Regions(code, labels, as_numbers(given)[found])


def _in_words(regions: _Regions, statistic: str, method: str, errors: str) -> str:
    target = f"the given {statistic} of each of {len(regions.labels):,} groups"
    if len(regions.labels) == 1:
        target = f"the given {statistic}, {in_full(regions.target[0])}"
    return (
        f"The estimates are benchmarked to {target}, by {_METHODS[method]}. {_ERROR_RULES[errors]}"
    )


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
) -> Prediction:
    """Adjust estimates so that they add up to a published total or mean.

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
    errors : {"adjustment", "covariance"}
        With "adjustment", each MSPE grows by the square of its adjustment. That is the expected
        squared error given the data when the target carries no further information, as when it
        comes from the same survey. "covariance" is for a target from another source, such as a
        census: it takes out of each error its part in the error of the region's total.
    target_se : float, dict or Series, optional
        With ``errors="covariance"``, the standard error of such a target; zero by default.

    Returns
    -------
    Prediction
        With normal intervals.

    Notes
    -----
    Estimate ``i`` moves by ``d_i (T - sum w theta) / sum w d``, where ``T`` is its region's
    weighted total and the sums are over that region. The direction ``d_i`` is the estimate itself
    for "ratio", one for "difference", and ``w_i`` times the MSPE for "mspe".

    With ``s_i = d_i / sum w d``, the error ``e_i`` becomes ``e_i - s_i (sum w e - e_T)`` under
    "covariance". The shares ``s`` count as fixed, and the target's error ``e_T`` as independent.
    """
    check_choice("statistic", statistic, ("mean", "total"))
    check_choice("method", method, _METHODS)
    check_choice("errors", errors, _ERROR_RULES)
    if target_se is not None and errors != "covariance":
        raise ValueError("target_se goes with errors='covariance'.")
    before = as_prediction(prediction)
    if before.relations.combines is None:
        warn(
            "A region's quantile, Gini or like indicator is no mean of its areas', so the target "
            "should not be one. Check that it is the weighted mean of the areas' own figures."
        )
    index = before.estimate.index
    estimate = before.estimate.to_numpy()
    mspe = before.mspe.to_numpy()
    w = _read_weights(index, weights, statistic)
    regions = _read_regions(index, by, target)
    check_rows(~np.isfinite(regions.target), regions.labels, "The target is missing", "Correct it.")
    to_total = regions.total(w) if statistic == "mean" else np.ones(len(regions.labels))
    goal = regions.target * to_total

    direction = {"ratio": estimate, "difference": np.ones(len(w)), "mspe": w * mspe}[method]
    reach = regions.total(w * direction)
    problem = f"method={method!r} cannot move the estimates"
    check_rows(reach == 0, regions.labels, problem, "Use another, or correct the weights.")
    if method == "ratio":
        problem = "The target and the estimates differ in sign"
        check_rows(goal / reach <= 0, regions.labels, problem, "Use method='difference'.")
    current = regions.total(w * estimate)
    change = direction * ((goal - current) / reach)[regions.code]

    adjusted = estimate + change
    own = uncertainty_of(before).on_original_scale()
    estimates = Estimates(adjusted, own.estimates.limits)
    outside = estimates.are_impossible()
    low, high = (np.broadcast_to(limit, len(w))[outside.argmax()] for limit in estimates.limits)
    problem = f"Benchmarking takes the estimate outside {low:g} to {high:g}"
    check_rows(outside, index, problem, "Check the target, or use another method.")
    gap = np.abs(goal - current)
    twofold = gap > np.minimum(np.abs(goal), np.abs(current))
    far = twofold & (gap > _FAR_OFF * regions.total(w * np.sqrt(mspe)))
    if far.any():
        warn(
            f"The target for {listing(regions.labels[far].tolist())} is off the estimates by more "
            "than a factor of two. Check `statistic`, `weights` and the units."
        )
    if errors == "adjustment":
        uncertainty = with_adjustment(own, estimates, change)
    else:
        se = np.zeros(1) if target_se is None else _read_target_se(index, by, target_se)
        shares = direction / reach[regions.code]
        with single_thread():
            uncertainty = with_constraint(own, estimates, regions.code, w, shares, se * to_total)
    direct = (before.direct, before.direct_se, before.in_sample, before.sample_size)
    step = _in_words(regions, statistic, method, errors)
    return Prediction(
        index,
        uncertainty,
        Direct(*(column.to_numpy() for column in direct)),
        method=f"{before.method}, benchmarked",
        fingerprint=replace(
            before.fingerprint, options=f"{before.fingerprint.options}, benchmarked"
        ),
        relations=before.relations,
        description=replace(before.description.then(step), benchmarked=True),
        doubted=np.flatnonzero(~before.credible.to_numpy()),
    )


def _read_target_se(index: pd.Index, by: Any, target_se: Any) -> Array:
    """Return the standard error of all targets, or of each region's."""
    by_region = isinstance(target_se, Mapping | pd.Series)
    regions = _read_regions(index, by if by_region else None, target_se)
    se = regions.target
    problem = "target_se is missing or negative"
    check_rows(~(se >= 0) | np.isinf(se), regions.labels, problem, "Correct it.")
    return se
