"""Which estimator suits a survey whose areas include a few outliers?"""

import statsmodels_sae.formula.api as saf
from statsmodels_sae import simulation as sim
from statsmodels_sae import survey


def aggregate(sample):
    areas = sample.groupby("area", as_index=False)[["x", "truth"]].first()
    return survey.direct_estimates(sample, "y", area="area", covariates=areas)


def estimate(areas):
    model = saf.rfh("estimate ~ x", areas, sampling_var=survey.smooth_variances(areas))
    for method in ("reml", "huber"):
        results = model.fit(method)
        areas[method] = results.predict()
        areas[f"{method}_mspe"] = results.mspe()
        areas[f"{method}_converged"] = results.converged
    return areas


setup = (
    sim.Setup(sim.base_frame(areas=40, units=200))
    .generate(sim.area_effects("x"), sim.area_effects("u", var=2), sim.unit_effects("e", var=32))
    .generate(sim.contaminate("u", mean=9, var=25, share=0.1, level="area"))
    .compute_population(lambda d: d.eval("y = 100 + 5 * x + u + e"), sim.area_means(truth="y"))
    .sample(sim.sample_number(8, by="area"))
    .aggregate(aggregate)
    .compute_aggregate(estimate)
)
print(setup.draw(rng=0).head())
run = setup.run(50, rng=0)
measures = run.measures(["estimate", "reml", "huber"])
print(measures[["rel_rmse", "rel_rmse_se", "coverage", "converged"]].groupby("method").median())
