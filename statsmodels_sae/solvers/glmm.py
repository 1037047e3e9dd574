"""The likelihood of the logit mixed model, by adaptive Gauss-Hermite quadrature.

The linear predictor is ``x' beta + phi_1 a + phi_2 b``, with standard normal effects ``a`` by
area and ``b`` by cell, that is by area and period (Hobza 4.15). Given ``a``, an area's cells are
independent, so its integral is a sum over nodes for ``a`` of a product of sums over nodes for
each ``b``. The nodes follow the normal approximation at the mode; one node is Laplace's method.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups


def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and weights for the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def softplus(eta: Array) -> tuple[Array, Array]:
    """Return ``log(1 + exp(eta))`` and its derivative."""
    grown = np.exp(np.minimum(eta, 36.0))
    total = 1 + grown
    grown /= total
    return np.maximum(np.log(total, out=total), eta, out=total), grown


@dataclass(frozen=True)
class Nesting:
    """Units within cells within areas, each sorted; cells and areas may be empty.

    Attributes
    ----------
    parameter : ndarray of int, optional
        Each cell's variance, counted from 1; None if cells have no effect of their own.
    """

    cells: Groups
    areas: Groups
    trials: Array
    parameter: Array | None

    def scales(self, theta: Array) -> tuple[float, Array]:
        """Return ``phi_1``, and ``phi_2`` by cell."""
        sd = np.sqrt(theta)
        return sd[0], np.zeros(self.cells.size) if self.parameter is None else sd[self.parameter]

    def by_parameter(self, area_part: Array, cell_part: Array, q: int) -> Array:
        """Collect terms by variance parameter and area."""
        if self.parameter is None:
            return area_part[None]
        return np.array(
            [area_part, *(self.areas.sum(cell_part * (self.parameter == j)) for j in range(1, q))]
        )


class Mode:
    """The posterior mode of the standardised effects, and the curvature there."""

    a: Array
    b: Array

    def __init__(
        self, nesting: Nesting, y: Array, eta: Array, theta: Array, near: Mode | None = None
    ) -> None:
        self.nesting, self.y, self.eta, self.theta = nesting, y, eta, theta
        cells, areas = nesting.cells, nesting.areas
        self.phi1, self.phi2 = nesting.scales(theta)
        self.successes = cells.sum(y)
        self.a, self.b = (
            (np.zeros(areas.size), np.zeros(cells.size)) if near is None else (near.a, near.b)
        )
        height = self._visit(self.a, self.b)
        for _ in range(200):
            da, db = self.solve(
                self.phi1 * areas.sum(self.excess) - self.a, self.phi2 * self.excess - self.b
            )
            size = max(np.abs(da).max(), np.abs(db).max())
            length = np.ones(areas.size)
            for _ in range(30):  # halve the step in the areas where it does not climb
                a, b = self.a + length * da, self.b + areas.expand(length) * db
                trial = self._visit(a, b)
                if not (worse := trial < height - 1e-9 * (1 + np.abs(height))).any():
                    break
                length[worse] /= 2
            self.a, self.b, height = a, b, trial
            if size < 1e-7:  # Newton's error is now the square of this
                break

    def _visit(self, a: Array, b: Array) -> Array:
        cells, areas, trials = self.nesting.cells, self.nesting.areas, self.nesting.trials
        self.offset = self.phi1 * areas.expand(a) + self.phi2 * b
        log_total, self.p = softplus(self.eta + cells.expand(self.offset))
        self.unit_weight = trials * self.p * (1 - self.p)
        self.weight = cells.sum(self.unit_weight)
        self.excess = self.successes - cells.sum(trials * self.p)
        self.cell_curvature = 1 + self.phi2**2 * self.weight
        self.load = self.weight / self.cell_curvature
        self.area_curvature = 1 + self.phi1**2 * areas.sum(self.load)
        self.tilt = -self.phi1 * self.phi2 * self.load
        return (
            areas.sum(self.successes * self.offset - cells.sum(trials * log_total) - b * b / 2)
            - a * a / 2
        )

    def solve(self, by_area: Array, by_cell: Array) -> tuple[Array, Array]:
        """Solve with the arrow-shaped curvature matrix of each area."""
        areas = self.nesting.areas
        first = (by_area + areas.sum(self.tilt * by_cell)) / self.area_curvature
        return first, by_cell / self.cell_curvature + self.tilt * areas.expand(first)

    def information(self, x: Array) -> Array:
        """Return the information of the linearised model: coefficients, then variances."""
        cells, areas, p, q = self.nesting.cells, self.nesting.areas, len(x), len(self.theta)
        sums = cells.sum(x * self.unit_weight)
        through = areas.sum(sums / self.cell_curvature)
        out = np.zeros((p + q, p + q))
        out[:p, :p] = (x * self.unit_weight) @ x.T - (
            sums * self.phi2**2 / self.cell_curvature
        ) @ sums.T
        out[:p, :p] -= (through * self.phi1**2 / self.area_curvature) @ through.T
        posterior = self.phi1**2 / self.area_curvature
        total = areas.sum(self.load) / self.area_curvature
        squares = self.nesting.by_parameter(total**2, self.load**2, q)
        block = (squares * posterior**2) @ squares.T
        own = self.load**2 * (1 - 2 * self.load * areas.expand(posterior))
        block += np.diag(self.nesting.by_parameter(total, own, q).sum(axis=1))
        block[0] = block[:, 0] = squares @ self.area_curvature**-2.0
        block[0, 0] = total @ total
        out[p:, p:] = block / 2
        return out


class Quadrature:
    """The posterior of the effects on adapted nodes, and the likelihood that they integrate to."""

    def __init__(self, mode: Mode, count: int) -> None:
        self.mode, nesting = mode, mode.nesting
        cells, areas = nesting.cells, nesting.areas
        outer, outer_weights = normal_nodes(count)
        inner, inner_weights = normal_nodes(1 if nesting.parameter is None else count)
        self.z1, self.z2 = outer[:, None, None], inner[:, None]
        self.s1, self.s2 = mode.area_curvature**-0.5, mode.cell_curvature**-0.5
        self.a = mode.a + self.s1 * outer[:, None]
        self.b = mode.b + mode.tilt * areas.expand(self.s1) * self.z1 + self.s2 * self.z2
        #: The total effect by outer node, inner node and cell.
        self.offset = mode.phi1 * areas.expand(self.a)[:, None] + mode.phi2 * self.b
        log_terms, self.excess = np.empty((2, *self.offset.shape))
        self._p: list[Array] = []
        for at in np.ndindex(self.offset.shape[:2]):
            log_total, p = softplus(mode.eta + cells.expand(self.offset[at]))
            log_terms[at] = mode.successes * self.offset[at] - cells.sum(nesting.trials * log_total)
            self.excess[at] = mode.successes - cells.sum(nesting.trials * p)
            if self.offset[..., 0].size * len(p) <= 20_000_000:
                self._p.append(p)
        log_terms += np.log(inner_weights)[:, None] + (self.z2**2 - self.b**2) / 2
        by_cell = special.logsumexp(log_terms, axis=1)
        by_node = (
            areas.sum(by_cell)
            + np.log(outer_weights)[:, None]
            + (outer[:, None] ** 2 - self.a**2) / 2
        )
        by_area = special.logsumexp(by_node, axis=0)
        self.area_mass = np.exp(by_node - by_area)
        #: The posterior probability of each entry of `offset`.
        self.mass = areas.expand(self.area_mass)[:, None] * np.exp(log_terms - by_cell[:, None])
        #: Without the binomial coefficients.
        self.loglike = float(
            mode.y @ mode.eta + by_area.sum() + np.log(self.s1).sum() + np.log(self.s2).sum()
        )

    def _expect(self, values: Array) -> Array:
        return (self.mass * values).sum(axis=(0, 1))

    @cached_property
    def _mean_p(self) -> Array:
        cells, total = self.mode.nesting.cells, np.zeros(len(self.mode.y))
        for j, at in enumerate(np.ndindex(self.offset.shape[:2])):
            p = (
                self._p[j]
                if self._p
                else special.expit(self.mode.eta + cells.expand(self.offset[at]))
            )
            total += cells.expand(self.mass[at]) * p
        return total

    def score(self, x: Array) -> Array:
        """Return the exact gradient of `loglike` by the coefficients and the variances.

        The nodes move with the parameters, through the mode and the curvature. Each ``to_*``
        below is the derivative by that quantity, passed backwards by the chain rule.
        """
        mode, nesting = self.mode, self.mode.nesting
        cells, areas, phi1, phi2 = nesting.cells, nesting.areas, mode.phi1, mode.phi2
        d, load, spread_a = mode.cell_curvature, mode.load, areas.expand(mode.a)
        to_eta = mode.y - nesting.trials * self._mean_p
        to_phi1 = self._expect(self.excess * areas.expand(self.a)[:, None])
        to_phi2 = self._expect(self.excess * self.b)

        inner = phi2 * self.excess - self.b
        to_a = phi1 * areas.sum(self._expect(self.excess)) - (self.area_mass * self.a).sum(axis=0)
        to_b, along = self._expect(inner), self._expect(inner * self.z1)
        to_s1 = areas.sum(phi1 * self._expect(self.excess * self.z1) + mode.tilt * along)
        to_s1 += 1 / self.s1 - (self.area_mass * self.a * self.z1[:, 0]).sum(axis=0)
        to_s2 = self._expect(inner * self.z2) + 1 / self.s2
        to_tilt, to_curvature = (
            areas.expand(self.s1) * along,
            areas.expand(-(self.s1**3) * to_s1 / 2),
        )

        to_load = to_curvature * phi1**2 - to_tilt * phi1 * phi2
        to_d = -(self.s2**3) * to_s2 / 2 - to_load * load / d
        to_phi1 += (2 * to_curvature * phi1 - to_tilt * phi2) * load
        to_phi2 += 2 * to_d * phi2 * mode.weight - to_tilt * phi1 * load
        bend = cells.expand(to_load / d + to_d * phi2**2) * mode.unit_weight * (1 - 2 * mode.p)
        to_offset = cells.sum(bend)

        # The mode moves as its own equations dictate.
        first, second = mode.solve(to_a + phi1 * areas.sum(to_offset), to_b + phi2 * to_offset)
        shift = phi1 * areas.expand(first) + phi2 * second
        to_eta += bend - cells.expand(shift) * mode.unit_weight
        to_offset -= shift * mode.weight
        to_phi1 += to_offset * spread_a + areas.expand(first) * mode.excess
        to_phi2 += to_offset * mode.b + second * mode.excess
        to_phi = nesting.by_parameter(areas.sum(to_phi1), to_phi2, len(mode.theta)).sum(axis=1)
        return np.append(x @ to_eta, to_phi / (2 * np.sqrt(mode.theta)))
