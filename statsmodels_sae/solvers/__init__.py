"""Estimating equations and their solvers, on plain arrays."""
