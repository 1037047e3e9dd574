"""Find what the sampled units have in a census' columns: their persons, lines and domains.

The survey's own column of that name is the source. Anything else is a guess, and is called one.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.labels import match_labels, plain_index
from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.requests.census_columns import CensusColumn
from statsmodels_sae.requests.linking import Keyed, Nearest

#: The sampled units are larger than the census' by more than chance at so many standard errors.
_BEYOND_CHANCE = 4
#: How a message says that a column was not found.
_ABSENT = "The survey has no column {name}, or the results were loaded without its frame."
_ADD_IT = "Fit from a frame that has that column of the population."
_IF_A_GRID = "If the population's rows are cells of a grid, give their people as `counts=`."
#: Two columns of one name are different things if their values lie apart by this factor.
_OTHER_UNITS = 2
#: The relative rounding error of a mean.
_ROUNDING = 1e-10


def _some_of(values: Array | None, rows: Array) -> Array | None:
    """Return some rows of an array that may be absent."""
    return None if values is None else values[rows]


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
    counts_persons : bool
        Whether the sample stands for persons already, by its weights or by its selection.
    numbers : dict of ndarray
        Its poverty lines, by column.
    domain : ndarray of int, optional
        Its position in the census' domains, or -1.
    unknown : ndarray of bool, optional
        The domains that may have rows whose own is not known.
    """

    persons: Array | None = None
    counts_persons: bool = False
    numbers: Mapping[str, Array] = MappingProxyType({})
    domain: Array | None = None
    unknown: Array | None = None

    @property
    def direct_persons(self) -> Array | None:
        """What the rows' weights are multiplied by in a direct estimate."""
        return None if self.counts_persons else self.persons

    def in_order(self, order: Array | None) -> SampleColumns:
        """Put the rows in the order of the observations."""
        if order is None:
            return self
        return self._replace(
            persons=_some_of(self.persons, order),
            numbers={name: values[order] for name, values in self.numbers.items()},
            domain=_some_of(self.domain, order),
        )


def domain_of_groups(census: Census, group: Array) -> Array | None:
    """Return the domain of each group of cells, -1 for an empty one; None if any has several."""
    assert census.domain is not None
    domain = np.full(group.max() + 1, -1)
    domain[group] = census.domain
    return domain if (domain[group] == census.domain).all() else None


def _look_up(by_group: Array, group: Array) -> Array:
    return np.append(by_group, -1)[np.minimum(group, len(by_group))]


def _guessed(name: str, count: int) -> str:
    return (
        f"{_ABSENT.format(name=name)} So {count:,} sampled units get the mean value of the "
        "census' units with the nearest covariates, and the direct estimates are approximate."
    )


def _line_of_cells(name: str, cells: Cells) -> Array:
    return cells.numbers[name]


def _of_group(by_group: Array, cells: Cells) -> Array:
    return by_group[cells.group].astype(float)


