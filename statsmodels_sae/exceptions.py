"""The package's warnings and errors, and the helpers that word them."""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

__all__ = ["BoundaryWarning", "DataWarning", "SmallAreaWarning"]

F = TypeVar("F", bound=Callable[..., Any])


class SmallAreaWarning(UserWarning):
    """A result is valid, but needs care. The base of this package's warnings."""


class DataWarning(SmallAreaWarning):
    """Some rows were left out, or are treated in a special way."""


class BoundaryWarning(SmallAreaWarning):
    """A variance was estimated at zero, or a correlation at its bound."""


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a `TypeError` to Python, and a `ValueError` like all bad input."""


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A robust fit was asked for its likelihood; `hasattr` reads this as absence."""


def warn(message: str, category: type[Warning] = SmallAreaWarning) -> None:
    """Issue a warning that points at the first frame outside the package."""
    frame, level = sys._getframe(), 1
    home = os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Show the first few distinct values, and how many more there are."""
    distinct = list(dict.fromkeys(values))
    text = ", ".join(repr(_plain(value)) for value in distinct[:most])
    return text if len(distinct) <= most else f"{text} and {len(distinct) - most:,} more"


def near_matches(values: Iterable[Any], known: Iterable[Any]) -> str:
    """Suggest known labels that resemble the first few values; empty if none does."""
    spelled = {str(label).casefold(): label for label in list(known)[:20_000]}
    pairs = [
        f"{_plain(spelled[match])!r} for {_plain(value)!r}"
        for value in list(values)[:3]
        for match in difflib.get_close_matches(str(value).casefold(), spelled, n=1)
    ]
    return f" Near matches: {', '.join(pairs)}." if pairs else ""


def check_choice(name: str, value: Any, valid: Collection[Any]) -> None:
    """Raise unless an option has one of its valid values."""
    if not (value is None or isinstance(value, str)) or value not in valid:
        shown = (
            f"of type {type(value).__name__}"
            if hasattr(value, "shape") and np.ndim(value)
            else repr(value)
        )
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
    if unknown := [name for name in given if name not in valid]:
        raise KeywordError(
            f"Unknown keyword {listing(unknown)}. Valid: {listing(valid, 50) or 'none'}."
            + near_matches(unknown, valid)
            + " The models take no survey weights; `survey.direct_estimates` does."
            * ("weights" in unknown and "precision_weights" in valid)
        )


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the names that a function takes as keywords."""
    parameters = inspect.signature(function).parameters.values()
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [p.name for p in parameters if p.kind in kinds and p.name not in ("self", "cls")]


def strict(function: F) -> F:
    """Make a function answer an unknown keyword with the list of its valid ones."""
    valid = keywords_of(function)

    @functools.wraps(function)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        check_keywords(keywords, valid)
        return function(*args, **keywords)

    return cast(F, wrapper)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install this package with "
            f"its '{extra}' extra."
        ) from error
