"""Time and memory at sizes that the peers cannot reach, and how both grow."""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import workloads as w
from benchmarks.common import (
    FIGURES,
    duration,
    in_fresh_process,
    peak_megabytes,
    workers_peaks,
    write_table,
)
from benchmarks.national_speed import at_full_size


def poverty(households, errors=False, **options):
    rng, area = np.random.default_rng(0), np.repeat(np.arange(500), households // 500)
    census = pd.DataFrame(
        {"area": area, "x": rng.normal(size=households), "educ": rng.integers(0, 4, households)}
    )
    level = 9 + 0.3 * census["x"] + 0.2 * census["educ"] + rng.normal(0, 0.15, 500)[area]
    survey = census.assign(income=np.exp(level + rng.normal(0, 0.5, households))).iloc[::125]

    def work():
        results = saf.rbhf("income ~ x + C(educ)", survey, area="area", transform="log").fit()
        predict = results.get_prediction if errors else results.predict
        return predict(sae.Population.from_units(census, area="area"), **options)

    return work


#: From a size to the timed work, with the sizes to try.
CASES = {
    "Areas, with the pseudolinear MSPE": (
        lambda n: partial(w.area_errors, **w.area_data(n, mapped=False)),
        (10_000, 100_000, 1_000_000),
    ),
    "Areas by 10 years": (
        lambda n: partial(w.area_estimates, **w.area_data(n, 10)),
        (300, 3_000, 30_000),
    ),
    "Units, in areas of 20": (
        lambda n: partial(w.unit_estimates, **w.unit_data(n)),
        (100_000, 1_000_000, 10_000_000),
    ),
    "Areas with a map": (
        lambda n: partial(w.area_estimates, **w.area_data(n), spatial=True),
        (850, 3_143, 8_500, 85_000),
    ),
    "Areas with a map, by 15 years": (
        lambda n: partial(w.area_estimates, **w.area_data(n, 15), spatial=True),
        (3_143,),
    ),
    "Areas with a map, with the pseudolinear MSPE": (
        lambda n: partial(w.area_errors, **w.area_data(n), spatial=True),
        (10_000, 85_000),
    ),
    "Households, poverty rates": (
        partial(poverty, indicator="poverty_rate", poverty_line=7_000),
        (2_500_000,),
    ),
    "Households, Gini from 200 draws": (partial(poverty, indicator="gini", rng=0), (2_500_000,)),
    "Households, four indicators with errors from 200 replicates, on two workers": (
        partial(poverty, errors=True, **w.FOUR, poverty_line=7_000, n_jobs=2),
        (2_500_000,),
    ),
}


def plot(measured):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, points in list(measured.items())[:4]:
        sizes, (seconds, _, extra) = list(points), np.array(list(points.values())).T
        for ax, values in zip(axes, (seconds, extra), strict=True):
            ax.loglog(sizes, values, marker="o", label=name)
    for ax, label in zip(axes, ("Seconds", "Peak MB beyond the imports"), strict=True):
        ax.set(xlabel="Areas, or units", ylabel=label)
        ax.grid(alpha=0.3)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "scaling.png", dpi=100)


def growth_table():
    rows, measured = [], {}
    for name, (_, sizes) in CASES.items():
        points = measured[name] = {
            n: json.loads(in_fresh_process("benchmarks.scale", name, n)) for n in sizes
        }
        for n, (seconds, peak, extra) in points.items():
            tenth = points.get(n / 10)
            rows.append(
                {
                    "Work": name,
                    "Size": f"{n:,}",
                    "Time": duration(seconds),
                    "Peak MB": f"{peak:,.0f}",
                    "Time, over that of a tenth": ""
                    if tenth is None
                    else f"{seconds / tenth[0]:.1f}",
                    "Memory, over that of a tenth": ""
                    if tenth is None
                    else f"{extra / tenth[2]:.1f}",
                }
            )
            print(rows[-1], flush=True)
    plot(measured)
    return rows


TABLES = {"scale": growth_table, "scale_census": at_full_size}

if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in CASES:
        idle = peak_megabytes()
        seconds = w.timed(CASES[sys.argv[1]][0](int(sys.argv[2])))[0]
        peak = peak_megabytes() + sum(workers_peaks())
        print(json.dumps([seconds, peak, peak - idle]))
    else:
        for name in sys.argv[1:] or TABLES:
            write_table(name, TABLES[name]())
