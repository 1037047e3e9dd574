"""Change settings of the whole process, such as BLAS's threads, from any number of threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController


class SharedContext:
    """A context that the first thread to come enters, and the last to go leaves.

    If each thread saved and restored a setting for itself, a later one would save what an earlier
    one had set, and leave that behind.
    """

    def __init__(self, make_context: Callable[[], AbstractContextManager[object]]) -> None:
        self._make_context = make_context
        self._entered = ExitStack()
        self._holders = 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # a thread that held the lock is not in the child
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._entered.enter_context(self._make_context())
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._entered.close()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit_blas() -> AbstractContextManager[object]:
    return _pools().limit(limits=1, user_api="blas")


def _counts() -> list[int]:
    return [pool["num_threads"] or 1 for pool in _pools().info()]


def _in_passing_thread(action: Callable[[], object]) -> None:
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


@contextmanager
def _limit_blas_for_all() -> Iterator[None]:
    """Limit a BLAS that has one count for the process, in a way that any thread can undo.

    threadpoolctl may let only the thread that set that count change it, for as long as it lives.
    """
    counts = _counts()
    as_found = _pools().limit(limits=None)
    if threading.active_count() > 1 and max(counts, default=1) > 1:
        _in_passing_thread(_limit_blas)
    try:
        yield
    finally:
        if _counts() != counts:
            _in_passing_thread(as_found.restore_original_limits)


_blas_limit = SharedContext(_limit_blas_for_all)


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    NumPy and SciPy each ship a BLAS whose idle threads spin, and the solvers alternate
    between the two on small blocks. One thread is faster there, and it fixes the order of
    every sum, so that a replicate has the same bits in a worker as in the parent process.
    """
    # The second limit is this thread's own, which some builds of BLAS count separately.
    with _blas_limit, _limit_blas():
        yield
