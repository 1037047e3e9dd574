"""On clean data with 100 areas, a tenth unsampled: is every estimator of the MSPE right?"""

from functools import partial

import numpy as np

import statsmodels_sae.formula.api as saf
from benchmarks import nested, warnholz
from benchmarks.common import Study, percent

UNSAMPLED = np.arange(5, 101, 10)
PAIRS = [
    "huber pseudolinear",
    "huber mixture",
    "huber bootstrap",
    "reml analytic",
    "ml analytic",
    "reml bootstrap",
]


def with_errors(rows, model, pairs, rng, **target):
    # The mean of a costly estimator needs far fewer runs than the truth does.
    costly, fits, out = rng.random() < 0.08, {}, {}
    for pair in pairs:
        method, mspe = pair.split()
        if method not in fits:
            fits[method] = model.fit(method, tol=1e-4)
        out[pair], out[f"{pair}_mspe"] = fits[method].predict(**target).to_numpy(), np.nan
        if costly or mspe == "pseudolinear":
            options = {"reps": 50, "rng": rng} if mspe == "bootstrap" else {}
            out[f"{pair}_mspe"] = fits[method].mspe(method=mspe, **target, **options).to_numpy()
    return rows[["area", "truth"]].assign(**out)


def fit_areas(name, frame, rng):
    frame = frame.assign(y=frame["y"].mask(frame["area"].isin(UNSAMPLED)))
    rows = warnholz.current(frame)
    return with_errors(rows, warnholz.build(name, frame), PAIRS, rng, exog=rows)


def fit_units(frame, rng):
    sizes = np.where(np.isin(np.arange(1, 101), UNSAMPLED), 0, 3 + np.arange(100) % 13)
    model, (rows, population) = (
        saf.rbhf("y ~ x", nested.first_units(frame, sizes), area="area"),
        nested.described(frame),
    )
    return with_errors(
        rows, model, [p for p in PAIRS if "mixture" not in p], rng, population=population
    )


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), []
    setups = {
        f"R{name}": warnholz.effects(name, 9, areas=100, periods=5)
        .compute_population(warnholz.observe)
        .compute_sample(partial(fit_areas, name))
        for name in warnholz.MODELS
    }
    for name, setup in (
        setups | {"RBHF": nested.population(100, 100).compute_sample(fit_units)}
    ).items():
        run, row = study.run(setup, name), {"Model": name}
        for pair in (pair for pair in PAIRS if pair in run.frame):
            sampled, unsampled = warnholz.split(run.measures(pair).loc[pair], UNSAMPLED)
            row[pair] = {
                "Sampled areas": percent(sampled["rmspe_bias"].median()),
                "Unsampled areas": percent(unsampled["rmspe_bias"].median()),
            }
        rows.append(row)
    study.table("mspe_clean", rows)
