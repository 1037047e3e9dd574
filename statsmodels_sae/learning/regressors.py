"""A user's own scikit-learn regressor, as a member."""

from __future__ import annotations

import inspect
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import require
from statsmodels_sae.learning.base import Member, Training, by_model, levelling_offsets, models_of

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Regressors(Member):
    """Trained copies of one regressor, which read the design's columns by their `names`."""

    models: list[Any]
    names: list[str]

    def of_models(self, x: Array, model: Array) -> Array:
        return by_model(x, model, self.of_model)

    def of_model(self, model: int, x: Array) -> Array:
        """Predict all rows by one model, without the offset."""
        values = np.asarray(self.models[model].predict(_table(x, self.names)), dtype=float).ravel()
        if len(values) != len(x) or not np.isfinite(values).all():
            raise ValueError("The learner must predict one finite number for each row.")
        return values


def _table(x: Array, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(x, columns=names, copy=False)


def _plain_names(names: list[str]) -> list[str]:
    """Replace the brackets and colons of patsy's names, which some libraries refuse."""
    plain = [re.sub(r"\W+", "_", name).rstrip("_") for name in names]
    return [name if plain.count(name) == 1 else f"{name}_{j}" for j, name in enumerate(plain)]


def _weights_keyword(regressor: Any) -> str | None:
    """Return the keyword of `fit` that takes weights, which in a pipeline is its last step's."""
    if hasattr(regressor, "steps"):
        name, last = regressor.steps[-1]
        keyword = _weights_keyword(last)
        return None if keyword is None else f"{name}__{keyword}"
    if "sample_weight" in inspect.signature(regressor.fit).parameters:
        return "sample_weight"
    return None


def _seeded_copy(regressor: Any) -> Any:
    fresh = require("sklearn.base", "learn").clone(regressor)
    unseeded = [
        name
        for name, value in fresh.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    return fresh.set_params(**dict.fromkeys(unseeded, 0))


def _trained(regressor: Any, training: Training, names: list[str], rows: Array) -> Any:
    weights = training.weights[rows] / training.weights[rows].mean()
    keywords = {}
    if np.ptp(weights) > 0:
        if (keyword := _weights_keyword(regressor)) is not None:
            keywords[keyword] = weights
        else:  # each row is then repeated about as often as its weight says
            rows = rows[np.searchsorted(np.cumsum(weights), np.arange(len(rows)) + 0.5)]
    model = _seeded_copy(regressor)
    model.fit(_table(training.x[rows], names), training.y[rows], **keywords)
    return model


def fit_regressors(training: Training, regressor: Any, names: list[str]) -> Regressors:
    """Train copies of a regressor, which itself stays as it is."""
    fold = training.folds(_FOLDS)
    row_fold = fold[training.area]
    names = _plain_names(names)
    numbers = models_of(fold)
    models = [_trained(regressor, training, names, np.flatnonzero(row_fold != k)) for k in numbers]
    member = Regressors(fold, np.zeros(len(models)), models, names)
    predictions = [member.of_model(model, training.x) for model in numbers]
    means = np.average(predictions, axis=1, weights=training.weights)
    return replace(member, offsets=levelling_offsets(means))
