"""What a user has asked to predict, as a checked value. One indicator is a list of one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_keywords, check_number
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.table import Rows
from statsmodels_sae.misfit.base import Evidence
from statsmodels_sae.prediction.description import Description, Relations
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.indicators.definitions import FGT, NAMES, Indicator
from statsmodels_sae.predictors.indicators.records import Direct

T = TypeVar("T")
JoinedT = TypeVar("JoinedT")

#: Keywords as a user gave them.
Keywords = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Output:
    """One indicator of a request: all that a user gets of it beside its figures.

    Attributes
    ----------
    name : hashable
    index : Index
        The labels of the estimates.
    options : str
        The options of `predict` that tell these estimates from others of the fit.
    relations : Relations
    description : Description
    doubted : ndarray of int, optional
        The estimates that rest on input that is unlikely to be meant.
    never_negative : bool
        Whether an estimate below zero is raised to it, as a part of the method.
    """

    name: Hashable
    index: pd.Index
    options: str
    relations: Relations
    description: Description
    doubted: Array | None = None
    never_negative: bool = False


class Aggregation(NamedTuple):
    """The rows that a user gets, as sums of a predictor's targets, and their direct estimates."""

    matrix: sparse.csr_array
    direct: Callable[..., list[Direct]]


@dataclass(frozen=True, eq=False)
class Plan:
    """A predictor, and an output for each of its indicators.

    There is an `aggregation` if the estimates are not the predictor's own, and `evidence` if the
    sample has units to hold them against.
    """

    predictor: Predictor
    outputs: Sequence[Output]
    aggregation: Aggregation | None = None
    evidence: Evidence | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """What one call of `predict`, `mspe`, `get_prediction` or `bootstrap` is about.

    Attributes
    ----------
    plans : sequence of Plan
        One whose estimates are simulated comes last.
    names : sequence, optional
        The outputs in the user's order, if a table of several was asked for.
    seed : int
        That of estimates that are themselves simulated.
    """

    plans: Sequence[Plan]
    names: Sequence[Hashable] | None = None
    seed: int = 0

    def shaped(
        self, by_name: Mapping[Hashable, T], join: Callable[[dict[Hashable, T]], JoinedT]
    ) -> T | JoinedT:
        """Return the only answer as it is, or several joined in the user's order."""
        if self.names is None:
            [only] = by_name.values()
            return only
        return join({name: by_name[name] for name in self.names})


def is_held_at_zero(rows: Rows) -> bool:
    """Whether a model has a learner, and an untransformed response that is never negative."""
    return rows.learner is not None and rows.learner.never_negative


def with_correction(predictor: Predictor, bias_correction: Any) -> Predictor:
    """Return the predictor that the keyword `bias_correction` makes of another."""
    if bias_correction is None:
        return predictor
    if isinstance(bias_correction, bool | np.bool_):
        return predictor.bias_corrected(None) if bias_correction else predictor
    return predictor.bias_corrected(check_number("bias_correction", bias_correction))


def name_options(predictor: Predictor, kind: str, **others: Any) -> str:
    """Name the options that tell one request's estimates from another's."""
    options = {"kind": kind, "bias_correction": predictor.correction} | others
    return ", ".join(
        f"{name}={getattr(value, '__name__', value)}"
        for name, value in options.items()
        if value is not None
    )


def _takes_line(name: Any) -> bool:
    return isinstance(name, str) and name in FGT


