"""Covariance structures: everything that a solver needs to know about ``V``."""
