"""The covariance structures of the unit-level models."""
