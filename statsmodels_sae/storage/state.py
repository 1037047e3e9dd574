"""The saved form of a result: a versioned state of plain lists, numbers and bytes.

A file is a pickle of that state and of one name, ``statsmodels_sae._restore``. It mentions no
class of this package, of pandas or of NumPy, so none of them can break it by moving.
"""

from __future__ import annotations

from typing import NamedTuple

from statsmodels.base.model import Model
from statsmodels.base.wrapper import ResultsWrapper

from statsmodels_sae.solvers.options import BinaryOptions, Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.storage.classes import class_named, is_own, name_of
from statsmodels_sae.storage.encoding import decode, encode
from statsmodels_sae.storage.migrations import FORMAT, State, upgrade


class Parts(NamedTuple):
    """All that some results consist of; `figures` holds those that outlive the data."""

    model: Model
    options: Options | BinaryOptions
    solution: Solution
    figures: dict[str, object]


def state_of(results_class: type[ResultsWrapper], parts: Parts) -> State:
    """Return the state of some results."""
    model_class = type(parts.model)
    rows, attributes = parts.model.__getstate__()
    return {
        "format": FORMAT,
        "model": name_of(model_class),
        "results": name_of(results_class),
        "rows": encode(rows),
        "attributes": encode({} if is_own(model_class) else attributes),
        "options": encode(parts.options),
        "solution": encode(parts.solution),
        "figures": encode(parts.figures),
    }


def restore(state: State, wrapped: bool = True) -> ResultsWrapper:
    """Rebuild results from their state. Format 1 may pass `wrapped`, which has no effect."""
    state = upgrade(state)
    model: Model = object.__new__(class_named(state["model"]))
    model.__setstate__((decode(state["rows"]), decode(state["attributes"])))
    results: ResultsWrapper = object.__new__(class_named(state["results"]))
    options, solution, figures = (decode(state[key]) for key in ("options", "solution", "figures"))
    results.__setstate__(Parts(model, options, solution, figures))
    return results


# Every saved file knows the function by this name, which therefore can never change.
restore.__module__ = "statsmodels_sae"
restore.__name__ = restore.__qualname__ = "_restore"
