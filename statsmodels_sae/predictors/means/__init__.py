"""Means and totals, which are linear in the covariates."""
