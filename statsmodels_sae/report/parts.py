"""The predictions that a report holds, each with its name and its scale."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmodels_sae._util.wording import in_full, level_names
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.prediction import Prediction, Predictions, as_prediction
from statsmodels_sae.predictors.indicators.definitions import NAMES
from statsmodels_sae.protocols import Results
from statsmodels_sae.report.options import Options
from statsmodels_sae.report.tables import capitalised

_PERCENT = 100


@dataclass(frozen=True)
class Part:
    """One prediction of a report.

    Attributes
    ----------
    name : str
        What it measures.
    prefix : str
        What the user calls it, or the group that it is in; it may be empty.
    per : float
        The factor on its figures; 100 shows them in percent.
    unit : str
        What the figures then count; it may be empty.
    """

    prediction: Prediction
    name: str
    prefix: str = ""
    per: float = 1.0
    unit: str = ""

    @property
    def is_percent(self) -> bool:
        """Whether its figures are shown with a percent sign."""
        return self.per == _PERCENT

    @property
    def title(self) -> str:
        """Its name, and whether the figures are differences."""
        difference = self.prediction.description.difference
        return self.name if difference is None else f"{self.name}: {difference}"

    @property
    def title_with_unit(self) -> str:
        """What an axis of its figures is called."""
        return f"{self.title} ({self.unit})" if self.unit else self.title

    @property
    def level(self) -> str:
        """What its rows are, as in "by district and year"."""
        index = self.prediction.estimate.index
        names = level_names(index.names)
        if self.prediction.description.aggregated and set(index.get_level_values(0)) == {"all"}:
            return " by ".join(["for all areas", *names[1:]])
        return "by " + " and ".join(names)

    @property
    def heading(self) -> str:
        """The heading of its table."""
        text = f"{self.title}, {self.level}"
        return f"{self.prefix}: {text}" if self.prefix else text


def _is_chosen(name: Hashable, prediction: Prediction) -> bool:
    """Whether an indicator's name is the user's, and not one that its keywords gave it."""
    text = str(name)
    if prediction.description.quantity.name.startswith(f"{text} of "):  # a function's own
        return False
    return text != "<lambda>" and not any(
        text == own or (text.startswith(f"{own}_") and _is_suffix(text[len(own) + 1 :], prediction))
        for own in NAMES
    )


def _is_suffix(text: str, prediction: Prediction) -> bool:
    """Whether a name ends in a poverty line or a quantile's level."""
    return text[:1].isdigit() or isinstance(prediction.description.quantity.line, str)


def _flattened(results: Results, source: Any, prefix: str) -> Iterator[Part]:
    if isinstance(source, Predictions):
        for key, own in source.items():
            name = key if _is_chosen(key, own) else own.description.quantity.name
            yield Part(own, capitalised(name), prefix)
    elif isinstance(source, Mapping):
        for key, entry in source.items():
            yield from _flattened(results, entry, f"{prefix}, {key}" if prefix else str(key))
    elif isinstance(source, list | tuple):
        for entry in source:
            yield from _flattened(results, entry, prefix)
    else:
        if source is None or isinstance(source, Population):
            source = results.get_prediction(source)
        own = as_prediction(source)
        yield Part(own, capitalised(own.description.quantity.name), prefix)


def _with_lines(parts: list[Part]) -> list[Part]:
    """Put the line in the name of a poverty measure that appears with several."""
    lines = {(part.name, part.prediction.description.quantity.line) for part in parts}
    n_lines = Counter(name for name, _ in lines)
    named = []
    for part in parts:
        line = part.prediction.description.quantity.line
        if n_lines[part.name] > 1 and isinstance(line, float):
            part = replace(part, name=f"{part.name} at {in_full(line)}")
        named.append(part)
    return named


def _told_apart(parts: list[Part]) -> list[Part]:
    """Give a prefix to parts that would have the same heading."""
    times = Counter(part.heading for part in parts)
    return [
        part if times[part.heading] == 1 else replace(part, prefix=f"Table {number}")
        for number, part in enumerate(parts, 1)
    ]


def _scaled(part: Part, per: float | None, unit: str | None) -> Part:
    description = part.prediction.description
    if per is None:
        per = _PERCENT if description.quantity.is_share else 1.0
    words = [unit] if unit and description.quantity.has_unit else []
    if per == _PERCENT:
        sign = "percentage points" if description.is_difference else "%"
        words = [sign, "of", *words] if words and not description.is_difference else [sign]
    elif per != 1:
        words = ["per", in_full(per), *words]
    return replace(part, per=per, unit=" ".join(words))


def read_parts(results: Results, prediction: Any, options: Options) -> list[Part]:
    """Return the parts that the keyword `prediction` holds, in its order."""
    parts = list(_flattened(results, prediction, ""))
    if not parts:
        raise ValueError("prediction is empty, so there is nothing to report.")
    if not all(np.array_equal(p.prediction.fingerprint.params, results.params) for p in parts):
        raise ValueError("The prediction is of another fit. Pass the results that it came from.")
    parts = _with_lines(parts)
    if options.label is not None:
        if len({part.name for part in parts}) > 1:
            raise ValueError(
                "label names one indicator, but there are several. Name them in get_prediction, "
                "by passing a dict as `indicator`."
            )
        parts = [replace(part, name=options.label) for part in parts]

    is_share = [part.prediction.description.quantity.is_share for part in parts]
    takes_per = is_share if any(is_share) else [True] * len(parts)
    return [
        _scaled(part, options.per if takes else None, options.unit)
        for part, takes in zip(_told_apart(parts), takes_per, strict=True)
    ]