class _ColumnFinder:
    """Finds a census' columns for the sampled rows: in the survey, or else by their covariates."""

    def __init__(self, survey: Survey, census: Census) -> None:
        self.survey = survey
        self.rows = survey.rows
        self.params = survey.params
        self.census = census

    def _nearest(self, values: CensusColumn) -> Nearest:
        sample = Keyed(self.census.sampled[self.rows.area], self.rows.exog @ self.params)
        return values.nearest(sample, self.params)

    def _stated(self, name: str | None, values: CensusColumn) -> Array | None:
        """Return the survey's column of a name, unless it is another thing by that name."""
        column = self.survey.column(name)
        if column is None:
            return None
        numbers = as_numbers(column)
        if name == self.rows.sources.get("survey_weights") and not values.has_all(numbers):
            return None
        problem = f"The survey's {name!r} is missing or not positive"
        check_rows(~(numbers > 0) | np.isinf(numbers), self.rows.index, problem, "Correct it.")
        low = values.extremes.low.min()
        high = values.extremes.high.max()
        if not low / _OTHER_UNITS <= np.median(numbers) <= high * _OTHER_UNITS:
            note(
                f"The survey's {name!r} has the median {np.median(numbers):.6g}, but the "
                f"population's runs from {low:.6g} to {high:.6g}. They are taken "
                "for one thing by their name; if they are not, rename one."
            )
        return numbers

    def _goes_by_place(self, values: CensusColumn) -> Array | None:
        """Return the rows' values, if each area or each cluster of the census has only one."""
        census = self.census
        places = [(census.area, census.sampled[self.rows.area])]
        if census.cluster is not None:
            places.append((census.cluster, np.asarray(self.rows.cluster)))
        low, high = values.extremes
        for of_groups, of_rows in places:
            by_place = np.full(max(of_groups.max(), of_rows.max()) + 1, np.nan)
            by_place[of_groups] = low
            is_constant = (by_place[of_groups] == low).all() and (low == high).all()
            if is_constant and not np.isnan(by_place[of_rows]).any():
                return by_place[of_rows]
        return None

    def lines(self, name: str) -> Array:
        """Return the rows' poverty lines."""
        values = CensusColumn(self.census, partial(_line_of_cells, name))
        if (known := self._known(name, values)) is not None:
            return known
        nearest = self._nearest(values)
        if nearest.is_guess.any():
            note(f"{_guessed(repr(name), nearest.is_guess.sum())} {_ADD_IT}")
        return nearest.mean

    def persons(self, name: str | None) -> Array:
        """Return the rows' persons."""
        values = CensusColumn(self.census, attrgetter("persons"))
        if (known := self._known(name, values)) is not None:
            return known
        nearest = self._nearest(values)
        # A row that several records share is no household, but may be a cell of a grid.
        is_guess = nearest.is_guess | (nearest.is_crowded & (name not in self.rows.design.inputs()))
        if is_guess.any():
            called = "of persons" if name is None else repr(name)
            note(f"{_guessed(called, is_guess.sum())} {_ADD_IT} {_IF_A_GRID}")
        return nearest.mean

    def _known(self, name: str | None, values: CensusColumn) -> Array | None:
        stated = self._stated(name, values)
        return self._goes_by_place(values) if stated is None else stated

    def counts_persons(self, persons: Array) -> bool:
        """Whether the weighted rows are as large as a person's unit is, and not as a unit is."""
        census = self.census
        counts = np.asarray(census.counts)
        n_units = np.bincount(census.area, counts)
        people = np.bincount(census.area, counts * census.persons)
        squares = np.bincount(census.area, census.squares)
        area = census.sampled[self.rows.area]
        listed = area < len(n_units)
        weights = self.rows.row_weights()[listed]
        area = area[listed]
        of_a_unit = (people / n_units)[area]
        of_a_person = (squares / people)[area]

        excess = weights * (persons[listed] - of_a_unit)
        deviations = excess - weights * excess.sum() / weights.sum()
        by_cluster = deviations
        if self.rows.cluster is not None:
            by_cluster = np.bincount(self.rows.cluster[listed], deviations)
        se = max(np.linalg.norm(deviations), np.linalg.norm(by_cluster))
        halfway = weights @ (of_a_person - of_a_unit) / 2
        return bool(
            halfway > _ROUNDING * weights.sum() and excess.sum() > max(halfway, _BEYOND_CHANCE * se)
        )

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

        nearest = self._nearest(CensusColumn(census, partial(_of_group, census.domain)))
        is_known = ~nearest.is_guess
        if not is_known.all():
            absent = [name for name in census.domains.names if self.survey.column(name) is None]
            note(
                f"{_ABSENT.format(name=listing(absent))} So {np.count_nonzero(~is_known):,} "
                "sampled units count in no domain: the model predicts them, and their areas' "
                f"domains have no direct estimate. {_ADD_IT}"
            )
        in_doubt = np.isin(census.area, area[~is_known])
        unknown = np.bincount(census.domain, in_doubt, len(census.domains)) > 0
        return np.where(is_known, nearest.mean.round(), -1).astype(np.intp), unknown


def read_sample_columns(survey: Survey, population: Any, census: Census) -> SampleColumns:
    """Return what the sampled rows have in a census' weights, lines and domains."""
    if len(census.sampled) == 0:  # the model knows no areas
        return SampleColumns()
    finder = _ColumnFinder(survey, census)
    own_columns = SampleColumns(numbers={name: finder.lines(name) for name in census.numbers})
    if census.persons is not None:
        persons = finder.persons(population.weights_name)
        counts_persons = finder.counts_persons(persons)
        if counts_persons:
            note(
                "The sampled units, as weighted, have as many persons as a person's unit has in "
                "the population, and more than the average unit. So the survey counts persons "
                f"already, and the direct estimates do not count them again. {_IF_A_GRID}"
            )
        own_columns = own_columns._replace(persons=persons, counts_persons=counts_persons)
    if census.domain is not None:
        domain, unknown = finder.domain()
        own_columns = own_columns._replace(domain=domain, unknown=unknown)
    return own_columns


def note_domains_of_clusters(survey: Survey, census: Census) -> bool:
    """Say so, and return True, if the domains are clusters that the census does not name."""
    rows = survey.rows
    if rows.cluster is None or census.cluster is not None or census.domains is None:
        return False
    if domain_of_groups(census, census.area) is not None:
        return False
    names = list(census.domains.names)
    are_clusters = rows.sources["cluster"] in names
    if len(census.domains) > rows.cluster.max():  # they are as small, so one under another name?
        columns = [column for name in names if (column := survey.column(name)) is not None]
        are_clusters |= any(_goes_with_clusters(column, rows) for column in columns)
    if are_clusters:
        note(
            f"by={listing(names)} parts the areas into clusters, whose effects do not average "
            "out. Give the population `cluster=`; without it, the errors are far too small."
        )
    return are_clusters


def _goes_with_clusters(column: pd.Series, rows: UnitRows) -> bool:
    """Whether a column is constant in each sampled cluster, but not in each area."""
    codes = pd.Series(pd.factorize(column)[0])
    return bool(
        codes.groupby(rows.cluster).nunique().max() == 1 < codes.groupby(rows.area).nunique().max()
    )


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
