"""Run replicates one by one, catch their warnings, and keep what they gave in a folder."""

from __future__ import annotations

import contextlib
import json
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd

from statsmodels_sae._util.threads import SharedContext, single_thread
from statsmodels_sae.parallel.replicates import replicate_rng, root_seed
from statsmodels_sae.storage.state import write_bytes

#: The entry of `warnings.filters` that lets every warning through, every time.
_ALWAYS = ("always", None, Warning, None, 0)

_caught: ContextVar[list[str] | None] = ContextVar("caught", default=None)


#: The 32-bit words that seed NumPy's global generator: the 128 bits that a seed sequence pools.
_SEED_WORDS = 4
#: How closely a kept replicate must come out again, allowing for another computer's rounding.
_SAME_REPLICATE = 1e-7


@contextlib.contextmanager
def _routed_by_thread() -> Iterator[None]:
    show_as_usual = warnings.showwarning

    def route(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        caught = _caught.get()
        if caught is None:
            show_as_usual(message, category, filename, lineno, file, line)
        else:
            caught.append(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = route
        yield


#: While anyone holds this, a warning goes to its own thread's list. The filters then come back.
routed_warnings = SharedContext(_routed_by_thread)


@contextlib.contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Yield a list that takes every warning of this thread, as text."""
    caught: list[str] = []
    token = _caught.set(caught)
    try:
        with routed_warnings:
            # Setting a filter anew first removes it, and another thread may warn just then.
            if list(warnings.filters[:1]) != [_ALWAYS]:
                warnings.simplefilter("always")
            yield caught
    finally:
        _caught.reset(token)


Draw = Callable[[np.random.Generator], pd.DataFrame]


class Record(NamedTuple):
    """What one replicate gave."""

    outcome: pd.DataFrame | str  #: its last frame, or else its error
    warnings: list[str]

    @property
    def failed(self) -> bool:
        """Whether it ended in an error."""
        return isinstance(self.outcome, str)


class Progress(NamedTuple):
    """How far a run has come."""

    seed: int
    records: dict[int, Record]  #: by replicate


@contextlib.contextmanager
def _global_state_kept() -> Iterator[None]:
    before = np.random.get_state()
    try:
        yield
    finally:
        np.random.set_state(before)


_users_global_state = SharedContext(_global_state_kept)


@contextlib.contextmanager
def seeded(seed: int, replicate: int) -> Iterator[np.random.Generator]:
    """Yield a replicate's generator, and seed NumPy's global one for steps that use that."""
    global_seed = np.random.SeedSequence(seed, spawn_key=(replicate, 0))
    # The second is for a draw inside another study's step.
    with _users_global_state, _global_state_kept():
        np.random.seed(global_seed.generate_state(_SEED_WORDS))
        yield replicate_rng(seed, replicate)


def run_replicates(draw: Draw, seed: int, batch: Sequence[int]) -> dict[int, Record]:
    """Return the records of some replicates."""
    return {replicate: _run_replicate(draw, seed, replicate) for replicate in batch}


def _run_replicate(draw: Draw, seed: int, replicate: int) -> Record:
    with seeded(seed, replicate) as rng, caught_warnings() as caught:
        try:
            outcome: pd.DataFrame | str = draw(rng)
        except Exception as error:  # a user's step may raise anything
            outcome = f"{type(error).__name__}: {error}"
    return Record(outcome, caught)


def open_folder(folder: Path, rng: Any, draw: Draw) -> Progress:
    """Start a run in a folder, or resume the one that it holds."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / "run.json"
    seed = root_seed(rng)
    if not manifest.exists():
        write_bytes(manifest, json.dumps({"seed": seed}).encode())
        return Progress(seed, {})

    stored_seed = json.loads(manifest.read_text())["seed"]
    if rng is not None and seed != stored_seed:
        raise ValueError(
            f"{str(folder)!r} holds a run with another seed, {stored_seed}. Use a new folder."
        )
    # Failed replicates are tried again, since their cause may have been mended.
    succeeded = {i: record for i, record in _read_records(folder).items() if not record.failed}
    progress = Progress(stored_seed, succeeded)
    if succeeded:
        _check_same_setup(folder, progress, draw)
    return progress


def write_records(folder: Path, records: dict[int, Record]) -> None:
    """Keep a batch of records, as plain tuples, so that the file names no class of ours."""
    name = f"replicates-{min(records):07d}-{max(records):07d}.pickle"
    plain = {replicate: tuple(record) for replicate, record in records.items()}
    write_bytes(folder / name, pickle.dumps(plain))


def _read_records(folder: Path) -> dict[int, Record]:
    plain = {}
    for path in sorted(folder.glob("replicates-*.pickle")):
        with contextlib.suppress(pickle.UnpicklingError, EOFError):  # those are run again
            plain.update(pickle.loads(path.read_bytes()))
    return {replicate: Record(*fields) for replicate, fields in plain.items()}


def _check_same_setup(folder: Path, progress: Progress, draw: Draw) -> None:
    first = min(progress.records)
    stored = progress.records[first]
    with single_thread():
        again = _run_replicate(draw, progress.seed, first)
    try:
        pd.testing.assert_frame_equal(again.outcome, stored.outcome, rtol=_SAME_REPLICATE, atol=0)
    except AssertionError:
        raise ValueError(
            f"{str(folder)!r} holds a run of another setup: replicate {first} now comes out "
            "differently. Use a new folder."
        ) from None
