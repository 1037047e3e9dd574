"""From the keywords of a binary model's `predict` to a request."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_keywords
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.fits.binary import BinaryData, BinaryFit, Grid
from statsmodels_sae.fits.samples import known_shares
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.labels import locate_labels, plain_index
from statsmodels_sae.inputs.periods import infer_grid
from statsmodels_sae.inputs.population.agreement import Linking, read_checked_population
from statsmodels_sae.inputs.population.census import Census, check_sizes
from statsmodels_sae.inputs.population.regions import PopulationColumns
from statsmodels_sae.misfit.covariates import CensusShift, Covariates
from statsmodels_sae.misfit.rates import RateEvidence
from statsmodels_sae.prediction import Relations
from statsmodels_sae.prediction.combining import area_tags, note_other_members
from statsmodels_sae.prediction.description import describe_estimates, of_binary
from statsmodels_sae.predictors.rates.best import RatePredictor
from statsmodels_sae.predictors.rates.targets import RateTargets, Trials
from statsmodels_sae.requests.request import (
    Aggregation,
    Output,
    Plan,
    Request,
    are_several,
    check_names,
    name_options,
    named_entries,
)
from statsmodels_sae.requests.sample_columns import (
    SampleColumns,
    Survey,
    doubted_domains,
    expansion,
    read_sample_columns,
)


class _Rates(NamedTuple):
    """Some targets, and the estimates that a user gets of them.

    Attributes
    ----------
    labels : Index
    domain : ndarray of int
        The position of each estimate among the census' domains, or else its areas.
    aggregation : Aggregation, optional
        If the targets are the areas' parts in the domains.
    published, position
        As in `RateEvidence`.
    doubted : ndarray of bool
        The changes that compare different sets of areas.
    """

    targets: RateTargets
    labels: pd.Index
    domain: Array
    relations: Relations
    aggregation: Aggregation | None
    published: RateTargets
    position: Array
    doubted: Array | bool = False


class _Parts(NamedTuple):
    """A division of the population: the part of each cell and of each sampled row, and its area."""

    of_cells: Array
    of_rows: Array
    area: Array


def _census_trials(census: Census, parts: _Parts, n_periods: int) -> Trials:
    n_targets = len(parts.area) * n_periods
    first_target = parts.of_cells * n_periods
    counts = np.asarray(census.counts)
    persons = np.ones(1) if census.persons is None else census.persons
    if census.period is not None:
        return Trials(first_target + census.period, census.exog, counts, n_targets, persons)
    if n_periods == 1:
        return Trials(first_target, census.exog, counts, n_targets, persons)

    # One census stands for every period.
    target = (first_target + np.arange(n_periods)[:, None]).ravel()
    exog = census.exog.take(np.tile(np.arange(len(counts)), n_periods))
    if census.persons is not None:
        persons = np.tile(persons, n_periods)
    return Trials(target, exog, np.tile(counts, n_periods), n_targets, persons)


def _targets(
    census: Census, data: BinaryData, parts: _Parts, own_columns: SampleColumns, linked: bool
) -> RateTargets:
    """Return the rates of some parts. A sampled row in a part without cells is known of none."""
    n_periods = data.n_periods
    rows = slice(len(parts.of_rows))  # none, if the model knows no areas
    period = data.period[rows]
    in_grid = census.sampled[data.area[rows]] * n_periods + period
    n_areas = max(len(census.areas), census.sampled.max(initial=0) + 1)
    population = _census_trials(census, parts, n_periods)

    share = np.full(1, float(linked))
    if linked and data.survey_weights is not None:
        share = known_shares(data.survey_weights, in_grid)
    known = share * np.broadcast_to(data.trials, len(data.y))[rows]
    target = parts.of_rows * n_periods + period
    persons, direct_persons = (
        np.ones(1) if column is None else column
        for column in (own_columns.persons, own_columns.direct_persons)
    )
    sample = Trials(target, data.exog[rows], known, population.n_targets, persons)
    place = (parts.area[:, None] * n_periods + np.arange(n_periods)).ravel()
    grid = Grid(n_areas, n_periods, in_grid)
    return RateTargets(
        grid, place, population, sample, share, direct_persons, totals=False, change=None
    )


def _by_period(labels: pd.Index, periods: pd.Index | None) -> pd.Index:
    if periods is None:
        return labels
    repeated = labels.repeat(len(periods))
    levels = [repeated.get_level_values(j) for j in range(labels.nlevels)]
    return pd.MultiIndex.from_arrays(
        [*levels, periods.take(np.tile(range(len(periods)), len(labels)))]
    )


def _check_sample_fits(areas: RateTargets, data: BinaryData, labels: pd.Index) -> None:
    present = np.flatnonzero(areas.present)  # a census may cover only some of the periods
    size = np.bincount(areas.census.target, areas.census.counts, len(areas.place))
    trials = np.broadcast_to(data.trials, len(data.y))[: len(areas.sample.target)]
    sample_size = np.bincount(areas.sample.target, trials, len(areas.place))
    check_sizes(size[present], sample_size[present], labels[present])


def _read_change(change: Any, periods: pd.Index | None) -> tuple[int, int] | None:
    if change is None:
        return None
    if periods is None or np.shape(change) != (2,):
        raise ValueError("change takes two periods, of a model with `time=`.")
    remedy = "change takes two of the sample's periods."
    first, second = (
        locate_labels(plain_index([period]), periods, "the sample", remedy, "Periods").item()
        for period in change
    )
    return first, second


def _pieces(areas: _Parts, domains: _Parts) -> tuple[_Parts, Array]:
    """Return each area's part in each domain, and that domain. A last piece has no cells."""
    count = len(domains.area)
    piece, keys = pd.factorize(areas.of_cells.astype(np.int64) * count + domains.of_cells)
    found = pd.Index(keys).get_indexer(areas.of_rows.astype(np.int64) * count + domains.of_rows)
    area, domain = np.divmod(keys, count)
    return _Parts(piece, np.where(found < 0, len(keys), found), np.append(area, 0)), domain


