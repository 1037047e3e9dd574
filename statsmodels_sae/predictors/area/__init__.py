"""The targets and the predictors of the area-level models."""
