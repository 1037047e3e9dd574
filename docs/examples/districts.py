"""Robust estimates of the pass rates of 303 Californian school districts."""

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

data = sae.datasets.load_districts()
model = saf.rfh("pass_rate ~ low_income + college_prep", data, sampling_var="var", area="district")
results = model.fit()
print(results.summary())
print(results.get_prediction().summary_frame().head().round(3).to_string())