def _positions(pieces: RateTargets, domain: Array, whole: RateTargets) -> Array:
    """Return where each present piece lies among the present ones of the domains."""
    n_periods = whole.grid.n_periods
    part, period = np.divmod(np.flatnonzero(pieces.present), n_periods)
    return (np.cumsum(whole.present) - 1)[domain[part] * n_periods + period]


def _aggregation_matrix(
    pieces: RateTargets, position: Array, whole: RateTargets
) -> sparse.csr_array:
    """Return the map from the pieces' rates or totals to the domains', or to their changes."""
    size = whole.population_size[whole.present]
    share = 1.0 if whole.totals else pieces.population_size[pieces.present] / size[position]
    return sparse.csr_array(whole.differences() @ selection(position, len(size), share).T)


def _relations(whole: RateTargets, periods: pd.Index | None) -> Relations:
    present = np.flatnonzero(whole.present)
    combines = Relations("sum" if whole.totals else "mean")
    if whole.change is not None:
        later = np.arange(whole.size) * whole.grid.n_periods + whole.change[1]
        return replace(combines, sizes=whole.population_size[later])
    times = None
    if periods is not None:
        column = periods.to_series().reset_index(drop=True)
        times = infer_grid(column, periods).locate(column, periods)[0][present % len(periods)]
    return replace(combines, sizes=whole.population_size[present], periods=times)


