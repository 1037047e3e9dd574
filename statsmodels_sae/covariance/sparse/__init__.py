"""Sparse Cholesky factorisation, with selected entries of the inverse."""
