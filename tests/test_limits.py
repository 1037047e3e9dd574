"""Jobs past a stated limit are refused before their memory is asked for."""

import subprocess
import sys

import pytest

pytest.importorskip("resource")

SCRIPT = """
import resource
import numpy as np, pandas as pd, pytest
import statsmodels_sae as sae

n = 50_000
rng = np.random.default_rng(0)
y, x = rng.normal(0, 2, n), np.ones((n, 1))
fit = sae.RobustFayHerriot(y, x, sampling_var=x).fit()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))

def spatial(neighbors):
    sae.RobustSpatialFH(y, x, sampling_var=x, neighbors=neighbors).fit()

everyone = range(n)
jobs = [
    lambda: spatial(np.broadcast_to(1.0, (n, n))),
    lambda: spatial(dict.fromkeys(everyone, everyone)),
    lambda: spatial({0: range(1, n)} | {i: [0] for i in range(1, n)}),
    fit.prediction_weights,
    lambda: fit.bootstrap(reps=10_000),
]
for job in jobs:
    with pytest.raises(ValueError, match="limit"):
        job()
codes = pd.DataFrame({"y": y, "name": [f"n{i // 2}" for i in range(n)]})
with pytest.raises(ValueError, match="limit"):
    sae.RobustFayHerriot.from_formula("y ~ name", codes, sampling_var=x)
print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is read from /proc")
def test_size_limits_hold_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.strip() == "refused", done.stderr
