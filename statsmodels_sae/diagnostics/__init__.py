"""Checks of a fit and of its estimates."""

from statsmodels_sae.diagnostics.agreement import check_totals, compare_population
from statsmodels_sae.diagnostics.comparison import compare_fits
from statsmodels_sae.diagnostics.cross_validation import cross_validate
from statsmodels_sae.diagnostics.estimates import compare_direct, release_flags
from statsmodels_sae.diagnostics.influence import cooks_distance
from statsmodels_sae.diagnostics.mean_shift import mean_shift_test
from statsmodels_sae.diagnostics.regression import r_squared, term_effect, variance_inflation
from statsmodels_sae.diagnostics.residuals import morans_i, normality, outliers, shrinkage
from statsmodels_sae.diagnostics.sensitivity import transform_profile

__all__ = [
    "check_totals",
    "compare_direct",
    "compare_fits",
    "compare_population",
    "cooks_distance",
    "cross_validate",
    "mean_shift_test",
    "morans_i",
    "normality",
    "outliers",
    "r_squared",
    "release_flags",
    "shrinkage",
    "term_effect",
    "transform_profile",
    "variance_inflation",
]
