"""From survey records to a report: the mean income of 40 areas."""

import numpy as np  # noqa: F401  (the variance formula uses it)

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf
from statsmodels_sae import diagnostics, report, survey

sample, census = sae.datasets.simulate_survey(outliers=0)
areas = census.groupby("area", as_index=False).agg(
    tertiary=("educ", lambda educ: (educ == "tertiary").mean()),
    households=("area", "size"),
)

direct = survey.direct_estimates(sample, "income", area="area", weights="weight", covariates=areas)
direct["var"] = survey.smooth_variances(direct, formula="np.log(n) + np.log(estimate)")
model = saf.rfh("estimate ~ tertiary", direct, sampling_var="var", area="area", transform="log")
results = model.fit()
print(diagnostics.cross_validate([results, model.fit("reml")]))

prediction = results.get_prediction()
national = (sample["income"] * sample["weight"]).sum() / sample["weight"].sum()
prediction = survey.benchmark(prediction, national, weights=areas.set_index("area")["households"])
print(diagnostics.compare_direct(prediction))

report.write_html(results, "income.html", prediction=prediction, title="Mean income")
report.write_excel(results, "income.xlsx", prediction=prediction, title="Mean income")
sae.graphics.plot_cv(prediction).savefig("income_cv.png")
