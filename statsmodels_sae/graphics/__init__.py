"""Plots of fits and estimates. Each needs matplotlib, takes `ax` and returns the figure."""

from statsmodels_sae.graphics.estimates import plot_bland_altman, plot_cv, plot_estimates
from statsmodels_sae.graphics.fits import plot_convergence, plot_density, plot_qq, plot_weights
from statsmodels_sae.graphics.maps import plot_map, plot_period_maps
from statsmodels_sae.graphics.panels import plot_over_time
from statsmodels_sae.graphics.regression import plot_residuals, plot_term
from statsmodels_sae.graphics.sensitivity import plot_influence, plot_profile

__all__ = [
    "plot_bland_altman",
    "plot_convergence",
    "plot_cv",
    "plot_density",
    "plot_estimates",
    "plot_influence",
    "plot_map",
    "plot_over_time",
    "plot_period_maps",
    "plot_profile",
    "plot_qq",
    "plot_residuals",
    "plot_term",
    "plot_weights",
]
