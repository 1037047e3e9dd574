"""The mixture MSPE on contamination that its constants were not tuned on."""

import numpy as np

from benchmarks import warnholz
from benchmarks.common import Study, percent

METHODS = ["pseudolinear", "mixture"]


def estimate(frame):
    results = warnholz.build("FH", frame).fit()
    for method in METHODS:
        frame[method], frame[f"{method}_mspe"] = (
            results.predict().to_numpy(),
            results.mspe(method).to_numpy(),
        )
    return frame


def heavy_tails(frame, rng):
    return frame.assign(u=frame["u"] / np.sqrt(rng.chisquare(3, len(frame)) / 3))


if __name__ == "__main__":
    study, rows, many = Study(__doc__, 500), [], tuple(range(5, 200, 10))
    for var in (9, 2):
        plain = warnholz.effects("FH", var)
        scenarios = {
            "symmetric, N(0, 100)": (
                plain.generate(warnholz.area_outliers(mean=0, var=100)),
                warnholz.OUTLYING,
            ),
            "t, 3 degrees of freedom": (plain.generate(heavy_tails), ()),
            "200 areas": (
                warnholz.effects("FH", var, areas=200).generate(warnholz.area_outliers(many)),
                many,
            ),
        }
        for scenario, (setup, outlying) in scenarios.items():
            setup = setup.compute_population(warnholz.observe).compute_sample(estimate)
            table = study.run(setup, f"{scenario} {var}").measures(METHODS)
            for method in METHODS:
                rows.append({"Scenario": scenario, "Variance": var, "MSPE": method})
                for group, part in zip(
                    ("regular", "outlying"),
                    warnholz.split(table.loc[method], outlying),
                    strict=True,
                ):
                    rows[-1] |= {
                        f"Bias, {group}": percent(part["rmspe_bias"].median()),
                        f"Coverage, {group}": percent(part["coverage"].mean()),
                    }
    study.table("mspe_mixture", rows)
