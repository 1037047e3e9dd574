"""Check the survey weights and the clusters of a unit-level sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.labels import encode_labels
from statsmodels_sae.inputs.notes import note

#: Weights that differ by no more than this share are equal but for rounding.
_EQUAL_WEIGHTS = 1e-13
#: Weights are remarked on if they leave a smaller share of the sample's effective size.
_LEAST_EFFICIENCY = 0.05


class Weights(NamedTuple):
    """Positive weights, and which of them look like codes for a missing value."""

    values: Array
    coded: Array


def read_weights(column: pd.Series, named: pd.Index, remedy: str = "Correct it.") -> Weights:
    """Check a column of weights."""
    weights = as_numbers(column)
    problem = f"{column.name!r} is not a positive, finite weight in some units"
    check_rows(~(weights > 0) | np.isinf(weights), named, problem, remedy)
    return Weights(weights, note_codes(weights, column.name, named))


def read_survey_weights(column: pd.Series, named: pd.Index) -> Weights:
    """Check the survey weights, and say so if a few of them outweigh the whole sample."""
    remedy = "Correct it. Leave out units whose weight is zero, as with `subset=`."
    weights = read_weights(column, named, remedy)
    relative = weights.values / weights.values.max()
    effective = relative.sum() ** 2 / (relative @ relative)
    if effective < _LEAST_EFFICIENCY * len(relative) and not weights.coded.any():
        note(
            f"The weights {column.name!r} range from {weights.values.min():.4g} to "
            f"{weights.values.max():.4g}, so that the {len(relative):,} units count as only "
            f"{effective:,.0f}. Check the largest ones."
        )
    return weights


def unequal(weights: Array | None) -> Array | None:
    """Return survey weights with a mean of one; None if they are all equal, and so are none."""
    if weights is None or np.ptp(weights) <= _EQUAL_WEIGHTS * weights.max():
        return None
    relative = weights / weights.max()
    return relative / relative.mean()


def read_clusters(
    column: pd.Series, index: pd.Index, area: Array, areas: pd.Index
) -> tuple[Array, pd.MultiIndex]:
    """Number the clusters in the order of their areas; one label in two areas is two clusters."""
    label, labels = encode_labels(column, index)
    pair, keys = pd.factorize(area.astype(np.int64) * len(labels) + label, sort=True)
    own_area, own_label = np.divmod(keys, len(labels))

    if len(keys) == len(areas):
        raise ValueError(
            f"Each of the {len(areas):,} areas has one sampled cluster of {column.name!r}, so the "
            "variance between clusters cannot be told from that between areas. Drop `cluster=`; "
            "area_var is then the sum of the two, and the errors may be too small."
        )
    if len(keys) == len(area):
        raise ValueError(
            f"Each of the {len(keys):,} clusters of {column.name!r} has one unit, so the variance "
            "between clusters cannot be told from that within. Drop `cluster=`."
        )
    names = [areas.name, labels.name]
    clusters = pd.MultiIndex([areas, labels], [own_area, own_label], names=names)
    return pair, clusters