def _rate_targets(
    census: Census,
    fit: BinaryFit,
    periods: pd.Index | None,
    own_columns: SampleColumns,
    *,
    totals: bool,
    change: Any,
    linked: bool,
) -> _Rates:
    """Return the rates or totals of a population's areas or domains, or their change."""
    data = fit.problem.data
    n_areas = max(len(census.areas), census.sampled.max(initial=0) + 1)
    own_area = census.sampled[data.area] if len(census.sampled) else census.sampled
    areas = _Parts(census.area, own_area, np.arange(n_areas))
    whole = _targets(census, data, areas, own_columns, linked)
    if linked:
        _check_sample_fits(whole, data, _by_period(census.areas, periods))

    count = len(census.labels)
    if census.domain is not None:
        # The domains' own targets give their labels, sizes and direct estimates, but no effects.
        of_rows = own_area if own_columns.domain is None else own_columns.domain
        domains = _Parts(
            census.domain, np.where(of_rows < 0, count, of_rows), np.zeros(count + 1, int)
        )
        whole = _targets(census, data, domains, own_columns, linked)
    trials = np.bincount(data.area, np.broadcast_to(data.trials, len(data.y)))
    if data.survey_weights is None and (by_area := expansion(census, trials)) is not None:
        whole = replace(whole, direct_persons=whole.direct_persons * by_area[data.area])

    whole = replace(whole, totals=totals, change=_read_change(change, periods))
    if whole.change is None:
        labels = _by_period(census.labels, periods)[np.flatnonzero(whole.present)]
        domain = np.flatnonzero(whole.present) // data.n_periods
    else:
        first, second = whole.present.reshape(-1, data.n_periods)[:count].T[list(whole.change)]
        problem = "The population lacks one of the two periods"
        check_rows(~(first & second), census.labels, problem, "Add it.")
        labels = census.labels
        domain = np.arange(count)
    relations = _relations(whole, periods)
    if census.domain is None:
        return _Rates(whole, labels, domain, relations, None, whole, np.arange(whole.present.sum()))

    parts, piece_domain = _pieces(areas, domains)
    pieces = replace(_targets(census, data, parts, own_columns, linked), totals=totals)
    if linked:
        _check_sample_fits(pieces, data, _by_period(census.labels[piece_domain], periods))
    unknown = None if own_columns.unknown is None else own_columns.unknown[domain]
    position = _positions(pieces, piece_domain, whole)
    matrix = _aggregation_matrix(pieces, position, whole)
    aggregation = Aggregation(matrix, replace(whole, unknown=unknown).direct)
    tags = area_tags(pieces.target_area)
    if whole.change is None:
        relations = replace(relations, members=matrix.sign() @ tags)
        return _Rates(pieces, labels, domain, relations, aggregation, whole, position)
    earlier, later = ((side * matrix).maximum(0).sign() @ tags for side in (-1, 1))
    doubted = note_other_members(earlier, later, labels)
    return _Rates(pieces, labels, domain, relations, aggregation, whole, position, doubted)


def rate_request(
    survey: Survey,
    fit: BinaryFit,
    predictors: Mapping[str, type[RatePredictor]],
    population: Any,
    *,
    indicator: Any = "mean",
    by: Any = None,
    kind: str | None = None,
    change: Any = None,
    census_eb: bool = False,
    absent_areas: str = "raise",
) -> Request:
    """Return the request that the keywords of `predict` define."""
    rows = survey.rows
    entries = named_entries(indicator)
    for _, entry, own_options in entries:
        check_choice("indicator", entry, ("mean", "total"))
        check_keywords(own_options, ())
    names = [name for name, *_ in entries]
    check_names(names)
    if kind is None:
        kind = next(iter(predictors))
    check_choice("kind", kind, predictors)

    linking = Linking.of(census_eb, absent_areas, by)
    any_total = any(entry == "total" for _, entry, _ in entries)
    census, doubted = read_checked_population(
        population, rows, np.bincount(fit.area), linking, means=False, totals=any_total
    )
    own_columns = read_sample_columns(survey, population, census)
    doubted = doubted_domains(census, doubted)

    shift = CensusShift(Covariates(rows, census, own_columns.counts_persons), fit.solution.params)

    cells = census.in_full()
    plans = []
    for name, entry, _ in entries:
        totals = entry == "total"
        rates = _rate_targets(
            cells,
            fit,
            rows.periods,
            own_columns,
            totals=totals,
            change=change,
            linked=linking.linked,
        )
        predictor = predictors[kind](rates.targets)
        options = name_options(
            predictor,
            kind,
            indicator=entry,
            change=change,
            census_eb=not linking.linked or None,
            by=list(linking.extra.by) or None,
        )
        description = describe_estimates(
            of_binary(rows.response, totals),
            kind,
            census_eb=not linking.linked,
            counted_by=population.counted_by,
            aggregated=bool(linking.extra.by),
        )
        if change is not None:
            step = f"Each figure is the change from {change[0]} to {change[1]}."
            description = description.as_difference("change", step)
        in_doubt = np.flatnonzero(doubted[rates.domain] | rates.doubted)
        relations = replace(
            rates.relations, columns=PopulationColumns(population, census.areas.name)
        )
        output = Output(name, rates.labels, options, relations, description, in_doubt)
        evidence = None
        if len(census.sampled):  # or else the model knows no areas
            evidence = RateEvidence(fit, shift, predictor, rates.published, rates.position)
        plans.append(Plan(predictor, [output], rates.aggregation, evidence))
    return Request(plans, names if are_several(indicator) else None)
