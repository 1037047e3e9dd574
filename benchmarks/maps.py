"""How long a large map takes to be read and planned, or to be refused."""

import time

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import statsmodels_sae as sae
from benchmarks.common import write_table


def planar(areas, rng):
    starts, ends = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    return np.repeat(np.arange(areas), np.diff(starts)), ends


def six_random(areas, rng):
    starts = np.repeat(np.arange(areas), 6)
    return starts, (starts + rng.integers(1, areas, len(starts))) % areas


#: From a size to the two ends of each link, with the sizes to try.
CASES = {
    "Planar": (planar, (85_000,)),
    "Six random links an area": (six_random, (15_000, 60_000)),
}


def measure(links, areas):
    rng = np.random.default_rng(0)
    edges = pd.DataFrame(dict(zip(("area", "neighbor"), links(areas, rng), strict=True)))
    y, ones = rng.normal(0, 2, areas), np.ones(areas)
    outcome = "Planned"
    start = time.process_time()
    try:
        sae.RobustSpatialFH(y, ones, sampling_var=ones, neighbors=edges)
    except ValueError as error:
        if "too densely connected" not in str(error):
            raise
        outcome = "Refused"
    return {"Outcome": outcome, "CPU seconds": f"{time.process_time() - start:.1f}"}


if __name__ == "__main__":
    rows = [
        {"Map": name, "Areas": f"{areas:,}", **measure(links, areas)}
        for name, (links, sizes) in CASES.items()
        for areas in sizes
    ]
    write_table("maps", rows)
