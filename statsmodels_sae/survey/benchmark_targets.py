"""Read the regions of a benchmarking, and their published figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, plain_index
from statsmodels_sae.prediction.combining import (
    aggregates,
    area_weights,
    by_estimate,
    regions_direct,
)
from statsmodels_sae.prediction.table import Prediction, direct_of


class Regions(NamedTuple):
    """Each estimate's region, and by region its label, its target and that's standard error.

    A region without a target has NaN for it. `se` is None if none was given.
    """

    code: Array
    labels: pd.Index
    target: Array
    se: Array | None

    @property
    def has_target(self) -> Array:
        """Mark the regions that are benchmarked."""
        return ~np.isnan(self.target)

    def total(self, values: Array) -> Array:
        """Add up values of the estimates by region."""
        return np.bincount(self.code, values)


def _is_by_region(values: Any) -> bool:
    return isinstance(values, Mapping | pd.Series)


def _by_region(labels: pd.Index, values: Any, role: str) -> Array:
    """Return the value of each region, or NaN where it has none."""
    given = pd.Series(values)
    own = plain_index(given.index)
    check_rows(own.duplicated(), own, f"{role} has several values", "Keep one each.")
    remedy = f"There is a {role} but no estimate: drop it, or correct `by`."
    by_region = np.full(len(labels), np.nan)
    by_region[locate_labels(own, labels, "`by`", remedy, "Regions")] = as_numbers(given)
    return by_region


def _regions_of(prediction: Prediction, by: Any) -> tuple[Array, pd.Index]:
    index = prediction.estimate.index
    if by is None:
        return np.zeros(len(index), dtype=np.intp), pd.Index(["all areas"])
    return encode_labels(by_estimate(index, prediction.relations.regions(by, index), "by"), index)


def given_targets(prediction: Prediction, by: Any, target: Any, target_se: Any) -> Regions:
    """Check a user's targets and their errors."""
    is_one_number = not _is_by_region(target) and np.ndim(target) == 0
    if not (is_one_number if by is None else _is_by_region(target)):
        raise ValueError("target must be one number, or with `by=` a dict or Series by region.")
    code, labels = _regions_of(prediction, by)
    values = np.array([float(target)]) if by is None else _by_region(labels, target, "target")
    missing = np.isinf(values) | np.isnan(values).all()
    check_rows(missing, labels, "The target is missing", "Correct it.")
    if target_se is None:
        return Regions(code, labels, values, None)

    if by is not None and _is_by_region(target_se):
        se = _by_region(labels, target_se, "target_se")
    elif np.ndim(target_se) == 0 and not _is_by_region(target_se):
        se = np.full(len(labels), float(target_se))
    else:
        raise ValueError("target_se must be one number, or with `by=` a dict or Series by region.")
    unusable = (~(se >= 0) | np.isinf(se)) & ~np.isnan(values)
    check_rows(unusable, labels, "target_se is missing or negative", "Correct it.")
    return Regions(code, labels, values, se)


def survey_targets(prediction: Prediction, by: Any, weights: Any) -> Regions:
    """Return the survey's own figures for the regions of `aggregate`, where they have an error."""
    if prediction.records is None:
        raise ValueError(
            "Only the means, totals and poverty measures of a unit-level model bring the survey's "
            "own figures with them. Pass the figures as the target."
        )
    index = prediction.estimate.index
    relations = prediction.relations
    sizes = area_weights(index, weights, relations)
    regions = aggregates(index, relations.regions(by, index), sizes, relations)
    code, labels = np.asarray(regions.region), regions.index
    direct = regions_direct(index, direct_of(prediction), relations, code, weights)
    usable = direct.se > 0
    if not usable.any():
        raise ValueError(
            "No region has a direct estimate with a standard error. Pass the figures as the target."
        )
    return Regions(code, labels, np.where(usable, direct.estimate, np.nan), direct.se)
