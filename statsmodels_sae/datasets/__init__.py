"""Example data. Nothing is downloaded."""

from statsmodels_sae.datasets.districts import load_districts
from statsmodels_sae.datasets.simulated import simulate_areas, simulate_panel, simulate_survey

__all__ = ["load_districts", "simulate_areas", "simulate_panel", "simulate_survey"]
