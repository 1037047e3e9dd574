"""The linear unit-level models."""
