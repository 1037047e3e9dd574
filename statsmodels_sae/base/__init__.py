"""The statsmodels face that all models share: the bases of the models and of their results."""
