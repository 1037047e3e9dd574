"""The posterior mode of a logit mixed model's effects, and the curvature there.

The linear predictor is ``eta + phi_1 a + phi_2 b``, with ``eta = x' beta`` and standard normal
effects ``a`` by area and ``b`` by site (Hobza 4.15).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Groups

#: Beyond this, ``log(1 + exp(eta))`` is ``eta`` to rounding.
_LINEAR_ABOVE = 36.0
#: Newton's error is the square of its last step, so after a step this small it is rounding.
_MODE_TOLERANCE = 1e-7
#: Only a safeguard: the log posterior is concave, and a few steps are the rule.
_MAX_STEPS = 200
#: This many halvings leave a billionth of a step.
_MAX_HALVINGS = 30
#: A relative fall of the log posterior that is put down to rounding error.
_ROUNDING_FALL = 1e-9


def softplus(eta: Array) -> tuple[Array, Array]:
    """Return ``log(1 + exp(eta))`` and its derivative."""
    # This is the inner loop of every logit fit, so two arrays are used over and over.
    odds = np.exp(np.minimum(eta, _LINEAR_ABOVE))
    normaliser = 1 + odds
    probability = np.divide(odds, normaliser, out=odds)
    log_normaliser = np.log(normaliser, out=normaliser)
    return np.maximum(log_normaliser, eta, out=log_normaliser), probability


@dataclass(frozen=True)
class Nesting:
    """Units within sites within areas, each sorted; sites and areas may be empty.

    Attributes
    ----------
    parameter : ndarray of int, optional
        Each site's variance, counted from 1 because the areas' variance comes first; None if
        sites have no effect of their own.
    frequencies : ndarray, optional
        Under survey weights, how often each unit counts in its site's likelihood. `trials` have
        this factor already.
    area_weights : ndarray, optional
        By unit, its area's weight in the equation of the coefficients.
    """

    sites: Groups
    areas: Groups
    trials: Array
    parameter: Array | None
    frequencies: Array | None = None
    area_weights: Array | None = None

    def counted(self, y: Array) -> Array:
        """Return the units' successes as they count in the likelihood."""
        return y if self.frequencies is None else y * self.frequencies

    def scales(self, theta: Array) -> tuple[float, Array]:
        """Return ``phi_1``, and ``phi_2`` by site."""
        sd = np.sqrt(theta)
        phi1 = sd[0]
        if self.parameter is None:
            return phi1, np.zeros(self.sites.size)
        return phi1, sd[self.parameter]

    def by_parameter(self, area_part: Array, site_part: Array, q: int) -> Array:
        """Collect terms by area, with a row for each of the `q` variances."""
        rows = [area_part]
        if self.parameter is not None:
            for j in range(1, q):
                rows.append(self.areas.sum(np.where(self.parameter == j, site_part, 0.0)))
        return np.array(rows)


