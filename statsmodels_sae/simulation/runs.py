"""Run a study's replicates, and collect them."""

from __future__ import annotations

import contextlib
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.exceptions import warn
from statsmodels_sae.parallel.replicates import root_seed, run_batches
from statsmodels_sae.simulation.formula_names import with_formula_names
from statsmodels_sae.simulation.measures import measure
from statsmodels_sae.simulation.records import (
    Draw,
    Progress,
    Record,
    open_folder,
    routed_warnings,
    run_replicates,
    write_records,
)

#: A study is cut into about this many batches, so that workers share it evenly.
_BATCHES = 100
#: The most replicates in a batch, which is what an interruption loses on each worker.
_LARGEST_BATCH = 10


def run_study(
    draw: Draw,
    reps: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
    folder: str | os.PathLike[str] | None,
) -> Run:
    """Run the replicates that `folder` does not hold yet."""
    folder = None if folder is None else Path(folder).expanduser()
    if folder is None:
        seed, records = Progress(root_seed(rng), {})
    else:
        seed, records = open_folder(folder, rng, draw)
    batches = run_batches(
        with_formula_names(partial(run_replicates, draw)),
        seed,
        [replicate for replicate in range(reps) if replicate not in records],
        batch_size=int(np.clip(reps // _BATCHES, 1, _LARGEST_BATCH)),
        n_jobs=n_jobs,
        progress=progress,
    )
    # Workers that are threads share the warning filters, so these are put back afterwards.
    with routed_warnings, contextlib.closing(batches):
        for batch in batches:
            records |= batch
            if folder is not None:
                write_records(folder, batch)

    run = Run({replicate: records[replicate] for replicate in range(reps)}, seed)
    if len(run.failures):
        warn(
            f"{len(run.failures)} of {reps} replicates failed; see `failures`. The first: "
            f"{run.failures.iloc[0]}"
        )
    return run


def _stacked_frames(records: dict[int, Record]) -> pd.DataFrame:
    frames = [
        _with_index_as_columns(record.outcome).assign(replicate=replicate)
        for replicate, record in records.items()
        if isinstance(record.outcome, pd.DataFrame)
    ]
    if not frames:
        return pd.DataFrame({"replicate": []})
    return pd.concat(frames, ignore_index=True)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the named levels of an index, such as the areas after a ``groupby``."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _failures(records: dict[int, Record]) -> pd.Series:
    errors = {replicate: record.outcome for replicate, record in records.items() if record.failed}
    return pd.Series(errors, dtype=object, name="error").rename_axis("replicate")


def _warnings(records: dict[int, Record]) -> pd.Series:
    replicates = [replicate for replicate, record in records.items() for _ in record.warnings]
    texts = [text for record in records.values() for text in record.warnings]
    return pd.Series(texts, pd.Index(replicates, name="replicate"), dtype=object, name="warning")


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
        self.reps = len(records)
        self.seed = seed
        self.frame = _stacked_frames(records)
        self.failures = _failures(records)
        self.warnings = _warnings(records)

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
