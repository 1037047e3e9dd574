"""Boosted trees. LightGBM grows them, and they are kept and evaluated as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import require
from statsmodels_sae.learning.base import Member, Training, by_model, levelling_offsets, models_of

_FOLDS = 5
_N_TREES = 200
#: The leaves of a tree are the bits of one byte.
_LEAVES = 8
#: Small trees with random split points, which are smoother than the best ones.
_SETTINGS = {
    "num_leaves": _LEAVES,
    "learning_rate": 0.06,
    "min_data_in_leaf": 5,
    "extra_trees": True,
    "feature_fraction": 0.5,
    "max_bin": 63,
    "use_missing": False,
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
}
#: So many rows go through all trees at a time, which fits the cache.
_ROWS_AT_A_TIME = 256
#: For each byte, the position of its lowest bit that is not set.
_FIRST_UNSET = np.array([(~byte & (byte + 1)).bit_length() - 1 for byte in range(2**_LEAVES)])


@dataclass(frozen=True, eq=False)
class Trees(Member):
    """Sums of small trees. All arrays go by model first.

    A row that lies above a split's threshold rules out the leaves on its left. Its own leaf is the
    first that no split rules out.

    Attributes
    ----------
    column, threshold, left_leaves : ndarray
        Then by split and tree; `left_leaves` has a bit for each.
    value : ndarray
        Then by tree and leaf.
    unit : float
        That of the response.
    """

    column: Array
    threshold: Array
    left_leaves: Array
    value: Array
    unit: float
    log_link: bool

    def of_models(self, x: Array, model: Array) -> Array:
        return by_model(x, model, self.of_model)

    def of_model(self, model: int, x: Array) -> Array:
        """Predict all rows by one model, without the offset."""
        thresholds = self.threshold[model][..., None]
        left_leaves = self.left_leaves[model][..., None]
        by_byte = self.value[model][:, _FIRST_UNSET.clip(max=_LEAVES - 1)]
        tree_start = np.arange(len(by_byte))[:, None] * by_byte.shape[1]

        sums = np.empty(len(x))
        for first in range(0, len(x), _ROWS_AT_A_TIME):
            rows = slice(first, first + _ROWS_AT_A_TIME)
            columns = np.ascontiguousarray(x[rows].T)
            ruled_out = np.zeros((len(by_byte), columns.shape[1]), dtype=np.uint8)
            for column, threshold, leaves in zip(
                self.column[model], thresholds, left_leaves, strict=True
            ):
                ruled_out |= (columns[column] > threshold).view(np.uint8) * leaves
            sums[rows] = by_byte.take(tree_start + ruled_out).sum(axis=0)
        return self.unit * (np.exp(sums) if self.log_link else sums)


def _flattened(
    node: dict[str, Any], splits: list[tuple[int, float, int]], values: list[float]
) -> None:
    """Add a node's splits, and its leaves' values from left to right."""
    if "leaf_value" in node:
        values.append(node["leaf_value"])
        return
    first = len(values)
    _flattened(node["left_child"], splits, values)
    splits.append((node["split_feature"], node["threshold"], 2 ** len(values) - 2**first))
    _flattened(node["right_child"], splits, values)


def as_arrays(booster: Any) -> tuple[Array, Array]:
    """Return a booster's splits by split, tree and field; and its values by tree and leaf."""
    all_splits = np.zeros((_LEAVES - 1, _N_TREES, 3))
    all_values = np.zeros((_N_TREES, _LEAVES))
    for number, tree in enumerate(booster.dump_model()["tree_info"]):
        splits: list[tuple[int, float, int]] = []
        values: list[float] = []
        _flattened(tree["tree_structure"], splits, values)
        all_splits[: len(splits), number] = np.reshape(splits, (-1, 3))
        all_values[number, : len(values)] = values
    return all_splits, all_values


def fit_trees(training: Training) -> Trees:
    """Train the trees; under a log link with Tweedie's loss, which takes zeros as they are."""
    lightgbm = require("lightgbm", "learn")
    fold = training.folds(_FOLDS)
    row_fold = fold[training.area]
    y = training.y
    kept_rows = [np.flatnonzero(row_fold != k) for k in models_of(fold)]
    log_link = training.log_link and all(y[rows].any() for rows in kept_rows)

    # LightGBM holds the responses in single precision, so they are brought near one.
    origin = 0.0 if log_link else y.mean()
    unit = float(np.abs(y - origin).mean())
    settings = _SETTINGS | {"objective": "tweedie" if log_link else "l2"}
    data = lightgbm.Dataset(
        training.x,
        (y - origin) / unit,
        weight=training.weights / training.weights.mean(),
        params=settings | {"feature_pre_filter": False},
    )
    grown = [as_arrays(lightgbm.train(settings, data.subset(rows), _N_TREES)) for rows in kept_rows]
    splits, values = map(np.array, zip(*grown, strict=True))
    trees = Trees(
        fold=fold,
        offsets=np.zeros(len(grown)),
        column=splits[..., 0].astype(np.intp),
        threshold=splits[..., 1].copy(),
        left_leaves=splits[..., 2].astype(np.uint8),
        value=values,
        unit=unit,
        log_link=log_link,
    )
    predictions = [trees.of_model(model, training.x) for model in models_of(fold)]
    means = np.average(predictions, axis=1, weights=training.weights)
    return replace(trees, offsets=origin + levelling_offsets(means))
