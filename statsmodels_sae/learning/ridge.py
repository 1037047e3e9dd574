"""Ridge regression, with each block's penalty from the marginal likelihood.

The penalties follow MacKay's fixed point. A log link is fitted as a Poisson quasi-likelihood, on
working responses. At area level the weights follow the variance of the areas about the regression.
A fold is left out of the last weighted least squares, so no fold is iterated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.learning.base import NO_FOLD, Member, Training, levelling_offsets, models_of
from statsmodels_sae.learning.expansion import Curves, Lines

#: A fold costs one small system of equations, so there can be many.
_FOLDS = 50
#: The rounds of new weights, and the steps of the penalties in each.
_ROUNDS = 6
_PENALTY_STEPS = 4
#: At first, each block is expected to have this share of the errors' variance.
_FIRST_SHARE = 0.25
#: The range of a penalty, in units of one row's weight.
_PENALTY_RANGE = (1e-3, 1e8)
#: The longest step of a row's log mean in one round.
_LONGEST_STEP = 1.5
#: A log mean is not extrapolated further than this above the highest fitted one.
_HEADROOM = 0.3
#: The areas' variance is at least this share of the mean sampling variance.
_LEAST_AREA_SHARE = 0.02
#: So many rows are expanded at a time in a prediction, which fits the cache.
_ROWS_AT_A_TIME = 512


@dataclass(frozen=True, eq=False)
class Ridge(Member):
    """A ridge regression on an expansion of the columns.

    Attributes
    ----------
    coefficients : ndarray
        A row for each model.
    log_range : ndarray, optional
        Under a log link, the limits of the log mean.
    """

    expansion: Lines | Curves
    coefficients: Array
    log_range: Array | None

    def of_models(self, x: Array, model: Array) -> Array:
        linear = np.empty(len(x))
        for first in range(0, len(x), _ROWS_AT_A_TIME):
            rows = slice(first, first + _ROWS_AT_A_TIME)
            columns = np.hstack(self.expansion.blocks(np.ascontiguousarray(x[rows])))
            linear[rows] = np.einsum("ij,ij->i", columns, self.coefficients[model[rows]])
        return _mean(linear, self.log_range)

    @property
    def slope_sizes(self) -> Array:
        """The size of each coefficient after the constant, in the model that saw all areas."""
        return np.abs(self.coefficients[NO_FOLD, 1:])


def _mean(linear: Array, log_range: Array | None) -> Array:
    return linear if log_range is None else np.exp(linear.clip(*log_range))


class _LeastSquares:
    """A weighted regression, whose rows are held at unit weight."""

    def __init__(self, columns: Array, response: Array, weights: Array) -> None:
        self.weights = weights
        self.rows = np.column_stack([columns, response]) * np.sqrt(weights)[:, None]
        self.products = self.rows.T @ self.rows

    def inverse(self, penalty: Array) -> Array:
        """Return that of the penalised equations' matrix."""
        return np.linalg.inv(self.products[:-1, :-1] + np.diag(penalty))

    def coefficients(self, penalty: Array, left_out: Array) -> Array:
        """Return the solution without the marked rows."""
        removed = self.rows[left_out]
        products = self.products - removed.T @ removed
        return np.linalg.solve(products[:-1, :-1] + np.diag(penalty), products[:-1, -1])

    def next_penalties(self, penalties: Array, block: Array, scale_is_known: bool) -> Array:
        """Make each block's penalty the errors' variance over that of its coefficients."""
        penalty = penalties[block]
        inverse = self.inverse(penalty)
        coefficients = inverse @ self.products[:-1, -1]
        df = np.bincount(block, 1 - penalty * inverse.diagonal(), len(penalties)).clip(0)
        error_var = 1.0
        if not scale_is_known:
            residual = np.append(-coefficients, 1.0)
            error_var = residual @ self.products @ residual / max(len(self.rows) - df.sum(), 1.0)
        squares = np.bincount(block, coefficients**2, len(penalties))
        lowest, highest = self.weights.mean() * np.array(_PENALTY_RANGE)
        has_signal = squares * highest > df * error_var
        updated = np.divide(
            df * error_var, squares, out=np.full(len(df), highest), where=has_signal
        )
        return np.append(0.0, updated[1:].clip(lowest))

    def area_var_step(self, penalty: Array, resid: Array) -> float:
        """Return a scoring step of the restricted likelihood, for the variance of the areas."""
        x = self.rows[:, :-1]
        precision = self.weights * (1 - np.einsum("ij,ij->i", x @ self.inverse(penalty), x))
        return float(
            (np.sum((self.weights * resid) ** 2) - precision.sum()) / (precision @ precision)
        )


