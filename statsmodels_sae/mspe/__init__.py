"""Estimators of the mean squared prediction error, one to a file."""
