"""Plots of fits and estimates. Each needs matplotlib, takes `ax` and returns the figure."""

from statsmodels_sae.graphics.estimates import plot_bland_altman, plot_cv, plot_estimates
from statsmodels_sae.graphics.fits import plot_convergence, plot_qq, plot_weights
from statsmodels_sae.graphics.maps import plot_map

__all__ = [
    "plot_bland_altman",
    "plot_convergence",
    "plot_cv",
    "plot_estimates",
    "plot_map",
    "plot_qq",
    "plot_weights",
]
