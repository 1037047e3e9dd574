"""Put the sampled units into a census' blocks, and into its outline."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.predictors.census.blocks import Blocks, Groups
from statsmodels_sae.predictors.census.cells import CensusCells, KnownUnits
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.requests.linking import Keyed, link_records
from statsmodels_sae.requests.sample_columns import SampleColumns


def _crossed(groups: Array, values: Array) -> Array:
    """Split groups by the values of their members; a member of none, which is -1, stays so."""
    codes, distinct = pd.factorize(values)
    return np.where(
        groups < 0, -1, pd.factorize(groups.astype(np.int64) * len(distinct) + codes)[0]
    )


class _Records(NamedTuple):
    """The observations, as they are matched with a census' cells.

    Attributes
    ----------
    place, place_of_group : ndarray of int
        The number of an area, cluster and domain. A record is taken from a cell of its own place.
    key : ndarray
        The linear predictor, under `params`.
    """

    place: Array
    place_of_group: Array
    key: Array
    params: Array
    persons: Array | None
    numbers: Mapping[str, Array]

    @classmethod
    def of(cls, census: Census, fit: MeanFit, own_columns: SampleColumns) -> _Records:
        units = fit.units
        params = fit.solution.params
        place = np.append(census.area, census.sampled[units.structure.area])
        if census.cluster is not None and units.structure.clusters is not None:
            place = np.append(census.cluster, units.structure.clusters.codes)
        if census.domain is not None and own_columns.domain is not None:
            domain = np.append(census.domain, own_columns.domain)
            place = _crossed(np.where(domain < 0, -1, place), domain)
        of_groups, of_records = np.split(place, [len(census.area)])
        key = units.basis.from_params @ params @ units.basis.rows
        return cls(
            of_records, of_groups, key, params, own_columns.persons, dict(own_columns.numbers)
        )

    def _stages(self, cells: Cells, records: Array) -> Iterator[tuple[Keyed, Keyed]]:
        """Yield the groups within which some records are matched with cells, from the finest on."""
        cell_key = cells.exog @ self.params
        place = np.append(self.place_of_group[cells.group], self.place[records])
        columns = [(values, self.numbers[name]) for name, values in cells.numbers.items()]
        if cells.persons is not None and self.persons is not None:
            columns.append((cells.persons, self.persons))
        finer = place
        for of_cells, of_records in columns:
            finer = _crossed(finer, np.append(of_cells, of_records[records]))
        for codes in [finer, place] if columns else [place]:
            of_cells, of_records = np.split(codes, [len(cell_key)])
            yield Keyed(of_cells, cell_key), Keyed(of_records, self.key[records])

    def linked(self, block: Cells) -> Cells:
        """Return a block in which each unit that is an observation has a cell of its own."""
        place = self.place_of_group[block.group]
        records = np.flatnonzero(np.isin(self.place, place))
        if len(records) == 0:
            return block
        near = np.flatnonzero(np.isin(place, self.place[records]))
        cells = block.take(near)
        link = link_records(
            self._stages(cells, records), cells.counts.astype(np.int64), len(records)
        )
        known = near[link[link >= 0]]

        left = block.counts - np.bincount(known, minlength=len(place))
        others = np.flatnonzero(left)
        rows = np.append(known, others)
        order = np.argsort(rows, kind="stable")
        counts = np.append(np.ones(len(known)), left[others])
        observation = np.append(records[link >= 0], np.full(len(others), -1))
        return replace(
            block.take(rows[order]), counts=counts[order], observation=observation[order]
        )


def _known_cells(block: Cells) -> Cells | None:
    return None if block.observation is None else block.take(np.flatnonzero(block.observation >= 0))


class LinkedCensus(NamedTuple):
    """A census with the sampled units in it.

    Attributes
    ----------
    slopes, squares : ndarray
        Those of `DomainTargets`, for the cells of the `outline`.
    """

    blocks: Blocks
    outline: CensusCells
    slopes: Array | None
    squares: Array


def _blocks_of(census: Census, fit: MeanFit) -> Blocks:
    assert census.blocks is not None and census.counts is not None and census.rows is not None
    structure = fit.units.structure
    by_unit = np.broadcast_to(1 / structure.weights, structure.nobs)
    known_share = fit.units.known_share
    groups = Groups(
        area=census.area,
        cluster=census.cluster,
        domain=census.area if census.domain is None else census.domain,
        n_domains=len(census.labels),
        n_sampled_clusters=0 if structure.clusters is None else structure.clusters.size,
        area_rank=census.area_rank,
        error_scale=np.full(1, np.average(by_unit, weights=structure.survey_weights)),
        known_share=np.ones(structure.nobs) if known_share is None else known_share,
    )
    persons = census.counts if census.persons is None else census.counts * census.persons
    return Blocks(census.blocks, groups, census.rows, census.counts, persons)


def _outlined(census: Census, blocks: Blocks, known: Cells | None) -> LinkedCensus:
    """Follow the census' groups by the cells of the known units, with counts of zero."""
    groups = blocks.groups
    n_groups = len(census.area)
    group = np.arange(n_groups)
    exog = census.exog
    counts = blocks.counts
    squares = counts if census.squares is None else census.squares
    details = {name: getattr(census, name) for name in ("slopes", "error_scale", "persons")}
    known_units = KnownUnits.none()
    if known is not None and known.observation is not None:
        share = groups.known_share[known.observation]
        known_units = KnownUnits(known.observation, n_groups + np.arange(len(share)), share)
        group = np.append(group, known.group)
        exog = exog.above(known.exog.dense())
        counts = np.append(counts, np.zeros(len(share)))
        squares = np.append(squares, -share * (1.0 if known.persons is None else known.persons**2))
        details = {
            name: None if values is None else np.concatenate([values, getattr(known, name)])
            for name, values in details.items()
        }
    outline = CensusCells(
        area=groups.area[group],
        area_rank=groups.area_rank,
        domain=groups.domain[group],
        n_domains=groups.n_domains,
        exog=exog,
        numbers={},
        counts=counts,
        error_scale=groups.error_scale if census.error_scale is None else details["error_scale"],
        persons=details["persons"],
        cluster=None if groups.cluster is None else groups.cluster[group],
        n_clusters=0 if census.clusters is None else len(census.clusters),
        known=known_units,
        further_context=census.further_context,
    )
    return LinkedCensus(blocks, outline, details["slopes"], squares)


def link_census(
    census: Census, fit: MeanFit, linked: bool, own_columns: SampleColumns
) -> LinkedCensus:
    """Find the sample in a census if it is `linked`; `own_columns` are by observation.

    That uses up the census' own blocks.
    """
    blocks = _blocks_of(census, fit)
    if not linked:
        return _outlined(census, blocks, None)
    records = _Records.of(census, fit, own_columns)
    blocks = replace(blocks, store=blocks.store.changed(records.linked))
    known = [cells for cells in blocks.store.each(_known_cells) if cells is not None]
    return _outlined(census, blocks, Cells.stacked(known) if known else None)
