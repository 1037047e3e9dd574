"""The core of a unit-level adaptive fit, with what a population says of each area.

An area's *context* is its population's mean of the linear predictor, of each covariate, and its
log size. Its effect is a regression on those, whose coefficients are random, plus a remainder
whose variance may fall with the area's size. The posterior is averaged over the variance of
each, so a context that explains nothing costs next to nothing.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array, weighted_squares
from statsmodels_sae.adaptive.shared import VarianceGrid, variance_grid
from statsmodels_sae.adaptive.solution import CoreMoments
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.solvers.linear.coefficients import mad_scale

#: A spread below this share of a column's size is rounding error.
_ROUNDING = 1e-9

#: So is a sum of squares within areas below this share of the whole: it comes from differences.
_SQUARES_ROUNDING = 1e-13


class Surroundings(NamedTuple):
    """What a population says of its areas.

    Attributes
    ----------
    x : ndarray
        The means of the user's design columns, one row for each covariate.
    size : ndarray, optional
    sampled : ndarray of int
        Where each of the sample's areas is among them.
    further : ndarray, optional
        The means of a learner's features, which are no columns of the model.
    """

    x: Array
    size: Array | None
    sampled: Array
    further: Array | None = None

    def completed(self) -> Surroundings:
        """Give a typical context to the sampled areas that the population lacks."""

        def filled(values: Array) -> Array:
            return padded(values, self.sampled, np.median(values, axis=-1, keepdims=True))

        size, further = (None if own is None else filled(own) for own in (self.size, self.further))
        return Surroundings(filled(self.x), size, self.sampled, further)


def padded(values: Array, sampled: Array, fill: Array | float = 0.0) -> Array:
    """Extend values of a population's areas to the sampled areas that it lacks."""
    n_absent = max(sampled.max() + 1 - values.shape[-1], 0)
    if n_absent == 0:
        return values
    return np.concatenate([values, np.broadcast_to(fill, (*values.shape[:-1], n_absent))], axis=-1)


class _Hypothesis(NamedTuple):
    """A variance ratio and a variance of the context, and their mixed model equations.

    Attributes
    ----------
    point : int
        The place of `ratio` in the grid.
    ridge : float
        `unit_var` over the variance of the context's coefficients.
    factor : ndarray
        The lower Cholesky factor of the equations' matrix, in units of one over `unit_var`,
        bordered by their right side and by the sum of squares.
    """

    log_weight: float
    point: int
    ratio: float
    size_power: float
    ridge: float
    factor: Array


class CorePosterior(NamedTuple):
    """The posterior means of the coefficients and of the effects, and a variance by area.

    Attributes
    ----------
    from_context, remainder_var : ndarray
        The part of each effect that its context explains, and the prior variance of the rest.
    contrast, coefficient_cov : ndarray
        The weights of the coefficients, the context's among them, in each area's target; and
        their covariance.
    """

    params: Array
    effects: Array
    var: Array
    from_context: Array
    remainder_var: Array
    contrast: Array
    coefficient_cov: Array


def _standardised(values: Array, sampled: Array, constants: AdaptiveConstants) -> Array | None:
    """Return a context of mean zero and variance one in the sample; None if it is constant."""
    centre = np.median(values[sampled])
    distances = values - centre
    distances[np.abs(distances) <= _ROUNDING * np.abs(values).max()] = 0.0
    limit = constants.context_cutoff * mad_scale(distances[sampled])
    if limit == 0:
        return None
    clipped = distances.clip(-limit, limit)
    return (clipped - clipped[sampled].mean()) / clipped[sampled].std()


