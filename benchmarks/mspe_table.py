"""Warnholz's table 6.1, with the posterior MSPE, coverage, and the plain model at variance 2."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import warnholz
from benchmarks.common import Study, percent
from statsmodels_sae.predictors.area.base import SitePredictor
from statsmodels_sae.predictors.area.reblup import Reblup
from statsmodels_sae.predictors.registry import AREA_PREDICTORS

METHODS = ("pseudolinear", "bootstrap", "posterior")
GROUPS = ("clean", "regular", "outlying")
#: Correlated models are costly to refit, so only this share of their runs has a bootstrap.
BOOTSTRAPPED = 0.08
#: The published median relative bias of the RMSPE, then its median relative RMSE, by group.
PUBLISHED = {
    "RFH pseudolinear": (-7.59, -0.93, -36.65, 11.21, 6.78, 36.79),
    "RFH bootstrap": (-3.93, 1.91, -36.66, 11.59, 9.42, 37.04),
    "RFH.BC pseudolinear": (0.88, 1.80, -20.80, 21.54, 12.56, 25.09),
    "RFH.BC bootstrap": (-3.73, 1.09, -28.52, 11.02, 9.34, 29.23),
    "RSFH pseudolinear": (-7.19, -1.09, -33.81, 10.05, 6.28, 34.01),
    "RSFH bootstrap": (-3.34, 2.10, -33.77, 10.34, 9.14, 34.25),
    "RSFH.BC pseudolinear": (-2.00, 0.51, -17.44, 18.16, 10.33, 23.21),
    "RSFH.BC bootstrap": (-3.14, 1.22, -24.86, 10.11, 9.09, 25.67),
    "RTFH pseudolinear": (0.18, 0.32, -41.60, 4.40, 3.88, 41.69),
    "RTFH bootstrap": (1.10, 1.17, -41.95, 8.43, 8.06, 42.18),
    "RTFH.BC pseudolinear": (8.16, 6.67, -3.84, 28.91, 26.52, 27.57),
    "RTFH.BC bootstrap": (1.15, 1.15, -21.52, 8.15, 8.03, 22.30),
    "RSTFH pseudolinear": (0.25, 0.25, -16.43, 2.32, 3.32, 16.50),
    "RSTFH bootstrap": (1.21, 1.02, -16.71, 7.70, 8.11, 17.82),
    "RSTFH.BC pseudolinear": (2.04, 2.66, -9.22, 11.79, 11.26, 17.94),
    "RSTFH.BC bootstrap": (1.15, 0.90, -13.73, 7.64, 8.04, 15.23),
}


@dataclass(frozen=True, eq=False)
class WithAndWithoutCorrection(SitePredictor):
    """The REBLUP of the first half of the targets, and the bias-corrected one of the second."""

    def predict(self, fit, rng):
        plain = Reblup(self.targets)
        first_half = np.arange(self.targets.size) < self.targets.size / 2
        corrected = plain.bias_corrected(None)
        return np.where(first_half, plain.predict(fit, rng), corrected.predict(fit, rng))


def both_bootstraps(results, rows, rng):
    """Return the bootstrap MSPE without and with bias correction, from the same 100 refits.

    Two calls of `mspe` would refit for each of the two, and double this study's time.
    """
    AREA_PREDICTORS["both"] = WithAndWithoutCorrection
    twice = pd.concat([rows, rows])
    mspe = results.mspe("bootstrap", exog=twice, kind="both", reps=100, rng=rng)
    return mspe.to_numpy().reshape(2, len(rows))


def estimate(name, frame, rng):
    # A thousandth of a standard deviation is far below the Monte Carlo error.
    results = warnholz.build(name, frame).fit(tol=1e-3)
    rows = warnholz.current(frame)
    out = {}
    if name == "FH":
        boots = [
            results.mspe("bootstrap", bias_correction=c, reps=100, rng=rng) for c in (False, True)
        ]
    elif rng.random() < BOOTSTRAPPED:
        boots = both_bootstraps(results, rows, rng)
    else:
        boots = (np.nan, np.nan)
    for suffix, boot in zip(("", ".BC"), boots, strict=True):
        options = {"exog": rows, "bias_correction": bool(suffix)}
        values = results.predict(**options).to_numpy()
        for method in METHODS:
            column = f"R{name}{suffix} {method}"
            out[column] = values
            out[f"{column}_mspe"] = (
                np.asarray(boot)
                if method == "bootstrap"
                else results.mspe(method, **options).to_numpy()
            )
    return rows[["area", "truth"]].assign(**out)


def rows_of(study, name, clean_effects, dirty_effects, label, published_figures):
    columns = [f"R{name}{suffix} {method}" for suffix in ("", ".BC") for method in METHODS]

    def measures(effects, scenario):
        setup = effects.compute_population(warnholz.observe)
        setup = setup.compute_aggregate(partial(estimate, name))
        return study.run(setup, f"{label} {scenario}").measures(columns)

    clean = measures(clean_effects, "clean")
    dirty = measures(dirty_effects, "outliers")
    for column in columns:
        tables = dict(
            zip(GROUPS, (clean.loc[column], *warnholz.split(dirty.loc[column])), strict=True)
        )
        published = iter(published_figures.get(column, ()))
        row = dict(zip(("Predictor", "MSPE"), column.split(), strict=True))
        for title, measure in (("Bias", "rmspe_bias"), ("RRMSE", "rmspe_rel_rmse")):
            for group, table in tables.items():
                theirs = next(published, None)
                figures = {"Ours": percent(table[measure].median())}
                if theirs is not None:
                    figures["Warnholz's"] = f"{theirs:.1f}"
                row[f"{title}, {group}"] = figures
        yield row | {
            f"Coverage, {group}": percent(table["coverage"].mean())
            for group, table in tables.items()
        }
    print(
        f"{label}: Monte Carlo error of a bias, by area: "
        f"{percent(dirty['rmspe_bias_se'].median())}",
        flush=True,
    )


if __name__ == "__main__":
    study = Study(__doc__, 300)
    small = warnholz.effects("FH", 2)
    spoiled = small.generate(warnholz.area_outliers())
    study.table("mspe_small_variance", list(rows_of(study, "FH", small, spoiled, "small", {})))
    rows = []
    for name in warnholz.MODELS:
        clean, dirty = (warnholz.published_effects(name, outliers) for outliers in (False, True))
        rows += rows_of(study, name, clean, dirty, name, PUBLISHED)
    study.table("mspe_table", rows)
