"""Check that a population agrees with the sample: in its units of measure, and in its members."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.checks.codes import code_note
from statsmodels_sae.inputs.checks.extremes import Outline
from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.census import Census, read_by, read_population
from statsmodels_sae.inputs.population.reading import ExtraColumns
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.parallel.store import Store

#: Two means differ by more than chance at this many standard errors, clustering allowed for.
_BEYOND_CHANCE = 5
#: They then differ by more than most designs explain at this many standard deviations,
_WIDE_SHIFT = 0.5
#: or at this factor, which tells other units in a skewed covariate.
_OTHER_UNITS = 5
#: The sampled share of a population from which it matters whether the sample is in it. A total
#: is off by that share, and a mean by far less.
_MATTERS_FOR_TOTALS = 0.02
_MATTERS_OTHERWISE = 0.1
#: A few records may have been edited, but this share without a match is another population.
_UNMATCHED = 0.25
#: Published shares are rounded, and may miss their sum by this much.
_ROUNDED_SHARES = 0.02
#: The most rows of a census that are searched for the sample, which bounds time and memory.
_SEARCHED_ROWS = 200_000


class Linking(NamedTuple):
    """How a sample belongs to its population, and what is read of the latter.

    Attributes
    ----------
    linked : bool
        Whether the sampled units count as a known part of it.
    """

    linked: bool
    extra: ExtraColumns

    @classmethod
    def of(cls, census_eb: Any, absent_areas: Any, by: Any, lines: Sequence[str] = ()) -> Linking:
        """Check the keywords of `predict`; `lines` names the columns that hold poverty lines."""
        if not isinstance(census_eb, bool | np.bool_):
            raise ValueError(f"census_eb must be True or False, not {census_eb!r}.")
        check_choice("absent_areas", absent_areas, ("raise", "keep"))
        return cls(not census_eb, ExtraColumns(read_by(by), tuple(lines), absent_areas == "keep"))


class CheckedCensus(NamedTuple):
    """A population's cells, and which of its areas have estimates that are not credible."""

    census: Census
    doubted: Array


def area_means(census: Census) -> Array:
    """Return each area's means of the design columns, one row for each covariate."""
    counts = np.ones(len(census.area)) if census.counts is None else census.counts
    sums = census.unit_exog.sums(census.area, counts, len(census.areas))
    return sums.T / np.bincount(census.area, counts)


def comparable_weights(census: Census, sample_sizes: Array) -> Array:
    """Return the weights of the areas under which the population's means match the sample's."""
    if len(census.sampled) == 0:  # the model knows no areas
        return np.bincount(census.area, census.counts)
    return census.place(sample_sizes)


def _note_codes(census: Census) -> Array:
    areas = census.areas
    marked = np.zeros(len(areas), dtype=bool)
    for name, codes in census.codes.items():
        where = f"in the population for {listing(codes.index.unique().tolist())}"
        note(code_note(name, codes.to_numpy(), where))
        marked |= areas.isin(codes.index)
    return marked


def _means_differ(sample: Outline, mean: float, nobs: int) -> bool:
    gap = abs(mean - sample.mean)
    if sample.low == sample.high or gap <= _BEYOND_CHANCE * sample.sd / np.sqrt(nobs):
        return False
    if gap > _WIDE_SHIFT * sample.sd:
        return True
    is_amount = sample.low >= 0 and sample.high > 1  # and no group, which may be oversampled
    return is_amount and not 1 / _OTHER_UNITS < mean / sample.mean < _OTHER_UNITS


def _note_other_scales(
    census: Census, rows: UnitRows, sample_sizes: Array, explained: Array
) -> Array:
    marked = np.zeros(len(census.areas), dtype=bool)
    weights = np.where(explained, 0.0, comparable_weights(census, sample_sizes))
    columns = zip(rows.design.columns, rows.outlines(), area_means(census), strict=False)
    for name, sample, means in columns:
        overall = np.average(means, weights=weights) if weights.any() else sample.mean
        far = sample.is_far(means) & ~explained
        if _means_differ(sample, overall, rows.nobs):
            marked |= sample.excludes(means)
            note(
                f"{name!r} has the mean {sample.mean:.4g} in the sample, but {overall:.4g} in the "
                "population. Unless the design explains that, they differ in units or coding; "
                "`diagnostics.compare_population` has them side by side."
            )
        elif far.any():
            marked |= far
            note(
                f"The population's mean of {name!r} is {listing(means[far].tolist())} for "
                f"{listing(census.areas[far].tolist())}, far beyond any sampled unit. Correct it."
            )
    return marked


