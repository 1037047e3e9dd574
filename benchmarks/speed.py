"""Time this package and its peers on the same data, each in a process of its own.

The environment variable EMDI_R names the folder of emdi's R files, if it is not installed, and
SVY_PYTHON an interpreter that has svy-sae.
"""

import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import statsmodels

from benchmarks import workloads as w
from benchmarks.common import (
    ROOT,
    duration,
    hardware,
    in_fresh_process,
    peak_megabytes,
    write_table,
)
from benchmarks.national_speed import beside_the_release

DATA = {
    "3,143 areas": partial(w.area_data, 3_143, mapped=False),
    "274 areas": partial(w.area_data, 274, mapped=False),
    "1,000 areas": partial(w.area_data, 1_000),
    "40 areas by 10 years": partial(w.area_data, 40, 10),
    "25,000 households": partial(w.poverty_data, 25_000, areas=94, one_in=13),
} | {f"{n:,} units": partial(w.unit_data, n) for n in (10_000, 50_000, 1_000_000)}
TEN = "poverty map: ten indicators, Box-Cox, 50 replicates"
FOUR = "poverty map: four indicators, log, 20 replicates"
#: The simulated populations behind each estimate of a poverty map.
DRAWS = 50

WORK = {
    "robust FH": w.area_estimates,
    "robust spatial": partial(w.area_estimates, spatial=True),
    "REML spatial": partial(w.area_estimates, spatial=True, method="reml"),
    "robust temporal": w.area_estimates,
    "robust spatio-temporal": partial(w.area_estimates, spatial=True),
    "robust FH, a bootstrap replicate": partial(w.area_errors, mspe="bootstrap", reps=1_000, rng=0),
    "logit BHF, quadrature": w.logit_estimates,
    "logit BHF, Laplace": partial(w.logit_estimates, method="laplace"),
    TEN: partial(w.poverty_map, transform="boxcox", wanted=w.TEN, draws=DRAWS, reps=50),
    FOUR: partial(w.poverty_map, transform="log", wanted=w.FOUR, draws=DRAWS, reps=20),
    "OLS": w.ols,
    "MixedLM": w.mixed_lm,
} | {
    f"BHF, {method}": partial(w.unit_estimates, method=method)
    for method in ("huber", "schoch", "reml")
}

#: Our work, the data, the peer, and whether the two compute the same estimator.
ROWS = [
    (TEN, "25,000 households", "emdi_map", True),
    (FOUR, "25,000 households", "svy-sae", True),
    ("robust FH", "3,143 areas", "saeRobust_plain", True),
    ("robust spatial", "1,000 areas", "saeRobust_spatial", True),
    ("REML spatial", "1,000 areas", "sae_spatial", True),
    ("robust temporal", "40 areas by 10 years", "saeRobust_temporal", True),
    ("robust spatio-temporal", "40 areas by 10 years", "saeRobust_both", True),
    ("robust FH, a bootstrap replicate", "274 areas", "saeRobust_bootstrap", True),
    ("BHF, schoch", "10,000 units", "rsae_huber", False),
    ("BHF, huber", "50,000 units", "lme4_linear", False),
    ("BHF, huber", "1,000,000 units", "OLS", False),
    ("BHF, reml", "50,000 units", "lme4_linear", True),
    ("BHF, reml", "10,000 units", "MixedLM", True),
    ("logit BHF, quadrature", "50,000 units", "lme4_logit", False),
    ("logit BHF, Laplace", "50,000 units", "lme4_logit", True),
]


#: Marks a peer that reached its limit of iterations, and so need not agree in every area.
UNFINISHED = ", unfinished"


@cache
def measure(task, data):
    """Return the seconds, the peak megabytes, the estimates and a name; None if it is absent."""
    if task in WORK:
        seconds, peak, estimates = json.loads(in_fresh_process("benchmarks.speed", task, data))
        name = f"statsmodels {statsmodels.__version__} {task}"
        return seconds / (1_000 if "bootstrap" in task else 1), peak, np.array(estimates), name
    program = os.environ.get("SVY_PYTHON") if task == "svy-sae" else shutil.which("Rscript")
    if program is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in DATA[data]().items():
            frame.to_csv(Path(folder) / f"{name}.csv", index=False)
        command = [program, str(ROOT / "benchmarks" / "peers.R"), task, folder]
        if task == "svy-sae":
            options = [w.POVERTY_LINE, DRAWS, WORK[FOUR].keywords["reps"]]
            command = [
                program,
                str(ROOT / "benchmarks" / "svy_peer.py"),
                folder,
                *map(str, options),
            ]
        said = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
        if said[-1] == "absent":
            return None
        seconds, peak = float(said[-3]) / (20 if "bootstrap" in task else 1), float(said[-2])
        return (
            seconds,
            peak,
            np.loadtxt(Path(folder) / "estimates.txt"),
            f"{task.split('_')[0]} {said[-1]}"
            + UNFINISHED * (Path(folder) / "unfinished").exists(),
        )


def difference(work, ours, theirs, unfinished):
    """Check that the answers agree, as far as the peer's tolerance or its replicates allow."""
    if work in (TEN, FOUR):
        (estimate, rmspe), (their_estimate, their_rmspe) = np.split(ours, 2), np.split(theirs, 2)
        gap = np.sqrt(np.mean(((estimate - their_estimate) / their_rmspe) ** 2))
        ratio = np.mean(rmspe / their_rmspe)
        return {"Difference": f"{gap:.2f} RMSPEs", "Our RMSPE over its": f"{ratio:.2f}"}
    noisy = "bootstrap" in work
    if unfinished and (apart := np.abs(ours - theirs) > 0.01 * ours.std()).any():
        rest = difference(work, ours[~apart], theirs[~apart], False)
        return rest | {"Areas left out": str(apart.sum())}
    gap = (
        abs(ours.mean() / theirs.mean() - 1) if noisy else np.abs(ours - theirs).max() / ours.std()
    )
    verdict = "" if gap < (0.05 if noisy else 0.01) else " **differs**"
    return {"Difference": f"{gap:.0e}{verdict}"}


