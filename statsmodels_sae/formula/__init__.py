"""The formula interface; see `statsmodels_sae.formula.api`."""