class ContextModel:
    """The mixed model of the core's residuals, with the context for further covariates."""

    def __init__(
        self, core: CoreMoments, population: Surroundings, constants: AdaptiveConstants
    ) -> None:
        self.core = core
        self.constants = constants
        self.population = population = population.completed()
        self.p = len(core.beta)
        self.random = np.ones(population.x.shape[1])
        self.random[population.sampled] = core.random
        self.context = self._context() * self.random

        # The covariates, the context and the residuals: by area, and within areas.
        sampled_context = self.context[:, population.sampled]
        self.means = np.vstack([core.means[:-1], sampled_context, core.means[-1]])
        self.within = self._with_context(core.within)
        #: The variance of a typical area's mean error, over `unit_var`.
        self.noise = float(np.mean(1 / core.weight_sums))

    def _with_context(self, within: Array) -> Array:
        """Add rows and columns for the context, which does not vary within areas."""
        wider = np.zeros((len(self.means), len(self.means)))
        has_within = np.append(np.arange(self.p), -1)
        wider[np.ix_(has_within, has_within)] = within
        return wider

    def _context(self) -> Array:
        """Return the contexts, a row each, scaled so that their coefficients have one variance."""
        core = self.core
        constants = self.constants
        population = self.population
        weighted = [(core.to_params @ core.beta @ population.x, constants.own_weight)]
        if population.size is not None:
            weighted.append((np.log(population.size), constants.own_weight))
        # A covariate that is constant within areas is its own context already.
        from_params = core.from_params
        within = (from_params.T @ core.within[:-1, :-1] @ from_params).diagonal()
        mean_square = (from_params**2).sum(axis=0)
        varying = population.x[within > _SQUARES_ROUNDING * mean_square * core.weight_sums.sum()]
        if len(varying) <= constants.most_covariates:
            weighted += [(column, constants.covariates_weight / len(varying)) for column in varying]
        if (further := population.further) is not None:
            weighted += [(column, constants.features_weight / len(further)) for column in further]
        rows = [np.zeros((0, population.x.shape[1]))]
        for values, weight in weighted:
            if (context := _standardised(values, population.sampled, constants)) is not None:
                rows.append(np.sqrt(weight) * context)
        return np.vstack(rows)

    def _ratios(self, ratio: float, size_power: float) -> Array:
        """Return each area's variance over `unit_var`; `ratio` is their geometric mean."""
        size = self.population.size
        if size is None:
            return ratio * self.random
        sampled_size = size[self.population.sampled]
        # No trend is extended beyond the sizes that the sample has.
        log_size = np.log(size.clip(sampled_size.min(), sampled_size.max()))
        log_size -= np.log(sampled_size).mean()
        return ratio * np.exp(-size_power * log_size) * self.random

    def _solved(self, grid: VarianceGrid, point: int, size_power: float) -> Iterator[_Hypothesis]:
        """Yield the hypotheses of one variance ratio, with their restricted likelihoods."""
        core = self.core
        ratio = float(grid.values[point])
        growth = 1 + self._ratios(ratio, size_power)[self.population.sampled] * core.weight_sums
        products = self.within + weighted_squares(self.means, core.weight_sums / growth)
        context = np.arange(self.p, len(products) - 1)
        df = core.nobs - self.p
        common = grid.log_prior[point] - np.log(growth).sum() / 2
        shares, priors = np.transpose(self.constants.context_shares)
        ridges = 1 / (shares * (ratio + self.noise))
        penalised = np.repeat(products[None], len(shares), axis=0)
        penalised[:, context, context] += ridges[:, None]

        # The last entry of a factor is the root of the penalised sum of squares.
        factors = np.linalg.cholesky(penalised)
        log_diagonals = 2 * np.log(factors.diagonal(axis1=1, axis2=2))
        log_dets = log_diagonals[:, :-1].sum(axis=1) - len(context) * np.log(ridges)
        log_weights = common + np.log(priors) - (df * log_diagonals[:, -1] + log_dets) / 2
        for log_weight, ridge, factor in zip(log_weights, ridges, factors, strict=True):
            yield _Hypothesis(log_weight, point, ratio, size_power, ridge, factor)

    def _on_grid(self, grid: VarianceGrid) -> tuple[list[_Hypothesis], Array]:
        has_trend = self.core.size_trend and self.population.size is not None
        powers = self.constants.size_powers if has_trend else (0.0,)
        hypotheses = [
            hypothesis
            for size_power in powers
            for point in range(len(grid.values))
            for hypothesis in self._solved(grid, point, size_power)
        ]
        return hypotheses, special.softmax([hypothesis.log_weight for hypothesis in hypotheses])

    def _grid(self, lowest: float, highest: float) -> VarianceGrid:
        constants = self.constants
        return variance_grid(lowest, highest, self.noise, constants.ratio_points, constants)

    def weighed_hypotheses(self) -> tuple[list[_Hypothesis], Array]:
        """Return the hypotheses with their posterior probabilities."""
        constants = self.constants
        relative_se = np.sqrt(2 / len(self.core.weight_sums))
        reach = max(1 + constants.grid_reach * relative_se, constants.least_ratio_reach)
        highest = (self.core.ratio + self.noise) * reach - self.noise
        lowest = max(constants.lowest_ratio_share * highest - self.noise, 0.0)
        grid = self._grid(lowest, highest)
        hypotheses, weights = self._on_grid(grid)
        by_point = np.bincount([hypothesis.point for hypothesis in hypotheses], weights)
        if by_point.max() <= constants.refine_above:
            return hypotheses, weights
        ends = np.concatenate([[lowest], grid.values, [highest]])
        best = int(by_point.argmax())
        return self._on_grid(self._grid(ends[best], ends[best + 2]))

    def _coefficients(self, same_ratios: list[_Hypothesis]) -> Iterator[tuple[Array, Array]]:
        """Yield the changes to the core's coefficients, followed by the context's.

        With them comes their covariance over `unit_var`.
        """
        core = self.core
        design = core.design
        if design is None:
            for hypothesis in same_ratios:
                inverse_root = np.linalg.inv(hypothesis.factor[:-1, :-1])
                yield hypothesis.factor[-1, :-1] @ inverse_root, inverse_root.T @ inverse_root
            return

        # Survey weights call for the weighted equations, and for their sandwich.
        first = same_ratios[0]
        ratios = self._ratios(first.ratio, first.size_power)[self.population.sampled]
        precision = core.weight_sums / (1 + ratios * core.weight_sums)

        def products(within: Array, area_weights: Array) -> Array:
            between = weighted_squares(self.means, precision * area_weights)
            return self._with_context(within) + between

        equations = products(design.within, design.area_weights)
        meat = products(design.squared_within, design.area_weights**2)[:-1, :-1]
        is_context = np.diag(np.arange(len(meat)) >= self.p)
        for hypothesis in same_ratios:
            penalty = hypothesis.ridge * is_context
            inverse_bread = np.linalg.inv(equations[:-1, :-1] + penalty)
            cov = inverse_bread.T @ (meat + penalty) @ inverse_bread
            yield inverse_bread @ equations[:-1, -1], cov

    def posterior(self, x: Array, z: Array) -> CorePosterior:
        """Return the posterior, with the variance of ``x' beta + z u`` in each area.

        `x` holds the user's design columns, one row for each covariate.
        """
        core = self.core
        sampled = self.population.sampled
        n_areas = len(z)
        weight_sums = np.zeros(n_areas)
        weight_sums[sampled] = core.weight_sums
        means = np.zeros((len(self.means), n_areas))
        means[:, sampled] = self.means
        targets = np.vstack([core.to_params.T @ x, z * self.context])

        hypotheses, weights = self.weighed_hypotheses()
        weights[weights < self.constants.negligible] = 0.0
        weights /= weights.sum()
        change = np.zeros(len(targets))
        second_moment = np.zeros((len(targets), len(targets)))
        mean_contrast = np.zeros(targets.shape)
        remainders, remainder_var, mean, square = np.zeros((4, n_areas))
        by_ratios = defaultdict(list)
        for j in np.flatnonzero(weights):
            by_ratios[hypotheses[j].ratio, hypotheses[j].size_power].append(j)
        for (ratio, size_power), members in by_ratios.items():
            ratios = self._ratios(ratio, size_power)
            gamma = ratios * weight_sums / (1 + ratios * weight_sums)
            contrast = targets - z * gamma * means[:-1]

            # These hypotheses differ only in the variance of the context, and have a row each.
            own = [hypotheses[j] for j in members]
            weight = weights[members]
            coefficients, relative_cov = map(np.array, zip(*self._coefficients(own), strict=True))
            unit_var = np.array([one.factor[-1, -1] ** 2 for one in own]) / (core.nobs - self.p)
            remainder = gamma * (means[-1] - coefficients @ means[:-1])
            own_mean = coefficients @ targets + z * remainder
            cov = np.tensordot(weight * unit_var, relative_cov, 1)

            change += weight @ coefficients
            second_moment += cov + (coefficients.T * weight) @ coefficients
            mean_contrast += weight.sum() * contrast
            remainders += weight @ remainder
            remainder_var += weight @ unit_var * ratios
            mean += weight @ own_mean
            square += weight @ own_mean**2 + weight @ unit_var * z**2 * ratios * (1 - gamma)
            square += np.einsum("ja,ja->a", contrast, cov @ contrast)
        from_context = change[self.p :] @ self.context
        params = core.to_params @ (core.beta + change[: self.p])
        var = np.maximum(square - mean**2, 0.0)
        return CorePosterior(
            params=params,
            effects=from_context + remainders,
            var=var,
            from_context=from_context,
            remainder_var=remainder_var,
            contrast=mean_contrast,
            coefficient_cov=second_moment - np.outer(change, change),
        )
