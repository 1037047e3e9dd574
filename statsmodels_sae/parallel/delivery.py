"""Send a task to each worker once, however many batches the worker then runs.

A task holds a fit and perhaps a census. A batch carries only a small stand-in for it, which finds
the worker's own copy, with whatever that copy has cached in earlier batches.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def delivered(
    task: Callable[..., T], n_jobs: int | None
) -> contextlib.AbstractContextManager[Callable[..., T]]:
    """Return a context with what to call in place of `task` on joblib's active backend."""
    from joblib import parallel

    backend, default_jobs = parallel.get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":  # to import it would import Dask
        from statsmodels_sae.parallel.cluster import on_cluster

        return on_cluster(task, backend.client)
    is_local = isinstance(backend, parallel.LokyBackend | parallel.MultiprocessingBackend)
    if is_local and backend.effective_n_jobs(default_jobs if n_jobs is None else n_jobs) > 1:
        from statsmodels_sae.parallel.processes import in_file

        return in_file(task)
    # Threads share the task as it is, and of other backends' workers nothing is known.
    return contextlib.nullcontext(task)
