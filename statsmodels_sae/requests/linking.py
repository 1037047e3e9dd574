"""Find the sampled units in a census, and what the survey says of their place in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.exceptions import note
from statsmodels_sae.fits.samples import some_of
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.labels import match_labels, plain_index
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.inputs.units import UnitRows

#: Keys closer than this share of their range are equal but for rounding.
_KEY_ROUNDING = 1e-10


class Keyed(NamedTuple):
    """The area of some rows, and the number by which they are matched."""

    area: Array
    key: Array


def _first_cell_from(cells: Keyed, records: Keyed) -> Array:
    """For sorted cells and records, find each record's first cell with no smaller area and key."""
    is_cell = np.repeat([False, True], [len(records.key), len(cells.key)])
    area = np.append(records.area, cells.area)
    key = np.append(records.key, cells.key)
    # The sort is stable, so a record stays ahead of the cells that equal it.
    merged = is_cell[np.lexsort((key, area))]
    return np.cumsum(merged)[~merged]


def _matched_cells(cells: Keyed, counts: Array, sample: Keyed) -> Array:
    """Return the cell that each record is taken from; no area has more records than units.

    Each record is taken from a cell of its area with the same key, its linear predictor, or
    failing that from the next one in order. `counts` are whole numbers.
    """
    lowest, highest = cells.key.min(), cells.key.max()
    slack = _KEY_ROUNDING * (highest - lowest)
    sample_key = sample.key.clip(lowest, highest) - slack
    cell_order = np.lexsort((cells.key, cells.area))
    record_order = np.lexsort((sample_key, sample.area))
    area = sample.area[record_order]
    wanted_cell = _first_cell_from(
        Keyed(cells.area[cell_order], cells.key[cell_order]), Keyed(area, sample_key[record_order])
    )

    # Number the census' units along the sorted cells. A record asks for its cell's first.
    cell_ends = np.cumsum(counts[cell_order])
    unit = np.append(0, cell_ends)[wanted_cell]

    # Each record leaves room in its area for itself and the later ones.
    rank = np.arange(len(area))
    area_ends = np.cumsum(np.bincount(cells.area, counts)).astype(np.int64)
    still_to_place = np.cumsum(np.bincount(area))[area] - rank
    unit = np.minimum(unit, area_ends[area] - still_to_place)

    # No two records take one unit: each moves past the one before it.
    unit = np.maximum.accumulate(unit - rank) + rank
    taken = np.empty(len(unit), dtype=np.intp)
    taken[record_order] = cell_order[np.searchsorted(cell_ends, unit, side="right")]
    return taken


def link_records(stages: Iterable[tuple[Keyed, Keyed]], counts: Array, n_records: int) -> Array:
    """Return the cell of each record, or -1 if no stage has room for it.

    A stage gives the cells and the records their groups, as areas, with -1 for a record in none.
    A record is linked in the first stage in which its group has a unit left.
    """
    link = np.full(n_records, -1)
    for cells, sample in stages:
        left = counts - np.bincount(link[link >= 0], minlength=len(counts))
        waiting = np.flatnonzero((link < 0) & (sample.area >= 0))
        if len(waiting) == 0:
            continue
        waiting = waiting[np.argsort(sample.area[waiting], kind="stable")]
        group = sample.area[waiting]
        room = np.bincount(cells.area, left, group[-1] + 1)
        chosen = waiting[Groups(group, len(room)).positions() < room[group]]
        if len(chosen):
            records = Keyed(sample.area[chosen], sample.key[chosen])
            link[chosen] = _matched_cells(cells, left, records)
    return link


class Nearest(NamedTuple):
    """By record: a value's mean over its nearest cells, whether they differ in it, and from it."""

    mean: Array
    varies: Array
    exact: Array


