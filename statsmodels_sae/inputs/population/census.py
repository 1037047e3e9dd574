"""Express a population in a fitted model's design columns, matched to the sample by label."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column, per_row
from statsmodels_sae.inputs.formula.design import ARRAY_CONSTANT, Design
from statsmodels_sae.inputs.labels import (
    Coded,
    cross_labels,
    encode_labels,
    extend_labels,
    locate_labels,
    match_labels,
)
from statsmodels_sae.inputs.population.features import FeatureMeans
from statsmodels_sae.inputs.population.merging import merged
from statsmodels_sae.inputs.population.source import Part, Population
from statsmodels_sae.inputs.units import UnitRows

#: The relative rounding error of a sum of fractional counts.
_COUNT_ROUNDING = 1e-12


@dataclass(frozen=True)
class Census:
    """A population as cells of design columns.

    Attributes
    ----------
    areas : Index
        The population's areas, in its own order.
    sampled : ndarray of int
        Where each of the sample's areas is in `areas`. Those that it lacks come after its end.
    area : ndarray of int
        Each cell's area.
    counts : ndarray, optional
        The units in each cell; None for area means without sizes.
    exog, slopes : ndarray
        The cells' design columns, and those with random coefficients.
    error_scale : ndarray, optional
        One over the precision weight, if the population has that column.
    period : ndarray of int, optional
        Each cell's period among the sample's, if the population has the time column.
    persons : ndarray, optional
        The weight of each unit of a cell.
    cluster : ndarray of int, optional
        Each cell's position in `clusters`, if both the model and the census have them.
    clusters : MultiIndex, optional
        Their areas and labels: the sample's, and then the census' others.
    domain : ndarray of int, optional
        Each cell's position in `domains`, the combinations of the columns of ``by=``.
    numbers : dict of ndarray
        The further columns that were asked for.
    features : FeatureMeans, optional
        For a model with a learner, whose `exog` does not have the design's columns.
    """

    areas: pd.Index
    sampled: Array
    area: Array
    counts: Array | None
    exog: Array
    slopes: Array | None
    error_scale: Array | None
    period: Array | None
    persons: Array | None = None
    cluster: Array | None = None
    clusters: pd.MultiIndex | None = None
    domain: Array | None = None
    domains: pd.Index | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    features: FeatureMeans | None = None

    def of_design(self) -> Census:
        """Return a census whose `exog` has the design's columns, if only as means by area."""
        if self.features is None:
            return self
        area = np.arange(len(self.areas))
        return Census(
            self.areas,
            self.sampled,
            area,
            self.features.sizes,
            self.features.means,
            None,
            None,
            None,
        )

    @property
    def further_context(self) -> Array | None:
        """The areas' means of a learner's features, one row for each."""
        return None if self.features is None else self.features.means.T

    @property
    def labels(self) -> pd.Index:
        """What gets an estimate: the domains, or else the areas."""
        return self.areas if self.domains is None else self.domains

    def sizes(self) -> Array | None:
        """Return the persons, or else the units, behind each of `labels`, if those are known."""
        if self.counts is None:
            return None
        by_cell = self.counts if self.persons is None else self.counts * self.persons
        return np.bincount(self.area if self.domain is None else self.domain, by_cell)

    def place(self, values: Array) -> Array:
        """Move values of the sample's areas to the population's, with zero for the others."""
        return np.bincount(self.sampled, values, len(self.areas))[: len(self.areas)]


class _Piece(NamedTuple):
    """Some cells of a population. The fields are those of `Census`."""

    area: Array
    counts: Array | None
    exog: Array
    slopes: Array | None = None
    error_scale: Array | None = None
    period: Array | None = None
    persons: Array | None = None
    cluster: Array | None = None
    keys: Array | None = None  #: the codes of the columns of ``by=``
    numbers: Array | None = None


class ExtraColumns(NamedTuple):
    """What a prediction reads of a population, beyond the model's own columns.

    Attributes
    ----------
    by, numbers : tuple of str
        The columns that define its domains, and those that hold poverty lines.
    keep_absent : bool
        Whether it may lack some of the sample's areas.
    """

    by: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    keep_absent: bool = False


#: Nothing beyond the model's own columns.
PLAIN = ExtraColumns()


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