class Mode:
    """The posterior mode of the standardised effects, and the curvature there.

    Parameters
    ----------
    nesting : Nesting
    y, eta : ndarray
        The successes and ``x' beta``, by unit.
    theta : ndarray
        The variances.
    near : Mode, optional
        The mode at similar parameters, to start from.

    Attributes
    ----------
    a, b : ndarray
        The mode, by area and by site.
    p, unit_weight : ndarray
        Each unit's probability there, and its binomial variance.
    successes, excess, weight : ndarray
        By site: the successes, what they exceed their expectation by, and their variance.
    site_curvature : ndarray
        The posterior precision of ``b`` given ``a``.
    load : ndarray
        What a site tells of its area's effect: its weight, with ``b`` integrated out.
    area_curvature : ndarray
        The posterior precision of ``a``.
    tilt : ndarray
        The posterior regression of ``b`` on ``a``.
    """

    a: Array
    b: Array

    def __init__(
        self, nesting: Nesting, y: Array, eta: Array, theta: Array, near: Mode | None = None
    ) -> None:
        self.nesting = nesting
        self.y = y
        self.eta = eta
        self.theta = theta
        self.phi1, self.phi2 = nesting.scales(theta)
        self.successes = nesting.sites.sum(y)
        if near is None:
            self._move_to(np.zeros(nesting.areas.size), np.zeros(nesting.sites.size))
        else:
            self._move_to(near.a, near.b)
        for _ in range(_MAX_STEPS):
            if self._newton_step() < _MODE_TOLERANCE:
                break

    def _move_to(self, a: Array, b: Array) -> None:
        """Set the effects, and all that depends on them."""
        sites = self.nesting.sites
        areas = self.nesting.areas
        trials = self.nesting.trials
        self.a = a
        self.b = b
        offset = self.phi1 * areas.expand(a) + self.phi2 * b
        log_normaliser, self.p = softplus(self.eta + sites.expand(offset))
        self.unit_weight = trials * self.p * (1 - self.p)
        self.weight = sites.sum(self.unit_weight)
        self.excess = self.successes - sites.sum(trials * self.p)
        self.site_curvature = 1 + self.phi2**2 * self.weight
        self.load = self.weight / self.site_curvature
        self.area_curvature = 1 + self.phi1**2 * areas.sum(self.load)
        self.tilt = -self.phi1 * self.phi2 * self.load
        site_loglike = self.successes * offset - sites.sum(trials * log_normaliser)
        self._log_posterior = areas.sum(site_loglike - b * b / 2) - a * a / 2

    def _newton_step(self) -> float:
        """Take a step, halved in the areas where it does not climb; return its full size."""
        areas = self.nesting.areas
        a = self.a
        b = self.b
        a_score = self.phi1 * areas.sum(self.excess) - a
        b_score = self.phi2 * self.excess - b
        a_step, b_step = self.solve(a_score, b_score)
        floor = self._log_posterior - _ROUNDING_FALL * (1 + np.abs(self._log_posterior))
        length = np.ones(areas.size)
        for _ in range(_MAX_HALVINGS):
            self._move_to(a + length * a_step, b + areas.expand(length) * b_step)
            fell = self._log_posterior < floor
            if not fell.any():
                break
            length[fell] /= 2
        return max(np.abs(a_step).max(), np.abs(b_step).max())

    @property
    def area_posterior_var(self) -> Array:
        """The posterior variance of ``phi_1 a``, in the normal approximation."""
        return self.phi1**2 / self.area_curvature

    def solve(self, by_area: Array, by_site: Array) -> tuple[Array, Array]:
        """Solve with the arrow-shaped curvature matrix of each area, for ``a`` and for ``b``."""
        areas = self.nesting.areas
        a = (by_area + areas.sum(self.tilt * by_site)) / self.area_curvature
        b = by_site / self.site_curvature + self.tilt * areas.expand(a)
        return a, b

    def information(self, x: Array) -> Array:
        """Return the information of the linearised model: coefficients, then variances.

        That model has ``V = diag(1 / unit_weight) + Z G Z'``.
        """
        p = len(x)
        size = p + len(self.theta)
        information = np.zeros((size, size))
        information[:p, :p] = self._coefficient_information(x)
        information[p:, p:] = self._variance_information()
        return information

    def _coefficient_information(self, x: Array) -> Array:
        """Return ``X' V^-1 X``: that of fixed effects, less what sites and areas absorb."""
        weighted_x = x * self.unit_weight
        site_sums = self.nesting.sites.sum(weighted_x)
        area_sums = self.nesting.areas.sum(site_sums / self.site_curvature)
        absorbed_by_sites = (site_sums * self.phi2**2 / self.site_curvature) @ site_sums.T
        absorbed_by_areas = (area_sums * self.phi1**2 / self.area_curvature) @ area_sums.T
        return weighted_x @ x.T - absorbed_by_sites - absorbed_by_areas

    def _variance_information(self) -> Array:
        """Return ``tr(V^-1 dV_k V^-1 dV_l) / 2``, a sum of ``(z' V^-1 z)^2`` over pairs of effects.

        With ``v`` the area's posterior variance, ``z' V^-1 z`` is ``load_s [s = t] - v load_s
        load_t`` for two of its sites, and ``load_t / area_curvature`` for a site and the area.
        """
        nesting = self.nesting
        areas = nesting.areas
        q = len(self.theta)
        posterior_var = self.area_posterior_var
        area_with_itself = areas.sum(self.load) / self.area_curvature
        squared_loads = nesting.by_parameter(area_with_itself**2, self.load**2, q)

        traces = (squared_loads * posterior_var**2) @ squared_loads.T
        same_site = self.load**2 * (1 - 2 * self.load * areas.expand(posterior_var))
        traces += np.diag(nesting.by_parameter(area_with_itself, same_site, q).sum(axis=1))
        # The first row and column, those of the areas' variance, follow the other formula.
        traces[0] = traces[:, 0] = squared_loads @ self.area_curvature**-2.0
        traces[0, 0] = area_with_itself @ area_with_itself
        return traces / 2