def read_indicator(name: Any, poverty_line: Any, q: Any) -> Indicator:
    """Check the keywords that define an indicator."""
    if not callable(name):
        check_choice("indicator", name, NAMES)
    needs_line = _takes_line(name)
    if needs_line != (poverty_line is not None):
        raise ValueError(
            f"poverty_line goes with the indicators {', '.join(FGT)}, and they need it."
        )
    if (name == "quantile") != (q is not None):
        raise ValueError("q goes with indicator='quantile', which needs it.")
    if isinstance(poverty_line, str) or callable(poverty_line):
        return Indicator(name, line_source=poverty_line)
    if np.ndim(poverty_line) > 0:
        raise ValueError(
            "poverty_line is a number, a list of them (not an array), or a function. A line for "
            "each household "
            "goes in a column of the census, which is passed by its name."
        )
    if needs_line:
        return Indicator(name, line=check_number("poverty_line", poverty_line, 0, np.inf))
    if q is not None:
        return Indicator(name, q=check_number("q", q, 0, 1))
    return Indicator(name)


def _is_list(value: Any) -> bool:
    """Whether a keyword has several values. An array of lines may be meant by household."""
    return isinstance(value, list | tuple)


def are_several(indicator: Any, poverty_line: Any = None, q: Any = None) -> bool:
    """Whether the keywords of `predict` ask for a table of indicators."""
    return isinstance(indicator, Mapping) or any(map(_is_list, (indicator, poverty_line, q)))


def _called(value: Any) -> str:
    """Return what to call an indicator, a line or a level."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def named_entries(indicator: Any) -> list[tuple[Hashable, Any, Mapping[str, Any]]]:
    """Return the name, the indicator and the own options of each entry of a list or a dict."""
    if isinstance(indicator, Mapping):
        pairs = list(indicator.items())
    else:
        pairs = [(None, entry) for entry in (indicator if _is_list(indicator) else [indicator])]
    if not pairs:
        raise ValueError("indicator is empty. Name at least one.")

    entries = []
    for name, entry in pairs:
        options: Mapping[str, Any] = {}
        if _is_list(entry):
            if len(entry) != 2 or not isinstance(entry[1], Mapping):
                raise ValueError(
                    "An indicator with options of its own is a pair, as in "
                    f"('quantile', {{'q': 0.1}}), not {entry!r}."
                )
            entry, options = entry
        entries.append((_called(entry) if name is None else name, entry, options))
    return entries


def check_names(names: list[Hashable]) -> None:
    """Refuse indicators that would be called alike."""
    repeated = [name for name in dict.fromkeys(names) if names.count(name) > 1]
    if repeated:
        raise ValueError(
            f"Several indicators are called {listing(repeated)}. Give them names of their own, by "
            "passing a dict."
        )


def _variants(
    name: Hashable, entry: Any, line: Any, q: Any
) -> Iterator[tuple[Hashable, Indicator]]:
    """Yield an indicator, or one for each of its lines or levels."""
    if _is_list(line):
        yield from ((f"{name}_{_called(one)}", read_indicator(entry, one, q)) for one in line)
    elif _is_list(q):
        yield from ((f"{name}_{_called(one)}", read_indicator(entry, line, one)) for one in q)
    else:
        yield name, read_indicator(entry, line, q)


def read_indicators(indicator: Any, poverty_line: Any, q: Any) -> dict[Hashable, Indicator]:
    """Check the keywords of several indicators. Each takes the line or level that it needs."""
    shared = {"poverty_line": poverty_line, "q": q}
    unused = {keyword for keyword, value in shared.items() if value is not None}
    found: list[tuple[Hashable, Indicator]] = []
    for name, entry, own in named_entries(indicator):
        check_keywords(own, shared)
        options = dict(own)
        for keyword, needed in (("poverty_line", _takes_line(entry)), ("q", entry == "quantile")):
            if needed and keyword not in own:
                options[keyword] = shared[keyword]
                unused.discard(keyword)
        if any(_is_list(value) and len(value) == 0 for value in options.values()):
            raise ValueError(f"The list of lines or levels for {name!r} is empty.")
        found += _variants(name, entry, options.get("poverty_line"), options.get("q"))
    if unused:
        raise ValueError(f"{listing(sorted(unused))}: none of these indicators takes it.")
    check_names([name for name, _ in found])
    return dict(found)
