"""Time the national poverty map: beside release 0.2.0, and from disk at full size.

`benchmarks.speed` and `benchmarks.scale` run these tables. Each figure comes from a fresh process.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import statsmodels_sae as sae
from benchmarks import national
from benchmarks.common import ROOT, duration, in_fresh_process, peak_megabytes, workers_peaks

#: The commit of release 0.2.0.
RELEASE = "49b2d24"
MODULE = "benchmarks.national_speed"
#: A replicate's time is that of the longer bootstrap less that of the shorter, over their gap.
FEW_REPS, MANY_REPS = 2, 26
REPS = 200
#: The households, and the workers: processes, or those of a Dask cluster.
JOBS = [(2_000_000, "processes", 2), (20_000_000, "processes", 2)]
JOBS += [(20_000_000, "Dask", 1), (20_000_000, "Dask", 2)]


def seconds(work, runs):
    """Return the median time of some work."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_memory(folder):
    """Measure the work on a census that is a data frame."""
    survey = pd.read_parquet(folder / "survey.parquet")
    census = pd.read_parquet(folder / "census")
    results = national.fit(survey)
    one_rate = partial(national.one_rate, results, census)
    tracemalloc.start()
    rates = one_rate()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    population = sae.Population.from_units(census, **national.POPULATION)
    bootstrap = partial(results.mspe, population, "bootstrap", rng=0, **national.THREE)
    few, many = (seconds(partial(bootstrap, reps=reps), 1) for reps in (FEW_REPS, MANY_REPS))
    return {
        "One poverty rate": seconds(one_rate, 3),
        "The memory that it takes": peak / 1e6,
        "A replicate of the mean, the rate and the gap": (many - few) / (MANY_REPS - FEW_REPS),
        "The adaptive fit, from the data frame": seconds(partial(national.fit, survey), 9),
        "The same, from the model": seconds(partial(results.model.fit, "adaptive"), 9),
        "rates": rates.tolist(),
    }


def of_the_release(folder):
    """Run `in_memory` on the release, which comes from the repository's history."""
    archive = folder / "release.tar"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE, "statsmodels_sae"], cwd=ROOT, check=True
    )
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    said = subprocess.check_output(
        [sys.executable, "-m", MODULE, folder],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    return json.loads(said)


def beside_the_release():
    with tempfile.TemporaryDirectory() as name:
        national.write(Path(name), 1_000_000)
        then = of_the_release(Path(name))
        now = json.loads(in_fresh_process(MODULE, name))
    np.testing.assert_allclose(now.pop("rates"), then.pop("rates"), rtol=0.01)

    def shown(work, value):
        return f"{value:,.0f} MB" if "memory" in work else duration(value)

    return [
        {
            "Work": work,
            "Now": shown(work, now[work]),
            "Release 0.2.0": shown(work, then[work]),
            "Ratio": f"{now[work] / then[work]:.2f}",
        }
        for work in now
    ]


def from_disk(folder, kind, workers):
    """Measure the whole job, from the files to three indicators with their default errors."""

    def work(**options):
        start = time.perf_counter()
        results = national.fit(pd.read_parquet(folder / "survey.parquet"))
        tables = national.three_indicators(results, folder / "census", reps=REPS, **options)
        return {
            "seconds": time.perf_counter() - start,
            "peaks": [peak_megabytes(), *workers_peaks()],
            "figures": tables.summary_frame()[["estimate", "rmspe"]].to_numpy().tolist(),
        }

    if kind == "processes":
        return work(n_jobs=workers)
    import dask
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "memory_limit": "2GB"}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(n_workers=workers, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        return work()


def at_full_size():
    rows = []
    first_figures = {}
    with tempfile.TemporaryDirectory() as name:
        for households, kind, workers in JOBS:
            folder = Path(name) / str(households)
            if not folder.exists():
                folder.mkdir()
                national.write(folder, households)
            found = json.loads(in_fresh_process(MODULE, folder, kind, workers))
            first = first_figures.setdefault(households, found["figures"])
            client, *others = found["peaks"]
            rows.append(
                {
                    "Households": f"{households:,}",
                    "Workers": f"{workers}, {kind}",
                    "Time": duration(found["seconds"]),
                    "Peak MB, main process": f"{client:,.0f}",
                    "Peak MB, largest worker": f"{max(others):,.0f}",
                    "Same figures": "yes" if found["figures"] == first else "**no**",
                }
            )
            print(rows[-1], flush=True)
    return rows


if __name__ == "__main__":
    folder, *job = sys.argv[1:]
    found = from_disk(Path(folder), job[0], int(job[1])) if job else in_memory(Path(folder))
    print(json.dumps(found))
