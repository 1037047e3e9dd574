"""What a plot shows of some estimates: their figures, what to call them, and what to hide."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import coverage_of, in_full, listing
from statsmodels_sae.diagnostics.estimates import flags_of, has_worst_flag, release_flags
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import spelled, text_or
from statsmodels_sae.inputs.columns import as_numbers, find_column
from statsmodels_sae.inputs.labels import locate_labels, plain_index
from statsmodels_sae.inputs.periods import period_order
from statsmodels_sae.prediction import Prediction, as_prediction
from statsmodels_sae.prediction.combining import by_estimate

#: What the figures are called if nothing says what they measure.
UNNAMED = "Estimate"
#: An error lists this many periods.
_LISTED_PERIODS = 30
#: A round figure has no more digits than this; any further ones come from its binary form.
_MOST_DIGITS = 12
_YEAR_DIGITS = 4


class Periods(NamedTuple):
    """The periods of a panel, in order of time."""

    labels: pd.Index
    times: Array  #: where each lies on an axis
    of_row: Array  #: each estimate's position in `labels`

    def name(self, position: int) -> str:
        """Return what a title calls a period; a small number needs a word before it."""
        text = spelled(self.labels[position])
        is_bare = text.isdigit() and len(text) < _YEAR_DIGITS
        return f"{self.labels.name or 'period'} {text}" if is_bare else text

    def position(self, period: Any) -> int:
        """Return the position of a period that a user has named."""
        found = self.labels.get_loc(period) if period in self.labels else []
        # A part of a date, such as its year, may stand for several.
        matches = np.atleast_1d(np.arange(len(self.labels))[found])
        if len(matches) != 1:
            known = listing(self.labels, _LISTED_PERIODS)
            raise ValueError(f"Unknown period {period!r}. Valid: {known}.")
        return int(matches[0])


@dataclass(frozen=True, kw_only=True)
class Shown:
    """Some estimates as they are to be plotted. Read their figures through `column`.

    Attributes
    ----------
    table : DataFrame
        With some columns of `Prediction.summary_frame`.
    label : str
        What the figures are, with any unit.
    names : ndarray of str
        The name of each row's area.
    suppressed, unreliable : ndarray of bool
        The rows whose figures must not show, and those that a map shows with a caution.
    times : ndarray of int, optional
        Each row's period, if the model has said.
    coverage : str
        That of the intervals, such as "95%"; empty if it is not known.
    in_percent : bool
        Whether the figures are shares, to be written as percentages.
    suppressed_word, unreliable_word : str
        What a legend calls the marked rows.
    """

    table: pd.DataFrame
    label: str
    names: Array
    suppressed: Array
    unreliable: Array
    times: Array | None = None
    coverage: str = ""
    in_percent: bool = False
    is_difference: bool = False
    suppressed_word: str = "Suppressed"
    unreliable_word: str = "Unreliable"

    @property
    def intervals(self) -> str:
        """What a title calls the intervals."""
        return f"{self.coverage} intervals" if self.coverage else "intervals"

    def column(self, name: str) -> Array:
        """Return a column's figures, with NaN for those that are suppressed or infinite."""
        values = as_numbers(find_column(self.table, name, "the plot"))
        return np.where(self.suppressed | np.isinf(values), np.nan, values)

    def rows(self, chosen: Array) -> Shown:
        """Return some of the rows."""
        return replace(
            self,
            table=self.table.iloc[chosen],
            names=self.names[chosen],
            suppressed=self.suppressed[chosen],
            unreliable=self.unreliable[chosen],
            times=None if self.times is None else self.times[chosen],
        )

    def row_names(self) -> list[str]:
        """Return each row's area by name, followed by any other levels of the index."""
        return with_other_levels(self.names, self.table.index)

    def periods(self) -> Periods:
        """Return the last level of the index, as periods."""
        index = self.table.index
        if index.nlevels == 1 and self.times is None:
            raise ValueError("These estimates have no periods. Those of a model with `time=` do.")
        codes, labels = pd.factorize(index.get_level_values(-1))
        if self.times is None:
            order = period_order(labels)
            is_year = labels.dtype.kind in "iu"
            times = labels.to_numpy()[order] if is_year else np.arange(len(labels))
        else:
            first_rows = np.unique(codes, return_index=True)[1]
            order = np.argsort(self.times[first_rows])
            times = self.times[first_rows][order]
        return Periods(labels[order].rename(index.names[-1]), times, np.argsort(order)[codes])

    def at(self, period: Any = None) -> Shown:
        """Return the estimates of one period, by default the latest, and add it to the label."""
        periods = self.periods()
        position = len(periods.labels) - 1 if period is None else periods.position(period)
        own = self.rows(np.flatnonzero(periods.of_row == position))
        table = own.table.droplevel(-1) if own.table.index.nlevels > 1 else own.table
        label = f"{self.label}, {periods.name(position)}"
        return replace(own, table=table, label=label, times=None)

    def written(self, value: float) -> str:
        """Return a round figure as the key of a map shows it."""
        if self.in_percent:
            return f"{in_full(100 * value, _MOST_DIGITS)}%"
        return in_full(value, _MOST_DIGITS)

    def format_axis(self, axis: Any) -> None:
        """Write the ticks of shares as percentages."""
        if self.in_percent:
            ticker = require("matplotlib.ticker", "plot")
            axis.set_major_formatter(ticker.PercentFormatter(xmax=1))


