"""What a learner has found: how well it predicts, from which terms, and in which shape."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.learning.base import NO_FOLD, Learned, Training
from statsmodels_sae.learning.expansion import Lines
from statsmodels_sae.learning.ridge import fit_ridge

#: Importances and effects are averages over at most so many rows.
_MOST_ROWS = 2_000


def _some_rows(training: Training) -> Array:
    return np.random.default_rng(0).permutation(len(training.y))[:_MOST_ROWS]


def _explained(y: Array, errors: Array, weights: Array) -> float:
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    return float(1 - weights @ errors**2 / total) if total > 0 else np.nan


def explained_shares(training: Training, predicted: Array) -> list[float]:
    """Return the share of the variance that some predictions explain: in all, within, between."""
    _, area = np.unique(training.area, return_inverse=True)
    weights = training.weights
    sizes = np.bincount(area, weights)
    y = training.y
    errors = y - predicted
    mean_y, mean_error = (np.bincount(area, weights * values) / sizes for values in (y, errors))
    within = np.nan
    if len(sizes) < len(y):
        within = _explained(y - mean_y[area], errors - mean_error[area], weights)
    return [_explained(y, errors, weights), within, _explained(mean_y, mean_error, sizes)]


def linear_predictions(training: Training) -> Array:
    """Predict each row by the linear mixed model of all design columns, without the row's area."""
    linear = replace(training, log_link=False)
    member = fit_ridge(linear, Lines.of(training.x), penalised=False).member
    return member.predict(training.x, training.area)


def importances(learned: Learned, training: Training, terms: Iterable[slice]) -> list[float]:
    """Return the held-out R-squared that is lost if each term's columns are shuffled."""
    rows = _some_rows(training)
    x = training.x[rows]
    y = training.y[rows]

    def explained(columns: Array) -> float:
        errors = y - learned.predict(columns, training.area[rows])
        return _explained(y, errors, training.weights[rows])

    whole = explained(x)
    lost = []
    for term in terms:
        shuffled = x.copy()
        shuffled[:, term] = np.roll(x[:, term], 1, axis=0)  # the rows are in a random order
        lost.append(whole - explained(shuffled))
    return lost


def partial_dependence(learned: Learned, training: Training, term: slice, values: Array) -> Array:
    """Return the mean prediction if all rows had each of some values, a row each, in a term."""
    rows = _some_rows(training)
    x = training.x[rows]
    means = []
    for value in values:
        x[:, term] = value
        predicted = learned.predict(x, np.full(len(x), NO_FOLD))
        means.append(np.average(predicted, weights=training.weights[rows]))
    return np.array(means)
