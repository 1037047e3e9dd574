"""Simulation studies of small area estimators, as pipelines of steps from frame to frame."""

from statsmodels_sae.simulation.generators import (
    ar1_effects,
    area_effects,
    area_means,
    base_frame,
    chain_neighbors,
    contaminate,
    queen_neighbors,
    rook_neighbors,
    sar_effects,
    unit_effects,
)
from statsmodels_sae.simulation.runs import Run
from statsmodels_sae.simulation.sampling import (
    sample_clusters,
    sample_fraction,
    sample_number,
    sample_unequal,
)
from statsmodels_sae.simulation.setup import Setup

__all__ = [
    "Run",
    "Setup",
    "ar1_effects",
    "area_effects",
    "area_means",
    "base_frame",
    "chain_neighbors",
    "contaminate",
    "queen_neighbors",
    "rook_neighbors",
    "sample_clusters",
    "sample_fraction",
    "sample_number",
    "sample_unequal",
    "sar_effects",
    "unit_effects",
]
