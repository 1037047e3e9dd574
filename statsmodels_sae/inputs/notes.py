"""Tell the user of input that may be meant, but more likely is not.

Any check may call `note`. While a model's rows are being read, the note joins them, so that the
model warns of it once and its summary repeats it. At any other time it is a warning at once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, ClassVar, ParamSpec, Protocol, TypeVar

from statsmodels_sae.exceptions import DataWarning, warn


class _Noted(Protocol):
    """A dataclass with notes."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def notes(self) -> list[str]: ...


P = ParamSpec("P")
NotedT = TypeVar("NotedT", bound=_Noted)

_gathered: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Say something of the input."""
    gathered = _gathered.get()
    if gathered is None:
        warn(text, DataWarning)
    else:
        gathered.append(text)


def gathers_notes(read: Callable[P, NotedT]) -> Callable[P, NotedT]:
    """Make a function that reads rows add to them what its checks have noted."""

    @functools.wraps(read)
    def reading(*args: P.args, **keywords: P.kwargs) -> NotedT:
        gathered: list[str] = []
        token = _gathered.set(gathered)
        try:
            rows = read(*args, **keywords)
        finally:
            _gathered.reset(token)
        return replace(rows, notes=list(dict.fromkeys([*rows.notes, *gathered])))

    return reading
