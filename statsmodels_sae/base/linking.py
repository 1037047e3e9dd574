"""What the survey says of its units' place in a census, beyond the model's own columns."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.exceptions import note
from statsmodels_sae.fits.samples import some_of
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.labels import match_labels, plain_index
from statsmodels_sae.inputs.population.census import Census
from statsmodels_sae.predictors.matching import Keyed, Nearest, nearest_values


def survey_column(model: SmallAreaModel, name: str | None) -> pd.Series | None:
    """Return a column of the survey for the fitted rows, if its frame is at hand and has it."""
    frame = getattr(model.data, "whole_frame", None)
    if frame is None or name is None or name not in [*frame.columns, *frame.index.names]:
        return None
    column = per_row(frame, name, name)
    selected = model.rows.selected
    return column if selected is None else column[selected]


class Details(NamedTuple):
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

    def in_order(self, order: Array | None) -> Details:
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


class _Survey:
    """Finds a census' columns for the sampled rows: in the survey, or else by their covariates."""

    def __init__(self, model: SmallAreaModel, params: Array, census: Census) -> None:
        self.model = model
        self.rows = model.rows
        self.params = params
        self.census = census

    def _nearest(self, values: Array) -> Nearest:
        census = self.census
        cells = Keyed(census.area, census.exog @ self.params)
        sample = Keyed(census.sampled[self.rows.area], self.rows.exog @ self.params)
        return nearest_values(cells, np.asarray(census.counts), values, sample)

    def positive(self, name: str | None, values: Array) -> Array:
        """Return the rows' weights or lines, given those of the cells."""
        column = survey_column(self.model, name)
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
            column = survey_column(self.model, name)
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
        """Return `Details.domain` and `Details.unknown`."""
        census = self.census
        assert census.domain is not None and census.domains is not None
        area = census.sampled[self.rows.area]
        if (of_areas := domain_of_groups(census, census.area)) is not None:
            return _look_up(of_areas, area), None
        cluster = census.cluster
        if cluster is not None and (of_clusters := domain_of_groups(census, cluster)) is not None:
            return _look_up(of_clusters, self.rows.cluster), None
        if (stated := self._stated_domain(census.domains)) is not None:
            return stated, None

        nearest = self._nearest(census.domain.astype(float))
        is_known = nearest.exact & ~nearest.varies
        in_doubt = np.isin(census.area, area[~is_known])
        unknown = np.bincount(census.domain, in_doubt, len(census.domains)) > 0
        return np.where(is_known, nearest.mean.round(), -1).astype(np.intp), unknown


def read_details(model: SmallAreaModel, params: Array, population: Any, census: Census) -> Details:
    """Return what the sampled rows have in a census' weights, lines and domains."""
    if len(census.sampled) == 0:  # the model knows no areas
        return Details()
    survey = _Survey(model, params, census)
    details = Details(
        numbers={name: survey.positive(name, values) for name, values in census.numbers.items()}
    )
    if census.persons is not None:
        details = details._replace(persons=survey.positive(population.weights_name, census.persons))
    if census.domain is not None:
        domain, unknown = survey.domain()
        details = details._replace(domain=domain, unknown=unknown)
    return details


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
