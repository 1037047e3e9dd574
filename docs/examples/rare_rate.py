"""A rate of about 2% from 8 to 30 respondents an area."""

import numpy as np
import pandas as pd
from scipy.special import expit

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

rng = np.random.default_rng(0)
areas = pd.DataFrame({"area": range(400), "x": rng.normal(size=400), "residents": 5_000})
areas["truth"] = expit(-4.2 + 0.4 * areas["x"] + rng.normal(0, 0.7, 400))
areas["respondents"] = rng.integers(8, 31, 400)
areas["cases"] = rng.binomial(areas["respondents"], areas["truth"])

results = saf.logit_bhf("cases ~ x", areas, area="area", trials="respondents").fit()
population = sae.Population.from_units(areas, area="area", counts="residents")
table = results.get_prediction(population).summary_frame()
print(table.head())
print(f"True mean {areas['truth'].mean():.2%}, estimated {table['estimate'].mean():.2%}")
