"""What a learner is trained on, and what it leaves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.transforms import ResponseTransform

#: The fold of an area that no model was trained without. It picks the last model, which saw all.
NO_FOLD = -1
#: Rows are predicted so many at a time, which bounds the memory.
_ROWS_AT_A_TIME = 20_000


@dataclass(frozen=True)
class Training:
    """The rows to learn from.

    Attributes
    ----------
    x : ndarray
        The design columns, a row for each response.
    y : ndarray
        On the model's scale.
    weights : ndarray
        With a mean of one.
    area : ndarray of int
    rank : ndarray of int
        Each area's place in an order that does not depend on that of the rows.
    sampling_var : ndarray, optional
        At area level.
    log_link : bool
        Whether the covariates are taken to multiply, as they must if `y` is never negative.
    """

    x: Array
    y: Array
    weights: Array
    area: Array
    rank: Array
    sampling_var: Array | None = None
    log_link: bool = False

    def in_fixed_order(self) -> Training:
        """Sort the rows, so that what is learned does not depend on how they came."""
        order = np.lexsort((self.x.sum(axis=1), self.y, self.rank[self.area]))
        return replace(
            self,
            x=self.x[order],
            y=self.y[order],
            weights=self.weights[order],
            area=self.area[order],
            sampling_var=None if self.sampling_var is None else self.sampling_var[order],
        )

    def folds(self, count: int) -> Array:
        """Deal whole areas out to folds, the largest first; one without a row has `NO_FOLD`."""
        sizes = np.bincount(self.area, minlength=len(self.rank))
        lots = np.random.default_rng(0).random(len(sizes))[self.rank]
        dealt = np.lexsort((lots, -sizes))[: np.count_nonzero(sizes)]
        fold = np.full(len(sizes), NO_FOLD)
        fold[dealt] = np.arange(len(dealt)) % count
        return fold


def models_of(fold: Array) -> list[int]:
    """Return the fold that each model of a member is trained without."""
    return [*range(fold.max() + 1), NO_FOLD]


@dataclass(frozen=True, eq=False)
class Member(ABC):
    """One kind of regression, trained without each fold of areas, and last on all of them.

    Attributes
    ----------
    fold : ndarray of int
        By area.
    offsets : ndarray
        What is added to each model's predictions.
    """

    fold: Array
    offsets: Array

    @abstractmethod
    def of_models(self, x: Array, model: Array) -> Array:
        """Predict each row by its own model, without the offset."""

    def predict(self, x: Array, area: Array) -> Array:
        """Predict each row by a model that has not seen its area, which may be -1 or a new code."""
        model = np.append(self.fold, NO_FOLD)[np.minimum(area, len(self.fold))]
        values = self.offsets[model]
        for first in range(0, len(x), _ROWS_AT_A_TIME):
            rows = slice(first, first + _ROWS_AT_A_TIME)
            values[rows] += self.of_models(x[rows], model[rows])
        return values


def by_model(x: Array, model: Array, predict: Callable[[int, Array], Array]) -> Array:
    """Predict the rows of each model together."""
    values = np.empty(len(x))
    for number in np.unique(model).tolist():
        rows = model == number
        values[rows] = predict(number, x[rows])
    return values


def levelling_offsets(means: Array) -> Array:
    """Return the offsets that give all models the mean prediction of the last.

    A model without a high area lies lower than the others. Left so, its level would tell that
    area's own responses.
    """
    return means[NO_FOLD] - means


@dataclass(frozen=True, eq=False)
class Learned:
    """A learned regression: a constant plus a weighted sum of some members.

    Attributes
    ----------
    name : str
        What a summary calls the learner.
    members : list of Member
        Empty if none of them predicts a held-out area.
    transform : ResponseTransform, optional
        The scale of a unit-level response on which it was trained.
    """

    name: str
    members: list[Member]
    weights: Array
    constant: float
    transform: ResponseTransform | None = None

    def predict(self, x: Array, area: Array) -> Array:
        """Predict rows of design columns, as `Member.predict` does."""
        values = np.full(len(x), self.constant)
        with single_thread():
            for member, weight in zip(self.members, self.weights, strict=True):
                values += weight * member.predict(x, area)
        return values

    @property
    def names(self) -> list[str]:
        """The coefficients of the linear model that it feeds."""
        return ["Intercept", "learned"] if self.members else ["Intercept"]

    def columns(self, x: Array, area: Array) -> Array:
        """Return that model's columns for rows of design columns."""
        return np.column_stack([np.ones(len(x)), self.predict(x, area)])[:, : len(self.names)]
