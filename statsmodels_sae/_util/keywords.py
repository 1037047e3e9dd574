"""Check the options and keywords of public functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from statsmodels_sae._util.wording import coverage_of, listing, near_matches
from statsmodels_sae.exceptions import DataWarning, KeywordError, warn

P = ParamSpec("P")
T = TypeVar("T")

#: A larger alpha gives intervals that miss more often than not.
_LARGEST_ALPHA = 0.5
#: Keywords from elsewhere: the names, ours that does their job, and what to say.
_REMEDIES = (
    (("groups", "group", "domain", "domains"), "area", "Name the areas with `area=`."),
    (
        ("moe", "MOE", "margin", "margin_of_error"),
        "sampling_moe",
        "Give margins of error as `sampling_moe=`, and their coverage as `moe_level=` (0.9).",
    ),
    (("var", "vardir", "variance"), "sampling_var", "Give variances as `sampling_var=`."),
    (("se", "std_err"), "sampling_se", "Give standard errors as `sampling_se=`."),
    (
        ("weights",),
        "precision_weights",
        "RobustBHF and LogitBHF take `survey_weights=`, which are not `precision_weights=`.",
    ),
    (("weights", "weight"), "survey_weights", "Give a survey's weights as `survey_weights=`."),
    (("clusters", "psu", "ids"), "cluster", "Name the sampled clusters with `cluster=`."),
)


def check_choice(name: str, value: Any, valid: Collection[str | None]) -> None:
    """Raise unless an option has one of its valid values."""
    if isinstance(value, str | None) and value in valid:
        return
    is_array = hasattr(value, "shape") and np.ndim(value) > 0
    shown = f"of type {type(value).__name__}" if is_array else repr(value)
    raise ValueError(f"Unknown {name} {shown}. Valid: {listing(valid, 50)}.")


def read_method(method: Any, valid: Collection[str]) -> str:
    """Return a method of fitting by its own name, in whatever case it was written."""
    if isinstance(method, str) and method.lower() in valid:
        return method.lower()
    check_choice("method", method, valid)
    return str(method)


def check_number(name: str, value: Any, low: float = 0.0, high: float | None = None) -> float:
    """Return an option as a float; it must lie above `low` and below any `high`."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (number and value > low and (high is None or value < high)):
        bounds = f"above {low:g}" if high is None else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level, with a warning if it looks like a coverage."""
    alpha = check_number("alpha", alpha, 0, 1)
    if alpha > _LARGEST_ALPHA:
        warn(
            f"alpha is one minus the confidence level, so alpha={alpha:g} asks for "
            f"{coverage_of(alpha)}. For {100 * alpha:g}%, pass alpha={1 - alpha:g}.",
            DataWarning,
        )
    return alpha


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
    for foreign, own, remedy in _REMEDIES:
        if own in valid and set(foreign) & set(unknown):
            message += f" {remedy}"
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
