"""Binomial and Poisson direct estimates: their likelihoods, and what those make of a prior."""
