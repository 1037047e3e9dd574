"""What all benchmarks share: their options, and where their tables go."""

import argparse
import os
import platform
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.manual import ROOT, pages, replace_table

FIGURES = ROOT / "docs" / "figures"
SEED = 2016


class Study:
    """The command line of a simulation study.

    At its own number of replicates a study rewrites its tables in the manual. With ``--reps``
    it only prints them.
    """

    def __init__(self, description, reps):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--reps", type=int, default=reps)
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--folder", type=Path, help="keep replicates here, to resume from")
        options = parser.parse_args()
        self.reps, self.jobs, self.folder = options.reps, options.jobs, options.folder
        self.publish = self.reps == reps

    def run(self, setup, name):
        folder = self.folder and self.folder / "".join(c if c.isalnum() else "_" for c in name)
        return setup.run(
            self.reps, rng=SEED, n_jobs=self.jobs, progress=sys.stderr.isatty(), folder=folder
        )

    def table(self, name, rows):
        write_table(name, rows, self.publish)


def one_figure_a_cell(row):
    """Yield a row; if some cells are dicts of figures by name, once for each name."""
    several = [heading for heading, cell in row.items() if isinstance(cell, dict)]
    if not several:
        yield row
        return
    labels = dict(takewhile(lambda item: item[0] != several[0], row.items()))
    names = list(dict.fromkeys(name for heading in several for name in row[heading]))
    for name in names:
        figures = {
            heading: (cell if heading in several else {names[0]: cell}).get(name, "")
            for heading, cell in row.items()
            if heading not in labels
        }
        yield labels | {"Figure": name} | figures


def write_table(name, rows, publish=True):
    """Print rows, each a dict of texts, as a Markdown table, and put it in the manual."""
    frame = pd.DataFrame([line for row in rows for line in one_figure_a_cell(row)]).fillna("")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(str).to_numpy()]
    text = "".join("| " + " | ".join(line) + " |\n" for line in lines)
    print(f"\n{name}\n{text}", flush=True)
    if publish:
        replace_table(name, text, pages())


def percent(value, digits=1):
    return "" if np.isnan(value) else f"{100 * value:.{digits}f}"


def with_error(values, digits=3):
    """Show a mean over replicates with its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def mean_and_range(values, digits):
    """Show the mean of some cases' figures, with the least and the greatest."""
    mean, low, high = (
        f"{round(f(values), digits) + 0:.{digits}f}" for f in (np.mean, np.min, np.max)
    )
    return f"{mean} ({low} to {high})"


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1_000 * seconds:.3g} ms"


def peak_megabytes(process="self"):
    """Return a process' peak resident memory; NaN where that is not known."""
    status = Path(f"/proc/{process}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), np.nan)


def workers_peaks():
    """Return the peak of each of this process' children; what they share counts in each."""
    lists = Path(f"/proc/{os.getpid()}/task").glob("*/children")
    return [peak_megabytes(child) for own in lists for child in own.read_text().split()]


def in_fresh_process(module, *arguments):
    """Run a module in a new interpreter, and return the last line that it prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines()[-1]


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    return f"{name}, {os.cpu_count()} cores, {platform.system()}"
