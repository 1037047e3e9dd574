"""The likelihood of the logit mixed model, by adaptive Gauss-Hermite quadrature.

The linear predictor is ``x' beta + phi_1 a + phi_2 b``, with standard normal effects ``a`` by
area and ``b`` by site, that is by area and period (Hobza 4.15). Given ``a``, an area's sites are
independent, so its integral is a sum over nodes for ``a`` of a product of sums over nodes for
each ``b``. The nodes follow the normal approximation at the mode; one node is Laplace's method.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.solvers.binary.mode import Mode, Nesting, softplus

__all__ = ["Mode", "Nesting", "Nodes", "Quadrature", "normal_nodes", "softplus"]

#: The units' probabilities at all nodes are stored up to this many, and else computed again.
_STORED_PROBABILITIES = 20_000_000


class Nodes(NamedTuple):
    """The points of an integration rule, and their weights, which add up to one."""

    values: Array
    weights: Array


def normal_nodes(count: int) -> Nodes:
    """Return Gauss-Hermite nodes and weights for the standard normal distribution."""
    values, weights = np.polynomial.hermite_e.hermegauss(count)
    return Nodes(values, weights / weights.sum())


class _Gradient(NamedTuple):
    """Derivatives of the log-likelihood: by each unit's ``eta``, and each site's two ``phi``."""

    eta: Array
    phi1: Array
    phi2: Array

    def plus(self, other: _Gradient) -> _Gradient:
        """Add the derivatives along another route."""
        return _Gradient(self.eta + other.eta, self.phi1 + other.phi1, self.phi2 + other.phi2)


class _NodeGradient(NamedTuple):
    """Derivatives of the log-likelihood by the five quantities that place the nodes."""

    a: Array
    b: Array
    area_sd: Array
    site_sd: Array
    tilt: Array


class Quadrature:
    """The posterior of the effects on adapted nodes, and the likelihood that they integrate to.

    With standard nodes ``z_1`` and ``z_2``, the adapted ones are::

        a = mode.a + area_sd z_1
        b = mode.b + tilt area_sd z_1 + site_sd z_2

    Attributes
    ----------
    a : ndarray
        By outer node and area.
    b, offset : ndarray
        The site's standardised effect and the total effect, by outer node, inner node and site.
    excess : ndarray
        The successes less their expectation at each entry of `offset`.
    area_mass, mass : ndarray
        The posterior probability of each entry of `a`, and of each entry of `offset`.
    loglike : float
        The log-likelihood, without the binomial coefficients.
    """

    def __init__(self, mode: Mode, count: int) -> None:
        self.mode = mode
        areas = mode.nesting.areas
        outer = normal_nodes(count)
        inner = normal_nodes(1 if mode.nesting.parameter is None else count)
        outer_column = outer.values[:, None]
        self.z1 = outer.values[:, None, None]
        self.z2 = inner.values[:, None]
        self.area_sd = mode.area_curvature**-0.5
        self.site_sd = mode.site_curvature**-0.5
        self.a = mode.a + self.area_sd * outer_column
        self.b = mode.b + mode.tilt * areas.expand(self.area_sd) * self.z1 + self.site_sd * self.z2
        self.offset = mode.phi1 * areas.expand(self.a)[:, None] + mode.phi2 * self.b

        # A term is the node's weight, times the likelihood and the prior over the density of z.
        site_terms = self._visit_nodes()
        site_terms += np.log(inner.weights)[:, None] + (self.z2**2 - self.b**2) / 2
        log_site_integral = special.logsumexp(site_terms, axis=1)
        area_terms = (
            areas.sum(log_site_integral)
            + np.log(outer.weights)[:, None]
            + (outer_column**2 - self.a**2) / 2
        )
        log_area_integral = special.logsumexp(area_terms, axis=0)

        self.area_mass = np.exp(area_terms - log_area_integral)
        mass_given_area = np.exp(site_terms - log_site_integral[:, None])
        self.mass = areas.expand(self.area_mass)[:, None] * mass_given_area
        log_jacobian = np.log(self.area_sd).sum() + np.log(self.site_sd).sum()
        self.loglike = float(mode.y @ mode.eta + log_area_integral.sum() + log_jacobian)

    def _visit_nodes(self) -> Array:
        """Set `excess`, and return each site's log-likelihood at each node, less ``y' eta``."""
        mode = self.mode
        sites = mode.nesting.sites
        trials = mode.nesting.trials
        n_outer, n_inner, _ = self.offset.shape
        store = n_outer * n_inner * len(mode.y) <= _STORED_PROBABILITIES
        self._probabilities: dict[tuple[int, ...], Array] = {}
        self.excess = np.empty(self.offset.shape)
        loglike = np.empty(self.offset.shape)
        for node in np.ndindex(n_outer, n_inner):
            log_normaliser, p = softplus(mode.eta + sites.expand(self.offset[node]))
            loglike[node] = mode.successes * self.offset[node] - sites.sum(trials * log_normaliser)
            self.excess[node] = mode.successes - sites.sum(trials * p)
            if store:
                self._probabilities[node] = p
        return loglike

    def _expect(self, values: Array) -> Array:
        """Return the posterior mean by site of values at the nodes."""
        return (self.mass * values).sum(axis=(0, 1))

    @cached_property
    def _mean_probability(self) -> Array:
        """Each unit's posterior mean probability."""
        sites = self.mode.nesting.sites
        n_outer, n_inner, _ = self.offset.shape
        total = np.zeros(len(self.mode.y))
        for node in np.ndindex(n_outer, n_inner):
            p = self._probabilities.get(node)
            if p is None:
                p = special.expit(self.mode.eta + sites.expand(self.offset[node]))
            total += sites.expand(self.mass[node]) * p
        return total

    def score(self, x: Array) -> Array:
        """Return the exact gradient of `loglike` by the coefficients and the variances.

        The nodes move with the parameters, through the curvature and the mode. Each ``by_*``
        in the steps below is the derivative by that quantity, passed back by the chain rule.
        """
        mode = self.mode
        nesting = mode.nesting
        by_nodes = self._by_nodes()
        through_curvature = self._through_curvature(by_nodes)
        through_mode = self._through_mode(by_nodes, through_curvature.eta)
        total = self._at_fixed_nodes().plus(through_curvature).plus(through_mode)
        by_phi = nesting.by_parameter(nesting.areas.sum(total.phi1), total.phi2, len(mode.theta))
        by_variance = by_phi.sum(axis=1) / (2 * np.sqrt(mode.theta))
        return np.append(x @ total.eta, by_variance)

    def _at_fixed_nodes(self) -> _Gradient:
        """Return the posterior mean of the score given the effects."""
        nesting = self.mode.nesting
        return _Gradient(
            eta=self.mode.y - nesting.trials * self._mean_probability,
            phi1=self._expect(self.excess * nesting.areas.expand(self.a)[:, None]),
            phi2=self._expect(self.excess * self.b),
        )

    def _by_nodes(self) -> _NodeGradient:
        """Differentiate by the nodes' centres, spreads and tilt, at fixed parameters."""
        mode = self.mode
        areas = mode.nesting.areas
        # The log posterior's slope by b at each node; its slope by a is phi_1 sum(excess) - a.
        b_slope = mode.phi2 * self.excess - self.b
        b_slope_z1 = self._expect(b_slope * self.z1)
        mean_a = (self.area_mass * self.a).sum(axis=0)
        mean_a_z1 = (self.area_mass * self.a * self.z1[:, 0]).sum(axis=0)
        by_area_sd = areas.sum(
            mode.phi1 * self._expect(self.excess * self.z1) + mode.tilt * b_slope_z1
        )
        # The reciprocal spreads come from the Jacobian of the nodes.
        return _NodeGradient(
            a=mode.phi1 * areas.sum(self._expect(self.excess)) - mean_a,
            b=self._expect(b_slope),
            area_sd=by_area_sd + (1 / self.area_sd - mean_a_z1),
            site_sd=self._expect(b_slope * self.z2) + 1 / self.site_sd,
            tilt=areas.expand(self.area_sd) * b_slope_z1,
        )

    def _through_curvature(self, by_nodes: _NodeGradient) -> _Gradient:
        """Pass the derivatives by the spreads and the tilt back through `Mode`'s curvature."""
        mode = self.mode
        nesting = mode.nesting
        phi1 = mode.phi1
        phi2 = mode.phi2
        by_area_curvature = nesting.areas.expand(-(self.area_sd**3) * by_nodes.area_sd / 2)
        by_load = by_area_curvature * phi1**2 - by_nodes.tilt * phi1 * phi2
        by_site_curvature = (
            -(self.site_sd**3) * by_nodes.site_sd / 2 - by_load * mode.load / mode.site_curvature
        )
        by_weight = by_load / mode.site_curvature + by_site_curvature * phi2**2
        return _Gradient(
            eta=nesting.sites.expand(by_weight) * mode.unit_weight * (1 - 2 * mode.p),
            phi1=(2 * by_area_curvature * phi1 - by_nodes.tilt * phi2) * mode.load,
            phi2=2 * by_site_curvature * phi2 * mode.weight - by_nodes.tilt * phi1 * mode.load,
        )

    def _through_mode(self, by_nodes: _NodeGradient, curvature_by_eta: Array) -> _Gradient:
        """Pass the derivatives by the mode back through the equations that define it.

        The mode centres the nodes, and its offset enters the curvature just as ``eta`` does.
        """
        mode = self.mode
        sites = mode.nesting.sites
        areas = mode.nesting.areas
        by_offset = sites.sum(curvature_by_eta)
        # The multipliers of the mode's equations, by the implicit function theorem.
        for_area, for_site = mode.solve(
            by_nodes.a + mode.phi1 * areas.sum(by_offset), by_nodes.b + mode.phi2 * by_offset
        )
        by_excess = mode.phi1 * areas.expand(for_area) + mode.phi2 * for_site
        by_offset -= by_excess * mode.weight
        return _Gradient(
            eta=-sites.expand(by_excess) * mode.unit_weight,
            phi1=by_offset * areas.expand(mode.a) + areas.expand(for_area) * mode.excess,
            phi2=by_offset * mode.b + for_site * mode.excess,
        )