class _Solved(NamedTuple):
    """The last least squares of a ridge regression, and each column's penalty."""

    problem: _LeastSquares
    penalty: Array


def _solve(training: Training, blocks: list[Array], columns: Array) -> _Solved:
    y = training.y
    sampling_var = training.sampling_var
    block = np.repeat(np.arange(len(blocks)), [own.shape[1] for own in blocks])
    linear = np.full(
        len(y), np.log(np.average(y, weights=training.weights)) if training.log_link else 0.0
    )
    area_var = _FIRST_SHARE * y.var()
    nothing = np.zeros(len(y), dtype=bool)

    def least_squares() -> _LeastSquares:
        if sampling_var is not None:
            return _LeastSquares(columns, y, 1 / (sampling_var + area_var))
        if not training.log_link:
            return _LeastSquares(columns, y, training.weights)
        mean = np.exp(linear)
        return _LeastSquares(columns, linear + y / mean - 1, training.weights * mean / mean.mean())

    problem = least_squares()
    spread = np.bincount(block, columns.var(axis=0), len(blocks))
    penalties = problem.weights.mean() * np.maximum(spread / _FIRST_SHARE, _PENALTY_RANGE[0])
    penalties[0] = 0.0
    for round_number in range(_ROUNDS):
        if round_number > 0:
            fitted = columns @ problem.coefficients(penalties[block], nothing)
            linear += (fitted - linear).clip(-_LONGEST_STEP, _LONGEST_STEP)
            if sampling_var is not None:
                area_var += problem.area_var_step(penalties[block], y - fitted)
                area_var = max(area_var, _LEAST_AREA_SHARE * (sampling_var.mean() or y.var()))
            if sampling_var is not None or training.log_link:
                problem = least_squares()
        for _ in range(_PENALTY_STEPS):
            penalties = problem.next_penalties(penalties, block, sampling_var is not None)
    return _Solved(problem, penalties[block])


class FittedRidge(NamedTuple):
    """A ridge regression, and the weights that its rows ended with."""

    member: Ridge
    weights: Array


def fit_ridge(training: Training, expansion: Lines | Curves, penalised: bool = True) -> FittedRidge:
    """Train a ridge regression; unless `penalised`, with only what keeps its equations solvable."""
    blocks = expansion.blocks(training.x)
    columns = np.hstack(blocks)
    problem, penalty = _solve(training, blocks, columns)
    if not penalised:
        penalty = np.minimum(penalty, problem.weights.mean() * _PENALTY_RANGE[0])

    fold = training.folds(_FOLDS)
    row_fold = fold[training.area]
    coefficients = np.array([problem.coefficients(penalty, row_fold == k) for k in models_of(fold)])
    linear = columns @ coefficients.T
    log_range = None
    if training.log_link:
        log_range = np.array([linear[:, NO_FOLD].min(), linear[:, NO_FOLD].max() + _HEADROOM])
    means = np.average(_mean(linear, log_range), axis=0, weights=training.weights)
    member = Ridge(fold, levelling_offsets(means), expansion, coefficients, log_range)
    return FittedRidge(member, problem.weights)
