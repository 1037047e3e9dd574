"""From a weighted, clustered survey and a census to ten indicators at two levels."""

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

survey, households = sae.datasets.simulate_villages()
places = {"area": "district", "cluster": "village"}
census = sae.Population.from_units(households.drop(columns="income"), **places, weights="persons")

formula = "income ~ age + C(educ) + employed + persons"
model = saf.rbhf(formula, survey, **places, survey_weights="weight", transform="log")
results = model.fit("adaptive")

wanted = {
    "indicator": ["mean", "poverty_rate", "poverty_gap", "gini", "quintile_share", "quantile"],
    "poverty_line": 9_000,
    "q": [0.1, 0.25, 0.5, 0.75, 0.9],
    "draws": 50,
    "reps": 20,  # take 200 for figures that you publish
}
districts = results.get_prediction(census, **wanted)
regions = results.get_prediction(census, **wanted, by="region")

print(districts["poverty_rate"].summary_frame().head())
print(regions.summary_frame()[["estimate", "rmspe", "direct"]])
