"""Keep BLAS on one thread while a solver runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    NumPy and SciPy each ship a BLAS whose idle threads spin, and the solvers alternate
    between the two on small blocks. One thread is faster there, and it fixes the order of
    every sum, so that a replicate has the same bits in a worker as in the parent process.
    """
    with _pools().limit(limits=1, user_api="blas"):
        yield
