"""Express a population in a fitted model's design columns, matched to the sample by label."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows, find_column
from statsmodels_sae.inputs.design import Design
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, match_labels
from statsmodels_sae.inputs.population import Population
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.wording import listing


@dataclass(frozen=True)
class Census:
    """A population as cells of design columns.

    Attributes
    ----------
    areas : Index
        The population's areas, in its own order.
    sampled : ndarray of int
        Where each of the sample's areas is in `areas`.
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
    """

    areas: pd.Index
    sampled: Array
    area: Array
    counts: Array | None
    exog: Array
    slopes: Array | None
    error_scale: Array | None
    period: Array | None


def _mean_columns(design: Design, frame: pd.DataFrame, areas: pd.Index) -> Array:
    columns, known = [], frame.rename(columns=str)
    for name in design.columns:
        source = name if name in known.columns else design.linear_source(name)
        if name == "Intercept" or (source is None and name == "const"):
            columns.append(np.ones(len(frame)))
            continue
        if source is None and design.terms:
            raise ValueError(
                f"The population's means have no column {name!r}. The mean of a transformed, "
                "coded or interacted covariate does not follow from the covariates' means: add "
                "that column under exactly this name, or use Population.from_units."
            )
        columns.append(as_numbers(find_column(known, source or name, "the population's means")))
        problem = f"The population's mean of {name!r} is missing or infinite"
        check_rows(~np.isfinite(columns[-1]), areas, problem, "Fill it in.")
    return np.column_stack(columns)


def _collapsed(
    frame: pd.DataFrame, codes: Array, counts: Array, names: list[str]
) -> tuple[Any, ...]:
    """Merge the rows that agree in area and in every named column, if many do."""
    if not set(names) <= set(frame.columns) or frame.columns.has_duplicates:
        return frame, codes, counts
    sample = frame[names].iloc[:: max(len(frame) // 5_000, 1)]
    if names and sample.duplicated().mean() < 0.5:
        return frame, codes, counts
    key = codes
    for name in names:
        own, values = pd.factorize(frame[name], use_na_sentinel=False)
        key = pd.factorize(key * len(values) + own)[0]
    key = pd.factorize(key)[0]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(key), prepend=-1))
    return frame.iloc[first], codes[first], np.bincount(key, counts)


def _pieces(population: Population, rows: UnitRows) -> Iterator[tuple[pd.Index, dict[str, Any]]]:
    """Yield the areas met so far, and the fields of a `Census` for one part of the population."""
    designs = {"exog": rows.design} | ({"slopes": rows.slopes_design} if rows.slopes_design else {})
    areas = None
    for frame, codes, labels, counts in population.parts():
        optional = {k: v for k, v in rows.sources.items() if k in ("precision_weights", "time")}
        optional = {
            k: v for k, v in optional.items() if population.is_census and v in frame.columns
        }
        if population.is_census:
            names = [
                name for d in designs.values() for name in (d.variables if d.terms else d.columns)
            ]
            names = [
                n for n in dict.fromkeys([*names, *optional.values()]) if n != "const" or n in frame
            ]
            counts = np.ones(len(frame)) if counts is None else counts
            frame, codes, counts = _collapsed(frame, codes, counts, names)
            piece = {key: design.build(frame, "the population") for key, design in designs.items()}
        else:
            piece = {
                key: _mean_columns(design, frame, labels[codes]) for key, design in designs.items()
            }
        if areas is None:
            areas = labels
        elif labels is not areas:
            found = match_labels(labels, areas, "the census' earlier chunks")
            new = found < 0
            found[new] = len(areas) + np.arange(new.sum())
            areas, codes = areas.append(labels[new]) if new.any() else areas, found[codes]
        if "precision_weights" in optional:
            weights = as_numbers(frame[optional["precision_weights"]])
            problem = "The population's precision weights are not positive"
            check_rows(~(weights > 0), areas[codes], problem, "Correct them.")
            piece["error_scale"] = 1 / weights
        if "time" in optional and rows.periods is not None:
            own, periods = encode_labels(frame[optional["time"]], frame.index)
            remedy = "The model predicts for its own periods."
            piece["period"] = locate_labels(periods, rows.periods, "the sample", remedy, "Periods")[
                own
            ]
        yield areas, piece | {"area": codes, "counts": counts}


def _averaged(piece: dict[str, Any]) -> dict[str, Any]:
    """Merge the cells of each area into one."""
    area, counts = piece["area"], piece["counts"]
    totals = np.bincount(area, counts)
    present = np.flatnonzero(totals)

    def mean(values: Array) -> Array:
        if values.ndim == 2:
            return np.column_stack([mean(column) for column in values.T])
        return np.bincount(area, counts * values)[present] / totals[present]

    means = {key: mean(piece[key]) for key in ("exog", "slopes", "error_scale") if key in piece}
    return means | {"area": present, "counts": totals[present]}


def read_population(population: Any, rows: UnitRows, *, means: bool) -> Census:
    """Read a population for a model; with `means`, as one cell an area, in the areas' order."""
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
    averaging, pieces = means and population.is_census, []
    for areas, piece in _pieces(population, rows):  # noqa: B007
        pieces.append(_averaged(piece) if averaging else piece)
    if any(piece.keys() != pieces[0].keys() for piece in pieces):
        raise ValueError("The chunks of the census must all have the same columns.")
    fields = {
        key: value
        if value is None or len(pieces) == 1
        else np.concatenate([p.pop(key) for p in pieces])
        for key, value in list(pieces[0].items())
    }
    if population.is_census:
        empty = np.bincount(fields["area"], fields["counts"], len(areas)) == 0
        check_rows(empty, areas, "The population has no units", "Drop those areas from it.")
    fields = _averaged(fields) if averaging else fields
    sampled = np.zeros(0, dtype=np.intp)
    if "area" in rows.sources:
        remedy = "A population includes the sampled units."
        sampled = locate_labels(rows.areas, areas, "the population", remedy)
    if len(rows.fixed):
        fields["exog"] = np.hstack([fields["exog"], fields["area"][:, None] == sampled[rows.fixed]])
    return Census(areas, sampled, **{"slopes": None, "error_scale": None, "period": None} | fields)


def check_sizes(size: Array, sample_size: Array, labels: pd.Index) -> None:
    """Refuse a population that is smaller than its sample."""
    if (small := size < sample_size * (1 - 1e-12)).any():
        raise ValueError(
            f"The population is smaller than the sample in {listing(labels[small].tolist())}: "
            f"{size[small][0]:g} units against {sample_size[small][0]:g} in the first. "
            "A population includes the sampled units."
        )
