"""The package's warnings and errors, and its notes on input that is unlikely to be meant.

Any check may call `note`. While a model's rows are being read, the note joins them, so that the
model warns of it once and its summary repeats it. At any other time it is a warning at once.
"""

from __future__ import annotations

import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from types import ModuleType
from typing import Any, ClassVar, ParamSpec, Protocol, TypeVar

__all__ = ["BoundaryWarning", "DataWarning", "SmallAreaWarning"]


P = ParamSpec("P")


class SmallAreaWarning(UserWarning):
    """A result is valid, but needs care. The base of this package's warnings."""


class DataWarning(SmallAreaWarning):
    """Some rows were left out, or are treated in a special way."""


class BoundaryWarning(SmallAreaWarning):
    """A variance was estimated at zero, or a correlation at its bound."""


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a `TypeError` to Python, and a `ValueError` like all bad input."""


class UnusedOptionError(ValueError):
    """A bootstrap's option was given to an error estimator that is none."""


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A robust fit was asked for its likelihood; `hasattr` reads this as absence."""


def warn(message: str, category: type[Warning] = SmallAreaWarning) -> None:
    """Issue a warning that points at the first frame outside the package."""
    frame = inspect.currentframe()
    level = 1
    home = os.path.dirname(__file__) + os.sep
    while frame and frame.f_back and frame.f_code.co_filename.startswith(home):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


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


class _Noted(Protocol):
    """A dataclass with notes."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def notes(self) -> list[str]: ...


NotedT = TypeVar("NotedT", bound=_Noted)

_gathered: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Say something of the input."""
    gathered = _gathered.get()
    if gathered is None:
        warn(text, DataWarning)
    else:
        gathered.append(text)


@contextmanager
def unsaid_notes() -> Iterator[list[str]]:
    """Gather what is noted within, and warn of none of it."""
    gathered: list[str] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


def gathers_notes(read: Callable[P, NotedT]) -> Callable[P, NotedT]:
    """Make a function that reads rows add to them what its checks have noted."""

    @functools.wraps(read)
    def reading(*args: P.args, **keywords: P.kwargs) -> NotedT:
        with unsaid_notes() as gathered:
            rows = read(*args, **keywords)
        return replace(rows, notes=list(dict.fromkeys([*rows.notes, *gathered])))

    return reading
