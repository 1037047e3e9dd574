"""The parametric bootstrap."""

import signal
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pytest

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from tests.cases import ROOT, close
from tests.zoo import ZOO, fitted, names


@pytest.mark.filterwarnings("ignore::statsmodels_sae.BoundaryWarning")
@pytest.mark.parametrize("generate", ["fit", "classical"])
@pytest.mark.parametrize("options", [{"k": 0.9}, {"method": "reml"}, {"method": "moment"}], ids=str)
def test_it_equals_a_loop_of_fits_with_the_same_options(options, generate):
    data = ZOO["rfh"].data().eval("var = 12 * var")
    data["y"] += np.random.default_rng(0).normal(0, np.sqrt(data["var"]))
    data.loc[4, "y"] = np.nan
    model = ZOO["rfh"].build(data)
    results = model.fit(**options)
    source = model.fit("ml") if generate == "classical" and "k" in options else results
    errors, variances = [], []
    for i in range(40):
        z = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(i,))).standard_normal(119)
        truth = (
            source.predict(kind="synthetic").to_numpy()
            + np.sqrt(source.variance_params["area_var"]) * z[:60]
        )
        again = (
            ZOO["rfh"]
            .build(data.assign(y=truth + np.sqrt(data["var"]) * np.insert(z[60:], 4, np.nan)))
            .fit(**options)
        )
        errors.append(again.predict(bias_correction=True).to_numpy() - truth)
        variances.append(again.variance_params["area_var"])
    outcome, errors = (
        results.bootstrap(reps=40, rng=3, generate=generate, bias_correction=True),
        np.array(errors),
    )
    close(outcome.params["area_var"], variances, 1e-5)
    close(outcome.mspe, (errors**2).mean(axis=0))
    close(outcome.mc_error, (errors**2).std(axis=0, ddof=1) / np.sqrt(40))
    # With 40 replicates, the extremes leave 1 in 41 on each side.
    close(
        outcome.conf_int(2 / 41),
        outcome.estimate.to_numpy()[:, None] - np.array([errors.max(axis=0), errors.min(axis=0)]).T,
    )


@pytest.mark.parametrize("name", ["rsfh", "rtfh", "rstfh", "rbhf", "slopes_bhf"])
def test_it_agrees_with_the_analytic_mspe(name):
    data = ZOO[name].data()
    keep = data["id"] % 5 > 0
    results = (
        ZOO[name]
        .build(data.assign(y=data["y"].where(keep)) if ZOO[name].area_level else data[keep])
        .fit("reml", tol=1e-3)
    )
    analytic, outcome = (
        results.get_prediction(*ZOO[name].target()),
        results.bootstrap(*ZOO[name].target(), reps=150, rng=0),
    )
    close((outcome.mspe / analytic.mspe).groupby(analytic.in_sample).mean(), [1, 1], 0.15)
    limits = outcome.params_conf_int().iloc[:3]
    close(limits["upper"] - limits["lower"], 3.92 * results.bse, 0.3)
    table = results.get_prediction(*ZOO[name].target(), mspe=outcome).summary_frame()
    close(table[["lower", "upper"]], outcome.conf_int(), 0)


@pytest.mark.parametrize("name", names())
def test_the_number_of_workers_does_not_matter(name):
    one, two = (
        fitted(name).mspe(*ZOO[name].target(), method="bootstrap", reps=5, rng=1, n_jobs=n)
        for n in (1, 2)
    )
    assert one.equals(two) and one.attrs["n_failed"] == 0


def test_on_a_dask_cluster(cluster):
    for name in ("rstfh", "rbhf"):
        options = {"method": "bootstrap", "reps": 12, "rng": 1}
        with joblib.parallel_config(backend="dask"):
            remote = fitted(name).mspe(*ZOO[name].target(), **options)
        assert remote.equals(fitted(name).mspe(*ZOO[name].target(), **options))
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2


def test_failed_replicates_are_reported_and_left_out():
    results = fitted("rsfh").model.fit(start_params=fitted("rsfh"), maxiter=8)
    with pytest.warns(sae.SmallAreaWarning, match="of 30 bootstrap replicates failed"):
        outcome = results.bootstrap(reps=30, rng=0)
    assert 0 < outcome.n_failed == 30 - len(outcome.params) == len(outcome.failures)
    with pytest.raises(RuntimeError, match="failed"):
        results.model.fit(start_params=results, maxiter=0).mspe("bootstrap", reps=3, rng=0)


def test_memory_does_not_grow_with_the_replicates():
    data = sae.datasets.simulate_areas(20_000)[0]
    results, peaks = saf.rfh("y ~ x", data, sampling_var="var").fit(), []
    for reps in (32, 160):
        tracemalloc.start()
        results.mspe("bootstrap", reps=reps, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_progress_is_shown(capsys):
    fitted("rfh").mspe("bootstrap", reps=10, rng=0, progress=True)
    fitted("rsfh").mspe("pseudolinear", progress=True)
    fitted("rfh").model.fit(progress=True)
    shown = capsys.readouterr().err
    assert "10/10" in shown and "probe" in shown and "iteration" in shown


INTERRUPTED = """
import multiprocessing, os, signal, sys, threading, time
from tests.zoo import fitted

results = fitted("rstfh")
before = results.mspe("bootstrap", reps=4, rng=0, n_jobs=2)
workers = multiprocessing.active_children()
victim = (workers[0].pid, signal.SIGKILL) if sys.argv[1] == "kill" else (os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1.5, os.kill, victim).start()
try:
    results.mspe("bootstrap", reps=100_000, rng=0, n_jobs=2)
except BaseException as error:
    print(type(error).__name__)
deadline = time.time() + 20
while multiprocessing.active_children() and time.time() < deadline:
    time.sleep(0.1)
print(len(multiprocessing.active_children()))
print(results.mspe("bootstrap", reps=4, rng=0).equals(before))
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("how", "error"), [("kill", "TerminatedWorkerError"), ("interrupt", "KeyboardInterrupt")]
)
def test_an_interruption_leaves_the_fit_usable_and_no_worker(how, error):
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, how],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.split() == [error, "0", "True"], done.stderr
