"""The main findings of a table of estimates, in sentences for any reader."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.display import Fact
from statsmodels_sae._util.wording import level_names
from statsmodels_sae.graphics.axes import spelled
from statsmodels_sae.graphics.shown import names_or_labels, with_other_levels
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.release import Release

BRACKETS = "In brackets is the range in which the true value is likely to lie."
_LIMITS = ["estimate", "lower", "upper"]


def _called(index: pd.Index, names: pd.Series | None) -> Array:
    """Return the areas' names; a bare number gets the name of its level before it."""
    level = level_names(index.names)[0]
    texts = names_or_labels(index, names)
    return np.array([f"{level} {text}" if text.isdigit() else text for text in texts], dtype=object)


class _Latest:
    """The rows of a table that the findings are about: in a panel, those of the last period."""

    def __init__(self, own: Release) -> None:
        self.release = own
        index = own.shown.index
        periods = own.part.prediction.relations.periods
        self.rows = np.arange(len(index))
        self.period = None
        if periods is not None:
            self.rows = np.flatnonzero(periods == periods.max())
            self.period = index.get_level_values(-1)[self.rows[0]]
            index = index.droplevel(-1) if index.nlevels > 1 else index
        self.names = with_other_levels(_called(index, own.names), index)
        is_credible = own.part.prediction.credible.to_numpy() & ~own.withheld
        #: Those whose figures show, and whose intervals can be believed.
        self.sound = self.rows[is_credible[self.rows]]

    def column(self, name: str) -> Array:
        return self.release.in_table[name].to_numpy()[self.sound]

    def overall(self, options: Options) -> pd.Series | None:
        """Return the figures of all areas together, if their sizes say how to combine them."""
        own = self.release
        prediction = own.part.prediction
        relations = prediction.relations
        can_combine = relations.combines == "sum" or (
            relations.combines and relations.sizes is not None
        )
        # A withheld figure could be worked out from it.
        if not can_combine or own.withheld.sum() == 1 or not prediction.credible.all():
            return None
        if own.shown.index.nlevels > 1 + (self.period is not None):
            return None
        table = prediction.aggregate().summary_frame(options.alpha)[_LIMITS]
        figures = table.iloc[0] if self.period is None else table.xs(self.period, level=-1).iloc[0]
        return figures if own.part.is_percent else figures * own.part.per


def _counted(count: int, total: int) -> str:
    return f"{count:,} of the {total:,}" if count else "none"


def _extreme(latest: _Latest, word: str, position: int) -> str:
    own = latest.release
    row = latest.sound[position]
    if own.is_worst[row]:
        return f"The {word} estimate is too uncertain to single its area out."
    return f"The {word} estimate is for {latest.names[row]}, at {own.figures_in_words[row]}."


def _extremes(latest: _Latest) -> list[str]:
    estimates = latest.column("estimate")
    if len(estimates) < 2:
        return []
    ends = {"highest": estimates.argmax(), "lowest": estimates.argmin()}
    return [_extreme(latest, word, int(position)) for word, position in ends.items()]


def _clear_of(latest: _Latest, level: float, what: str) -> str:
    above = int((latest.column("lower") > level).sum())
    below = int((latest.column("upper") < level).sum())
    if above == below == 0:
        return f"None is clearly above or below {what}."
    total = len(latest.rows)
    return (
        f"Clearly above {what}: {_counted(above, total)}. Clearly below: {_counted(below, total)}."
    )


def _sentences(latest: _Latest, options: Options, with_overall: bool) -> list[str]:
    own = latest.release
    prediction = own.part.prediction
    if len(latest.rows) == 1:
        [row] = latest.rows
        doubt = " It is very uncertain." if own.is_worst[row] and not own.withheld[row] else ""
        return [f"The estimate is {own.figures_in_words[row]}.{doubt}"]

    sentences = _extremes(latest)
    if prediction.description.is_difference:
        sentences.append(_clear_of(latest, 0.0, "zero"))
    elif (overall := latest.overall(options)) is not None:
        if with_overall:
            sentences.insert(0, f"Overall: {own.with_range(*overall)}.")
        if prediction.relations.combines == "mean":
            sentences.append(_clear_of(latest, overall["estimate"], "the overall figure"))
    if unsound := len(latest.rows) - len(latest.sound):
        sentences.append(
            f"Left out of these comparisons, as withheld or in doubt: "
            f"{_counted(unsound, len(latest.rows))}."
        )
    return sentences


def findings(releases: Sequence[Release], options: Options) -> list[Fact]:
    """Return a heading and a few sentences for each table."""
    found = []
    indicators = set()
    for own in releases:
        part = own.part
        latest = _Latest(own)
        heading = part.heading
        if latest.period is not None:
            heading += f", in {spelled(latest.period)}"
        if part.unit and not part.is_percent:
            heading += f" ({part.unit})"
        # An indicator at several levels gets its overall figure once.
        is_first = (part.prefix, part.title) not in indicators
        indicators.add((part.prefix, part.title))
        found.append((heading, " ".join(_sentences(latest, options, is_first))))
    return found
