"""A national poverty map: a simulated census with thirty covariates, and a survey of it.

It uses only what release 0.2.0 has, so that both can be timed on it.
"""

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

AREAS = 500
VILLAGE_SIZE = 100
#: The survey takes so many villages, and so many households of each.
SAMPLED_VILLAGES, SAMPLED_HOUSEHOLDS = 1_600, 10
#: The levels of the categorical covariates. With the numeric ones, they make 63 design columns.
LEVELS = [2] * 8 + [3] * 6 + [4] * 5 + [5] * 4 + [6]
NUMERIC = 6
CATEGORIES = [f"c{j}" for j in range(len(LEVELS))]
NUMBERS = [f"x{j}" for j in range(NUMERIC)]
FORMULA = "income ~ " + " + ".join(CATEGORIES + NUMBERS)
POPULATION = {"area": "area", "weights": "persons", "cluster": "village"}
THREE = {"indicator": ["mean", "poverty_rate", "poverty_gap"], "poverty_line": "line"}
#: The census is made in pieces of so many households.
PIECE = 500_000

_EFFECTS = np.random.default_rng(0)
_BY_LEVEL = [_EFFECTS.normal(0, 0.08, count) for count in LEVELS]
_SLOPES = _EFFECTS.normal(0, 0.08, NUMERIC)
_BY_AREA = _EFFECTS.normal(0, 0.15, AREAS)


def _piece(first, households):
    """Return the households from number `first` on, with their incomes."""
    rng = np.random.default_rng([1, first])
    number = np.arange(first, min(first + PIECE, households))
    village = number // VILLAGE_SIZE
    area = village * AREAS // (households // VILLAGE_SIZE)
    in_piece = village - village[0]
    wealth = rng.normal(0, 0.5, in_piece[-1] + 1)[in_piece]
    level = 9 + _BY_AREA[area] + rng.normal(0, 0.15, in_piece[-1] + 1)[in_piece]
    columns = {"area": area, "village": village}
    for name, effects in zip(CATEGORIES, _BY_LEVEL, strict=True):
        middle = (len(effects) - 1) / 2
        codes = np.round(middle + wealth + rng.normal(size=len(number))).clip(0, 2 * middle)
        codes = codes.astype(np.int8)
        columns[name] = pd.Categorical.from_codes(codes, list("abcdef"[: len(effects)]))
        level += effects[codes]
    for name, slope in zip(NUMBERS, _SLOPES, strict=True):
        columns[name] = wealth + rng.normal(size=len(number))
        level += slope * columns[name]
    persons = 1 + rng.poisson(3, len(number))
    line = 6_000 * persons**-0.2 * (1 + area / AREAS / 2)
    income = np.exp(level + 0.4 * rng.standard_t(8, len(number)))
    return pd.DataFrame(columns | {"persons": persons, "line": line, "income": income}, number)


def _sample_of(piece, households):
    """Return the sampled households: the first few of evenly spaced villages."""
    step = households // VILLAGE_SIZE / SAMPLED_VILLAGES
    villages = (step * np.arange(SAMPLED_VILLAGES)).astype(int)
    chosen = piece["village"].isin(villages) & (piece.index % VILLAGE_SIZE < SAMPLED_HOUSEHOLDS)
    sample = piece[chosen]
    factors = np.random.default_rng([2, piece.index[0]]).uniform(0.5, 1.5, len(sample))
    return sample.assign(weight=factors * step * VILLAGE_SIZE / SAMPLED_HOUSEHOLDS)


def write(folder, households):
    """Write the census as a folder of Parquet files, and the survey as one beside it."""
    (folder / "census").mkdir()
    samples = []
    for first in range(0, households, PIECE):
        piece = _piece(first, households)
        samples.append(_sample_of(piece, households))
        file = folder / "census" / f"part-{first // PIECE:03}.parquet"
        piece.drop(columns="income").to_parquet(file, index=False)
    pd.concat(samples).to_parquet(folder / "survey.parquet", index=False)


def fit(survey):
    design = {"area": "area", "cluster": "village", "survey_weights": "weight"}
    return saf.rbhf(FORMULA, survey, transform="log", **design).fit("adaptive")


def one_rate(results, census):
    population = sae.Population.from_units(census, **POPULATION)
    return results.predict(population, indicator="poverty_rate", poverty_line="line")


def three_indicators(results, census, **options):
    population = sae.Population.from_units(census, **POPULATION)
    return results.get_prediction(population, **THREE, **options)
