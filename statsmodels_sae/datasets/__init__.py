"""Example data. Nothing is downloaded."""

from statsmodels_sae.datasets.districts import load_districts
from statsmodels_sae.datasets.simulated import simulate_areas, simulate_panel, simulate_survey
from statsmodels_sae.datasets.villages import simulate_villages

__all__ = [
    "load_districts",
    "simulate_areas",
    "simulate_panel",
    "simulate_survey",
    "simulate_villages",
]
