"""Pickle a task, and hand it to this computer's worker processes through a temporary file.

Its large arrays are mapped and not read, so that all the workers share one copy in memory.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import pickle
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

try:
    import cloudpickle
except ImportError:  # joblib either requires it or brings its own copy
    from joblib.externals import cloudpickle

#: The first protocol that can leave an array's memory outside the pickle.
_PROTOCOL = 5


T = TypeVar("T")
#: An array of fewer bytes is not worth a page of its own.
_LEAST_MAPPED = 65_536
#: Each mapped array starts on a line of the cache.
_ALIGNMENT = 64
#: Workers outlive a run. Every so many seconds they look whether its file is gone.
_LOOK_EVERY = 1.0


def pack(task: object, keeps: Callable[[pickle.PickleBuffer], bool] | None = None) -> bytes:
    """Return the pickle; `keeps` says of each array's memory whether it goes inside."""
    try:
        return cloudpickle.dumps(task, protocol=_PROTOCOL, buffer_callback=keeps)
    except (TypeError, pickle.PicklingError) as error:
        raise pickle.PicklingError(
            f"The work cannot be sent to the workers: {error}. Open any file or connection inside "
            "the function that uses it, or run without workers."
        ) from error


#: A worker's tasks, by their files.
_opened: dict[Path, Callable] = {}


@dataclass(frozen=True)
class _Filed(Generic[T]):
    """Stands in for a task, given where its pickle and its large arrays lie in a file."""

    path: Path
    body: slice
    arrays: list[slice]

    def __call__(self, *arguments: object) -> T:
        task = _opened.get(self.path)
        if task is None:
            task = _opened[self.path] = self._read()
            threading.Thread(target=_forget_when_gone, args=(self.path,), daemon=True).start()
        return task(*arguments)

    def _read(self) -> Callable[..., T]:
        with self.path.open("rb") as file:
            if os.name == "nt":  # where a file cannot be deleted while it is mapped
                content = memoryview(bytearray(file.read()))
            else:
                content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        return pickle.loads(content[self.body], buffers=[content[part] for part in self.arrays])


def _forget_when_gone(path: Path) -> None:
    while path.exists():
        time.sleep(_LOOK_EVERY)
    _opened.pop(path, None)


def _write(task: Callable[..., T], path: Path) -> _Filed[T]:
    arrays = []
    with path.open("wb") as file:

        def append(content: bytes | memoryview) -> slice:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            start = file.tell()
            return slice(start, start + file.write(content))

        def keeps(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _LEAST_MAPPED:
                return True
            arrays.append(append(buffer.raw()))
            return False

        return _Filed(path, append(pack(task, keeps)), arrays)


def temp_folder() -> Path | None:
    """Return the folder that a user has named for joblib's files, made if need be, as by joblib."""
    named = os.environ.get("JOBLIB_TEMP_FOLDER")
    if not named:
        return None
    folder = Path(named).expanduser().absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def no_room(what: str, folder: object, error: OSError) -> OSError:
    """Return the error for a temporary file that could not be written."""
    return OSError(
        f"{what} could not be written to {folder}: {error}. Set the environment variable "
        "JOBLIB_TEMP_FOLDER to a folder with more room."
    )


@contextlib.contextmanager
def in_file(task: Callable[..., T]) -> Iterator[Callable[..., T]]:
    """Yield a stand-in for `task`, which lies in a folder that only this user can read."""
    with tempfile.TemporaryDirectory(
        prefix="statsmodels_sae_", dir=temp_folder(), ignore_cleanup_errors=True
    ) as folder:
        try:
            filed = _write(task, Path(folder, "task"))
        except OSError as error:
            raise no_room("The workers' data", folder, error) from error
        yield filed
