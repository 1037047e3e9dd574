"""What a ten-indicator bootstrap sends to the workers of a local Dask cluster, and its time."""

import argparse
import pickle
import time
from functools import partial

import joblib
import psutil
from distributed import Client, LocalCluster

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks.common import duration, write_table

#: A district has about 525 households.
DISTRICTS, REPS, DRAWS, WORKERS = 380, 40, 50, 2
TEN_INDICATORS = {
    "indicator": ["mean", "poverty_rate", "poverty_gap", "gini", "quintile_share", "quantile"],
    "poverty_line": 9_000,
    "q": [0.1, 0.25, 0.5, 0.75, 0.9],
}


def poverty_map(districts):
    """Return the census and the fit of docs/tutorials/ten-indicators.md."""
    survey, households = sae.datasets.simulate_villages(districts)
    places = {"area": "district", "cluster": "village"}
    households = households.drop(columns="income")
    census = sae.Population.from_units(households, **places, weights="persons")
    formula = "income ~ age + C(educ) + employed + persons"
    model = saf.rbhf(formula, survey, **places, survey_weights="weight", transform="log")
    return households, census, model.fit("adaptive")


def loopback_bytes():
    """Return all that this computer has sent to itself, so run nothing else meanwhile."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(c.bytes_sent for name, c in counters.items() if name.lower().startswith("lo"))


def measure(work):
    sent, start = loopback_bytes(), time.perf_counter()
    table = work().summary_frame()
    return table, time.perf_counter() - start, loopback_bytes() - sent


def import_package():
    return sae.__version__


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--districts", type=int, default=DISTRICTS)
    parser.add_argument("--reps", type=int, default=REPS)
    parser.add_argument("--draws", type=int, default=DRAWS)
    options = parser.parse_args()
    households, census, results = poverty_map(options.districts)
    work = partial(
        results.get_prediction, census, **TEN_INDICATORS, draws=options.draws, rng=0, progress=False
    )
    print(f"{len(households):,} households, {len(pickle.dumps(households)) / 1e6:.1f} MB")

    runs = {("One process", options.reps): measure(partial(work, reps=options.reps))}
    joblib.Parallel(WORKERS)(joblib.delayed(import_package)() for _ in range(2 * WORKERS))
    in_processes = partial(work, reps=options.reps, n_jobs=WORKERS)
    runs[f"{WORKERS} processes", options.reps] = measure(in_processes)
    local = LocalCluster(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local) as client, joblib.parallel_config(backend="dask"):
        client.run(import_package)
        # With a batch for each worker, the first shows what is sent once.
        for reps in (WORKERS, options.reps):
            runs[f"Dask, {WORKERS} workers", reps] = measure(partial(work, reps=reps))

    expected = runs["One process", options.reps][0]
    rows = [
        {
            "Run": name,
            "Households": f"{len(households):,}",
            "Replicates": reps,
            "Draws": options.draws,
            "Time": duration(seconds),
            "MB over the network": f"{sent / 1e6:.1f}" if name.startswith("Dask") else "",
            "Same bits": ("yes" if table.equals(expected) else "no") * (reps == options.reps),
        }
        for (name, reps), (table, seconds, sent) in runs.items()
    ]
    write_table("cluster", rows)
