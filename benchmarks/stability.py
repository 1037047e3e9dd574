"""Warnholz 4.2: do the four models solve their equations from bad starting values?"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import warnholz
from benchmarks.common import Study
from statsmodels_sae import simulation as sim


def observe(frame):
    return frame.assign(y=100 + 10 * frame["x"] + frame["u"] + frame["e"])


def fit(name, frame):
    model = warnholz.build(name, frame)
    start = {"area_var": 1.0} | ({"spatial_rho": 0.0} if "S" in name else {})
    start |= {"time_var": 1.0, "time_rho": 0.0} if "T" in name else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # With no iteration, this is generalised least squares at the starting variances.
        start |= dict(model.fit("ml", start_params=start, maxiter=0).params)
    results = model.fit(start_params=start)
    equations = results.estimating_equations
    row = {
        "converged": results.converged,
        "boundary": equations["at_boundary"].any(),
        "error": equations["standardized"][~equations["at_boundary"]].abs().max(),
        "iterations": results.fit_history["iteration"],
    }
    return pd.DataFrame([row])


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    for name in warnholz.MODELS:
        setup = warnholz.effects(name, 100).generate(
            lambda d: d.assign(var=np.linspace(25, 225, 40)[d["area"] - 1]),
            sim.unit_effects("x", var=16),
            sim.unit_effects("e", var="var"),
        )
        setup = setup.compute_population(observe).compute_aggregate(partial(fit, name))
        spoiled = setup.generate(sim.contaminate("e", mean=10_000, var=0, share=0.1, exact=True))
        for scenario, own in (("base", setup), ("outlier", spoiled)):
            run = study.run(own, f"{name} {scenario}")
            runs = run.frame
            rows.append(
                {
                    "Model": f"R{name}",
                    "Scenario": scenario,
                    "Solved, of runs": f"{runs['converged'].sum()} of {run.reps}",
                    "At a boundary": runs["boundary"].sum(),
                    "Effects solved": len(runs) - run.warnings.str.contains("Fellner").sum(),
                    "Largest equation": f"{runs['error'].max():.0e}",
                    "Iterations, median": f"{runs['iterations'].median():g}",
                    "Iterations, most": runs["iterations"].max(),
                }
            )
    study.table("stability", rows)
