"""Our figures beside those of R's emdi and povmap, on our own simulated data.

It needs Rscript, saeRobust and the two packages. In place of installing those two, set EMDI_R and
POVMAP_R to the folders of their R files.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from benchmarks.common import ROOT, SEED, Study, percent
from statsmodels_sae import survey
from statsmodels_sae.exceptions import BoundaryWarning

FORMULA = "income ~ age + C(educ) + employed + persons"
#: Half of the usual census, since emdi simulates all of it in each draw.
DISTRICTS = 20
#: The bootstraps take one household in so many, for the same reason.
THINNING = 5
#: The tutorial's poverty line.
LINE = 9_000
#: emdi's default number of simulated populations, and how often it is run with them.
DRAWS, RUNS = 50, 8
#: Five times emdi's draws in all, so that most of the Monte Carlo error is emdi's.
OUR_DRAWS = 5 * DRAWS * RUNS
#: The incomes' Box-Cox power is negative. With this slope on their log it is near a half.
MILD = 0.25
#: An area's respondents: enough for the arcsine at a rate of 0.96.
RESPONDENTS = 100

#: Our indicators, by emdi's names.
INDICATORS = {
    "Mean": ("mean", {}),
    "Head_Count": ("poverty_rate", {"poverty_line": LINE}),
    "Poverty_Gap": ("poverty_gap", {"poverty_line": LINE}),
    "Gini": ("gini", {}),
    "Quintile_Share": ("quintile_share", {}),
    "Quantile_10": ("quantile", {"q": 0.1}),
    "Quantile_25": ("quantile", {"q": 0.25}),
    "Median": ("quantile", {"q": 0.5}),
    "Quantile_75": ("quantile", {"q": 0.75}),
    "Quantile_90": ("quantile", {"q": 0.9}),
}


def make_data():
    """Return the tables that both sides read."""
    areas, neighbors = sae.datasets.simulate_areas()
    rng = np.random.default_rng(SEED)
    rank = areas["truth"].rank(pct=True)
    areas = areas.assign(
        share=rng.dirichlet(np.ones(len(areas))),
        n=RESPONDENTS,
        middling=rng.binomial(RESPONDENTS, 0.3 + 0.4 * rank) / RESPONDENTS,
        high=rng.binomial(RESPONDENTS, 0.85 + 0.15 * rank) / RESPONDENTS,
    )
    links = np.array([areas["area"].isin(neighbors[area]) for area in areas["area"]])
    sample, census = sae.datasets.simulate_villages(DISTRICTS)
    census = census.drop(columns="income")
    return {
        "areas": areas,
        "map": pd.DataFrame(links / links.sum(axis=1, keepdims=True), areas["area"], areas["area"]),
        "survey": sample,
        "milder": sample.assign(income=LINE * (1 + MILD * np.log(sample["income"] / LINE))),
        "census": census,
        "half": sample[sample["district"] % 2 == 1],
        "thin": census.iloc[::THINNING],
    }


def run_r(data, reps):
    """Return the tables that emdi.R writes, by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in data.items():
            frame.to_csv(Path(folder) / f"{name}.csv", index=False)
        arguments = [ROOT / "benchmarks" / "emdi.R", folder, LINE, RUNS, DRAWS, reps]
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        return {path.stem: pd.read_csv(path) for path in Path(folder).glob("*.csv")}


def area_figures(data, theirs):
    """Yield each call of emdi's at area level, with our figures and its own."""
    areas, fh = data["areas"], theirs["fh"]
    columns = {"sampling_var": "var", "area": "area"}
    model = saf.rfh("y ~ x", areas, **columns)
    plain, robust = model.fit("reml"), model.fit()
    spatial = saf.rsfh("y ~ x", areas, **columns, neighbors=data["map"]).fit("reml")
    yield "`fh`", plain.predict(), fh["plain"]
    yield "`fh`, its MSE", plain.mspe(), fh["plain_mse"]
    yield "`fh` with a map", spatial.predict(), fh["spatial"]
    yield "`fh` with a map, its MSE", spatial.mspe(), fh["spatial_mse"]
    yield '`fh`, `"reblup"`', robust.predict(), fh["robust"]
    yield '`fh`, `"reblupbc"`', robust.predict(bias_correction=True), fh["corrected"]

    for rate, span in {"middling": "0.3 to 0.7", "high": "0.85 to 1"}.items():
        model = saf.rfh(f"{rate} ~ x", areas, area="area", transform="arcsine", sample_size="n")
        yield f'`fh`, `"arcsin"`, rates of {span}', model.fit("reml").predict(), fh[rate]

    share = areas["share"].to_numpy()
    for kind, method in {"ratio": "ratio", "raking": "difference", "MSE_adj": "mspe"}.items():
        moved = survey.benchmark(plain, share @ areas["y"], weights=share, method=method)
        yield f'`benchmark`, `"{kind}"`', moved.summary_frame()["estimate"], fh[kind.lower()]


