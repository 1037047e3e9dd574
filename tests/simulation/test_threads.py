"""Threads change no result, and leave the process as they found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from statsmodels_sae import simulation as sim
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.parallel.replicates import replicate_rng
from tests.zoo import fitted

#: Seconds after which a thread gives up waiting, so that a failure does not hang.
PATIENCE = 60
BASE = sim.Setup(pd.DataFrame({"area": [1]}))


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set them from a thread that ends, so that no thread owns the limit, as at the start."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no threads, or counts them for each caller")
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


def in_step(step):
    """Return a study whose replicates run in pairs, and take the step at the same time."""
    barrier = threading.Barrier(2, timeout=PATIENCE)

    def together(frame, rng):
        barrier.wait()
        step(rng)
        barrier.wait()
        return frame

    return BASE.generate(together)


def test_the_first_thread_to_finish_leaves_blas_to_the_last(two_blas_threads):
    entered, left = threading.Event(), threading.Event()

    def second():
        with single_thread():
            entered.set()
            left.wait(PATIENCE)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # starts the second thread
        with single_thread():
            inside = pool.submit(second)
            entered.wait(PATIENCE)
        left.set()
    assert inside.result() == {1} and blas_threads() == {2}


def test_blas_has_its_threads_back(two_blas_threads):
    with joblib.parallel_config(backend="threading"):
        fitted("rsfh").bootstrap(reps=12, rng=0, n_jobs=3)
        assert blas_threads() == {2}
        in_step(lambda rng: None).run(6, rng=0, n_jobs=2)
        assert blas_threads() == {2}
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: fitted("rfh").model.fit(), range(9)))
    assert blas_threads() == {2}


def test_workers_have_one_blas_thread_inside_the_users_own_limit():
    seen = []
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        in_step(lambda rng: seen.extend(blas_threads())).run(2, rng=0, n_jobs=2)
        assert set(seen) <= {1} and blas_threads() == before


def test_warnings_keep_their_replicate():
    setup = in_step(lambda rng: warnings.warn(str(rng.random()), stacklevel=1))
    with joblib.parallel_config(backend="threading"):
        run = setup.run(8, rng=0, n_jobs=2)
    expected = {i: f"UserWarning: {replicate_rng(0, i).random()}" for i in range(8)}
    assert list(run.warnings.items()) == list(expected.items())


def test_studies_in_the_users_threads_leave_the_filters_and_the_global_generator():
    setup = in_step(lambda rng: warnings.warn("again", stacklevel=1))
    filters, show, state = list(warnings.filters), warnings.showwarning, np.random.get_state()
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda seed: setup.run(5, rng=seed), range(2)))
    assert [run.warnings.index.tolist() for run in runs] == [list(range(5))] * 2
    assert warnings.filters == filters and warnings.showwarning is show
    np.testing.assert_equal(np.random.get_state(), state)


def test_a_filter_that_a_step_sets_ends_with_its_replicate():
    def step(frame):
        warnings.warn("heard", stacklevel=1)
        warnings.simplefilter("ignore")
        return frame

    assert len(BASE.generate(step).run(3, rng=0).warnings) == 3