def with_other_levels(names: Array, index: pd.Index) -> list[str]:
    """Return the labels of an index, with names in place of its first level."""
    if index.nlevels == 1:
        return list(names)
    return [spelled((name, *key[1:])) for name, key in zip(names, index, strict=True)]


def names_or_labels(index: pd.Index, names: Iterable[Any] | None) -> Array:
    """Return the names of the rows' areas as text; a label stands in for a missing one."""
    labels = index.get_level_values(0)
    pairs = zip(labels, labels if names is None else names, strict=True)
    texts = [spelled(label if pd.isna(name) else name) for label, name in pairs]
    return np.array(texts, dtype=object)


def read_names(index: pd.Index, names: Any) -> Array:
    """Return the name of each row's area, from a user's names by label."""
    if names is None:
        return names_or_labels(index, None)
    if not isinstance(names, pd.Series | Mapping):
        raise ValueError(f"names must be a Series or a dict by area, not {type(names).__name__}.")
    return names_or_labels(index, by_estimate(index, names, "names"))


def rows_of_areas(index: pd.Index, areas: Any, keyword: str) -> list[Array]:
    """Mark the rows of each of some areas, which a user has named by their labels."""
    is_one_label = isinstance(areas, str) or not hasattr(areas, "__iter__")
    wanted = plain_index([areas] if is_one_label else list(areas)).unique()
    if len(wanted) == 0:
        return []
    by_row = isinstance(wanted[0], tuple)
    codes, known = pd.factorize(index.to_flat_index() if by_row else index.get_level_values(0))
    remedy = f"{keyword} takes the labels of the estimates' index."
    return [codes == code for code in locate_labels(wanted, known, "the estimates", remedy)]


def _flags(prediction: Prediction | None, table: pd.DataFrame, keyword: str) -> pd.Series:
    if "cv" not in table.columns:
        raise ValueError(f"{keyword}=True needs the CVs. Pass a prediction, or name the areas.")
    return release_flags(table) if prediction is None else flags_of(prediction, table)


def _read_marks(
    prediction: Prediction | None, table: pd.DataFrame, marks: Any, keyword: str
) -> Array:
    """Return the rows that a keyword such as `suppressed` marks."""
    index = table.index
    marked = np.zeros(len(index), dtype=bool)
    if marks is None or isinstance(marks, bool | np.bool_):
        return has_worst_flag(_flags(prediction, table, keyword)) if marks else marked
    is_by_area = isinstance(marks, pd.Series | Mapping)
    if not is_by_area and pd.api.types.infer_dtype(np.ravel(marks)) != "boolean":
        for rows in rows_of_areas(index, marks, keyword):
            marked |= rows
        return marked

    values = by_estimate(index, marks, keyword)
    are_flags = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if values.hasnans or not (are_flags or pd.api.types.infer_dtype(values) == "boolean"):
        raise ValueError(
            f"{keyword} must be True or False for every area, the result of release_flags, or a "
            "list of areas."
        )
    return has_worst_flag(values) if are_flags else values.to_numpy(bool)


def read_estimates(
    given: Any,
    *,
    alpha: float = 0.05,
    label: str | None = None,
    names: Any = None,
    suppressed: Any = None,
    unreliable: Any = None,
) -> Shown:
    """Read a prediction, its table, a Series or area-level results, with a plot's keywords."""
    prediction = None
    facts: dict[str, Any] = {}
    own_label = UNNAMED
    if isinstance(given, pd.Series):
        table = given.to_frame("estimate")
        own_label = UNNAMED if given.name in (None, "estimate") else spelled(given.name)
    elif isinstance(given, pd.DataFrame):
        table = given
    else:
        prediction = as_prediction(given)
        table = prediction.summary_frame(alpha)
        own_label = prediction.description.title
        facts = {
            "times": prediction.relations.periods,
            "coverage": coverage_of(alpha),
            "in_percent": prediction.description.quantity.is_share,
            "is_difference": prediction.description.is_difference,
        }
    return Shown(
        table=table,
        label=text_or(own_label, label, "label"),
        names=read_names(table.index, names),
        suppressed=_read_marks(prediction, table, suppressed, "suppressed"),
        unreliable=_read_marks(prediction, table, unreliable, "unreliable"),
        **facts,
    )
