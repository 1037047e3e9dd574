"""The estimators for a binary or binomial response."""
