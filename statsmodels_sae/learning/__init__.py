"""A regression that is learned from the covariates, and becomes one column of a linear model.

docs/learning.md has the method.
"""
