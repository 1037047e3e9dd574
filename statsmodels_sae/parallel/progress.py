"""Progress bars: at once if they are asked for, and else for long work that somebody watches."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

#: The seconds after which a bar appears unasked. For shorter work it would only flicker.
DELAY = 2.0
#: A bar is redrawn every so many seconds, so that its clock runs during a long step.
_REDRAW_EVERY = 1.0

_in_replicate = ContextVar("in_replicate", default=False)


@contextlib.contextmanager
def inside_replicate() -> Iterator[None]:
    """Mark work as a part of something larger, which has its own bar if it is to have any."""
    token = _in_replicate.set(True)
    try:
        yield
    finally:
        _in_replicate.reset(token)


def _in_worker() -> bool:
    """Whether this is a thread or a process that the program has started."""
    if threading.current_thread() is not threading.main_thread():
        return True
    multiprocessing = sys.modules.get("multiprocessing")
    return multiprocessing is not None and multiprocessing.current_process().name != "MainProcess"


def _in_terminal() -> bool:
    if os.environ.get("CI"):  # such services may write their logs through a terminal
        return False
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def _in_live_notebook() -> bool:
    """Whether errors go to a notebook's cell, whose front end has somebody to answer a prompt."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(sys.stderr, "set_parent"):
        return False
    try:
        request = ipython.get_ipython().get_parent()
    except AttributeError:  # a shell without a kernel
        return False
    return bool(request.get("content", {}).get("allow_stdin"))


def may_show(progress: bool | None) -> bool:
    """Whether a value of ``progress=`` can lead to a bar here."""
    if progress is not None:
        return bool(progress)
    if _in_replicate.get() or _in_worker():
        return False
    return _in_live_notebook() or _in_terminal()


def _bar_class() -> type[tqdm]:
    if importlib.util.find_spec("ipywidgets") is None:  # `tqdm.auto` would warn of that
        return importlib.import_module("tqdm").tqdm
    return importlib.import_module("tqdm.auto").tqdm


class Bar:
    """A count of the steps done, which is drawn from the first call of `draw` on."""

    def __init__(self, total: int | None, unit: str, stays: bool) -> None:
        self._total = total
        self._unit = unit
        self._stays = stays
        self._started = time.time()
        self._count = 0
        self._remark = ""
        self._drawn: tqdm | None = None
        self._lock = threading.Lock()

    def update(self, steps: int = 1, remark: str = "") -> None:
        """Count some steps, and replace the remark beside the bar."""
        with self._lock:
            self._count += steps
            self._remark = remark
            if self._drawn is not None:
                self._drawn.set_postfix_str(remark, refresh=False)
                self._drawn.update(steps)

    def draw(self) -> None:
        """Show the bar as it stands."""
        with self._lock:
            if self._drawn is None:
                self._drawn = _bar_class()(
                    total=self._total, unit=self._unit, leave=self._stays, smoothing=0
                )
                # The clock and the rate count from the start of the work.
                self._drawn.start_t = self._started
                self._drawn.n = self._count
                self._drawn.set_postfix_str(self._remark, refresh=False)
            self._drawn.refresh()

    def close(self) -> None:
        """End the bar, if it was ever drawn."""
        with self._lock:
            if self._drawn is not None:
                self._drawn.close()


def _keep_drawing(bar: Bar, wait: float, finished: threading.Event) -> None:
    while not finished.wait(wait):
        bar.draw()
        wait = _REDRAW_EVERY


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int | None, unit: str) -> Iterator[Bar | None]:
    """Yield a bar for `total` steps, or None where none can appear.

    A thread draws it, so that it appears on time even if the first step is long. A bar that
    nobody asked for is wiped at the end.
    """
    if not may_show(progress):
        yield None
        return
    bar = Bar(total, unit, stays=progress is not None)
    at_once = progress is not None or DELAY <= 0
    if at_once:
        bar.draw()
    finished = threading.Event()
    wait = _REDRAW_EVERY if at_once else DELAY
    painter = threading.Thread(target=_keep_drawing, args=(bar, wait, finished), daemon=True)
    painter.start()
    try:
        yield bar
    finally:
        finished.set()
        painter.join()
        bar.close()
