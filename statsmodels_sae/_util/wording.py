"""Show a user's values in a message."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

import numpy as np

#: Near matches are sought for this many values, among this many known labels.
_SUGGESTIONS = 3
_SEARCHED_LABELS = 20_000


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def listing(values: Iterable[object], most: int = 5) -> str:
    """Show the first few distinct values, and how many more there are."""
    distinct = list(dict.fromkeys(values))
    text = ", ".join(repr(_plain(value)) for value in distinct[:most])
    return text if len(distinct) <= most else f"{text} and {len(distinct) - most:,} more"


def in_full(value: float, digits: int = 6) -> str:
    """Show a number to so many significant digits, with separators and without an exponent."""
    whole_digits = len(f"{abs(value):.0f}")
    text = np.format_float_positional(
        value, precision=max(digits, whole_digits), fractional=False, trim="-"
    )
    whole, point, decimals = text.partition(".")
    return f"{float(whole):,.0f}{point}{decimals}"


def coverage_of(alpha: float) -> str:
    """Show the coverage of intervals, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def level_names(names: Iterable[object]) -> list[str]:
    """Return what to call the levels of some estimates' index, given their names."""
    return ["area" if name is None else str(name) for name in names]


def near_matches(values: Iterable[object], known: Iterable[object]) -> str:
    """Suggest known labels that resemble the first few values; empty if none does."""
    spelled = {str(label).casefold(): label for label in list(known)[:_SEARCHED_LABELS]}
    pairs = [
        f"{_plain(spelled[match])!r} for {_plain(value)!r}"
        for value in list(values)[:_SUGGESTIONS]
        for match in difflib.get_close_matches(str(value).casefold(), spelled, n=1)
    ]
    return f" Near matches: {', '.join(pairs)}." if pairs else ""