def nearest_values(cells: Keyed, counts: Array, values: Array, sample: Keyed) -> Nearest:
    """Average a value over the cells of a record's area that have its key, or else the next one.

    A record whose area has no cell gets the overall mean.
    """
    order = np.lexsort((cells.key, cells.area))
    order = order[counts[order] > 0]
    area = cells.area[order]
    key = cells.key[order]
    slack = _KEY_ROUNDING * np.abs(key).max()
    starts = np.flatnonzero(
        (np.diff(area, prepend=-1) > 0) | (np.diff(key, prepend=key[0]) > slack)
    )
    sorted_values = values[order]
    totals = np.add.reduceat(counts[order] * sorted_values, starts)
    mean = totals / np.add.reduceat(counts[order], starts)
    varies = np.maximum.reduceat(sorted_values, starts) > np.minimum.reduceat(sorted_values, starts)

    record_order = np.lexsort((sample.key, sample.area))
    records = Keyed(sample.area[record_order], sample.key[record_order] - slack)
    found = np.empty(len(record_order), dtype=np.intp)
    found[record_order] = _first_cell_from(Keyed(area[starts], key[starts]), records)
    last_of_area = np.searchsorted(area[starts], sample.area, side="right") - 1
    found = np.minimum(found, last_of_area)
    has_area = area[starts][found] == sample.area
    overall = np.average(values, weights=counts)
    exact = has_area & (np.abs(key[starts][found] - sample.key) <= slack)
    return Nearest(np.where(has_area, mean[found], overall), has_area & varies[found], exact)


class Survey(NamedTuple):
    """A fit's rows and coefficients, and the frame that the rows came from if it is at hand."""

    rows: UnitRows
    params: Array
    frame: pd.DataFrame | None

    def column(self, name: str | None) -> pd.Series | None:
        """Return a column for the fitted rows, if the frame has it."""
        frame = self.frame
        if frame is None or name is None or name not in [*frame.columns, *frame.index.names]:
            return None
        column = per_row(frame, name, name)
        selected = self.rows.selected
        return column if selected is None else column[selected]


class SampleColumns(NamedTuple):
    """What each sampled row has in the columns that a prediction reads of the population.

    Attributes
    ----------
    persons : ndarray, optional
    numbers : dict of ndarray
        Its poverty lines, by column.
    domain : ndarray of int, optional
        Its position in the census' domains, or -1.
    unknown : ndarray of bool, optional
        The domains that may have rows whose own is not known.
    """

    persons: Array | None = None
    numbers: Mapping[str, Array] = MappingProxyType({})
    domain: Array | None = None
    unknown: Array | None = None

    def in_order(self, order: Array | None) -> SampleColumns:
        """Put the rows in the order of the observations."""
        if order is None:
            return self
        return self._replace(
            persons=some_of(self.persons, order),
            numbers={name: values[order] for name, values in self.numbers.items()},
            domain=some_of(self.domain, order),
        )


def domain_of_groups(census: Census, group: Array) -> Array | None:
    """Return the domain of each group of cells, -1 for an empty one; None if any has several."""
    assert census.domain is not None
    inhabited = slice(None) if census.counts is None else census.counts > 0
    domain = np.full(group.max() + 1, -1)
    domain[group[inhabited]] = census.domain[inhabited]
    return domain if (domain[group] == census.domain)[inhabited].all() else None


def _look_up(by_group: Array, group: Array) -> Array:
    return np.append(by_group, -1)[np.minimum(group, len(by_group))]


