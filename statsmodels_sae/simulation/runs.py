"""Run a study's replicates, keep them in a folder, and collect them."""

from __future__ import annotations

import contextlib
import json
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae.checks import strict
from statsmodels_sae.exceptions import warn
from statsmodels_sae.replicates import replicate_rng, root_seed, run_batches
from statsmodels_sae.simulation.measures import measure
from statsmodels_sae.storage.files import write_bytes

Draw = Callable[[np.random.Generator], pd.DataFrame]
#: A replicate's frame or else its error, and its warnings.
Record = tuple[pd.DataFrame | str, list[str]]


@contextlib.contextmanager
def seeded(seed: int, replicate: int) -> Iterator[np.random.Generator]:
    """Yield a replicate's generator, and seed NumPy's global one for steps that use that."""
    before = np.random.get_state()
    np.random.seed(np.random.SeedSequence(seed, spawn_key=(replicate, 0)).generate_state(4))
    try:
        yield replicate_rng(seed, replicate)
    finally:
        np.random.set_state(before)


def _run_some(draw: Draw, seed: int, batch: Sequence[int]) -> dict[int, Record]:
    records: dict[int, Record] = {}
    for replicate in batch:
        with seeded(seed, replicate) as rng, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                outcome: pd.DataFrame | str = draw(rng)
            except Exception as error:  # a user's step may raise anything
                outcome = f"{type(error).__name__}: {error}"
        records[replicate] = outcome, [f"{w.category.__name__}: {w.message}" for w in caught]
    return records


def _open_folder(folder: Path, rng: Any, draw: Draw) -> tuple[int, dict[int, Record]]:
    """Return the run's seed, and the replicates that are already done."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest, seed = folder / "run.json", root_seed(rng)
    if not manifest.exists():
        write_bytes(manifest, json.dumps({"seed": seed}).encode())
        return seed, {}
    stored = json.loads(manifest.read_text())["seed"]
    if rng is not None and seed != stored:
        raise ValueError(
            f"{str(folder)!r} holds a run with another seed, {stored}. Use a new folder."
        )
    done: dict[int, Record] = {}
    for path in sorted(folder.glob("replicates-*.pickle")):
        with contextlib.suppress(pickle.UnpicklingError, EOFError):  # those are run again
            done |= pickle.loads(path.read_bytes())
    # Failed replicates are tried again, since their cause may have been mended.
    done = {i: record for i, record in done.items() if not isinstance(record[0], str)}
    for first in sorted(done)[:1]:
        with single_thread():
            again = _run_some(draw, stored, [first])[first][0]
        try:
            pd.testing.assert_frame_equal(again, done[first][0], rtol=1e-7, atol=0)
        except AssertionError:
            raise ValueError(
                f"{str(folder)!r} holds a run of another setup: replicate {first} now comes out "
                "differently. Use a new folder."
            ) from None
    return stored, done


def run_study(
    draw: Draw, reps: int, rng: Any, n_jobs: int | None, progress: bool, folder: Any
) -> Run:
    """Run the replicates that `folder` does not hold yet."""
    seed, done = (root_seed(rng), {}) if folder is None else _open_folder(Path(folder), rng, draw)
    left = [i for i in range(reps) if i not in done]
    size = int(np.clip(reps // 100, 1, 10))
    with warnings.catch_warnings():  # workers that are threads share these filters
        for records in run_batches(
            partial(_run_some, draw), seed, left, batch_size=size, n_jobs=n_jobs, progress=progress
        ):
            done |= records
            if folder is not None:
                name = f"replicates-{min(records):07d}-{max(records):07d}.pickle"
                write_bytes(Path(folder) / name, pickle.dumps(records))
    run = Run({i: done[i] for i in range(reps)}, seed)
    if len(run.failures):
        warn(
            f"{len(run.failures)} of {reps} replicates failed; see `failures`. The first: "
            f"{run.failures.iloc[0]}"
        )
    return run


class Run:
    """The outcome of a simulation study, from `Setup.run`.

    Attributes
    ----------
    frame : DataFrame
        The last frame of every replicate that succeeded, with a ``replicate`` column.
    failures, warnings : Series
        By replicate: the error that ended it, and the warnings that it gave.
    reps, seed : int
    """

    def __init__(self, records: dict[int, Record], seed: int) -> None:
        self.reps, self.seed = len(records), seed
        frames = []
        for i, (frame, _) in records.items():
            if not isinstance(frame, str):
                named = [
                    name for name in frame.index.names if name is not None and name not in frame
                ]
                frames.append((frame.reset_index(named) if named else frame).assign(replicate=i))
        self.frame = (
            pd.concat(frames, ignore_index=True) if frames else pd.DataFrame({"replicate": []})
        )
        failed = {i: outcome for i, (outcome, _) in records.items() if isinstance(outcome, str)}
        self.failures = pd.Series(failed, dtype=object, name="error").rename_axis("replicate")
        said = [(i, text) for i, (_, texts) in records.items() for text in texts]
        index = pd.Index([i for i, _ in said], name="replicate")
        self.warnings = pd.Series([text for _, text in said], index, dtype=object, name="warning")

    @strict
    def measures(
        self,
        methods: str | list[str],
        *,
        truth: str = "truth",
        by: str | list[str] = "area",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Measure each method in each area, with Monte Carlo standard errors.

        A method ``m`` is the column of its estimates. If the frame has ``m_mspe``, that
        estimator is measured too; ``m_lower`` and ``m_upper`` replace the normal intervals, and
        ``m_converged`` says which fits converged.

        Parameters
        ----------
        methods : str or list of str
        truth : str
            The column of true values.
        by : str or list of str
            The columns that identify a row within a replicate.
        alpha : float
            One minus the nominal coverage.

        Returns
        -------
        DataFrame
            By method and area. ``n`` counts the estimates. Each of the others has a column
            ``*_se`` beside it: ``bias`` and ``rmse``; ``rel_bias`` and ``rel_rmse``, of the
            errors divided by the truth; ``mspe_bias`` and ``rmspe_bias``, the relative bias of
            the estimated MSPE and of its root; ``rmspe_rel_rmse``; ``coverage``; and
            ``converged``, as a share of all replicates, failed ones included.
        """
        names = [methods] if isinstance(methods, str) else list(methods)
        keys = [by] if isinstance(by, str) else list(by)
        tables = {name: measure(self.frame, name, truth, keys, alpha, self.reps) for name in names}
        return pd.concat(tables, names=["method"])

    def __repr__(self) -> str:
        return f"<Run of {self.reps} replicates, {len(self.failures)} failed>"
