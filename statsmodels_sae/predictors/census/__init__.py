"""Indicators that need a census, and not only its means."""
