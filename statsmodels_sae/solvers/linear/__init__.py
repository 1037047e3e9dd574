"""The estimating equations of the linear models, and the search for their solution."""