def direct_figures(data, theirs):
    """Yield each direct estimate that both sides have, with our figures and emdi's."""
    direct = theirs["direct"].sort_values("Domain")
    for name, (statistic, options) in INDICATORS.items():
        if statistic != "quintile_share":
            ours = survey.direct_estimates(
                data["survey"],
                "income",
                area="district",
                weights="weight",
                statistic=statistic,
                **options,
            )
            yield f"`direct`, `{name}`", ours["estimate"], direct[name]


def brief(gap):
    return f"{gap:.0e}" if gap else "0"


def exact_rows(figures):
    for call, ours, theirs in figures:
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        gap = np.abs(theirs - ours) / np.where(ours == 0, 1, ours)
        yield {"Call": call, "Median area": brief(np.median(gap)), "Worst area": brief(gap.max())}


def ebp_figures(data):
    """Yield each case of `ebp` as its heading, the name of its file, and our estimates."""

    def predict(transform="log", persons=None, by=None, sample="survey", **weights):
        model = saf.rbhf(FORMULA, data[sample], area="district", transform=transform, **weights)
        census = sae.Population.from_units(data["census"], area="district", weights=persons)
        return model.fit("reml").predict(
            census, indicator=INDICATORS, by=by, census_eb=True, draws=OUR_DRAWS
        )

    weighted = predict(survey_weights="weight")
    yield "Log", "log", predict()
    yield "Box-Cox", "mild", predict("boxcox", sample="milder")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)  # that bound is the point of this case
        bounded = predict("boxcox")
    yield "Box-Cox, negative power", "boxcox", bounded
    yield "`pop_weights`", "pop_weights", predict(persons="persons")
    yield "`aggregate_to`", "aggregate_to", predict(by="region")
    yield "`weights`", "weights", weighted
    yield 'povmap\'s `"nlme"`', "nlme", weighted


def simulated_rows(data, theirs):
    """Give the gap to the mean of R's runs, and that mean's standard error, both relative."""
    table = {"Indicator": {name: f"`{name}`" for name in INDICATORS}}
    for heading, name, ours in ebp_figures(data):
        runs = theirs[name].groupby("Domain")
        gap, error = (
            np.sqrt(((figures / ours) ** 2).mean(skipna=False))
            for figures in (runs.mean() - ours, runs.sem())
        )
        table[heading] = {
            key: {"Difference": percent(gap[key], 2), "Its noise": percent(error[key], 2)}
            for key in ours
        }
    return pd.DataFrame(table).to_dict("records")


def bootstrap_rows(data, theirs, reps):
    """Give emdi's root MSE over ours, as a geometric mean over areas with its standard error."""
    results = saf.rbhf(FORMULA, data["half"], area="district", transform="log").fit("reml")
    census = sae.Population.from_units(data["thin"], area="district")
    ours = results.mspe(
        census, "bootstrap", indicator=INDICATORS, census_eb=True, draws=DRAWS, reps=reps, rng=SEED
    )
    logs = np.log(theirs["mse"].set_index("Domain") / ours) / 2
    sampled = logs.index.isin(data["half"]["district"])
    for name in INDICATORS:
        row = {"Indicator": f"`{name}`"}
        for heading, areas in {"Sampled areas": sampled, "Unsampled areas": ~sampled}.items():
            ratio = np.exp(logs.loc[areas, name].mean())
            row[heading] = f"{ratio:.2f} ± {ratio * logs.loc[areas, name].sem():.2f}"
        yield row


if __name__ == "__main__":
    study, data = Study(__doc__, 50), make_data()
    theirs = run_r(data, study.reps)
    figures = [*area_figures(data, theirs), *direct_figures(data, theirs)]
    study.table("emdi_exact", list(exact_rows(figures)))
    study.table("emdi_ebp", simulated_rows(data, theirs))
    study.table("emdi_bootstrap", list(bootstrap_rows(data, theirs, study.reps)))
