"""The rates and the totals of a binary response."""
