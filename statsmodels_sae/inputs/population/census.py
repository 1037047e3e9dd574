"""Express a population in a fitted model's design columns, matched to the sample by label.

A `Census` is small: it has sums by area, cluster and domain. The single cells are in blocks of
whole areas beside it, which may be on disk or with a cluster's workers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.labels import (
    Coded,
    cross_labels,
    extend_labels,
    label_ranks,
    locate_labels,
    match_labels,
)
from statsmodels_sae.inputs.population.cells import Cells, as_block, deal_out
from statsmodels_sae.inputs.population.features import FeatureMeans
from statsmodels_sae.inputs.population.passing import Parts, read_parts
from statsmodels_sae.inputs.population.reading import ExtraColumns, PartReader
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.inputs.population.tallying import Tallies
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.parallel.store import Store

#: The relative rounding error of a sum of fractional counts.
_COUNT_ROUNDING = 1e-12
#: Nothing beyond the model's own columns.
PLAIN = ExtraColumns()


@dataclass(frozen=True)
class Census:
    """A population as *groups*: the parts of an area in one cluster, domain and period.

    Attributes
    ----------
    areas : Index
        The population's areas, in its own order. So are the groups.
    sampled : ndarray of int
        Where each of the sample's areas is in `areas`. Those that it lacks come after its end.
    area : ndarray of int
        Each group's area.
    counts : ndarray, optional
        The units in each group; None for area means without sizes.
    exog, unit_exog : CodedMatrix
        The means of the design columns over persons, and over units. They are the same for all the
        clusters of an area, domain and period.
    slopes : ndarray, optional
        Those of the columns with random coefficients.
    error_scale : ndarray, optional
        The mean of one over the precision weight, if the population has that column. It counts a
        unit by its squared persons.
    period : ndarray of int, optional
        Each group's period among the sample's, if the population has the time column.
    persons, squares : ndarray, optional
        The mean weight of a group's units, and the sum of their squared weights.
    cluster : ndarray of int, optional
        Each group's position in `clusters`, if both the model and the census have them.
    clusters : MultiIndex, optional
        Their areas and labels: the sample's, and then the census' others.
    domain : ndarray of int, optional
        Each group's position in `domains`, the combinations of the columns of ``by=``.
    numbers : tuple of str
        The further columns that the cells have.
    features : FeatureMeans, optional
        For a model with a learner, whose `exog` does not have the design's columns.
    fractional : ndarray of bool, optional
        The areas in which a row's number of units is not whole.
    codes : dict
        By column, the values that seem to be codes, indexed by their areas.
    rows : ndarray, optional
        The rows that were read, by area and domain. Each count stands with one of their groups.
    blocks : Store of Cells, optional
        The cells, if they were kept.
    """

    areas: pd.Index
    sampled: Array
    area: Array
    counts: Array | None
    exog: CodedMatrix
    unit_exog: CodedMatrix
    slopes: Array | None = None
    error_scale: Array | None = None
    period: Array | None = None
    persons: Array | None = None
    squares: Array | None = None
    cluster: Array | None = None
    clusters: pd.MultiIndex | None = None
    domain: Array | None = None
    domains: pd.Index | None = None
    numbers: tuple[str, ...] = ()
    features: FeatureMeans | None = None
    fractional: Array | None = None
    codes: dict[str, pd.Series] = field(default_factory=dict)
    rows: Array | None = None
    blocks: Store[Cells] | None = None

    def of_design(self) -> Census:
        """Return a census whose `exog` has the design's columns, if only as means by area."""
        if self.features is None:
            return self
        means = CodedMatrix.of(self.features.means)
        area = np.arange(len(self.areas))
        return Census(self.areas, self.sampled, area, self.features.sizes, means, means)

    def in_full(self) -> Census:
        """Return the census with a group for each cell, all of them in memory."""
        assert self.blocks is not None
        cells = Cells.stacked(list(self.blocks.each(lambda block: block)))
        by_group = {name: getattr(self, name) for name in ("area", "period", "cluster", "domain")}
        return replace(
            self,
            **{name: own[cells.group] for name, own in by_group.items() if own is not None},
            counts=cells.counts,
            exog=cells.exog,
            unit_exog=cells.exog,
            slopes=cells.slopes,
            error_scale=cells.error_scale,
            persons=cells.persons,
            squares=None,
            rows=None,
            blocks=None,
        )

    @property
    def further_context(self) -> Array | None:
        """The areas' means of a learner's features, one row for each."""
        return None if self.features is None else self.features.means.T

    @property
    def labels(self) -> pd.Index:
        """What gets an estimate: the domains, or else the areas."""
        return self.areas if self.domains is None else self.domains

    @property
    def area_rank(self) -> Array:
        """Each area's place in the order of the labels, whatever the order of the rows."""
        return label_ranks(self.areas)

    def sizes(self) -> Array | None:
        """Return the persons, or else the units, behind each of `labels`, if those are known."""
        if self.counts is None:
            return None
        by_group = self.counts if self.persons is None else self.counts * self.persons
        return np.bincount(self.area if self.domain is None else self.domain, by_group)

    def place(self, values: Array) -> Array:
        """Move values of the sample's areas to the population's, with zero for the others."""
        return np.bincount(self.sampled, values, len(self.areas))[: len(self.areas)]


