"""The random effects, from Fellner's robust mixed model equation."""