def read_population(
    population: Any, rows: UnitRows, *, means: bool, extra: ExtraColumns = PLAIN
) -> Census:
    """Read a population for a model.

    With `means` it is one cell for each area, in the areas' order, and its means count persons.
    """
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
    averaging = means and population.is_census
    features = None if rows.learner is None else FeatureMeans(rows.learner)
    labels, cells = _read_cells(population, rows, extra, averaging, features)
    areas = labels.areas
    if population.is_census:
        sizes = np.bincount(cells.area, cells.counts, len(areas))
        check_rows(sizes == 0, areas, "The population has no units", "Drop those areas from it.")
    if averaging:  # again, since an area may be spread over several parts
        cells = _averaged(cells)

    sampled = np.zeros(0, dtype=np.intp)
    if "area" in rows.sources:
        sampled = _locate_sample(rows.areas, areas, extra.keep_absent)
    cluster = clusters = None
    if cells.cluster is not None and rows.clusters is not None:
        cluster, clusters = _locate_clusters(rows.clusters, sampled, cells, areas, labels.clusters)
    domain = domains = None
    if cells.keys is not None:
        domain, domains = _domains(cells, cells.keys, labels.by)
    exog = cells.exog
    if len(rows.fixed):
        indicators = cells.area[:, None] == sampled[rows.fixed]
        exog = np.hstack([exog, indicators])
    return Census(
        areas=areas,
        sampled=sampled,
        area=cells.area,
        counts=cells.counts,
        exog=exog,
        slopes=cells.slopes,
        error_scale=cells.error_scale,
        period=cells.period,
        persons=cells.persons,
        cluster=cluster,
        clusters=clusters,
        domain=domain,
        domains=domains,
        features=features,
        numbers={}
        if cells.numbers is None
        else dict(zip(extra.numbers, cells.numbers.T, strict=True)),
    )


def _domains(cells: _Piece, keys: Array, labels: list[pd.Index]) -> Coded:
    """Number the combinations of labels that have units. An empty cell joins the first."""
    inhabited = slice(None) if cells.counts is None else cells.counts > 0
    codes, domains = cross_labels(list(map(Coded, keys[inhabited].T, labels)))
    domain = np.zeros(len(keys), dtype=np.intp)
    domain[inhabited] = codes
    return Coded(domain, domains)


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
    sample: pd.MultiIndex, sampled: Array, cells: _Piece, areas: pd.Index, labels: pd.Index
) -> tuple[Array, pd.MultiIndex]:
    """Number the cells' clusters, with the sample's first; also return their areas and labels."""
    own_area, own_label = sample.codes
    positions, labels = extend_labels(sample.levels[1], labels, "the population's clusters")
    in_sample = sampled[own_area].astype(np.int64) * len(labels) + positions[own_label]
    in_census = cells.area.astype(np.int64) * len(labels) + np.asarray(cells.cluster)
    codes, keys = pd.factorize(np.append(in_sample, in_census))
    area, label = np.divmod(keys[len(sample) :], len(labels))
    others = pd.MultiIndex([areas, labels], [area, label], names=sample.names)
    return codes[len(sample) :], sample.append(others)


class _Labels:
    """The labels that a population's parts have had so far, of areas, clusters and ``by=``."""

    def __init__(self, n_columns: int) -> None:
        self.areas: pd.Index = None
        self.clusters: pd.Index = None
        self.by: list[pd.Index] = [None] * n_columns

    def recoded(self, part: Part, with_clusters: bool) -> Part:
        """Number a part's areas and clusters as in the earlier parts."""
        area, self.areas = _recoded(part.area, part.areas, self.areas)
        cluster = None
        if part.cluster is not None and with_clusters:
            cluster, self.clusters = _recoded(part.cluster, part.clusters, self.clusters)
        return part._replace(area=area, areas=self.areas, cluster=cluster)

    def keys(self, frame: pd.DataFrame, names: tuple[str, ...]) -> Array:
        """Return the codes of some columns, a column each."""
        columns = []
        for j, name in enumerate(names):
            own = encode_labels(per_row(frame, name, "by"), frame.index)
            codes, self.by[j] = _recoded(*own, self.by[j])
            columns.append(codes)
        return np.column_stack(columns)


def _read_cells(
    population: Population,
    rows: UnitRows,
    extra: ExtraColumns,
    averaging: bool,
    features: FeatureMeans | None,
) -> tuple[_Labels, _Piece]:
    """Return the labels and all the cells of a population, reading one part at a time."""
    labels = _Labels(len(extra.by))
    pieces = []
    for part in population.parts():
        part = labels.recoded(part, with_clusters=rows.clusters is not None and not averaging)
        if population.is_census:
            part = _merged_cells(part, rows, extra)
        piece = _census_piece(part, rows) if population.is_census else _means_piece(part, rows)
        if rows.learner is not None and features is not None:
            features.add(piece.exog, part.area, np.asarray(part.counts), len(part.areas))
            piece = piece._replace(exog=rows.learner.columns(piece.exog, part.area, part.areas))
        if extra.by:
            piece = piece._replace(keys=labels.keys(part.frame, extra.by))
        if extra.numbers:
            lines = [_poverty_lines(part, name) for name in extra.numbers]
            piece = piece._replace(numbers=np.column_stack(lines))
        pieces.append(_averaged(piece) if averaging else piece)
    return labels, _stacked(pieces)


def _poverty_lines(part: Part, name: str) -> Array:
    lines = as_numbers(per_row(part.frame, name, "poverty_line"))
    problem = f"The poverty line {name!r} is missing or not positive"
    check_rows(~(lines > 0) | np.isinf(lines), part.areas[part.area], problem, "Correct it.")
    return lines


