"""The keywords that both kinds of report share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_alpha, check_choice, check_count, check_number
from statsmodels_sae._util.wording import coverage_of
from statsmodels_sae.diagnostics.estimates import LABELS
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.prediction.combining import by_estimate
from statsmodels_sae.protocols import Results

#: With two sampled units, each could work out the other's value from their mean.
MIN_SAMPLE = 3
#: The default flags tell an analyst what to do. These tell a reader what to think.
_PUBLIC_LABELS = ("good", "use with care", "unreliable")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a user asks of a report; `write_html` describes the fields."""

    audience: str
    title: str
    label: str | None
    unit: str | None
    per: float | None
    names: Any
    sample_size: Any
    min_sample: int
    withhold: bool
    alpha: float
    thresholds: Sequence[float]
    labels: Sequence[str]

    def __post_init__(self) -> None:
        check_choice("audience", self.audience, ("analyst", "public"))
        check_alpha(self.alpha)
        check_count("min_sample", self.min_sample)
        if self.per is not None:
            check_number("per", self.per, 0, np.inf)
        if not isinstance(self.withhold, bool | np.bool_):
            raise ValueError(f"withhold must be True or False, not {self.withhold!r}.")
        for keyword, text in (("label", self.label), ("unit", self.unit)):
            if not isinstance(text, str | None):
                raise ValueError(f"{keyword} must be text, not {type(text).__name__}.")

    @property
    def is_public(self) -> bool:
        """Whether the report is for readers who know no statistics."""
        return self.audience == "public"

    @property
    def flag_words(self) -> Sequence[str]:
        """The labels of the quality flags."""
        return _PUBLIC_LABELS if self.is_public and self.labels is LABELS else self.labels

    @property
    def protects_units(self) -> bool:
        """Whether a single unit's value must not show."""
        return self.min_sample > 1

    def too_small(self, sample_sizes: Array) -> Array:
        """Mark the samples whose own figures must not show; one of unknown size is among them."""
        return self.protects_units & ~(sample_sizes >= self.min_sample)

    @property
    def coverage(self) -> str:
        """That of the intervals, in words."""
        return coverage_of(self.alpha)


def _from_data(results: Results, column: str, keyword: str) -> pd.Series:
    """Return a column of the model's data, by area and any period."""
    frame = getattr(results.model.data, "whole_frame", None)
    if frame is None:
        raise ValueError(
            f"These results no longer have their data frame, so {keyword} cannot name a column. "
            "Pass a Series by area."
        )
    values = per_row(frame, column, keyword)
    sources = results.rows.sources
    if "area" not in sources:
        return values
    keys = ["area", "time"] if keyword == "sample_size" and "time" in sources else ["area"]
    index = [per_row(frame, sources[key], key).to_numpy() for key in keys]
    labelled = pd.DataFrame({"value": values.to_numpy()}).set_index(index)["value"]
    is_labelled = labelled.index.to_frame().notna().all(axis=1).to_numpy()
    return labelled[is_labelled].rename_axis([sources[key] for key in keys])


class ByLevel:
    """A user's values for the areas, and perhaps for other levels, such as their names.

    A Series is for the level that its index is named after, and otherwise for the model's areas.
    """

    def __init__(self, results: Results, given: Any, keyword: str) -> None:
        self._keyword = keyword
        self._area = results.rows.areas.name
        if isinstance(given, str):
            given = _from_data(results, given, keyword)
        entries = [] if given is None else given if isinstance(given, list | tuple) else [given]
        self._series = [pd.Series(e) if isinstance(e, Mapping) else e for e in entries]
        if not all(isinstance(series, pd.Series) for series in self._series):
            raise ValueError(
                f"{keyword} must be a Series or a dict by area, a list of those, or the name of a "
                "column of the model's data."
            )
        self._used: set[int] = set()

    def of(self, index: pd.Index, of_areas: bool) -> pd.Series | None:
        """Return a value for each estimate, if any were given for its level."""
        level = index.names[0]
        for position, series in enumerate(self._series):
            own = series.index.names[0]
            for_areas = own is None or own == self._area
            if of_areas if for_areas else own == level:
                self._used.add(position)
                if series.index.nlevels == index.nlevels > 1:  # it may have further periods
                    series = series[series.index.isin(index)]
                return by_estimate(index, series, self._keyword)
        return None

    def check_all_used(self) -> None:
        """Refuse values for a level that the report does not have."""
        for position, series in enumerate(self._series):
            if position not in self._used:
                level = series.index.names[0] or "the model's areas"
                raise ValueError(
                    f"{self._keyword} has values by {level}, but no table needs them. Give the "
                    "index of each Series the name of its estimates' index."
                )


def read_sample_sizes(values: pd.Series, index: pd.Index, in_sample: Array) -> Array:
    """Return a user's sample sizes; that of an area without a sample may be missing."""
    sizes = as_numbers(values)
    check_rows(sizes < 0, index, "sample_size is negative", "Correct it.")
    return np.where(np.isnan(sizes) & ~in_sample, 0.0, sizes)
