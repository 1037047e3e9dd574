"""The adaptive estimator on arrays: it clips far-out values, and weighs up shapes of the rest.

The manual's page on methods has the derivation.
"""