class _ColumnFinder:
    """Finds a census' columns for the sampled rows: in the survey, or else by their covariates."""

    def __init__(self, survey: Survey, census: Census) -> None:
        self.survey = survey
        self.rows = survey.rows
        self.params = survey.params
        self.census = census

    def _nearest(self, values: Array) -> Nearest:
        census = self.census
        cells = Keyed(census.area, census.exog @ self.params)
        sample = Keyed(census.sampled[self.rows.area], self.rows.exog @ self.params)
        return nearest_values(cells, np.asarray(census.counts), values, sample)

    def positive(self, name: str | None, values: Array) -> Array:
        """Return the rows' weights or lines, given those of the cells."""
        column = self.survey.column(name)
        if column is not None:
            numbers = as_numbers(column)
            problem = f"The survey's {name!r} is missing or not positive"
            check_rows(~(numbers > 0) | np.isinf(numbers), self.rows.index, problem, "Correct it.")
            return numbers
        nearest = self._nearest(values)
        if nearest.varies.any():
            note(
                f"The survey has no column {name or 'of weights'!r}, or the results were loaded "
                f"without its frame. So {nearest.varies.sum():,} sampled units get the mean value "
                "of the census' units with their covariates, and the direct estimates are "
                "approximate. Fit from a frame that has that column of the population."
            )
        return nearest.mean

    def _stated_domain(self, domains: pd.Index) -> Array | None:
        """Return each row's domain from the survey's own columns, if it has them all."""
        levels = domains if domains.nlevels > 1 else pd.MultiIndex.from_arrays([domains])
        codes = []
        for name, labels in zip(levels.names, levels.levels, strict=True):
            column = self.survey.column(name)
            if column is None:
                return None
            own, values = pd.factorize(column)
            found = match_labels(plain_index(values, name), labels, f"the population's {name!r}")
            if (found < 0).any():
                note(
                    f"The survey's {name!r} has {listing(values[found < 0].tolist())}, which the "
                    "population's lacks. Those records count in no domain; label them alike."
                )
            codes.append(np.append(found, -1)[own])
        return pd.MultiIndex.from_arrays(levels.codes).get_indexer(pd.MultiIndex.from_arrays(codes))

    def domain(self) -> tuple[Array, Array | None]:
        """Return `SampleColumns.domain` and `SampleColumns.unknown`."""
        census = self.census
        assert census.domain is not None and census.domains is not None
        area = census.sampled[self.rows.area]
        if (of_areas := domain_of_groups(census, census.area)) is not None:
            return _look_up(of_areas, area), None
        cluster = census.cluster
        if cluster is not None and (of_clusters := domain_of_groups(census, cluster)) is not None:
            return _look_up(of_clusters, np.asarray(self.rows.cluster)), None
        if (stated := self._stated_domain(census.domains)) is not None:
            return stated, None

        nearest = self._nearest(census.domain.astype(float))
        is_known = nearest.exact & ~nearest.varies
        in_doubt = np.isin(census.area, area[~is_known])
        unknown = np.bincount(census.domain, in_doubt, len(census.domains)) > 0
        return np.where(is_known, nearest.mean.round(), -1).astype(np.intp), unknown


def read_sample_columns(survey: Survey, population: Any, census: Census) -> SampleColumns:
    """Return what the sampled rows have in a census' weights, lines and domains."""
    if len(census.sampled) == 0:  # the model knows no areas
        return SampleColumns()
    finder = _ColumnFinder(survey, census)
    own_columns = SampleColumns(
        numbers={name: finder.positive(name, values) for name, values in census.numbers.items()}
    )
    if census.persons is not None:
        own_columns = own_columns._replace(
            persons=finder.positive(population.weights_name, census.persons)
        )
    if census.domain is not None:
        domain, unknown = finder.domain()
        own_columns = own_columns._replace(domain=domain, unknown=unknown)
    return own_columns


def doubted_domains(census: Census, doubted_areas: Array) -> Array:
    """Mark the domains, or else the areas, that have a part in a doubted area."""
    if census.domain is None:
        return doubted_areas
    return np.bincount(census.domain, doubted_areas[census.area]) > 0


def expansion(census: Census, sample_sizes: Array) -> Array | None:
    """Return each sampled area's units over its sample's; their mean where the census lacks it."""
    if census.counts is None or len(census.sampled) == 0:
        return None
    n_units = np.bincount(census.area, census.counts)
    ratios = n_units.take(census.sampled, mode="clip") / sample_sizes
    is_listed = census.sampled < len(n_units)
    return np.where(is_listed, ratios, ratios[is_listed].mean())
