"""Warnholz 6.3: area-level models on samples with outlying units and areas."""

import numpy as np

import statsmodels_sae.formula.api as saf
from benchmarks import warnholz
from benchmarks.common import Study, percent
from statsmodels_sae import simulation as sim
from statsmodels_sae import survey

METHODS = ["SM", "RM", "FH.SM", "RFH.SM", "RFH.SM.BC", "FH.SM.GVF", "RFH.SM.GVF", "FH.RM", "RFH.RM"]
WITH_OUTLYING_UNITS = (4, 14, 24, 34)
GROUPS = {"u": "outlying areas", "e": "areas with such units"}


def respond(frame):
    x = frame["area"] / 80 + 1
    return frame.assign(x=x, y=100 + 5 * x + frame["u"] + frame["e"])


def aggregate(sample):
    areas = sample.groupby("area", as_index=False)[["x", "truth"]].first()
    mean = survey.direct_estimates(sample, "y", area="area", covariates=areas)
    median = survey.direct_estimates(sample, "y", area="area", estimator="median", covariates=areas)
    pooled = survey.smooth_variances(mean, method="pooled")
    return areas.assign(
        SM=mean["estimate"],
        RM=median["estimate"],
        SM_var=mean["var"],
        RM_var=median["var"],
        GVF_var=pooled,
    )


def estimate(frame):
    for direct, var, suffix in (
        ("SM", "SM_var", ""),
        ("SM", "GVF_var", ".GVF"),
        ("RM", "RM_var", ""),
    ):
        model = saf.rfh(f"{direct} ~ x", frame, sampling_var=var)
        robust = model.fit()
        frame[f"FH.{direct}{suffix}"], frame[f"RFH.{direct}{suffix}"] = (
            model.fit("ml").predict(),
            robust.predict(),
        )
        if var == "SM_var":
            frame["RFH.SM.BC"] = robust.predict(bias_correction=True)
    return frame


if __name__ == "__main__":
    study, rows = Study(__doc__, 500), {method: {"Method": method} for method in METHODS}
    setup = (
        sim.Setup(sim.base_frame(40, units=1_000))
        .generate(sim.area_effects("u", var=2), sim.unit_effects("e", var=32))
        .compute_population(respond, sim.area_means(truth="y"))
        .sample(sim.sample_number(np.linspace(5, 15, 40).round(), by="area"))
        .aggregate(aggregate)
        .compute_aggregate(estimate)
    )
    shifted, symmetric = (
        sim.contaminate("e", mean=m, var=200, share=0.2, areas=WITH_OUTLYING_UNITS) for m in (20, 0)
    )
    scenarios = {
        "No outliers": ([], {}),
        "Outlying areas": ([warnholz.area_outliers()], {"u": warnholz.OUTLYING}),
        "Shifted units": ([shifted], {"e": WITH_OUTLYING_UNITS}),
        "Symmetric units": ([symmetric], {"e": WITH_OUTLYING_UNITS}),
        "Outlying areas and shifted units": (
            [warnholz.area_outliers(), shifted],
            {"u": warnholz.OUTLYING, "e": WITH_OUTLYING_UNITS},
        ),
    }
    for scenario, (steps, outlying) in scenarios.items():
        table = study.run(setup.generate(*steps), scenario).measures(METHODS)
        for method in METHODS:
            own = table.loc[method]
            regular = own.drop([area for areas in outlying.values() for area in areas])
            rmse = percent(regular["rel_rmse"].median(), 2)
            rows[method][f"{scenario}, in regular areas"] = {"Relative RMSE": rmse}
            for kind, areas in outlying.items():
                part = own.loc[list(areas)].median()
                rows[method][f"{scenario}, in {GROUPS[kind]}"] = {
                    "Relative RMSE": percent(part["rel_rmse"], 2),
                    "Relative bias": percent(part["rel_bias"], 2),
                }
    study.table("unit_to_area", list(rows.values()))
