"""The saved form of a result: a versioned state of plain lists, numbers and bytes, in a file.

A file is a pickle of that state and of one name, ``statsmodels_sae._restore``. It mentions no
class of this package, of pandas or of NumPy, so none of them can break it by moving.
"""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

from statsmodels.base.model import Model
from statsmodels.base.wrapper import ResultsWrapper

from statsmodels_sae.solvers.options import BinaryOptions, Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.storage.encoding import (
    can_be_found,
    class_named,
    decode,
    encode,
    is_own,
    name_of,
)
from statsmodels_sae.storage.migrations import FORMAT, State, upgrade

#: A saved result names this package within so many bytes of its start.
_HEADER_BYTES = 200


class Parts(NamedTuple):
    """All that some results consist of; `figures` holds those that outlive the data."""

    model: Model
    options: Options | BinaryOptions
    solution: Solution
    figures: dict[str, object]


def _for_pickle(cls: type) -> str | type | bytes:
    """Return our class' name; a user's class, which cloudpickle may send whole; or its code."""
    if is_own(cls):
        return name_of(cls)
    if can_be_found(cls):
        return cls
    from statsmodels_sae.parallel.processes import pack  # which imports joblib

    return pack(cls)


def state_of(
    results_class: type[ResultsWrapper],
    parts: Parts,
    stand_in: Callable[[type], object] = _for_pickle,
) -> State:
    """Return the state of some results; `stand_in` gives what it holds of a class."""
    model_class = type(parts.model)
    rows, attributes = parts.model.__getstate__()
    return {
        "format": FORMAT,
        "model": stand_in(model_class),
        "results": stand_in(results_class),
        "rows": encode(rows),
        "attributes": encode({} if is_own(model_class) else attributes),
        "options": encode(parts.options),
        "solution": encode(parts.solution),
        "figures": encode(parts.figures),
    }


def _as_class(entry: str | type | bytes) -> type:
    """Invert `_for_pickle`."""
    if isinstance(entry, bytes):
        return cast(type, pickle.loads(entry))
    return class_named(entry) if isinstance(entry, str) else entry


def restore(state: State, wrapped: bool = True) -> ResultsWrapper:
    """Rebuild results from their state. Format 1 may pass `wrapped`, which has no effect."""
    state = upgrade(state)
    model: Model = object.__new__(_as_class(state["model"]))
    model.__setstate__((decode(state["rows"]), decode(state["attributes"])))
    results: ResultsWrapper = object.__new__(_as_class(state["results"]))
    options, solution, figures = (decode(state[key]) for key in ("options", "solution", "figures"))
    results.__setstate__(Parts(model, options, solution, figures))
    return results


# Every saved file knows the function by this name, which therefore can never change.
restore.__module__ = "statsmodels_sae"
restore.__name__ = restore.__qualname__ = "_restore"


class _Saved(NamedTuple):
    """Pickles as the results that a state stands for."""

    state: State

    def __reduce__(self) -> tuple[Callable[[State], ResultsWrapper], tuple[State]]:
        return restore, (self.state,)


def write_results(target: Any, results_class: type[ResultsWrapper], parts: Parts) -> None:
    """Save results. A file has only the names of classes, so that a missing one can be named."""
    saved = _Saved(state_of(results_class, parts, stand_in=name_of))
    write_bytes(target, pickle.dumps(saved, protocol=4))


def write_bytes(target: Any, content: bytes) -> None:
    """Write to an open binary file, or replace the file at a path in one step."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to write {path.name!r} to."
        )
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # a pipe or a device must not be replaced
        return
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read_results(fname: Any) -> ResultsWrapper:
    """Open saved results."""
    content = fname.read() if hasattr(fname, "read") else Path(fname).expanduser().read_bytes()
    if b"statsmodels_sae" not in content[:_HEADER_BYTES]:
        raise ValueError(f"{fname!r} is not a result saved by statsmodels_sae.")
    try:
        results = pickle.loads(content)
    except (pickle.UnpicklingError, EOFError, KeyError) as error:
        raise ValueError(f"{fname!r} is damaged or incomplete: {error}") from error
    if not isinstance(results, ResultsWrapper):
        raise ValueError(f"{fname!r} is not a result saved by statsmodels_sae.")
    return results
