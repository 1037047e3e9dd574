"""The median estimators, the logit mixed model's estimators, and the mean-shift test."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks import nested
from benchmarks.common import Study, percent
from statsmodels_sae import simulation as sim
from statsmodels_sae.diagnostics import mean_shift_test

TRUTH = np.array([-0.5, 1.5])


def median_fits(spoiled, frame, rng):
    x = rng.normal(size=len(frame))
    y = (rng.random(len(x)) < expit(TRUTH[0] + TRUTH[1] * x)) * 1.0
    x[: round(spoiled * len(x))], y[: round(spoiled * len(x))] = 4.0, 0.0
    exog = sm.add_constant(x)
    fits = {
        method: sae.MedianLogit(y, exog).fit(method, rng=rng)
        for method in ("median", "enhanced", "modified")
    }
    fits["ML"], rows = sm.Logit(y, exog).fit(disp=False), []
    for name, fit in fits.items():
        error, test = (
            fit.params[1] - TRUTH[1],
            fit.wald_test((np.eye(2), TRUTH), use_f=False, scalar=True),
        )
        rows.append(
            (
                name,
                error,
                error**2,
                abs(error) < 1.96 * fit.bse[1],
                test.pvalue < 0.05,
                getattr(fit, "converged", True),
            )
        )
    return pd.DataFrame(rows, columns=["method", "bias", "mse", "covered", "rejected", "converged"])


def mixed_fits(frame, rng):
    frame["y"] = (rng.random(len(frame)) < expit(-1 + 0.8 * frame["x"] + frame["u"])) * 1
    model = saf.logit_bhf("y ~ x", nested.first_units(frame, 8), area="area")
    census, truth, rows = (
        sae.Population.from_units(frame, area="area"),
        frame.groupby("area")["y"].mean(),
        [],
    )
    costly = rng.random() < 0.05  # the mean of a bootstrap needs few runs
    for method in ("quadrature", "laplace", "pql", "msm"):
        fit = model.fit(method, tol=1e-5)
        row = {
            "method": method,
            "slope": fit.params["x"],
            "area_var": fit.variance_params["area_var"],
            "converged": fit.converged,
        }
        row |= {
            kind: ((fit.predict(census, kind=kind) - truth) ** 2).mean()
            for kind in ("ebp", "plugin")
        }
        row["covered"] = abs(fit.params["x"] - 0.8) < 1.96 * fit.bse["x"]
        rows.append(
            row
            | {
                "bootstrap": fit.mspe(census, "bootstrap", reps=40, rng=rng).mean()
                if costly
                else np.nan
            }
        )
    return pd.DataFrame(rows)


def shift_tests(family, planted, frame, rng):
    level = 1.0 + 0.5 * frame["x"] + planted * (frame["area"] == 1)
    if family == "Gaussian":
        frame["y"], structure = level + frame["u"] / 2 + frame["e"], sm.cov_struct.Exchangeable()
    else:
        frame["y"], structure = rng.poisson(np.exp(1.5 + level / 3)), sm.cov_struct.Independence()
    fit = sm.GEE.from_formula(
        "y ~ x", "area", frame, family=getattr(sm.families, family)(), cov_struct=structure
    ).fit()
    tests = {
        "areas, separate shifts": {},
        "areas, common shift": {"shift": "common"},
        "observations": {"level": "observation"},
    }
    rows = []
    for name, options in tests.items():
        table = mean_shift_test(fit, **options)
        area = table.get("area", table.index).to_numpy()
        rows.append(
            (
                name,
                (table["pvalue"] < 0.05).mean(),
                table["outlier"].any(),
                table["outlier"][area == 1].any(),
            )
        )
    return pd.DataFrame(rows, columns=["test", "size", "any", "found"])


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    for n, spoiled in ((500, 0.0), (5_000, 0.0), (500, 0.03)):
        runs = study.run(
            sim.Setup(sim.base_frame(n)).compute_sample(partial(median_fits, spoiled)),
            f"median {n} {spoiled}",
        ).frame
        for name, mean in runs.groupby("method", sort=False).mean().iterrows():
            row = {
                "Units": n,
                "Spoiled": f"{spoiled:.0%}",
                "Estimator": name,
                "Bias": f"{mean['bias']:.3f}",
                "RMSE": f"{mean['mse'] ** 0.5:.3f}",
            }
            rows.append(
                row
                | {
                    "Coverage": percent(mean["covered"]),
                    "Wald test rejects": percent(mean["rejected"]),
                    "Converged": percent(mean["converged"]),
                }
            )
    study.table("median_logit", rows)

    runs, rows = (
        study.run(nested.population(60, 50, area_var=1).compute_sample(mixed_fits), "mixed").frame,
        [],
    )
    for name, mean in runs.groupby("method", sort=False).mean().iterrows():
        row = {
            "Method": name,
            "Slope (0.8)": f"{mean['slope']:.3f}",
            "Its coverage": percent(mean["covered"]),
            "`area_var` (1)": f"{mean['area_var']:.3f}",
        }
        row |= {
            title: f"{mean[key] ** 0.5:.4f}"
            for title, key in (
                ("RMSE, EBP", "ebp"),
                ("RMSE, plug-in", "plugin"),
                ("Bootstrap RMSPE", "bootstrap"),
            )
        }
        rows.append(row | {"Converged": percent(mean["converged"])})
    study.table("logit", rows)

    rows = []
    for family in ("Gaussian", "Poisson"):
        setups = (
            nested.population(50, 6, area_var=1, unit_var=1).compute_sample(
                partial(shift_tests, family, p)
            )
            for p in (0, 5)
        )
        null, planted = (
            study.run(s, f"{family} {i}").frame.groupby("test", sort=False).mean()
            for i, s in enumerate(setups)
        )
        for test in null.index:
            row = {"Family": family, "Test of": test, "Size at 5%": percent(null.loc[test, "size"])}
            rows.append(
                row
                | {
                    "Any false alarm": percent(null.loc[test, "any"]),
                    "Planted area found": percent(planted.loc[test, "found"]),
                }
            )
    study.table("mean_shift", rows)
