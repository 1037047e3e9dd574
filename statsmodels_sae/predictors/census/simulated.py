"""Simulate a census' responses: to average an indicator over them, or as a bootstrap's truth."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.parallel.progress import progress_bar
from statsmodels_sae.predictors.census.cells import CensusCells, Conditional
from statsmodels_sae.predictors.indicators.definitions import Indicator, Ranked, checked_line

#: The most simulated responses that are held at a time, unless one domain has more.
_RESPONSES_AT_A_TIME = BLOCK // 4


class Drawn(NamedTuple):
    """Simulated responses of consecutive domains, one row for each population.

    Attributes
    ----------
    cell : ndarray of int
        Each column's.
    counts : ndarray of int
        The columns of each domain.
    """

    y: Array
    cell: Array
    counts: Array


def _antithetic_normals(count: int, width: int, rng: np.random.Generator) -> Array:
    """Draw rows in pairs of opposite sign, which removes most of the Monte Carlo error."""
    half = rng.standard_normal(((count + 1) // 2, width))
    return np.concatenate([half, -half])[:count]


class Simulator:
    """Draws the responses of a census, a few domains at a time."""

    def __init__(self, cells: CensusCells, given: Conditional, rng: np.random.Generator) -> None:
        self.cells = cells
        self.given = given
        self.rng = rng
        self.transform = given.transform
        self.mean = cells.means(given)
        unit_var = given.unit_var if given.errors is None else 1.0
        self.error_sd = np.sqrt(unit_var * cells.error_scale)
        self.rest = 1 - cells.by_cell(given.clusters.gamma)
        self.sd_by_rank = np.sqrt(given.effect_var[np.argsort(cells.area_rank)])

    def _errors(self, count: int, cell: Array) -> Array:
        shape = (count, len(cell))
        if self.given.errors is None:
            errors = self.rng.standard_normal(shape)
        else:
            errors = self.rng.choice(self.given.errors, shape)
        errors *= _of_cells(self.error_sd, cell)
        return errors

    def _cluster_errors(self, count: int, cell: Array) -> Array:
        """Draw what is unknown of the effects of some units' clusters."""
        cluster = self.cells.cluster
        sd = np.sqrt(self.given.clusters.variance * _of_cells(self.rest, cell))
        if cluster is None:
            return sd * self.rng.standard_normal((count, len(cell)))
        distinct, which = _renumbered(cluster[cell])
        return sd * _antithetic_normals(count, len(distinct), self.rng)[:, which]

    def _put_known(self, y: Array, first_unit: int) -> None:
        """Put the sampled responses in place. One that is known in part is so in some draws."""
        if self.given.y is None:
            return
        listing = self.cells.listing
        within = slice(*np.searchsorted(listing.known_unit, [first_unit, first_unit + y.shape[1]]))
        known = listing.known[within]
        columns = listing.known_unit[within] - first_unit
        values = self.given.y[self.cells.known.observation[known]]
        share = self.cells.known.share[known]
        if (share < 1).any():
            values = np.where(self.rng.random((len(y), len(known))) < share, values, y[:, columns])
        y[:, columns] = values

    def populations(self, first: int, stop: int, draws: int) -> Iterator[Drawn]:
        """Yield so many populations of a range of domains."""
        cells = self.cells
        listing = cells.listing
        members = listing.order[listing.cell_starts[first] : listing.cell_starts[stop]]
        counts = np.diff(listing.unit_starts[first : stop + 1])
        mean = self.mean[members]
        cell = members
        if not cells.are_units:
            repeats = cells.counts[members]
            mean = np.repeat(mean, repeats)
            cell = np.repeat(members, repeats)
        areas_vary = self.given.effect_var.any()
        if areas_vary:
            areas, which = _renumbered(cells.area_rank[cells.area[cell]])
            shifts = self.sd_by_rank[areas] * _antithetic_normals(draws, len(areas), self.rng)

        step = max(_RESPONSES_AT_A_TIME // len(cell), 1)
        for done in range(0, draws, step):
            z = self._errors(min(step, draws - done), cell)
            z += mean
            if areas_vary:
                shift = shifts[done : done + step]
                z += (shift if len(areas) == 1 else shift[:, which]) * _of_cells(self.rest, cell)
            if self.given.clusters.variance > 0:
                z += self._cluster_errors(len(z), cell)
            y = z if self.transform is None else self.transform.inverse(z)
            self._put_known(y, listing.unit_starts[first])
            yield Drawn(y, cell, counts)

    def _persons(self, drawn: Drawn) -> Array | None:
        return None if self.cells.persons is None else self.cells.persons[drawn.cell]

    def expectations(
        self,
        indicators: Sequence[Indicator],
        domains: Sequence[int],
        draws: int,
        progress: bool | None = False,
    ) -> Array:
        """Return some domains' means of indicators that are not additive, from one set of draws."""
        totals = np.zeros((len(indicators), len(domains)))
        needs_ranks = any(indicator.is_ranked for indicator in indicators)
        with progress_bar(progress, len(domains), "area") as bar:
            for column, d in enumerate(domains):
                for drawn in self.populations(d, d + 1, draws):
                    persons = self._persons(drawn)
                    if needs_ranks:
                        ranked = Ranked.of_rows(drawn.y, persons)
                    for j, one in enumerate(indicators):
                        values = (
                            one.of_ranked(ranked)
                            if one.is_ranked
                            else one.of_area(drawn.y, persons)
                        )
                        totals[j, column] += values.sum()
                if bar is not None:
                    bar.update()
        return totals / draws

    def _one_population(self) -> Iterator[Drawn]:
        unit_starts = self.cells.listing.unit_starts
        firsts = np.flatnonzero(
            np.diff(unit_starts[:-1] // _RESPONSES_AT_A_TIME, prepend=-1)
        ).tolist()
        for first, stop in zip(firsts, [*firsts[1:], self.cells.n_domains], strict=True):
            yield from self.populations(first, stop, draws=1)

    def true_values(self, indicators: Sequence[Indicator]) -> Array:
        """Return any indicators in one population, whose effects must be given exactly."""
        runs = self._one_population()
        if functions := {one.line_source for one in indicators if callable(one.line_source)}:
            held = list(runs)
            whole = Drawn(*(np.hstack(field) for field in zip(*held, strict=True)))
            persons = self._persons(whole)
            lines = {f: checked_line(Indicator(f).of_area(whole.y, persons)[0]) for f in functions}
            indicators = [
                one.with_line(lines[one.line_source]) if callable(one.line_source) else one
                for one in indicators
            ]
            runs = iter(held)
        return np.hstack([_values(indicators, drawn, self._persons(drawn)) for drawn in runs])


def _of_cells(values: Array, cell: Array) -> Array:
    """Return the values of some cells, or the single value that all have."""
    return values if len(values) == 1 else values[cell]


def _renumbered(codes: Array) -> tuple[Array, Array]:
    """Return the distinct codes and each one's position among them, without a sort."""
    lowest = codes.min()
    present = np.bincount(codes - lowest) > 0
    return lowest + np.flatnonzero(present), (np.cumsum(present) - 1)[codes - lowest]


def _values(indicators: Sequence[Indicator], drawn: Drawn, persons: Array | None) -> Array:
    """Return indicators of the domains in one drawn population."""
    [y] = drawn.y
    starts = np.cumsum(drawn.counts) - drawn.counts
    sizes = drawn.counts if persons is None else np.add.reduceat(persons, starts)
    if any(indicator.is_ranked for indicator in indicators):
        ranked = Ranked.of_runs(y, drawn.counts, persons)

    values = np.empty((len(indicators), len(starts)))
    for row, indicator in zip(values, indicators, strict=True):
        if indicator.is_ranked:
            row[:] = indicator.of_ranked(ranked)
        elif indicator.additive:
            parts = indicator.of_some(drawn.cell).of_units(y)
            total = np.add.reduceat(parts if persons is None else persons * parts, starts)
            row[:] = total if indicator.is_total else total / sizes
        else:
            for d, run in enumerate(map(slice, starts, starts + drawn.counts)):
                [row[d]] = indicator.of_area(
                    y[None, run], None if persons is None else persons[run]
                )
    return values
