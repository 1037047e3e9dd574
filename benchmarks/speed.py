"""Time this package and its peers on the same data, each in a process of its own."""

import json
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
from benchmarks.common import ROOT, hardware, in_fresh_process, peak_megabytes, write_table

DATA = {
    "3,143 areas": partial(w.area_data, 3_143, mapped=False),
    "274 areas": partial(w.area_data, 274, mapped=False),
    "1,000 areas": partial(w.area_data, 1_000),
    "40 areas by 10 years": partial(w.area_data, 40, 10),
} | {f"{n:,} units": partial(w.unit_data, n) for n in (10_000, 50_000, 1_000_000)}

WORK = {
    "robust FH": w.area_estimates,
    "robust spatial": partial(w.area_estimates, spatial=True),
    "REML spatial": partial(w.area_estimates, spatial=True, method="reml"),
    "robust temporal": w.area_estimates,
    "robust spatio-temporal": partial(w.area_estimates, spatial=True),
    "robust FH, a bootstrap replicate": partial(w.area_errors, mspe="bootstrap", reps=1_000, rng=0),
    "logit BHF, quadrature": w.logit_estimates,
    "logit BHF, Laplace": partial(w.logit_estimates, method="laplace"),
    "OLS": w.ols,
    "MixedLM": w.mixed_lm,
} | {
    f"BHF, {method}": partial(w.unit_estimates, method=method)
    for method in ("huber", "schoch", "reml")
}

#: Our work, the data, the peer, the target ratio, and whether the two should agree.
ROWS = [
    ("robust FH", "3,143 areas", "saeRobust_plain", 100, True),
    ("robust spatial", "1,000 areas", "saeRobust_spatial", 100, True),
    ("REML spatial", "1,000 areas", "sae_spatial", 10, True),
    ("robust temporal", "40 areas by 10 years", "saeRobust_temporal", 50, True),
    ("robust spatio-temporal", "40 areas by 10 years", "saeRobust_both", 50, True),
    ("robust FH, a bootstrap replicate", "274 areas", "saeRobust_bootstrap", 1_000, True),
    *[
        (f"BHF, {method}", data, peer, target, False)
        for data, peer, target in (
            ("10,000 units", "rsae_huber", 100),
            ("50,000 units", "rsae_huber", 500),
            ("10,000 units", "lme4_linear", 3),
            ("50,000 units", "lme4_linear", 3),
            ("1,000,000 units", "OLS", 0.25),
        )
        for method in ("huber", "schoch")
    ],
    ("BHF, reml", "50,000 units", "lme4_linear", None, True),
    ("BHF, reml", "10,000 units", "MixedLM", None, True),
    ("logit BHF, quadrature", "50,000 units", "lme4_logit", 5, False),
    ("logit BHF, Laplace", "50,000 units", "lme4_logit", 5, True),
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
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in DATA[data]().items():
            frame.to_csv(Path(folder) / f"{name}.csv", index=False)
        command = ["Rscript", str(ROOT / "benchmarks" / "peers.R"), task, folder]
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


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1_000 * seconds:.3g} ms"


def difference(work, ours, theirs, unfinished):
    """Check that the answers agree, as far as the peer's tolerance or its replicates allow."""
    noisy = "bootstrap" in work
    if unfinished and (apart := np.abs(ours - theirs) > 0.01 * ours.std()).any():
        rest = difference(work, ours[~apart], theirs[~apart], False)
        return f"{rest}, but for {apart.sum()} of the areas"
    gap = (
        abs(ours.mean() / theirs.mean() - 1) if noisy else np.abs(ours - theirs).max() / ours.std()
    )
    return f"{gap:.0e}" + ("" if gap < (0.05 if noisy else 0.01) else " **differs**")


def compare():
    rows = []
    for work, data, peer, target, same in ROWS:
        ours, theirs = measure(work, data), measure(peer, data)
        row = {"Work": work, "Data": data, "Ours": duration(ours[0])}
        if theirs is None:
            row["Peer"] = f"{peer.split('_')[0]} is not installed"
        else:
            ratio = theirs[0] / ours[0]
            row |= {"Peer": theirs[3], "Its time": duration(theirs[0])}
            row["Times faster"] = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
            row["Target"] = (
                "" if target is None else f"{target:,}" + " **missed**" * (ratio < target)
            )
            row["Peak MB, ours / its"] = f"{ours[1]:,.0f} / {theirs[1]:,.0f}"
            row["Difference"] = (
                difference(work, ours[2], theirs[2], UNFINISHED in theirs[3]) if same else ""
            )
        print(row, flush=True)
        rows.append(row)
    return rows


def others():
    data = w.area_data(274)
    work = partial(w.area_errors, **data, spatial=True, mspe="bootstrap", reps=1_000, rng=0)
    # In turns, so that a slow spell of the computer hits both alike.
    runs = [w.timed(partial(work, n_jobs=n), most=1) for n in (1, 2) * 3]
    assert np.array_equal(runs[0][1], runs[1][1])
    one, two = np.median(np.reshape([run[0] for run in runs], (3, 2)), axis=0)
    spatial = partial(w.area_estimates, **w.area_data(3_143), spatial=True)
    limited = w.timed(spatial)[0]
    with mock.patch("statsmodels_sae._threads._pools"):
        free = w.timed(spatial)[0]
    script = (
        "import time, statsmodels.api; t = time.time(); import statsmodels_sae; "
        "print(time.time() - t)"
    )
    imports = [
        float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) for _ in range(5)
    ]
    return [
        {"Measure": "Hardware", "Result": hardware()},
        {
            "Measure": "Spatial bootstrap, 274 areas, 1,000 replicates, on 1 and on 2 workers; "
            "median of 3",
            "Result": f"{duration(one)} and {duration(two)}: {one / two:.2f} times faster",
        },
        {
            "Measure": "Spatial fit, 3,143 areas, with BLAS held to one thread and left alone",
            "Result": f"{duration(limited)} and {duration(free)}",
        },
        {
            "Measure": "Import, after that of `statsmodels.api`",
            "Result": duration(np.median(imports)),
        },
    ]


if __name__ == "__main__":
    if len(sys.argv) == 3:
        seconds, estimates = w.timed(partial(WORK[sys.argv[1]], **DATA[sys.argv[2]]()))
        print(json.dumps([seconds, peak_megabytes(), estimates.tolist()]))
    else:
        write_table("speed", compare())
        write_table("speed_other", others())
