"""Schoch's tables 1 and 2: the variance estimates of his equations under contamination."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, Study
from statsmodels_sae import simulation as sim

#: By scenario and k: bias and MSE of area_var and of unit_var, then their median-based versions.
PUBLISHED = {
    ("(0, 0)", 2000): (-0.0801, 0.1437, -0.0018, 0.0348, -0.1064, 0.2707, -0.0134, 0.1279),
    ("(0, 0)", 1.4): (-0.0463, 0.1655, -0.0235, 0.0453, -0.0920, 0.2824, -0.0329, 0.1490),
    ("(0, 0)", 1.2): (-0.0701, 0.1793, -0.0235, 0.0462, -0.1460, 0.3064, -0.0318, 0.1509),
    ("(e, 0)", 2000): (-0.1027, 0.2834, 1.9474, 2.0677, -0.1675, 0.3790, 1.6308, 1.6308),
    ("(e, 0)", 1.4): (-0.0764, 0.2301, 0.2587, 0.0700, -0.1579, 0.3401, 0.2525, 0.2630),
    ("(e, 0)", 1.2): (-0.0450, 0.2579, 0.2164, 0.0834, -0.1330, 0.3427, 0.1902, 0.2230),
    ("(0, u)", 2000): (1.7364, 7.1491, -0.0097, 0.0352, 0.8582, 0.8582, -0.0177, 0.1277),
    ("(0, u)", 1.4): (0.6322, 0.6821, -0.0321, 0.0428, 0.4690, 0.5333, -0.0526, 0.1448),
    ("(0, u)", 1.2): (0.4996, 0.5373, -0.0204, 0.0545, 0.3645, 0.4583, -0.0365, 0.1632),
    ("(e, u)", 2000): (1.8484, 9.7617, 2.0203, 2.1784, 0.7833, 0.8540, 1.6719, 1.6719),
    ("(e, u)", 1.4): (0.7560, 1.4080, 0.2628, 0.0734, 0.5175, 0.5856, 0.2540, 0.2642),
    ("(e, u)", 1.2): (0.6732, 1.0512, 0.2521, 0.0838, 0.4392, 0.5256, 0.2300, 0.2451),
}
CONSTANTS = (2000, 1.4, 1.2)
#: His name for each scenario, and where it has outliers.
SCENARIOS = {"(0, 0)": "None", "(e, 0)": "Errors", "(0, u)": "Effects", "(e, u)": "Both"}


def estimate(frame):
    model = saf.rbhf("y ~ x", frame.assign(y=1 + frame["x"] + frame["u"] + frame["e"]), area="area")
    fits = {k: model.fit("schoch", k=k) for k in CONSTANTS}
    return pd.DataFrame(
        [{"k": k, "converged": fit.converged, **fit.variance_params} for k, fit in fits.items()]
    )


def beside(statistic, errors, theirs):
    """Return our figure and his; ours is bold if over three Monte Carlo errors lie between."""
    resampled = np.random.default_rng(SEED).choice(errors, (400, len(errors)))
    ours = statistic(errors)
    distance = (ours - theirs) / (np.sqrt(2) * statistic(resampled, axis=1).std())
    mark = "**" if abs(distance) > 3 else ""
    return {"Ours": f"{mark}{ours:.3f}{mark}", "Schoch's": f"{theirs:.3f}"}


def median_absolute(errors, axis=None):
    return np.median(np.abs(errors), axis=axis)


if __name__ == "__main__":
    study, tables = Study(__doc__, 1_000), ([], [])
    # His text gives 5 units per area but 80 in all. His clean MSE of unit_var, 0.035, is that of
    # 4 units: 2 / 60, against 2 / 80.
    setup = sim.Setup(sim.base_frame(20, units=4)).compute_sample(estimate)
    setup = setup.generate(sim.unit_effects("x"), sim.area_effects("u"), sim.unit_effects("e"))
    # His ML biases and variances are those of a fixed number of outliers.
    outliers = partial(sim.contaminate, var=41, share=0.05, exact=True)
    steps = {"e": outliers("e"), "u": outliers("u", level="area")}
    # His "MSE" is often below his squared bias, so it is the variance.
    statistics = (
        {"bias": np.mean, "variance": np.var},
        {"median error": np.median, "median absolute error": median_absolute},
    )
    for scenario, label in SCENARIOS.items():
        runs = study.run(
            setup.generate(*(step for name, step in steps.items() if name in scenario)), scenario
        ).frame
        for k in CONSTANTS:
            own, theirs = runs[runs["k"] == k], iter(PUBLISHED[scenario, k])
            for rows, named in zip(tables, statistics, strict=True):
                rows.append({"Outliers": label, "k": f"{k:g}"})
                for name in ("area_var", "unit_var"):
                    for title, statistic in named.items():
                        rows[-1][f"`{name}`, {title}"] = beside(
                            statistic, own[name].to_numpy() - 1, next(theirs)
                        )
            tables[0][-1]["Converged"] = f"{own['converged'].sum()} of {study.reps}"
    study.table("schoch_means", tables[0])
    study.table("schoch_medians", tables[1])
