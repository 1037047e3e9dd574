"""The estimating equations of the logit mixed model: likelihood, quasi-likelihood and moments.

Their argument, `at`, holds the coefficients on the basis and then the variances.

Under survey weights these are the equations of the pseudo-likelihood, in which a unit counts by its
frequency. The areas' weights multiply the equations of the coefficients alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.solvers.binary.glmm import Nodes, Quadrature, normal_nodes
from statsmodels_sae.solvers.binary.mode import Mode, Nesting
from statsmodels_sae.solvers.options import BinaryOptions

#: The score by a variance is a limit at zero, and is taken here.
_NEARLY_ZERO = 1e-12
#: The step of a difference. The logit scale has no unit, so one size serves every parameter.
DIFFERENCE_STEP = 1e-4
#: The effects of areas and of sites are simulated from separate streams of one seed.
_AREA_STREAM = 0
_CELL_STREAM = 1


class Evaluation(NamedTuple):
    """The equations' values, minus their approximate Jacobian, and their standard deviations."""

    value: Array
    slope: Array
    sd: Array


class _Expectations(NamedTuple):
    """The expected response by unit, and the expected squared total by area and by site."""

    response: Array
    area_square: Array
    site_square: Array


class LogitEquations:
    """One estimator's equations in the coefficients on the basis and the variances."""

    def __init__(self, nesting: Nesting, x: Array, y: Array, options: BinaryOptions) -> None:
        self.nesting = nesting
        self.x = x
        self.y = y
        self.options = options
        self.n_coefficients = len(x)
        self._last_mode: Mode | None = None
        c = nesting.area_weights
        self._weighted_x = x if c is None else x * c
        self._root_weighted_x = x if c is None else x * np.sqrt(c)

    def __call__(self, at: Array) -> Evaluation:
        if self.options.method == "msm":
            by_area = self.moments(at)
            everything = np.ones(len(at), dtype=bool)
            jacobian = self._jacobian(self._moment_totals, at, everything)
            return Evaluation(by_area.sum(axis=1), -jacobian, np.sqrt((by_area**2).sum(axis=1)))
        mode = self.mode(at)
        information = mode.information(self._root_weighted_x)
        score = self._score(mode, self._weighted_x)
        return Evaluation(score, information, np.sqrt(information.diagonal()))

    def _score(self, mode: Mode, x: Array) -> Array:
        """Return the score, with `x` for the multipliers in the coefficients' equations."""
        if self.options.method == "pql":
            return self._penalised_score(mode, x)
        return Quadrature(mode, self.options.nodes).score(x)

    def mode(self, at: Array) -> Mode:
        """Return the effects' mode at the given parameters, starting from the last one."""
        eta = at[: self.n_coefficients] @ self.x
        theta = np.maximum(at[self.n_coefficients :], _NEARLY_ZERO)
        self._last_mode = Mode(self.nesting, self.y, eta, theta, self._last_mode)
        return self._last_mode

    def moments(self, at: Array) -> Array:
        """Return Jiang's moments less their expectations, by area (Hobza 4.2.1).

        They are ``X' y``, the squared total of each area, and the squared total of each site.
        """
        sites = self.nesting.sites
        areas = self.nesting.areas
        theta = at[self.n_coefficients :]
        expected = self._expectations(at[: self.n_coefficients] @ self.x, theta)
        site_totals = sites.sum(self.y)
        linear = areas.sum(sites.sum(self._weighted_x * (self.y - expected.response)))
        squares = self.nesting.by_parameter(
            areas.sum(site_totals) ** 2 - expected.area_square,
            site_totals**2 - expected.site_square,
            len(theta),
        )
        return np.vstack([linear, squares])

    def covariance(self, at: Array, free: Array) -> Array:
        """Return the covariance of all parameters; zero for those that are not free.

        It is the inverse information of the linearised model for ``"pql"``, the sandwich of
        the areas' moments for ``"msm"``, and otherwise the inverse observed information. Under
        survey weights, each information gives way to its sandwich.
        """
        if self.nesting.area_weights is not None and self.options.method != "msm":
            return self._weighted_covariance(at, free, self.nesting.area_weights)
        if self.options.method == "pql":
            return scaled_inverse(self(at).slope, free)
        if self.options.method == "msm":
            area_influence = scaled_inverse(self(at).slope, free) @ self.moments(at)
            return area_influence @ area_influence.T
        hessian = self._jacobian(lambda moved: self(moved).value, at, free)
        return scaled_inverse(-(hessian + hessian.T) / 2, free)

    def _weighted_covariance(self, at: Array, free: Array, area_weights: Array) -> Array:
        """Return the sandwich in which each area's score has its information for a variance."""
        p = self.n_coefficients
        if self.options.method == "pql":
            bread = self(at).slope
            meat = self.mode(at).information(self._weighted_x)
        else:
            # One more block of equations, with the areas' weights squared, gives the meat.
            multipliers = np.vstack([self._weighted_x * area_weights, self._weighted_x])
            slopes = -self._jacobian(lambda to: self._score(self.mode(to), multipliers), at, free)
            bread = slopes[p:]
            meat = bread.copy()
            meat[:p, :p] = slopes[:p, :p]
            meat[p:, :p] = bread[:p, p:].T
            meat = (meat + meat.T) / 2
        inverse_bread = scaled_inverse(bread, free)
        return inverse_bread @ meat @ inverse_bread.T

    def loglike(self, at: Array) -> float:
        """Return the log-likelihood."""
        trials = self.nesting.trials
        log_binomials = (
            special.gammaln(trials + 1)
            - special.gammaln(self.y + 1)
            - special.gammaln(trials - self.y + 1)
        )
        return Quadrature(self.mode(at), self.options.nodes).loglike + float(log_binomials.sum())

    def _penalised_score(self, mode: Mode, x: Array) -> Array:
        """Return the Gaussian scores of the model linearised at the mode (Breslow and Clayton)."""
        areas = self.nesting.areas
        # For each effect, with z its column of Z: (z' V^-1 r)^2 - z' V^-1 z.
        by_area = areas.sum(mode.excess) ** 2 - areas.sum(mode.load) / mode.area_curvature
        through_area = mode.load**2 * areas.expand(mode.area_posterior_var)
        by_site = mode.excess**2 - mode.load + through_area
        by_parameter = self.nesting.by_parameter(by_area, by_site, len(mode.theta))
        beta_score = x @ (self.y - self.nesting.trials * mode.p)
        return np.append(beta_score, by_parameter.sum(axis=1) / 2)

    def _effect_nodes(self, stream: int) -> Nodes:
        """Return the values of a standard normal effect over which expectations are taken."""
        options = self.options
        if options.draws is None:
            return normal_nodes(options.nodes)
        # Mirrored and rescaled draws have exactly the first three moments of the normal.
        rng = np.random.default_rng([options.seed, stream])
        half = rng.standard_normal((options.draws + 1) // 2)
        half /= np.sqrt(np.mean(half**2))
        return Nodes(np.append(half, -half), np.full(2 * len(half), 0.5 / len(half)))

    def _expectations(self, eta: Array, theta: Array) -> _Expectations:
        """Integrate the moments over the area's effect ``a`` and the site's effect ``b``."""
        nesting = self.nesting
        sites = nesting.sites
        areas = nesting.areas
        phi1, phi2 = nesting.scales(theta)
        area_nodes = self._effect_nodes(_AREA_STREAM)
        if nesting.parameter is None:
            site_nodes = normal_nodes(1)
        else:
            site_nodes = self._effect_nodes(_CELL_STREAM)

        response = np.zeros(len(eta))
        area_square = np.zeros(areas.size)
        site_square = np.zeros(sites.size)
        for a, area_weight in zip(area_nodes.values, area_nodes.weights, strict=True):
            # The first two moments of each site's total, given a.
            first = np.zeros(sites.size)
            second = np.zeros(sites.size)
            for b, site_weight in zip(site_nodes.values, site_nodes.weights, strict=True):
                probability = special.expit(eta + sites.expand(phi1 * a + phi2 * b))
                successes = nesting.trials * probability
                total = sites.sum(successes)
                response += area_weight * site_weight * successes
                first += site_weight * total
                variance = sites.sum(nesting.counted(successes * (1 - probability)))
                second += site_weight * (total**2 + variance)
            # Given a the sites are independent, so their variances add up.
            area_square += area_weight * (areas.sum(first) ** 2 + areas.sum(second - first**2))
            site_square += area_weight * second
        return _Expectations(response, area_square, site_square)

    def _moment_totals(self, at: Array) -> Array:
        return self.moments(at).sum(axis=1)

    def _jacobian(self, equations: Callable[[Array], Array], at: Array, free: Array) -> Array:
        """Difference the equations by the free parameters; the other columns are zero."""
        columns = {}
        for j in np.flatnonzero(free).tolist():
            step = np.zeros(len(at))
            step[j] = DIFFERENCE_STEP
            above = equations(at + step)
            is_variance = j >= self.n_coefficients
            if is_variance and at[j] <= DIFFERENCE_STEP:  # there is no room below
                columns[j] = (above - equations(at)) / DIFFERENCE_STEP
            else:
                columns[j] = (above - equations(at - step)) / (2 * DIFFERENCE_STEP)
        return np.column_stack([columns.get(j, np.zeros_like(above)) for j in range(len(at))])
