"""Run seeded replicates through joblib: the runner of both simulations and bootstraps.

A task holds a fit and perhaps a census, and is sent to each worker once. A batch carries only a
small stand-in for it, which finds the worker's own copy, with whatever that copy has cached in
earlier batches.
"""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.parallel.progress import inside_replicate, progress_bar

T = TypeVar("T")


#: A seed is drawn below the largest signed integer that each kind of generator has everywhere.
_LEGACY_SEEDS = 2**31
_SEEDS = 2**63
#: Work is cut into at least this many batches, so that several workers have something to do.
FEWEST_BATCHES = 8


def delivered(
    task: Callable[..., T], n_jobs: int | None
) -> contextlib.AbstractContextManager[Callable[..., T]]:
    """Return a context with what to call in place of `task` on joblib's active backend."""
    from joblib import parallel

    backend, default_jobs = parallel.get_active_backend()
    is_local = isinstance(backend, parallel.LokyBackend | parallel.MultiprocessingBackend)
    if is_local and backend.effective_n_jobs(default_jobs if n_jobs is None else n_jobs) > 1:
        from statsmodels_sae.parallel.processes import in_file

        return in_file(task)
    # Threads share the task as it is, and of other backends' workers nothing is known.
    return contextlib.nullcontext(task)


def dask_backend() -> Any:
    """Return joblib's active backend if that is Dask's, and else None."""
    from joblib import parallel

    backend, _ = parallel.get_active_backend()
    # To import its class would import Dask.
    return backend if type(backend).__name__ == "DaskDistributedBackend" else None


def dask_client(by_default: bool) -> tuple[Any, dict[str, Any]] | None:
    """Return that backend's client and the options of its tasks; else `by_default` Dask's own."""
    if (backend := dask_backend()) is not None:
        return backend.client, backend.submit_kwargs
    if by_default and "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].default_client(), {}
    return None


def seed_or_default(rng: Any) -> Any:
    """Return `rng`, or a fixed seed in place of None: no default result is left to chance."""
    return 0 if rng is None else rng


def root_seed(rng: Any) -> int:
    """Turn a seed, a generator or None into the integer from which all replicates derive."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(_LEGACY_SEEDS))
    try:
        return int(np.random.default_rng(rng).integers(_SEEDS))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a seed of 0 or more, a Generator or None, not {rng!r}."
        ) from None


def replicate_rng(seed: int, replicate: int) -> np.random.Generator:
    """Return a replicate's own generator, which no other replicate or worker affects."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def _run_batch(task: Callable[[int, Sequence[int]], T], seed: int, batch: Sequence[int]) -> T:
    with single_thread(), inside_replicate():
        return task(seed, batch)


def run_batches(
    task: Callable[[int, Sequence[int]], T],
    seed: int,
    replicates: Sequence[int],
    *,
    batch_size: int,
    n_jobs: int | None,
    progress: bool | None,
    unit: str = "replicate",
) -> Generator[T, None, None]:
    """Yield ``task(seed, batch)`` for consecutive batches of replicates, in their order.

    The batches do not depend on the workers, so neither does anything summed over them.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, -1 for all or None, not {n_jobs!r}.")
    starts = range(0, len(replicates), batch_size)
    batches = [replicates[start : start + batch_size] for start in starts]
    # Workers that are threads may not be allowed to limit BLAS, so their parent does.
    with (
        single_thread(),
        progress_bar(progress, len(replicates), unit) as bar,
        contextlib.closing(_outcomes(task, seed, batches, n_jobs)) as outcomes,
    ):
        for batch, outcome in zip(batches, outcomes, strict=True):
            if bar is not None:
                bar.update(len(batch))
            yield outcome


def _outcomes(
    task: Callable[[int, Sequence[int]], T],
    seed: int,
    batches: list[Sequence[int]],
    n_jobs: int | None,
) -> Generator[T, None, None]:
    """Run the batches on joblib's active backend."""
    if (backend := dask_backend()) is not None:
        from statsmodels_sae.parallel.cluster import run_on_cluster

        calls = [(seed, batch) for batch in batches]
        yield from run_on_cluster(partial(_run_batch, task), calls, backend)
        return
    with delivered(task, n_jobs) as stand_in:
        outcomes = _dispatch(stand_in, seed, batches, n_jobs)
        try:
            # With `yield from`, the outcomes would be closed before their warning is silenced.
            for outcome in outcomes:  # noqa: UP028
                yield outcome
        except BaseException:
            _stop_workers(outcomes)
            raise


def _dispatch(
    task: Callable[[int, Sequence[int]], T],
    seed: int,
    batches: list[Sequence[int]],
    n_jobs: int | None,
) -> Iterable[T]:
    """Hand the batches to joblib, and return their outcomes as they come if the backend can."""
    import joblib

    try:
        runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that hands back its results only at the end
        runner = joblib.Parallel(n_jobs=n_jobs)
    return runner(joblib.delayed(_run_batch)(task, seed, batch) for batch in batches)


def _stop_workers(outcomes: Iterable[object]) -> None:
    """Stop the workers at once, also when the interruption came in the caller's loop."""
    if isinstance(outcomes, Generator):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the batches that it cancels
            outcomes.close()
