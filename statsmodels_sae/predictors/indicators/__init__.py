"""The indicators, each written once, and their direct estimators."""
