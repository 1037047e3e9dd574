"""A `Store` whose parts are made on a Dask cluster's workers, and stay there.

Dask knows how each part was made, and makes it again if its worker is lost.
"""

from __future__ import annotations

import contextlib
import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, TypeVar

import dask
from distributed import Client, Future

from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.parallel.cluster import (
    CLUSTER_GONE,
    held_by_workers,
    in_order,
    run_parcel,
    wait_for_worker,
)
from statsmodels_sae.parallel.progress import inside_replicate, progress_bar
from statsmodels_sae.parallel.store import Call, PartT, Store, current_job

T = TypeVar("T")


def _quietly(task: Callable[..., T], *arguments: Any) -> T:
    # Dask reads arrays back from disk at odd addresses, where NumPy's sums take another order.
    aligned = copy.deepcopy(arguments)
    with single_thread(), inside_replicate():
        return task(*aligned)


def _firsts(pairs: list[tuple[T, object]]) -> list[T]:
    return [first for first, _ in pairs]


def _second(pairs: list[tuple[object, T]], position: int) -> T:
    return pairs[position][1]


class ClusterStore(Store[PartT]):
    """Parts as the futures of a client."""

    def __init__(
        self, client: Client, options: Mapping[str, Any], parts: Iterable[Future] = ()
    ) -> None:
        super().__init__(room=0)
        self._held.extend(parts)
        self._client = client
        self._options = options
        self._submit: Callable[..., Future] = partial(client.submit, **{**options, "pure": False})
        self._job.callback(self._cancel, self._held)

    def _cancel(self, futures: list[Future]) -> None:
        with contextlib.suppress(*CLUSTER_GONE):
            self._client.cancel(futures)

    def _holding(self, futures: Iterable[Future]) -> ClusterStore[PartT]:
        return ClusterStore(self._client, self._options, futures)

    def _submitter(self, task: Callable, stack: contextlib.ExitStack) -> Callable[..., Future]:
        """Leave a task with the workers until a stack is closed; return what submits its calls."""
        name = stack.enter_context(held_by_workers(partial(_quietly, task), self._client))
        return partial(self._submit, run_parcel, name)

    def read(
        self, task: Callable[[Any], list[tuple[T, PartT]]], sources: Sequence[Any]
    ) -> Iterator[T]:
        """Have each source read into pairs. Yield the first of each, and keep the second."""
        wait_for_worker(self._client)
        submit = self._submitter(task, current_job())
        are_lazy = all(map(dask.is_dask_collection, sources))
        pairs = list(map(submit, self._client.compute(list(sources)) if are_lazy else sources))
        self._job.callback(self._cancel, pairs)
        for number, firsts in enumerate(in_order([self._submit(_firsts, own) for own in pairs])):
            self._held.extend(self._submit(_second, pairs[number], j) for j in range(len(firsts)))
            yield from firsts
        pairs.clear()

    def each(self, task: Callable[[PartT], T]) -> Iterator[T]:
        calls = [(number, None) for number in range(len(self))]
        return self.run(lambda part, _: task(part), calls, progress=False)

    def run(
        self, task: Callable[..., T], calls: Sequence[Call], progress: bool | None
    ) -> Iterator[T]:
        with contextlib.ExitStack() as stack, progress_bar(progress, len(calls), "part") as bar:
            submit = self._submitter(task, stack)
            futures = [submit(self._held[number], argument) for number, argument in calls]
            stack.callback(self._cancel, futures)
            for outcome in in_order(futures):
                yield outcome
                if bar is not None:
                    bar.update()

    def share_out(
        self,
        task: Callable[..., T],
        calls: Sequence[Call],
        progress: bool | None,
        n_jobs: int | None,
    ) -> Iterator[T]:
        return self.run(task, calls, progress)

    def changed(self, task: Callable[[PartT], PartT]) -> ClusterStore[PartT]:
        changed = self._holding(map(self._submitter(task, current_job()), self._held))
        self._held.clear()
        return changed

    def regrouped(
        self,
        split: Callable[[PartT, Any], Mapping[int, PartT]],
        arguments: Iterable[Any],
        join: Callable[[list[PartT]], PartT],
        use_up: bool = False,
    ) -> ClusterStore[PartT]:
        splits = list(map(self._submitter(split, current_job()), self._held, arguments))
        if use_up:
            self._held.clear()
        members = defaultdict(list)
        keys = in_order([self._submit(list, pieces) for pieces in splits])
        for pieces, own_keys in zip(splits, keys, strict=True):
            for key in own_keys:
                members[key].append(self._submit(getitem, pieces, key))
        submit = self._submitter(join, current_job())
        return self._holding(submit(members[key]) for key in sorted(members))
