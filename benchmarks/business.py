"""A design-based study in the manner of Warnholz's chapter 7, on a generated business register."""

import numpy as np
import pandas as pd

import statsmodels_sae.formula.api as saf
from benchmarks.common import SEED, Study, percent
from statsmodels_sae import simulation as sim
from statsmodels_sae import survey

MSPES = ("pseudolinear", "bootstrap", "mixture")
#: His tables 7.1 and 7.2: the median relative bias and relative RMSE.
PUBLISHED = {
    "Direct": (-0.19, 19.59),
    "FH": (-6.06, 9.34),
    "RFH": (-5.42, 7.54),
    "RFH.BC": (-5.50, 10.85),
    "FH pseudolinear": (-31.70, 55.50),
    "FH bootstrap": (-29.77, 56.03),
    "RFH pseudolinear": (-36.91, 48.06),
    "RFH bootstrap": (-34.48, 49.15),
    "RFH.BC pseudolinear": (1.87, 88.19),
    "RFH.BC bootstrap": (-20.28, 47.11),
}
FRACTIONS = np.array([0.04, 0.08, 0.25, 1.0])


def register(rng):
    """Return about 64,000 firms in 20 sectors, with skewed turnovers in millions."""
    firms = np.geomspace(110, 15_000, 20).round().astype(int)
    sector = np.repeat(np.arange(20), firms)
    staff = np.ceil(rng.lognormal(0.4, 1.1, len(sector)))
    level = rng.normal(-2.6, 0.6, 20)[sector]
    last_year = staff * rng.lognormal(level, 0.8)
    growth = rng.normal(0.02, 0.04, 20) + np.isin(np.arange(20), [6, 13]) * 0.35
    shock = rng.normal(0, 0.25, len(sector)) + (rng.random(len(sector)) < 0.005) * rng.normal(
        1.5, 0.5, len(sector)
    )
    turnover = last_year * np.exp(growth[sector] + shock)
    frame = pd.DataFrame({"area": sector + 1, "last_year": last_year, "turnover": turnover})
    return frame.assign(
        size_class=np.digitize(staff, [3, 8, 25]),
        stratum=lambda d: 10 * d["area"] + d["size_class"],
    )


def aggregate(sample):
    areas = sample.groupby("area", as_index=False)[["x", "truth"]].first()
    options = {"weights": "weight", "variance": "poisson", "estimator": "ht", "size": "firms"}
    return survey.direct_estimates(sample, "turnover", area="area", covariates=areas, **options)


def estimate(frame, rng):
    model, out = saf.rfh("estimate ~ x", frame, sampling_var="var"), {"Direct": frame["estimate"]}
    robust = model.fit()
    for name, results in (("FH", model.fit("ml")), ("RFH", robust), ("RFH.BC", robust)):
        corrected = name.endswith("BC")
        out[name] = results.predict(bias_correction=corrected)
        for method in MSPES:
            options = {"reps": 100, "rng": rng} if method == "bootstrap" else {}
            out[f"{name} {method}"] = out[name]
            out[f"{name} {method}_mspe"] = results.mspe(
                method, bias_correction=corrected, **options
            )
    return frame.assign(**out)


def beside(name, values):
    theirs = PUBLISHED.get(name, (None, None))
    return [
        {"Ours": percent(v)} | ({} if t is None else {"Warnholz's": f"{t:.1f}"})
        for v, t in zip(values, theirs, strict=True)
    ]


if __name__ == "__main__":
    study, firms = Study(__doc__, 500), register(np.random.default_rng(SEED))
    counts = firms.groupby("stratum").size()
    sizes = np.minimum(np.maximum((counts * FRACTIONS[counts.index % 10]).round(), 2), counts)
    print(
        len(firms),
        "firms,",
        sizes.sum(),
        "sampled; turnover:",
        firms["turnover"].agg(["median", "mean", "max"]).to_dict(),
    )
    setup = sim.Setup(firms).compute_population(
        sim.area_means(truth="turnover", x="last_year", size="firms")
    )
    setup = (
        setup.sample(sim.sample_number(sizes, by="stratum"))
        .aggregate(aggregate)
        .compute_aggregate(estimate)
    )
    run, predictors = (
        study.run(setup.fix_population(), "business"),
        ["Direct", "FH", "RFH", "RFH.BC"],
    )
    table, rows = run.measures(predictors).groupby("method").median(), []
    for name in predictors:
        figures = beside(name, table.loc[name, ["rel_bias", "rel_rmse"]])
        rows.append(
            dict(
                zip(("Predictor", "Relative bias", "Relative RMSE"), (name, *figures), strict=True)
            )
        )
    study.table("business_estimates", rows)
    pairs = [f"{name} {method}" for name in predictors[1:] for method in MSPES]
    table, rows = run.measures(pairs), []
    for name in pairs:
        figures = beside(name, table.loc[name, ["rmspe_bias", "rmspe_rel_rmse"]].median())
        cells = (*name.split(), *figures, percent(table.loc[name, "coverage"].mean()))
        rows.append(
            dict(
                zip(
                    ("Predictor", "MSPE", "Bias of RMSPE", "Its relative RMSE", "Coverage"),
                    cells,
                    strict=True,
                )
            )
        )
    study.table("business_errors", rows)
