"""Bring the state of an older format to the current one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.parameters import Kind, Parameter, correlation, variance
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants
from statsmodels_sae.storage.encoding import decode, encode

FORMAT = 3

#: What a file holds. Its values are `encode`d, and have whatever type that file gave them.
State = dict[str, Any]

_RESULTS_OF_1 = {
    "RobustFayHerriot": "AreaResults",
    "RobustSpatialFH": "AreaResults",
    "RobustTemporalFH": "AreaResults",
    "RobustSTFH": "AreaResults",
    "RobustBHF": "UnitResults",
    "RandomSlopesBHF": "SlopesResults",
    "MQuantile": "MQuantileResults",
    "LogitBHF": "LogitResults",
    "MedianLogit": "MedianResults",
}
#: The bound of a slope's loading in format 1.
_LOADING_LIMIT_OF_1 = 1_000.0


def _entries(encoded_dict: tuple[str, list[list[Any]]]) -> State:
    """Open an encoded dict with text for keys, and leave its values encoded."""
    _, pairs = encoded_dict
    return dict(pairs)


def _rows_of_1(model: str, rows: tuple[str, State]) -> tuple[str, State]:
    """Give the unit-level rows' `weights` and `settings` fields of their own."""
    tag, fields = rows
    if tag == "area_rows":
        return rows
    fields = dict(fields)
    settings = _entries(fields.pop("settings"))
    weights = fields.pop("weights")
    if model in ("LogitBHF", "MedianLogit"):
        by_period = settings.pop("time_variance", None) == "by_period"
        return "binary_rows", fields | settings | {"trials": weights, "by_period": by_period}
    if settings.get("transform") is not None:
        settings["transform"] = ("transform_choice", settings["transform"][1])
    return "linear_rows", fields | settings | {"precision_weights": weights}


def _solution_of_1(solution: State) -> State:
    """Give each of the solution's `details` a field of its own."""
    fields = dict(solution)
    details = _entries(fields.pop("details"))
    if "gamma" in details:
        tuning = {
            "gamma": details.pop("gamma"),
            "scale_var": details.pop("scale_var"),
            "path": details.pop("gamma_path", None),
        }
        details["divergence"] = ("divergence_tuning", tuning)
    return fields | details


def _parameters_of_1(model: str, rows: State, figures: State) -> list[Parameter]:
    """Make records of the variance parameters, which format 1 knew by name and position."""
    if model == "MedianLogit":
        return []
    if model == "MQuantile":
        return [variance("resid_var")]
    if model == "LogitBHF":
        periods = decode(rows["periods"])
        if periods is None:
            return [variance("area_var")]
        suffixes = [f"[{period}]" for period in periods] if rows["by_period"] else [""]
        return [variance("area_var"), *(variance(f"time_var{suffix}") for suffix in suffixes)]

    names, _ = decode(figures["variances"])
    parameters = [variance(name) for name in names]
    for j, name in enumerate(names):
        if name in ("spatial_rho", "time_rho"):
            parameters[j] = correlation(name, owner=j - 1)
    if model == "RandomSlopesBHF" and rows["correlated"]:
        n_terms = len(decode(rows["slopes_design"]).columns)
        owners = [j for j in range(n_terms) for _ in range(j + 1, n_terms)]
        limit = _LOADING_LIMIT_OF_1
        for j, owner in enumerate(owners, n_terms):
            parameters[j] = Parameter(names[j], Kind.COVARIANCE, -limit, limit, owner)
    return parameters


def _figures_of_1(model: str, rows: State, solution: State, old: State) -> State:
    """Complete the figures: format 1 left out those that needed no data."""
    n_variances = len(decode(solution["theta"]))
    figures = {
        "variance_parameters": encode(tuple(_parameters_of_1(model, rows, old))),
        "variance_cov": encode(np.zeros((n_variances, n_variances))),
        "loglike": None,
        "history": solution["history"],
        "least_weights": encode(pd.Series([], dtype=float)),
    } | old
    has_own_variances = "variances" in old
    figures["variances"] = (
        encode(decode(old["variances"])[1]) if has_own_variances else solution["theta"]
    )
    if "covariance" in old:
        joint = decode(figures.pop("covariance"))
        p = len(joint) - n_variances
        figures["coefficient_cov"] = encode(joint[:p, :p])
        figures["variance_cov"] = encode(joint[p:, p:])
    if "sums" in old:
        figures["sums"] = ("sample_sums", _entries(old["sums"]))
    if model == "MedianLogit":
        del figures["effects"]
    elif "effects" in old:
        figures["effects"] = ("effects", _entries(old["effects"]))
    return figures


def _from_1(state: State) -> State:
    model = state["model"]
    rows_tag, rows = _rows_of_1(model, state["rows"])
    solution = _solution_of_1(state["solution"][1])
    figures = _figures_of_1(model, rows, solution, _entries(state["figures"]))
    return state | {
        "results": _RESULTS_OF_1[model],
        "rows": (rows_tag, rows),
        "attributes": encode({}),
        "solution": ("solution", solution),
        "figures": ("dict", [list(pair) for pair in figures.items()]),
    }


def _from_2(state: State) -> State:
    """Give a linear fit the adaptive fit's constants of that time, which are their defaults."""
    tag, fields = state["options"]
    if tag != "options":
        return state
    return state | {"options": (tag, fields | {"constants": encode(AdaptiveConstants())})}


#: For each older format, the function that turns its state into the next format's.
MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_1, 2: _from_2}


def upgrade(state: State) -> State:
    """Bring a state to the current format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This result was saved in format {state['format']}, and this version of "
            f"statsmodels_sae reads up to format {FORMAT}. Upgrade the package."
        )
    while state["format"] < FORMAT:
        state = MIGRATIONS[state["format"]](state) | {"format": state["format"] + 1}
    return state
