"""Real outliers in a panel: one that lasts, one in every period, and one in the last period."""

from functools import partial

import numpy as np

from benchmarks import warnholz
from benchmarks.common import Study, percent

FITS = {"REML": "reml", "Huber": "huber", "adaptive": "adaptive"}


def add_shocks(last_only, frame, rng):
    hit = frame["area"].isin(warnholz.OUTLYING)
    if last_only:
        hit &= frame["time"] == frame["time"].max()
    return frame.assign(u=frame["u"] + hit * warnholz.shocks(frame, rng))


SCENARIOS = {
    "Lasting": warnholz.area_outliers(),
    "Anew in each period": partial(add_shocks, False),
    "In the last period": partial(add_shocks, True),
}


def estimate(frame):
    is_last = (frame["time"] == frame["time"].max()).to_numpy()
    rows = frame[is_last]
    model = warnholz.build("TFH", frame)
    out = {"Direct": rows["y"], "Direct_mspe": rows["var"]}
    for label, method in FITS.items():
        prediction = model.fit(method, tol=1e-4).get_prediction()
        out[label] = prediction.estimate.to_numpy()[is_last]
        out[f"{label}_mspe"] = prediction.mspe.to_numpy()[is_last]
    return rows[["area", "truth"]].assign(**out)


if __name__ == "__main__":
    study = Study(__doc__, 200)
    rows = []
    for scenario, outliers in SCENARIOS.items():
        setup = warnholz.effects("TFH", 2).generate(outliers)
        setup = setup.compute_population(warnholz.observe).compute_aggregate(estimate)
        table = study.run(setup, scenario).measures(["Direct", *FITS])
        direct_parts = warnholz.split(table.loc["Direct"])
        for label in FITS:
            row = {"Outlier": scenario, "Fit": label}
            parts = warnholz.split(table.loc[label])
            for group, part, direct in zip(
                ("regular", "outlying"), parts, direct_parts, strict=True
            ):
                ratio = np.linalg.norm(part["rmse"]) / np.linalg.norm(direct["rmse"])
                row[f"RMSE, {group}"] = f"{ratio:.2f}"
                row[f"Coverage, {group}"] = percent(part["coverage"].mean())
            rows.append(row)
    study.table("shocks", rows)
