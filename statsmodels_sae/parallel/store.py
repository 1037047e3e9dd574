"""Hold the parts of something large, and work on them one at a time.

They are in memory as far as there is room, and beyond that in temporary files. `ClusterStore` has
the same methods, and leaves them with a cluster's workers.
"""

from __future__ import annotations

import contextlib
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from statsmodels_sae.parallel.processes import no_room, temp_folder
from statsmodels_sae.parallel.progress import progress_bar
from statsmodels_sae.parallel.replicates import dask_backend, run_batches


class Sized(Protocol):
    """What knows the memory that it takes."""

    @property
    def nbytes(self) -> int: ...


PartT = TypeVar("PartT", bound=Sized)
T = TypeVar("T")

#: A call of a task: the number of a part, and what the task gets after that part.
Call = tuple[int, Any]

_job: ContextVar[contextlib.ExitStack] = ContextVar("job")


@contextlib.contextmanager
def job() -> Iterator[None]:
    """Mark some work, at whose end all the stores that it has made are emptied."""
    with contextlib.ExitStack() as stack:
        token = _job.set(stack)
        try:
            yield
        finally:
            _job.reset(token)


def current_job() -> contextlib.ExitStack:
    """Return what is tidied up at the end of the innermost `job`."""
    return _job.get()


def _loaded(held: Any) -> Any:
    return pickle.loads(held.read_bytes()) if isinstance(held, Path) else held


def _call_one(
    task: Callable[..., T], held: list[Any], calls: Sequence[Call], seed: int, batch: Sequence[int]
) -> T:
    [position] = batch
    number, argument = calls[position]
    return task(_loaded(held[number]), argument)


class Store(Generic[PartT]):
    """Some parts, of which `room` bytes stay in memory. It lasts as long as its `job`."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._used = 0
        self._held: list[Any] = []
        self._job = current_job()
        self._job.callback(self._held.clear)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # What refers to a store may go to a worker. The parts go only with the work on them.
        return object, ()

    def __len__(self) -> int:
        return len(self._held)

    @cached_property
    def _folder(self) -> Path:
        made = tempfile.TemporaryDirectory(prefix="statsmodels_sae_", dir=temp_folder())
        return Path(self._job.enter_context(made))

    def append(self, part: PartT) -> None:
        """Add a part."""
        if self._used + part.nbytes <= self._room:
            self._used += part.nbytes
            self._held.append(part)
            return
        path = self._folder / str(len(self._held))
        try:
            with path.open("wb") as file:
                pickle.dump(part, file, protocol=pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise no_room("The census", self._folder, error) from error
        self._held.append(path)

    def taken(self, number: int) -> PartT:
        """Return a part, and give up its place."""
        held, self._held[number] = self._held[number], None
        part = _loaded(held)
        if isinstance(held, Path):
            held.unlink()
        return part

    def each(self, task: Callable[[PartT], T]) -> Iterator[T]:
        """Yield the outcome of a task for each part."""
        return (task(_loaded(held)) for held in self._held)

    def run(
        self, task: Callable[..., T], calls: Sequence[Call], progress: bool | None
    ) -> Iterator[T]:
        """Yield the outcomes of some calls, in their order."""
        with progress_bar(progress, len(calls), "part") as bar:
            for number, argument in calls:
                yield task(_loaded(self._held[number]), argument)
                if bar is not None:
                    bar.update()

    def share_out(
        self,
        task: Callable[..., T],
        calls: Sequence[Call],
        progress: bool | None,
        n_jobs: int | None,
    ) -> Iterator[T]:
        """Do as `run` does, on joblib's workers."""
        # A cluster's workers cannot open this computer's files.
        held = self._held if dask_backend() is None else list(map(_loaded, self._held))
        return run_batches(
            partial(_call_one, task, held, calls),
            0,
            range(len(calls)),
            batch_size=1,
            n_jobs=n_jobs,
            progress=progress,
            unit="part",
        )

    def changed(self, task: Callable[[PartT], PartT]) -> Store[PartT]:
        """Return what a task makes of each part. This store is used up."""
        changed: Store[PartT] = Store(self._room)
        for number in range(len(self)):
            changed.append(task(self.taken(number)))
        return changed

    def regrouped(
        self,
        split: Callable[[PartT, Any], Mapping[int, PartT]],
        arguments: Iterable[Any],
        join: Callable[[list[PartT]], PartT],
        use_up: bool = False,
    ) -> Store[PartT]:
        """Split each part, given its argument, and join the pieces that have the same number."""
        pieces: Store[PartT] = Store(self._room)
        members = defaultdict(list)
        for number, argument in enumerate(arguments):
            part = self.taken(number) if use_up else _loaded(self._held[number])
            for key, piece in split(part, argument).items():
                members[key].append(len(pieces))
                pieces.append(piece)
        joined: Store[PartT] = Store(self._room)
        for key in sorted(members):
            joined.append(join([pieces.taken(own) for own in members[key]]))
        return joined