def read_by(by: Any) -> tuple[str, ...]:
    """Check the keyword ``by=``."""
    if by is None:
        return ()
    names = tuple(by) if isinstance(by, list | tuple) else (by,)
    if (
        not names
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise ValueError(
            "by takes the name of a column of the population, or a list of distinct names. For "
            "groups of areas that you hold in a Series, use the prediction's aggregate()."
        )
    return names


def _check_kind(population: Any, rows: UnitRows, means: bool) -> None:
    if not isinstance(population, Population):
        raise ValueError(
            "A unit-level model predicts for a population. Pass Population.from_means(...) or "
            f"Population.from_units(...) first, not {type(population).__name__}."
        )
    if not (means or population.is_census):
        raise ValueError(
            "This estimate is not linear in the covariates, so their means are not enough. "
            "Use Population.from_units, with a census or its cells."
        )
    if rows.learner is not None and not population.is_census:
        raise ValueError(
            "A learner is not linear in the covariates, so their means are not enough. Use "
            "Population.from_units, with a census or its cells."
        )


def read_population(
    population: Any,
    rows: UnitRows,
    *,
    means: bool,
    extra: ExtraColumns = PLAIN,
    most_kept: int = 0,
    params: Array | None = None,
    progress: bool | None = None,
) -> Census:
    """Read a population for a model, within a `job` if its cells are to be kept.

    With `means` it has one group for each area, whose means and counts are of persons. Its cells
    are then kept only if it has at most `most_kept` rows. A fit's `params` set their order.
    """
    _check_kind(population, rows, means)
    reader = PartReader(rows, extra, population.is_census, averaging=means)
    limit = (most_kept if means else np.inf) if population.is_census else 0
    parts = read_parts(population.source, reader, limit, progress)
    census, position = _census_of(parts.tallies, rows, extra, population)
    if parts.store is not None:
        fixed = census.sampled[rows.fixed]
        census = replace(census, blocks=_blocks_of(parts, census, position, fixed, params))
    if means and census.persons is not None:
        counts = census.persons * census.counts
        return replace(census, counts=counts, unit_exog=census.exog, persons=None, squares=None)
    return census


def _census_of(
    tallies: Tallies, rows: UnitRows, extra: ExtraColumns, population: Population
) -> tuple[Census, Array]:
    """Return the census without its blocks, and the position in it of each tallied group."""
    areas, *by = tallies.labels
    all_pieces, all_clusters = tallies.groups.keys.T
    all_areas = tallies.pieces.keys[all_pieces, 0]
    all_sums = tallies.groups.sums
    sizes = np.bincount(all_areas, all_sums["units"], len(areas))
    check_rows(sizes == 0, areas, "The population has no units", "Drop those areas from it.")

    # Groups without units are left out.
    order = np.argsort(all_areas, kind="stable")
    kept = order[all_sums["units"][order] > 0]
    position = np.full(len(order), -1)
    position[kept] = np.arange(len(kept))
    piece = all_pieces[kept]
    area, *by_codes, period = tallies.pieces.keys[piece].T
    sums = {name: values[kept] for name, values in all_sums.items()}

    sampled = np.zeros(0, dtype=np.intp)
    if "area" in rows.sources:
        sampled = _locate_sample(rows.areas, areas, extra.keep_absent)
    exog, unit_exog, slopes = _design_means(tallies, piece, sums)
    census = Census(
        areas=areas,
        sampled=sampled,
        area=area,
        counts=sums["units"] if population.source.has_sizes else None,
        exog=_with_fixed_areas(exog, area, sampled[rows.fixed]),
        unit_exog=_with_fixed_areas(unit_exog, area, sampled[rows.fixed]),
        slopes=slopes,
        period=period if tallies.has_periods else None,
        numbers=extra.numbers,
        fractional=np.bincount(area, sums["fractions"], len(areas)) > 0,
        codes={name: pd.concat(found) for name, found in tallies.codes.items()},
        rows=_at_first_groups(tallies.pieces.sums["rows"], piece),
    )
    if "scaled_squares" in sums:
        census = replace(census, error_scale=sums["scaled_squares"] / sums["squares"])
    if "by_persons" in tallies.pieces.sums:
        census = replace(census, persons=sums["persons"] / sums["units"], squares=sums["squares"])
    if tallies.clusters is not None and rows.clusters is not None:
        of_census = Coded(all_clusters[kept], tallies.clusters)
        cluster, clusters = _locate_clusters(rows.clusters, census, of_census)
        census = replace(census, cluster=cluster, clusters=clusters)
    if by:
        domain, domains = cross_labels(list(map(Coded, by_codes, by)))
        census = replace(census, domain=domain, domains=domains)
    if rows.learner is not None:
        of_pieces = tallies.pieces
        features = FeatureMeans.of(sizes, of_pieces.keys[:, 0], of_pieces.sums)
        census = replace(census, features=features)
    return census, position


def _at_first_groups(by_piece: Array, piece: Array) -> Array:
    present, first = np.unique(piece, return_index=True)
    return np.bincount(first, by_piece[present], len(piece))


def _design_means(
    tallies: Tallies, piece: Array, by_group: dict[str, Array]
) -> tuple[CodedMatrix, CodedMatrix, Array | None]:
    """Return each group's `exog`, `unit_exog` and `slopes`."""
    sums = tallies.pieces.sums

    def means(name: str, of: str) -> Array:
        sizes = np.bincount(piece, by_group[of], len(sums[name]))
        return sums[name] / np.where(sizes > 0, sizes, 1.0)[:, None]

    exog = unit_exog = CodedMatrix.of_rows(means("by_units", "units"), piece)
    if "by_persons" in sums:
        exog = CodedMatrix.of_rows(means("by_persons", "persons"), piece)
    return exog, unit_exog, means("slopes", "persons")[piece] if "slopes" in sums else None


def _with_fixed_areas(exog: CodedMatrix, area: Array, fixed: Array) -> CodedMatrix:
    """Append an indicator of each area that has a fixed effect."""
    if len(fixed) == 0:
        return exog
    code = np.zeros(max(area.max(), fixed.max()) + 1, dtype=np.min_scalar_type(len(fixed)))
    code[fixed] = 1 + np.arange(len(fixed))
    return exog.followed_by(np.eye(len(fixed) + 1)[:, 1:], code[area])


def _locate_sample(sample_areas: pd.Index, areas: pd.Index, keep_absent: bool) -> Array:
    """Return the position of each of the sample's areas among a population's."""
    remedy = (
        "A population includes the sampled units. To keep those areas in the fit without "
        "predicting them, pass absent_areas='keep'."
    )
    positions = match_labels(sample_areas, areas, "the population") if keep_absent else None
    if positions is None or (positions < 0).all():
        return locate_labels(sample_areas, areas, "the population", remedy)
    absent = positions < 0
    positions[absent] = len(areas) + np.arange(absent.sum())
    return positions


def _locate_clusters(
    sample: pd.MultiIndex, census: Census, of_census: Coded
) -> tuple[Array, pd.MultiIndex]:
    """Number the groups' clusters, and return their areas and labels too.

    The sample's come first, and the others follow in the order of their labels.
    """
    own_area, own_label = sample.codes
    where = "the population's clusters"
    positions, labels = extend_labels(sample.levels[1], of_census.labels, where)
    order = np.lexsort(
        (label_ranks(of_census.labels)[of_census.codes], census.area_rank[census.area])
    )
    in_sample = census.sampled[own_area].astype(np.int64) * len(labels) + positions[own_label]
    in_census = census.area.astype(np.int64) * len(labels) + of_census.codes
    codes, keys = pd.factorize(np.append(in_sample, in_census[order]))
    cluster = np.empty(len(order), dtype=np.intp)
    cluster[order] = codes[len(sample) :]
    area, label = np.divmod(keys[len(sample) :], len(labels))
    others = pd.MultiIndex([census.areas, labels], [area, label], names=sample.names)
    return cluster, sample.append(others)


def _split(block_of_group: Array, cells: Cells, position: Array) -> dict[int, Cells]:
    return replace(cells, group=position[cells.group]).by_block(block_of_group)


def _joined(
    group_rank: Array, params: Array | None, area: Array, fixed: Array, pieces: list[Cells]
) -> Cells:
    block = as_block(pieces, group_rank, params)
    return replace(block, exog=_with_fixed_areas(block.exog, area[block.group], fixed))


def _blocks_of(
    parts: Parts, census: Census, position: Array, fixed: Array, params: Array | None
) -> Store[Cells]:
    """Sort the parts' cells into blocks of whole areas."""
    assert parts.store is not None
    area_rank = census.area_rank
    block_of_area = deal_out(np.bincount(census.area, census.rows), area_rank)
    keys = [census.period, census.cluster, census.domain, area_rank[census.area]]
    group_rank = np.argsort(np.lexsort([key for key in keys if key is not None]))
    maps: Iterator[Array] = (position[own].astype(np.int32) for own in parts.tallies.group_maps)
    return parts.store.regrouped(
        partial(_split, block_of_area[census.area]),
        maps,
        partial(_joined, group_rank, params, census.area, fixed),
        use_up=True,
    )


def check_sizes(size: Array, sample_size: Array, labels: pd.Index) -> None:
    """Refuse a population that is smaller than its sample."""
    small = size < sample_size * (1 - _COUNT_ROUNDING)
    if small.any():
        raise ValueError(
            f"The population is smaller than the sample in {listing(labels[small].tolist())}: "
            f"{size[small][0]:g} units against {sample_size[small][0]:g} in the first. "
            "A population includes the sampled units. To predict all of its units, and link none "
            "to the sample, pass census_eb=True."
        )
