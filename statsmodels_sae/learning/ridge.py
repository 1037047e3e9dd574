"""Ridge regression, with each block's penalty from the marginal likelihood.

The penalties follow MacKay's fixed point. A log link is fitted as a Poisson quasi-likelihood, on
working responses. Otherwise each area has a random effect, whose variance is estimated in turn with
the penalties. Under the link, that would multiply where the mixed model's own adds.
A fold is left out of the last weighted least squares, so no fold is iterated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import selection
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
#: At unit level it is at most this many times that of a unit's error.
_LARGEST_RATIO = 100.0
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
    """A weighted regression, whose rows are held independent and at unit weight.

    `ratio` is the variance of an effect that an area's rows share, over that of a row's error.
    """

    def __init__(
        self, columns: Array, response: Array, weights: Array, area: Array, ratio: float
    ) -> None:
        self.weights = weights
        self.rows = np.column_stack([columns, response])
        if ratio > 0:  # Fuller and Battese's transformation
            sizes = np.bincount(area, weights)[area]
            shares = (1 - 1 / np.sqrt(1 + ratio * sizes)) * weights / sizes
            self.rows -= (selection(area, area.max() + 1, shares).T @ self.rows)[area]
        self.rows *= np.sqrt(weights)[:, None]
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


def _area_effects(resid: Array, weights: Array, area: Array, ratio: float) -> tuple[Array, float]:
    """Return each row's predicted area effect, after a step of the variance ratio's moments."""
    _, area = np.unique(area, return_inverse=True)
    sizes = np.bincount(area, weights)
    means = np.bincount(area, weights * resid) / sizes
    error_var = weights @ (resid - means[area]) ** 2 / (len(resid) - len(sizes))
    precision = 1 / (ratio + 1 / sizes)
    excess = np.average(means**2 - error_var / sizes, weights=precision**2)
    ratio = float(np.clip(excess / error_var, 0.0, _LARGEST_RATIO)) if error_var > 0 else ratio
    return (means * ratio / (ratio + 1 / sizes))[area], ratio


class _Solved(NamedTuple):
    """The last least squares of a ridge regression, each column's penalty, each row's effect."""

    problem: _LeastSquares
    penalty: Array
    effects: Array


def _solve(training: Training, blocks: list[Array], columns: Array, penalised: bool) -> _Solved:
    y = training.y
    sampling_var = training.sampling_var
    block = np.repeat(np.arange(len(blocks)), [own.shape[1] for own in blocks])
    nothing = np.zeros(len(y), dtype=bool)
    # An area-level row has its effect in its weight. Units share theirs, by the ratio.
    area_var = _FIRST_SHARE * y.var()
    has_effects = sampling_var is None and not training.log_link
    ratio = _FIRST_SHARE if has_effects else 0.0
    effects = np.zeros(len(y))
    log_mean = np.full(
        len(y), np.log(np.average(y, weights=training.weights)) if training.log_link else 0.0
    )

    def least_squares() -> _LeastSquares:
        response, weights = y, training.weights
        if sampling_var is not None:
            weights = 1 / (sampling_var + area_var)
        elif training.log_link:
            mean = np.exp(log_mean)
            response, weights = log_mean + y / mean - 1, weights * mean / mean.mean()
        return _LeastSquares(columns, response, weights, training.area, ratio)

    problem = least_squares()
    spread = np.bincount(block, columns.var(axis=0), len(blocks))
    first = spread / _FIRST_SHARE if penalised else np.zeros(len(blocks))
    penalties = problem.weights.mean() * np.maximum(first, _PENALTY_RANGE[0])
    penalties[0] = 0.0
    for round_number in range(_ROUNDS):
        if round_number > 0:
            fitted = columns @ problem.coefficients(penalties[block], nothing)
            resid = y - fitted
            if has_effects:
                effects, ratio = _area_effects(resid, problem.weights, training.area, ratio)
            elif training.log_link:
                log_mean += (fitted - log_mean).clip(-_LONGEST_STEP, _LONGEST_STEP)
            elif sampling_var is not None:
                area_var += problem.area_var_step(penalties[block], resid)
                area_var = max(area_var, _LEAST_AREA_SHARE * (sampling_var.mean() or y.var()))
            problem = least_squares()
        for _ in range(_PENALTY_STEPS if penalised else 0):
            penalties = problem.next_penalties(penalties, block, sampling_var is not None)
    return _Solved(problem, penalties[block], effects)


class FittedRidge(NamedTuple):
    """A ridge regression, the weights that its rows ended with, and their responses' own part.

    That is a unit's response without the predicted effect of its area.
    """

    member: Ridge
    weights: Array
    own_y: Array


def fit_ridge(training: Training, expansion: Lines | Curves, penalised: bool = True) -> FittedRidge:
    """Train a ridge regression; unless `penalised`, with only what keeps its equations solvable."""
    blocks = expansion.blocks(training.x)
    columns = np.hstack(blocks)
    problem, penalty, effects = _solve(training, blocks, columns, penalised)

    fold = training.folds(_FOLDS)
    row_fold = fold[training.area]
    coefficients = np.array([problem.coefficients(penalty, row_fold == k) for k in models_of(fold)])
    linear = columns @ coefficients.T
    log_range = None
    if training.log_link:
        log_range = np.array([linear[:, NO_FOLD].min(), linear[:, NO_FOLD].max() + _HEADROOM])
    means = np.average(_mean(linear, log_range), axis=0, weights=training.weights)
    member = Ridge(fold, levelling_offsets(means), expansion, coefficients, log_range)
    return FittedRidge(member, problem.weights, training.y - effects)
