"""Niu's study 6.1: density power divergence beside ML, Sinha-Rao and M-quantiles."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import nested
from benchmarks.common import Study
from statsmodels_sae import simulation as sim

FITS = {"ml": {"method": "ml"}, "huber": {}} | {
    f"dpd {g}": {"method": "dpd", "gamma": g} for g in (0.1, 0.2, 0.3, "auto")
}
PARAMETERS = ["Intercept", "x", "area_var", "unit_var"]
SIZES = (40, 80, 200)
#: The paper's name for each scenario, and where it has outliers.
SCENARIOS = {"(0, 0)": "None", "(u, 0)": "Effects", "(0, e)": "Errors", "(u, e)": "Both"}


def scenario(units, which, share=0.1, var=25):
    levels = {"u": "area", "e": "unit"}
    steps = [
        sim.contaminate(name, var=var, share=share, level=levels[name])
        for name in levels
        if name in which
    ]
    return nested.population(40, units, area_var=1, unit_var=1).generate(*steps)


def parameters(fit):
    return {
        f"{k} error": (v - 1) ** 2 for k, v in pd.concat([fit.params, fit.variance_params]).items()
    }


def estimate(frame):
    """Fit four units in each area, and predict the infinite population and three finite ones."""
    sample = nested.first_units(frame, 4)
    targets = {"infinite": frame.groupby("area").agg(x=("x", "mean"), y=("u", "first"))}
    targets["infinite"]["y"] += 1 + targets["infinite"]["x"]
    targets |= {
        size: nested.first_units(frame, size).groupby("area")[["x", "y"]].mean().assign(size=size)
        for size in SIZES
    }
    populations = {
        key: sae.Population.from_means(t, area="area", size="size" if "size" in t else None)
        for key, t in targets.items()
    }
    model = saf.rbhf("y ~ x", sample, area="area")
    fits = {name: model.fit(**options, tol=1e-5) for name, options in FITS.items()}
    fits |= {
        "huber, bias-corrected": fits["huber"],
        "M-quantile": saf.mquantile("y ~ x", sample, area="area").fit(tol=1e-5),
    }
    rows = []
    for name, fit in fits.items():
        row = {"method": name, "converged": fit.converged, "gamma": getattr(fit, "gamma", None)}
        for key, population in populations.items():
            errors = (
                fit.predict(population, bias_correction="corrected" in name) - targets[key]["y"]
            )
            row[f"means {key}"] = (errors**2).mean()
        rows.append(row | (parameters(fit) if name in FITS else {}))
    return pd.DataFrame(rows)


def estimate_parameters(names, frame):
    model = saf.rbhf("y ~ x", frame, area="area")
    return pd.DataFrame(
        [{"method": name} | parameters(model.fit(**FITS[name], tol=1e-4)) for name in names]
    )


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    for which in SCENARIOS:
        runs = study.run(scenario(max(SIZES), which).compute_sample(estimate), which).frame
        print(
            which,
            "converged:",
            runs["converged"].mean(),
            "median chosen gamma:",
            runs.loc[runs["method"] == "dpd auto", "gamma"].median(),
        )
        for name, mean in (
            runs.drop(columns="gamma").groupby("method", sort=False).mean().iterrows()
        ):
            cells = {f"`{term}`": mean[f"{term} error"] for term in PARAMETERS}
            cells |= {f"Means, {key}": mean[f"means {key}"] for key in ("infinite", *SIZES)}
            rows.append(
                {"Outliers": SCENARIOS[which], "Method": name}
                | {k: "" if np.isnan(v) else f"{v:.3f}" for k, v in cells.items()}
            )
    study.table("niu", rows)

    rows, names = [], ["ml", "huber", "dpd 0.1", "dpd 0.3"]
    for which in ("(u, 0)", "(0, e)", "(u, e)"):
        for share, var in ((0.04, 25), (0.2, 25), (0.5, 25), (0.1, 5), (0.1, 100)):
            setup = scenario(4, which, share, var).compute_sample(
                partial(estimate_parameters, names)
            )
            mean = study.run(setup, f"{which} {share} {var}").frame.groupby("method").mean()
            cells = {
                n: {
                    f"MSE of `{v}`": f"{mean.loc[n, f'{v} error']:.3g}"
                    for v in ("area_var", "unit_var")
                }
                for n in names
            }
            rows.append(
                {"Outliers": SCENARIOS[which], "Share": f"{share:g}", "Variance": var} | cells
            )
    study.table("niu_contamination", rows)
