"""Outlier-robust small area estimation, as an extension of statsmodels."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from statsmodels_sae.area.models import (
    RobustFayHerriot,
    RobustSpatialFH,
    RobustSTFH,
    RobustTemporalFH,
)
from statsmodels_sae.base.results import load
from statsmodels_sae.binary.logit import LogitBHF
from statsmodels_sae.binary.median import MedianLogit
from statsmodels_sae.exceptions import BoundaryWarning, DataWarning, SmallAreaWarning
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.selection import select_terms
from statsmodels_sae.storage.state import restore as _restore  # noqa: F401  (saved files name it)
from statsmodels_sae.unit.models import RobustBHF
from statsmodels_sae.unit.mquantile import MQuantile
from statsmodels_sae.unit.slopes import RandomSlopesBHF

if TYPE_CHECKING:
    from statsmodels_sae import datasets, diagnostics, graphics, report, simulation, survey

__version__ = "0.3.0"
__all__ = [
    "BoundaryWarning",
    "DataWarning",
    "LogitBHF",
    "MQuantile",
    "MedianLogit",
    "Population",
    "RandomSlopesBHF",
    "RobustBHF",
    "RobustFayHerriot",
    "RobustSTFH",
    "RobustSpatialFH",
    "RobustTemporalFH",
    "SmallAreaWarning",
    "datasets",
    "diagnostics",
    "graphics",
    "load",
    "report",
    "select_terms",
    "simulation",
    "survey",
]


def __getattr__(name: str) -> ModuleType:
    # The subpackages load on first use, which keeps the import quick.
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
