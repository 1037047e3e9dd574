"""From a survey and a census to poverty rates with intervals."""

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

sample, census = sae.datasets.simulate_survey()
covariates = census[["area", "age", "educ", "employed"]]
population = sae.Population.from_units(covariates, area="area")

model = saf.rbhf("income ~ age + C(educ) + employed", sample, area="area", transform="log")
results = model.fit()
print(results.summary())

poor = {"indicator": "poverty_rate", "poverty_line": 12_000}
bootstrap = results.bootstrap(population, **poor, reps=200, rng=0)
prediction = results.get_prediction(population, **poor, mspe=bootstrap)
print(prediction.summary_frame().head())
print(results.predict(population, indicator="gini", draws=50, rng=0).head())

# The same rates from the binary response alone.
logit = saf.logit_bhf("poor ~ age + C(educ) + employed", sample, area="area").fit()
print(logit.predict(population).head())

sae.graphics.plot_estimates(prediction).savefig("poverty.png")
