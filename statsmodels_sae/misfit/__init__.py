"""What a wrong model adds to the errors of unit-level estimates, as the sample shows it.

docs/misfit.md has the method.
"""
