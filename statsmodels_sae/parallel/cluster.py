"""Hand a task to the workers of a Dask cluster, as a plugin.

Dask sends a plugin once to each worker, also to one that joins or restarts during the run.
Scattered data would not do: Dask drops their spare copies, and fetches them again when needed.
"""

from __future__ import annotations

import contextlib
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from distributed import Client, Future, Worker, WorkerPlugin, as_completed, get_worker

from statsmodels_sae.parallel.processes import pack

T = TypeVar("T")

#: A worker's threads share one copy of a task, which the first of them unpacks.
_unpacking = threading.Lock()
#: A cluster that has gone, or never got a parcel, holds nothing. Tidying it up gives these errors.
CLUSTER_GONE = (OSError, ValueError, KeyError, RuntimeError)
#: The seconds that a cluster gets to bring up a worker.
_PATIENCE = 600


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


def run_parcel(name: str, *arguments: object) -> object:
    """Call the task that this worker holds under a name."""
    worker: Worker = get_worker()
    parcel = worker.plugins[name]
    assert isinstance(parcel, Parcel)
    return parcel.open()(*arguments)


def wait_for_worker(client: Client) -> None:
    """Wait for a cluster's first worker, and raise an error if none comes."""
    client.wait_for_workers(1, timeout=_PATIENCE)


def run_on_cluster(
    task: Callable[..., T], calls: Sequence[tuple[object, ...]], backend: Any
) -> Generator[T, None, None]:
    """Yield the outcome of a task for each tuple of arguments, on joblib's Dask backend.

    The calls go to its client directly: joblib would wait for ever on one that Dask has given up.
    """
    client: Client = backend.client
    backend.effective_n_jobs(None)  # which waits for a first worker, and raises if none comes
    with held_by_workers(task, client) as name:
        options = {**backend.submit_kwargs, "pure": False}
        futures = [client.submit(run_parcel, name, *call, **options) for call in calls]
        try:
            yield from in_order(futures)
        finally:
            with contextlib.suppress(*CLUSTER_GONE):
                client.cancel(futures)


def in_order(futures: list[Future]) -> Iterator[Any]:
    """Yield the results in their order, but raise as soon as any has failed."""
    arrived: dict[object, Any] = {}
    arrivals = as_completed(futures, loop=futures[0].client.loop) if futures else iter(())
    for wanted in futures:
        while wanted.key not in arrived:
            future: Future = next(arrivals)
            arrived[future.key] = future.result()
            future.release()
        yield arrived.pop(wanted.key)


def _hand_over(parcel: Parcel, name: str, client: Client) -> None:
    """Give all workers a parcel. Dask breaks off if one is lost meanwhile, so then try again."""
    try:
        client.register_plugin(parcel, name=name)
    except OSError:
        wait_for_worker(client)
        client.register_plugin(parcel, name=name)


@contextlib.contextmanager
def held_by_workers(task: Callable[..., T], client: Client) -> Iterator[str]:
    """Yield the name under which the workers hold `task`, until the context ends."""
    name = f"statsmodels-sae-{uuid.uuid4().hex}"
    parcel = Parcel(pack(task))
    try:
        _hand_over(parcel, name, client)
        del parcel  # a large census need not be held twice during the run
        yield name
    finally:
        with contextlib.suppress(*CLUSTER_GONE):
            client.unregister_worker_plugin(name)
