"""The unit-level models for binary responses."""