def compare():
    rows = []
    for work, data, peer, same in ROWS:
        ours, theirs = measure(work, data), measure(peer, data)
        row = {"Work": work, "Data": data, "Ours": duration(ours[0])}
        if theirs is None:
            row["Peer"] = f"{peer.split('_')[0]} is not installed"
        else:
            ratio = theirs[0] / ours[0]
            row |= {"Peer": theirs[3], "Its time": duration(theirs[0])}
            row["Times faster"] = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
            row |= {"Our peak MB": f"{ours[1]:,.0f}", "Its peak MB": f"{theirs[1]:,.0f}"}
            row["Difference"] = "another estimator"
            if same:
                row |= difference(work, ours[2], theirs[2], UNFINISHED in theirs[3])
        print(row, flush=True)
        rows.append(row)
    return rows


def over_a_fit():
    """Time further work against a fit of the same data, from the data frame."""

    def row(what, work, fit, count=1):
        seconds, reference = w.timed(work, most=5)[0] / count, w.timed(fit, most=5)[0]
        return {
            "Work": what,
            "Time": duration(seconds),
            "A fit": duration(reference),
            "In fits": f"{seconds / reference:.2f}",
        }

    rows = []
    panel = w.area_data(3_143, 10)
    for method in ("huber", "reml"):
        fit = partial(w.area_fit, **panel, spatial=True, method=method)
        # Each run gets fresh results, which have cached nothing.
        fresh = [fit() for _ in range(5)]
        what = f"Default errors of `{method}`, 3,143 mapped areas by 10 years"
        rows.append(row(what, lambda fresh=fresh: fresh.pop().mspe(), fit))

    other_errors = {
        "`sampling_corr`": (w.rotating_panel(**panel, correlation=0.5), {"sampling_corr": 0.5}),
        "a family": (w.rare_rates(**panel), {"family": "binomial"}),
    }
    for name, (data, keywords) in other_errors.items():
        for method in ("huber", "reml", "adaptive"):
            estimates = partial(w.area_estimates, spatial=True, method=method)
            what = f"`{method}` with {name}, 3,143 mapped areas by 10 years"
            rows.append(
                row(what, partial(estimates, **data, **keywords), partial(estimates, **panel))
            )

    fit = partial(w.area_fit, **w.area_data(3_143), spatial=True)
    bootstrap = partial(fit().mspe, "bootstrap", reps=100, rng=0)
    rows.append(row("A bootstrap replicate, 3,143 mapped areas", bootstrap, fit, count=100))

    survey = w.clustered_data(1_000_000)
    for method in ("huber", "reml", "adaptive"):
        fit = partial(w.unit_fit, survey, method)
        designed = partial(fit, survey_weights="weight", cluster="cluster")
        rows.append(row(f"`{method}` with weights and clusters, 1,000,000 units", designed, fit))
    return rows


def others():
    data = w.area_data(274)
    work = partial(w.area_errors, **data, spatial=True, mspe="bootstrap", reps=400, rng=0)
    # In turns, so that a slow spell of the computer hits both alike.
    runs = [w.timed(partial(work, n_jobs=n), most=1) for n in (1, 2) * 3]
    assert np.array_equal(runs[0][1], runs[1][1])
    one, two = np.median(np.reshape([run[0] for run in runs], (3, 2)), axis=0)
    spatial = partial(w.area_estimates, **w.area_data(3_143), spatial=True)
    limited = w.timed(spatial)[0]
    with mock.patch("statsmodels_sae._util.threads._pools"):
        free = w.timed(spatial)[0]
    script = (
        "import time, statsmodels.api; t = time.time(); import statsmodels_sae; "
        "print(time.time() - t)"
    )
    imports = [
        float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) for _ in range(5)
    ]
    bootstrap = "Spatial bootstrap, 274 areas, 400 replicates"
    results = {
        "Hardware": hardware(),
        f"{bootstrap}, on one worker": duration(one),
        f"{bootstrap}, on two workers": duration(two),
        "Spatial fit, 3,143 areas, with BLAS held to one thread": duration(limited),
        "Spatial fit, 3,143 areas, with BLAS left alone": duration(free),
        "Import, after that of `statsmodels.api`": duration(np.median(imports)),
    }
    return [{"Measure": measure, "Result": result} for measure, result in results.items()]


def of_learners(name):
    """Import those studies only when they are run, since they need the extra ``benchmarks``."""
    return getattr(importlib.import_module("benchmarks.learner_speed"), name)()


TABLES = {
    "speed": compare,
    "speed_fits": over_a_fit,
    "speed_census": beside_the_release,
    "speed_other": others,
    "speed_learner": partial(of_learners, "beside_a_forest"),
    "speed_trees": partial(of_learners, "tree_libraries"),
}

if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in WORK:
        seconds, estimates = w.timed(partial(WORK[sys.argv[1]], **DATA[sys.argv[2]]()))
        print(json.dumps([seconds, peak_megabytes(), estimates.tolist()]))
    else:
        for name in sys.argv[1:] or TABLES:
            write_table(name, TABLES[name]())
