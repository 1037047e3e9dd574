"""The population that a unit-level model predicts for."""
