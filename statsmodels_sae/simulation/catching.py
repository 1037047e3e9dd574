"""Catch the warnings of one replicate, while others run in threads beside it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TextIO

from statsmodels_sae._threads import SharedContext

#: The entry of `warnings.filters` that lets every warning through, every time.
_ALWAYS = ("always", None, Warning, None, 0)

_caught: ContextVar[list[str] | None] = ContextVar("caught", default=None)


@contextlib.contextmanager
def _routed_by_thread() -> Iterator[None]:
    show_as_usual = warnings.showwarning

    def route(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        caught = _caught.get()
        if caught is None:
            show_as_usual(message, category, filename, lineno, file, line)
        else:
            caught.append(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = route
        yield


#: While anyone holds this, a warning goes to its own thread's list. The filters then come back.
routed_warnings = SharedContext(_routed_by_thread)


@contextlib.contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Yield a list that takes every warning of this thread, as text."""
    caught: list[str] = []
    token = _caught.set(caught)
    try:
        with routed_warnings:
            # Setting a filter anew first removes it, and another thread may warn just then.
            if list(warnings.filters[:1]) != [_ALWAYS]:
                warnings.simplefilter("always")
            yield caught
    finally:
        _caught.reset(token)
