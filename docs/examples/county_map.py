"""A rate on a real map: sudden infant deaths in North Carolina's counties, 1974 to 1978."""

import geopandas
import libpysal
import matplotlib.pyplot as plt

import statsmodels_sae as sae
import statsmodels_sae.formula.api as saf

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_index("NAME")
counties["rate"] = counties["SID74"] / counties["BIR74"]
neighbors = libpysal.graph.Graph.build_contiguity(counties, rook=False)

# Thirteen counties had no death. The arcsine scale needs only their numbers of births.
options = {"sample_size": "BIR74", "transform": "arcsine"}
plain = saf.rfh("rate ~ 1", counties, **options).fit()
print(sae.diagnostics.morans_i(plain, neighbors))
results = saf.rsfh("rate ~ 1", counties, neighbors=neighbors, **options).fit()
print(results.summary())

table = results.get_prediction().summary_frame()
print(table[table["direct"] == 0].head())

figure, axes = plt.subplots(2, figsize=(7, 6), layout="constrained")
for ax, column in zip(axes, ["direct", "estimate"], strict=True):
    per_thousand = 1000 * table[column].rename(f"{column} per 1,000")
    sae.graphics.plot_map(per_thousand, counties, ax=ax)
figure.savefig("county_map.png")
