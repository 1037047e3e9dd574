"""The names by which a saved file refers to classes."""

from __future__ import annotations

import functools
import importlib
import sys

#: Each of this package's names in a file, and where its class lives today.
_HOMES = {
    # Models.
    "RobustFayHerriot": "area.models.RobustFayHerriot",
    "RobustSpatialFH": "area.models.RobustSpatialFH",
    "RobustTemporalFH": "area.models.RobustTemporalFH",
    "RobustSTFH": "area.models.RobustSTFH",
    "RobustBHF": "unit.models.RobustBHF",
    "RandomSlopesBHF": "unit.slopes.RandomSlopesBHF",
    "MQuantile": "unit.mquantile.MQuantile",
    "LogitBHF": "binary.logit.LogitBHF",
    "MedianLogit": "binary.median.MedianLogit",
    # Results.
    "AreaResults": "area.results.AreaResults",
    "UnitResults": "unit.results.UnitResults",
    "SlopesResults": "unit.slopes.SlopesResults",
    "MQuantileResults": "unit.mquantile.MQuantileResults",
    "LogitResults": "binary.logit.LogitResults",
    "MedianResults": "binary.median.MedianResults",
    # Records, whose fields are part of the format.
    "design": "inputs.formula.design.Design",
    "time_grid": "inputs.periods.TimeGrid",
    "area_rows": "inputs.areas.AreaRows",
    "linear_rows": "inputs.units.LinearRows",
    "binary_rows": "inputs.binary.BinaryRows",
    "transform_choice": "_util.transforms.TransformChoice",
    "response_transform": "_util.transforms.ResponseTransform",
    "options": "solvers.options.Options",
    "binary_options": "solvers.options.BinaryOptions",
    "solution": "solvers.solution.Solution",
    "adaptive_area_solution": "adaptive.solution.AreaSolution",
    "adaptive_unit_solution": "adaptive.solution.UnitSolution",
    "core_moments": "adaptive.moments.CoreMoments",
    "cluster_moments": "adaptive.moments.ClusterMoments",
    "design_moments": "adaptive.moments.DesignMoments",
    "cutoffs": "adaptive.tails.Cutoffs",
    "tail_fit": "adaptive.tails.TailFit",
    "divergence_tuning": "solvers.solution.DivergenceTuning",
    "parameter": "_util.parameters.Parameter",
    "parameter_kind": "_util.parameters.Kind",
    "sample_sums": "fits.samples.SampleSums",
    "balance": "_util.balance.Balance",
    "effects": "base.saved.Effects",
}
_NAMES = {f"statsmodels_sae.{home}": name for name, home in _HOMES.items()}


def is_own(cls: type) -> bool:
    """Whether a class has one of this package's names."""
    return f"{cls.__module__}.{cls.__qualname__}" in _NAMES


def _member(module: object, path: str) -> object:
    return functools.reduce(
        lambda holder, name: getattr(holder, name, None), path.split("."), module
    )


def name_of(cls: type) -> str:
    """Return the name of one of this package's classes, or ``module:path`` of a user's."""
    if is_own(cls):
        return _NAMES[f"{cls.__module__}.{cls.__qualname__}"]
    if _member(sys.modules.get(cls.__module__), cls.__qualname__) is not cls:
        raise ValueError(
            f"These results cannot be saved, because their class {cls.__qualname__} could not be "
            "found again. Define it at the top level of a module."
        )
    return f"{cls.__module__}:{cls.__qualname__}"


def class_named(name: str) -> type:
    """Invert `name_of`."""
    if name in _HOMES:
        module, _, path = f"statsmodels_sae.{_HOMES[name]}".rpartition(".")
    else:
        module, _, path = name.partition(":")
    try:
        found = _member(importlib.import_module(module), path)
    except ImportError:
        found = None
    if not isinstance(found, type):
        raise ValueError(
            f"These results were saved from the class {path} of {module}, which is not found. "
            "Define or install it, and load them again."
        )
    return found