def _recoded(codes: Array, labels: pd.Index, earlier: pd.Index | None) -> Coded:
    """Number a chunk's labels as in the earlier chunks, with its new ones after theirs."""
    if earlier is None or labels is earlier:
        return Coded(codes, labels)
    positions, labels = extend_labels(labels, earlier, "the census' earlier chunks")
    return Coded(positions[codes], labels)


def _means_piece(part: Part, rows: UnitRows) -> _Piece:
    named = part.areas[part.area]
    exog = _mean_columns(rows.design, part.frame, named)
    slopes = None
    if rows.slopes_design is not None:
        slopes = _mean_columns(rows.slopes_design, part.frame, named)
    return _Piece(part.area, part.counts, exog, slopes)


def _mean_columns(design: Design, frame: pd.DataFrame, named: pd.Index) -> Array:
    """Return the areas' means of the design columns."""
    frame = frame.rename(columns=str)
    return np.column_stack([_mean_column(design, name, frame, named) for name in design.columns])


def _mean_column(design: Design, name: str, frame: pd.DataFrame, named: pd.Index) -> Array:
    if design.is_constant(name, frame.columns):
        return np.ones(len(frame))
    source = name if name in frame.columns else design.linear_source(name)
    if source is None and design.terms:
        raise ValueError(
            f"The population's means have no column {name!r}. The mean of a transformed, "
            "coded or interacted covariate does not follow from the covariates' means: add "
            "that column under exactly this name, or use Population.from_units."
        )
    means = as_numbers(find_column(frame, source or name, "the population's means"))
    problem = f"The population's mean of {name!r} is missing or infinite"
    check_rows(~np.isfinite(means), named, problem, "Fill it in.")
    return means


def _merged_cells(part: Part, rows: UnitRows, extra: ExtraColumns) -> Part:
    optional = (_optional_column(key, rows, part.frame) for key in ("precision_weights", "time"))
    names = [*_covariate_names(rows, part.frame), *filter(None, optional)]
    return merged(part, [*names, *extra.by, *extra.numbers])


def _census_piece(part: Part, rows: UnitRows) -> _Piece:
    weights_name = _optional_column("precision_weights", rows, part.frame)
    time_name = _optional_column("time", rows, part.frame)

    exog = rows.build(part.frame, "the population")
    slopes = None
    if rows.slopes_design is not None:
        slopes = rows.slopes_design.build(part.frame, "the population")
    error_scale = rows.modelled_error_scale(part.frame)
    if weights_name is not None:
        error_scale = _error_scale(part.frame[weights_name], part.areas[part.area])
    period = None
    if time_name is not None and rows.periods is not None:
        period = _period(part.frame[time_name], rows.periods)
    return _Piece(
        part.area, part.counts, exog, slopes, error_scale, period, part.persons, part.cluster
    )


def _optional_column(keyword: str, rows: UnitRows, frame: pd.DataFrame) -> str | None:
    """Return the name of the sample's column for a keyword, if the census has it too."""
    name = rows.sources.get(keyword)
    return name if name is not None and name in frame.columns else None


def _covariate_names(rows: UnitRows, frame: pd.DataFrame) -> list[str]:
    """Return the columns of a census that the model's designs read."""
    names = [name for design in rows.designs() for name in design.inputs()]
    return [name for name in names if name != ARRAY_CONSTANT or name in frame]


def _error_scale(column: pd.Series, named: pd.Index) -> Array:
    weights = as_numbers(column)
    problem = "The population's precision weights are not positive"
    check_rows(~(weights > 0), named, problem, "Correct them.")
    return 1 / weights


def _period(column: pd.Series, sample_periods: pd.Index) -> Array:
    codes, labels = encode_labels(column, column.index)
    remedy = "The model predicts for its own periods."
    return locate_labels(labels, sample_periods, "the sample", remedy, "Periods")[codes]


def _averaged(piece: _Piece) -> _Piece:
    """Merge the cells of each area into one, which has no period and counts persons."""
    counts = piece.counts if piece.persons is None else piece.counts * piece.persons
    sizes = np.bincount(piece.area, counts)
    present = np.flatnonzero(sizes)

    def mean(values: Array) -> Array:
        if values.ndim == 2:
            return np.column_stack([mean(column) for column in values.T])
        return np.bincount(piece.area, counts * values)[present] / sizes[present]

    return _Piece(
        area=present,
        counts=sizes[present],
        exog=mean(piece.exog),
        slopes=None if piece.slopes is None else mean(piece.slopes),
        error_scale=None if piece.error_scale is None else mean(piece.error_scale),
    )


def _stacked(pieces: list[_Piece]) -> _Piece:
    """Join the pieces. The list is emptied on the way, so that no census is held twice."""
    if len(pieces) == 1:
        return pieces.pop()
    absent_fields = {(piece.error_scale is None, piece.period is None) for piece in pieces}
    if len(absent_fields) > 1:
        raise ValueError("The chunks of the census must all have the same columns.")
    by_field = list(zip(*pieces, strict=True))
    pieces.clear()
    joined = []
    while by_field:
        arrays = by_field.pop(0)
        joined.append(None if arrays[0] is None else np.concatenate(arrays))
    return _Piece._make(joined)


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
