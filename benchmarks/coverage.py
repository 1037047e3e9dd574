"""On clean data with 100 areas: do the robust fits' intervals and standard errors hold?"""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from benchmarks import nested, warnholz
from benchmarks.common import Study, percent


def describe(results, truth):
    limits = results.conf_int()
    covered = (limits[0] <= truth) & (truth <= limits[1])
    row = {"intercept": covered.iloc[0], "slope": covered.iloc[1]} | dict(results.variance_params)
    return pd.DataFrame([row | dict(results.variance_params_bse.add_suffix("_se"))])


def fit_areas(name, frame, rng):
    frame = warnholz.observe(frame, rng).assign(z=rng.normal(size=len(frame)))
    frame["y"] += 2 * frame["z"] - 5 * frame["x"]
    return describe(warnholz.build(name, frame, "y ~ z").fit(), [100, 2])


def fit_units(method, frame):
    return describe(saf.rbhf("y ~ x", frame, area="area").fit(method), [1, 1])


if __name__ == "__main__":
    study, rows = Study(__doc__, 2_000), []
    setups = {
        f"R{name}": warnholz.effects(name, 9, areas=100, periods=5).compute_sample(
            partial(fit_areas, name)
        )
        for name in warnholz.MODELS
    }
    for method, units in (("huber", 5), ("huber", 50), ("schoch", 5)):
        setups[f"RBHF {method}, {units} units"] = nested.population(100, units).compute_sample(
            partial(fit_units, method)
        )
    for name, setup in setups.items():
        runs = study.run(setup, name).frame
        row = {"Model": name} | {
            f"Coverage, {term}": percent(runs[term].mean()) for term in ("intercept", "slope")
        }
        for column in runs.columns[runs.columns.str.endswith("_se")]:
            row[f"`{column[:-3]}`"] = (
                f"{np.sqrt((runs[column] ** 2).mean()) / runs[column[:-3]].std():.2f}"
            )
        rows.append(row)
    study.table("coverage", rows)