def _keys(area: Array, exog: Array) -> pd.Series:
    """Hash rows, in single precision so that rounding does not part equal ones."""
    with np.errstate(over="ignore"):
        values = exog.astype(np.float32) + np.float32(0)  # the sum turns -0 into 0
    frame = pd.DataFrame(values).assign(area=area.astype(np.int64))
    return pd.util.hash_pandas_object(frame, index=False)


def _sampled_share(census: Census, rows: UnitRows) -> float:
    has_sample = census.place(np.ones(len(census.sampled)))
    return rows.nobs / float(np.bincount(census.area, census.counts) @ has_sample)


def _are_in(keys: pd.Series, area_of_group: Array, cells: Cells) -> Array:
    return keys.isin(_keys(area_of_group[cells.group], cells.exog.dense())).to_numpy()


def _note_absent_sample(census: Census, blocks: Store[Cells], rows: UnitRows) -> None:
    area = census.sampled[rows.area]
    found = list(blocks.each(partial(_are_in, _keys(area, rows.exog), census.area)))
    unmatched = ~np.any(found, axis=0) & (area < len(census.areas))
    if unmatched.mean() > _UNMATCHED:
        note(
            f"{unmatched.sum():,} of the {rows.nobs:,} sampled units have covariates that no unit "
            "of their area has in the population. A population includes the sampled units: if "
            "they were left out, add them, or totals fall short by their share."
        )


def _note_absent_areas(census: Census, rows: UnitRows) -> None:
    absent = census.sampled >= len(census.areas)
    if absent.any():
        note(
            f"The population lacks the sampled areas {listing(rows.areas[absent].tolist())}. "
            "They stay in the fit, and get no estimate."
        )


def _note_shares(census: Census, keyword: str) -> bool:
    """Say so, and return True, if the numbers of units add up as shares or percentages do."""
    sizes = np.bincount(census.area, census.counts)
    wholes = [
        (whole, where)
        for whole in (1, 100)
        for totals, where in ((sizes, "in every area"), (sizes.sum(), "over all areas"))
        if np.allclose(totals, whole, rtol=_ROUNDED_SHARES)
    ]
    for whole, where in wholes[:1]:
        note(
            f"The population's {keyword}= adds up to {whole} {where}, as shares do. It must be a "
            "number of units, on which the errors and the totals rest: multiply it by the sizes."
        )
    return bool(wholes)


def read_checked_population(
    population: Any,
    rows: UnitRows,
    sample_sizes: Array,
    linking: Linking,
    *,
    means: bool,
    totals: bool,
    params: Array | None = None,
    progress: bool | None = None,
) -> CheckedCensus:
    """Read a population as `read_population` does, and say where it is at odds with the sample."""
    census = read_population(
        population,
        rows,
        means=means,
        extra=linking.extra,
        most_kept=_SEARCHED_ROWS,
        params=params,
        progress=progress,
    )
    _note_absent_areas(census, rows)

    coded = _note_codes(census)
    doubted = coded | _note_other_scales(census.of_design(), rows, sample_sizes, coded)
    if census.features is not None and not doubted.any():
        census.features.note_beyond(rows.design.columns, census.areas)
    if np.any(census.fractional):
        doubted |= _note_shares(census, "counts" if population.is_census else "size")
    is_small = np.asarray(census.rows).sum() <= _SEARCHED_ROWS
    can_search = is_small and linking.linked and rows.exog is not None
    if can_search and census.blocks is not None and len(census.sampled) and not doubted.any():
        matters = _MATTERS_FOR_TOTALS if totals else _MATTERS_OTHERWISE
        if matters <= _sampled_share(census, rows) <= 1:  # a larger sample is refused later
            _note_absent_sample(census, census.blocks, rows)

    if rows.doubted is not None and len(census.sampled):
        doubted |= census.place(np.bincount(rows.area[rows.doubted], minlength=len(rows.areas))) > 0
    return CheckedCensus(census, doubted)
