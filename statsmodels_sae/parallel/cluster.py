"""Hand a task to the workers of a Dask cluster, as a plugin.

Dask sends a plugin once to each worker, also to one that joins or restarts during the run.
Scattered data would not do: Dask drops their spare copies, and fetches them again when needed.
"""

from __future__ import annotations

import contextlib
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, TypeVar

from distributed import Client, Worker, WorkerPlugin, get_worker

from statsmodels_sae.parallel.processes import pack

T = TypeVar("T")

#: A worker's threads share one copy of a task, which the first of them unpacks.
_unpacking = threading.Lock()


class Parcel(WorkerPlugin):
    """A task that is unpacked by the first batch to need it, and so not in the event loop."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._task: Callable | None = None

    def open(self) -> Callable:
        """Return the task."""
        with _unpacking:
            if self._task is None:
                self._task = pickle.loads(self._packed)
                self._packed = b""
            return self._task


def _run_parcel(name: str, *arguments: object) -> object:
    worker: Worker = get_worker()
    parcel = worker.plugins[name]
    assert isinstance(parcel, Parcel)
    return parcel.open()(*arguments)


class _StandIn(Generic[T]):
    """Travels as a parcel's name. Here it is the task: joblib sends nothing to a lone worker."""

    def __init__(self, task: Callable[..., T], name: str) -> None:
        self._task = task
        self._name = name

    def __call__(self, *arguments: object) -> T:
        return self._task(*arguments)

    def __reduce__(self) -> tuple[type, tuple[Callable, str]]:
        return partial, (_run_parcel, self._name)


@contextlib.contextmanager
def on_cluster(task: Callable[..., T], client: Client) -> Iterator[Callable[..., T]]:
    """Yield a stand-in for `task`, which the workers hold until the context ends."""
    name = f"statsmodels-sae-{uuid.uuid4().hex}"
    parcel = Parcel(pack(task))
    try:
        client.register_plugin(parcel, name=name)
        del parcel  # a large census need not be held twice during the run
        yield _StandIn(task, name)
    finally:
        # A cluster that has gone, or never got the parcel, holds nothing and has its own error.
        with contextlib.suppress(OSError, ValueError, KeyError, RuntimeError):
            client.unregister_worker_plugin(name)
