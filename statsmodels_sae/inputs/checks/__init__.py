"""Checks of input that can be read, but is unlikely to be meant."""
