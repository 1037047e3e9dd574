"""Check the rows of a model for a binary or binomial response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import gathers_notes
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.checks.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.periods import infer_grid
from statsmodels_sae.inputs.table import read_table
from statsmodels_sae.inputs.units import UnitRows, check_repeats, unit_rows


@dataclass(frozen=True, kw_only=True)
class BinaryRows(UnitRows):
    """The rows of a sample with a binary or binomial response.

    Attributes
    ----------
    trials : ndarray, optional
        None if every row is one trial.
    by_period : bool
        Whether each period has a variance of its own.
    link, shape
        The link, and the exponent of a skewed one.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (*UnitRows.BY_ROW, "trials")

    trials: Array | None = None
    by_period: bool = False
    link: str = "logit"
    shape: float | None = None

    @property
    def repeats(self) -> Array | float:
        return 1.0 if self.trials is None else self.trials


@gathers_notes
def read_binary(endog: Any, exog: Any, keywords: dict[str, Any], missing: str) -> BinaryRows:
    """Check the successes, the trials and the periods; `keywords` holds the per-row keywords."""
    table = read_table(endog, exog, keywords, missing, needed=("trials", "survey_weights"))
    rows = BinaryRows(**vars(unit_rows(table)))
    y = rows.endog
    trials = np.ones(1)
    if "trials" in table.columns:
        column = table.columns["trials"]
        trials = as_numbers(column)
        whole = np.isfinite(trials) & (trials >= 1) & (trials == np.floor(trials))
        problem = f"{column.name!r} is not a whole number of 1 or more"
        check_rows(~whole, table.named, problem, "Correct it.")
        coded = note_codes(trials, column.name, table.named)
        rows = replace(rows.doubting(coded), trials=trials)
    if (bad := (y % 1 != 0) | (y < 0) | (y > trials)).any():
        raise ValueError(
            f"The response {rows.response!r} must be 0 or 1, or a whole number of successes up to "
            f"`trials`, but has {listing(y[bad].tolist())} for "
            f"{listing(table.named[bad].tolist())}."
        )
    if not y.any() or (y == trials).all():
        raise ValueError(
            f"The response {rows.response!r} never varies: all are failures, or all successes."
        )
    if "time" in table.columns:
        column = table.columns["time"]
        time, labels = infer_grid(column, rows.index).locate(column, rows.index)
        _, first, period = np.unique(time, return_index=True, return_inverse=True)
        rows = replace(rows, period=period, periods=labels[first])
    check_rank(rows.exog, rows.names, 1, "units")
    return rows


def check_effects(rows: BinaryRows) -> None:
    """Refuse a sample that cannot identify the variances of a logit mixed model."""
    trials = np.ones(rows.nobs) if rows.trials is None else rows.trials
    if (trials == 1).all():
        check_repeats(rows)
    check_area_variation(rows.exog, rows.area)
    share = np.bincount(rows.area, rows.endog) / np.bincount(rows.area, trials)
    if ((share == 0) | (share == 1)).all():
        raise ValueError(
            f"Separation by area: each of the {len(share):,} areas is all 0 or all 1, so area_var "
            "is infinite. The model needs some areas with both outcomes."
        )
    if rows.period is not None and rows.periods is not None:
        site = np.unique(rows.area * len(rows.periods) + rows.period, return_inverse=True)[1]
        sizes = np.bincount(site, trials)
        if len(sizes) == len(rows.areas) or sizes.max() < 2:
            raise ValueError(
                f"Too few periods or units to identify time_var: {len(sizes):,} cells of area and "
                f"period in {len(rows.areas):,} areas, the largest of {sizes.max():g}. Drop "
                "`time=`."
            )
