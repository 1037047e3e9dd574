"""Time svy-sae on the data in a folder, warm. It needs Python 3.12, so speed.py calls it apart."""

import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
from svy_sae.core.enumerations import Indicator
from svy_sae.models import UnitLevel

INDICATORS = [Indicator.MEAN, Indicator.POVERTY_HEADCOUNT, Indicator.POVERTY_GAP, Indicator.GINI]
#: The first run compiles its kernels, and is not counted.
RUNS = 4


def main(folder, line, draws, reps):
    survey = pl.read_csv(folder / "data.csv")
    census = pl.read_csv(folder / "census.csv")
    times = []
    for _ in range(RUNS):
        start = time.perf_counter()
        result = UnitLevel(survey).ebp(
            y="income",
            x=[name for name in census.columns if name != "area"],
            area="area",
            pop_data=census,
            transformation="log",
            indicators=INDICATORS,
            threshold=line,
            n_mc=draws,
            n_reps=reps,
            rstate=0,
        )
        times.append(time.perf_counter() - start)

    rows = sorted(result.prediction, key=lambda p: (INDICATORS.index(p.indicator), int(p.area)))
    np.savetxt(folder / "estimates.txt", [p.pred for p in rows] + [p.mse**0.5 for p in rows])
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    peak = next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), np.nan)
    print(np.median(times[1:]), peak, version("svy-sae"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
