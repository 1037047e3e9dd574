"""Variance groups, fixed areas and random slopes, each beside the plain model where it is true."""

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from benchmarks import nested, warnholz
from benchmarks.common import Study, percent, with_error
from statsmodels_sae import simulation as sim

FIXED = [10, 30, 50, 70, 90]
PAIRS = ["reml analytic", "ml analytic", "reml bootstrap", "huber bootstrap"]


def compare(rows, plain, extended, rng, **target):
    # Unit-level variances vary little between runs, so there a few give the bootstrap's mean.
    costly, out = rng.random() < (0.08 if target else 1), {}
    for method in ("reml", "ml", "huber"):
        fit = extended.fit(method, tol=1e-4)
        out[method], out[f"{method}_converged"] = fit.predict(**target).to_numpy(), fit.converged
        out[f"plain {method}"] = plain.fit(method, tol=1e-4).predict(**target).to_numpy()
        for pair in (pair for pair in PAIRS if pair.split()[0] == method):
            mspe = pair.split()[1]
            options = {"reps": 50, "rng": rng} if mspe == "bootstrap" else {}
            out[pair] = out[method]
            out[f"{pair}_mspe"] = (
                fit.mspe(method=mspe, **target, **options).to_numpy()
                if costly or not options
                else np.nan
            )
    return rows[["area", "truth"]].assign(**out)


def groups(frame, rng):
    frame = warnholz.observe(
        frame.assign(u=frame["u"] * np.where(frame["area"] % 2, 4, 1), g=frame["area"] % 2), rng
    )
    return compare(
        frame,
        warnholz.build("FH", frame),
        saf.rfh("y ~ x", frame, sampling_var="var", area="area", variance_groups="g"),
        rng,
    )


def fixed_direct(frame, rng):
    frame = warnholz.observe(frame, rng)
    return compare(
        frame,
        warnholz.build("FH", frame),
        saf.rfh("y ~ x", frame, sampling_var="var", area="area", fixed_areas=FIXED),
        rng,
    )


def unit_level(frame, rng, model, **keywords):
    sample, (rows, population) = nested.first_units(frame, 6), nested.described(frame)
    plain, extended = (
        saf.rbhf("y ~ x", sample, area="area"),
        model("y ~ x", sample, area="area", **keywords),
    )
    return compare(rows, plain, extended, rng, population=population)


def sloped(correlation):
    def add_slopes(frame):
        slope = 0.7 * (correlation * frame["u"] / 1.2 + np.sqrt(1 - correlation**2) * frame["b"])
        return frame.assign(e=frame["e"] + slope * frame["x"])

    return nested.population(100, 60).generate(sim.area_effects("b"), add_slopes)


def correlation_tests(frame):
    model = saf.slopes_bhf(
        "y ~ x", nested.first_units(frame, 10), area="area", re_formula="~ x", correlated=True
    )
    return pd.DataFrame(
        [{m: model.fit(m, tol=1e-5).correlation_test()["pvalue"] < 0.05 for m in ("reml", "huber")}]
    )


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    far = sim.contaminate("u", mean=12, var=0, areas=FIXED, level="area")
    setups = {
        "Variance groups": warnholz.effects("FH", 1.5, areas=100).compute_sample(groups),
        "Fixed areas, area level": warnholz.effects("FH", 2, areas=100)
        .generate(far)
        .compute_sample(fixed_direct),
        "Fixed areas, unit level": nested.population(100, 60, area_var=0.3)
        .generate(far)
        .compute_sample(lambda d, rng: unit_level(d, rng, saf.rbhf, fixed_areas=FIXED)),
        "Independent slopes": sloped(0).compute_sample(
            lambda d, rng: unit_level(d, rng, saf.slopes_bhf, re_formula="~ x")
        ),
        "Correlated slopes": sloped(0.6).compute_sample(
            lambda d, rng: unit_level(d, rng, saf.slopes_bhf, re_formula="~ x", correlated=True)
        ),
    }
    for name, setup in setups.items():
        run, row = study.run(setup, name), {"Model": name}
        for method in ("reml", "huber"):
            table = run.measures([method, f"plain {method}"])
            mse = (table["rmse"] ** 2).groupby("method").mean()
            row[f"MSE over plain, {method}"] = f"{mse[method] / mse[f'plain {method}']:.3f}"
            print(name, method, "converged:", table["converged"].min())
        rows.append(
            row | {pair: percent(run.measures(pair)["mspe_bias"].median()) for pair in PAIRS}
        )
    study.table("extensions", rows)
    rows = []
    for correlation in (0, 0.5):
        runs = study.run(
            sloped(correlation).compute_sample(correlation_tests), f"test {correlation}"
        ).frame
        rows.append(
            {"Correlation": f"{correlation:g}"}
            | {f"Rejected, {m}": with_error(runs[m]) for m in ("reml", "huber")}
        )
    study.table("correlation_test", rows)
