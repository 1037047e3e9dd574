"""The expectation of any indicator, as its mean over simulated populations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.census import CensusCells, Conditional
from statsmodels_sae.replicates import progress_bar

#: The most simulated responses that are held at a time.
_RESPONSES_AT_A_TIME = BLOCK // 4


def _antithetic_normals(count: int, width: int, rng: np.random.Generator) -> Array:
    """Draw rows in pairs of opposite sign, which removes most of the Monte Carlo error."""
    half = rng.standard_normal(((count + 1) // 2, width))
    return np.concatenate([half, -half])[:count]


def _members(codes: Array, size: int) -> list[Array]:
    """Return the positions that have each code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, Groups(codes[order], size).starts[1:])


class Simulator:
    """Draws the responses of a census, one area at a time."""

    def __init__(
        self, cells: CensusCells, fit: UnitFit, given: Conditional, rng: np.random.Generator
    ) -> None:
        self.cells = cells
        self.given = given
        self.rng = rng
        self.transform = fit.solution.transform
        self.mean = cells.means(given)
        size = len(self.mean)
        unit_var = fit.unit_var if given.errors is None else 1.0
        self.error_sd = np.broadcast_to(np.sqrt(unit_var * cells.error_scale), size)
        self.rest = np.broadcast_to(1 - cells.by_cell(given.clusters.gamma), size)

        # A unit that is known only in part is simulated too, and each draw takes one of the two.
        self.known = cells.known_given(given)
        self.known_y = np.zeros(0) if given.y is None else given.y[self.known.observation]
        self.unlinked = cells.counts - np.bincount(self.known.cell, minlength=size)
        self.cells_by_area = _members(cells.area, cells.n_areas)
        self.known_by_area = _members(cells.area[self.known.cell], cells.n_areas)

    def _errors(self, shape: tuple[int, int]) -> Array:
        if self.given.errors is None:
            return self.rng.standard_normal(shape)
        return self.rng.choice(self.given.errors, shape)

    def _cluster_errors(self, units: Array, count: int) -> Array:
        """Draw what is unknown of the effects of some units' clusters."""
        cluster = self.cells.cluster
        sd = np.sqrt(self.given.clusters.variance * self.rest[units])
        if cluster is None:
            return sd * self.rng.standard_normal((count, len(units)))
        distinct, which = np.unique(cluster[units], return_inverse=True)
        return sd * _antithetic_normals(count, len(distinct), self.rng)[:, which]

    def populations(self, area: int, draws: int) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of an area's responses, a population a row, with each column's cell."""
        cells = self.cells_by_area[area]
        known = self.known_by_area[area]
        share = self.known.share[known]
        certain = known[share == 1]
        partial = known[share < 1]
        units = np.append(self.known.cell[partial], np.repeat(cells, self.unlinked[cells]))
        columns = np.append(self.known.cell[certain], units)

        shifts = np.sqrt(self.given.effect_var[area]) * _antithetic_normals(draws, 1, self.rng)
        step = max(_RESPONSES_AT_A_TIME // len(columns), 1)
        for first in range(0, draws, step):
            shift = shifts[first : first + step]
            z = self._errors((len(shift), len(units)))
            z *= self.error_sd[units]
            z += self.mean[units]
            z += shift if self.cells.cluster is None else shift * self.rest[units]
            if self.given.clusters.variance > 0:
                z += self._cluster_errors(units, len(shift))
            y = z if self.transform is None else self.transform.inverse(z)

            if len(partial):
                is_known = self.rng.random((len(y), len(partial))) < self.known.share[partial]
                np.copyto(y[:, : len(partial)], self.known_y[partial], where=is_known)
            sampled = np.broadcast_to(self.known_y[certain], (len(y), len(certain)))
            yield np.hstack([sampled, y]), columns

    def expectation(self, indicator: Indicator, draws: int, progress: bool = False) -> Array:
        """Return the mean of an indicator over simulated populations."""
        persons = self.cells.persons
        totals = np.zeros(self.cells.n_areas)
        with progress_bar(progress, len(totals), "area") as bar:
            for area in range(len(totals)):
                for y, cell in self.populations(area, draws):
                    weights = None if persons is None else persons[cell]
                    totals[area] += indicator.of_area(y, weights).sum()
                if bar is not None:
                    bar.update()
        return totals / draws * (self.cells.sizes if indicator.is_total else 1.0)
