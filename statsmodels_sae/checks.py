"""Check the options and keywords of public functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from statsmodels_sae.exceptions import KeywordError
from statsmodels_sae.wording import listing, near_matches

P = ParamSpec("P")
T = TypeVar("T")


def check_choice(name: str, value: Any, valid: Collection[str | None]) -> None:
    """Raise unless an option has one of its valid values."""
    if isinstance(value, str | None) and value in valid:
        return
    is_array = hasattr(value, "shape") and np.ndim(value) > 0
    shown = f"of type {type(value).__name__}" if is_array else repr(value)
    raise ValueError(f"Unknown {name} {shown}. Valid: {listing(valid, 50)}.")


def check_number(name: str, value: Any, low: float = 0.0, high: float | None = None) -> float:
    """Return an option as a float; it must lie above `low` and below any `high`."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (number and value > low and (high is None or value < high)):
        bounds = f"above {low:g}" if high is None else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return an option as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_keywords(given: Iterable[str], valid: Collection[str]) -> None:
    """Raise if any keyword is unknown."""
    unknown = [name for name in given if name not in valid]
    if not unknown:
        return
    message = f"Unknown keyword {listing(unknown)}. Valid: {listing(valid, 50) or 'none'}."
    message += near_matches(unknown, valid)
    if "weights" in unknown and "precision_weights" in valid:
        message += " The models take no survey weights; `survey.direct_estimates` does."
    raise KeywordError(message)


def keywords_of(function: Callable[..., object]) -> list[str]:
    """Return the names that a function takes as keywords."""
    parameters = inspect.signature(function).parameters.values()
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [p.name for p in parameters if p.kind in kinds and p.name not in ("self", "cls")]


def strict(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function answer an unknown keyword with the list of its valid ones."""
    valid = keywords_of(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **keywords: P.kwargs) -> T:
        check_keywords(keywords, valid)
        return function(*args, **keywords)

    return wrapper
