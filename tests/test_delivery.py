"""A task reaches each worker once, however many batches there are."""

import os
import pickle
import threading
from collections import Counter
from pathlib import Path

import joblib
import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae.parallel.replicates import run_batches

BATCHES = 24


def note(log, event):
    with Path(log).open("a") as file:
        file.write(f"{event} {os.getpid()}\n")


def counting_indicator(log):
    """Return an indicator that notes in a file each time that it is packed or unpacked."""

    def arrive():
        with open(log, "a") as file:
            file.write(f"unpacked {os.getpid()}\n")
        return lambda y: y.max()

    class Largest:
        def __call__(self, y):
            return y.max()

        def __reduce__(self):
            note(log, "packed")
            return arrive, ()

    return Largest()


def check_transfers(log, run):
    survey, households = sae.datasets.simulate_villages()
    results = saf.rbhf("income ~ age", survey, area="district", transform="log").fit()
    census = sae.Population.from_units(households, area="district")
    wanted = {"gini": "gini", "mean": "mean", "largest": counting_indicator(log)}

    def errors(**options):
        return results.mspe(census, indicator=wanted, draws=2, reps=BATCHES, rng=0, **options)

    expected = errors()
    assert not log.exists()
    assert run(errors).equals(expected)
    events = Counter(log.read_text().splitlines())
    assert events.pop(f"packed {os.getpid()}") == 1
    assert set(events.values()) == {1} and len(events) <= 2


def test_a_census_goes_once_to_each_process(tmp_path, monkeypatch):
    monkeypatch.setenv("JOBLIB_TEMP_FOLDER", str(tmp_path))
    check_transfers(tmp_path / "log", lambda errors: errors(n_jobs=2))
    assert not list(tmp_path.glob("statsmodels_sae*"))


def test_a_census_goes_once_to_each_dask_worker(cluster, tmp_path):
    def on_dask(errors):
        with joblib.parallel_config(backend="dask"):
            return errors()

    def plugins():
        return cluster.run(lambda dask_worker: sorted(dask_worker.plugins))

    before = plugins()
    check_transfers(tmp_path / "log", on_dask)
    assert plugins() == before

    # A failure leaves nothing behind either.
    with joblib.parallel_config(backend="dask"), pytest.raises(ZeroDivisionError):
        outcomes(lambda seed, batch: 1 / seed, None)
    assert plugins() == before


def outcomes(task, n_jobs):
    return list(run_batches(task, 0, range(BATCHES), batch_size=1, n_jobs=n_jobs, progress=False))


def test_large_arrays_arrive_whole_and_a_worker_keeps_its_task():
    by_column = np.asfortranarray(np.arange(60_000.0).reshape(-1, 3))
    odd_length = np.arange(100_001, dtype=np.int8)
    calls = []

    def task(seed, batch):
        calls.append(batch)
        return os.getpid(), len(calls), by_column[batch[0]].tolist(), int(odd_length[batch[0]])

    seen = Counter()
    for i, (worker, count, row, entry) in enumerate(outcomes(task, 2)):
        seen[worker] += 1
        assert (count, row, entry) == (seen[worker], [3 * i, 3 * i + 1, 3 * i + 2], i)


def test_what_cannot_be_sent_is_refused_with_the_remedy():
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match="without workers"):
        outcomes(lambda seed, batch: lock.locked(), 2)
