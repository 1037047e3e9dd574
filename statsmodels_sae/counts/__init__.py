"""Area-level models for rates and counts: a linear model of working responses, and a posterior."""
