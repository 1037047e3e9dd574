"""The saved form of a result: a versioned state of plain lists, numbers and bytes.

A file is a pickle of that state and of one name, ``statsmodels_sae._restore``. It mentions no
class of this package, of pandas or of NumPy, so none of them can break it by moving.
"""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.robust import norms

FORMAT = 1

#: For each older format, the function that turns its state into the next format's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

#: The tag of each record in a file, and where its class lives today.
_RECORDS = {
    "design": "inputs.design.Design",
    "time_grid": "inputs.periods.TimeGrid",
    "area_rows": "inputs.areas.AreaRows",
    "unit_rows": "inputs.units.UnitRows",
    "response_transform": "transforms.ResponseTransform",
    "options": "solvers.options.Options",
    "solution": "solvers.solution.Solution",
    "transform_choice": "transforms.TransformChoice",
    "divergence_tuning": "solvers.solution.DivergenceTuning",
    "binary_options": "solvers.options.BinaryOptions",
}
_TAGS = {f"statsmodels_sae.{path}": tag for tag, path in _RECORDS.items()}


def _encode_index(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.MultiIndex):
        parts = [list(index.levels), [np.asarray(c) for c in index.codes], list(index.names)]
        return ("multi_index", *map(encode, parts))
    name = encode(index.name)
    if isinstance(index, pd.RangeIndex):
        return "range_index", index.start, index.stop, index.step, name
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return (
            "date_index",
            encode((index.tz_convert(None) if zone else index).to_numpy()),
            zone,
            name,
        )
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", encode(index.to_numpy()), name
    return "index", encode(index.tolist()), name


def encode(value: Any) -> Any:
    """Turn a value into built-in types; every tuple in the result starts with a tag."""
    if isinstance(value, np.generic | np.ndarray):
        array = np.asarray(value, dtype=float if value.dtype == np.longdouble else None)
        if array.dtype == object:
            return "objects", encode(array.tolist())
        if isinstance(value, np.generic) and array.dtype.kind != "M":
            return array.item()
        fortran = array.ndim > 1 and array.flags.f_contiguous
        return (
            "array",
            array.dtype.str,
            array.shape,
            fortran,
            array.tobytes("F" if fortran else "C"),
        )
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return "tuple", [encode(item) for item in value]
    if isinstance(value, dict):
        return "dict", [[encode(key), encode(item)] for key, item in value.items()]
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return "series", encode(value.to_numpy()), encode(value.index), encode(value.name)
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat(), None if value.tz is None else str(value.tz)
    if isinstance(value, pd.Period):
        # Frequency codes have been renamed before; a class name and a month have not.
        month = getattr(value.freq, "month", getattr(value.freq, "startingMonth", None))
        return (
            "period",
            value.start_time.isoformat(),
            type(value.freq).__name__,
            month,
            value.freqstr,
        )
    if isinstance(value, pd.Interval):
        return "interval", encode(value.left), encode(value.right), value.closed
    kind = type(value)
    if tag := _TAGS.get(f"{kind.__module__}.{kind.__name__}"):
        return tag, {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if getattr(norms, kind.__name__, None) is kind:
        return "norm", kind.__name__, encode(vars(value))
    return "pickled", value  # the user's own class, or one of the standard library


def _array(dtype: str, shape: tuple[int, ...], fortran: bool, raw: bytes) -> Any:
    return np.frombuffer(raw, dtype).reshape(shape, order="F" if fortran else "C").copy(order="K")


def _date_index(values: Any, zone: str | None, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(decode(values), name=decode(name))
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _period(start: str, offset: str, month: int | None, code: str) -> pd.Period:
    anchors = {"YearEnd": "month", "QuarterEnd": "startingMonth"}
    if offset in anchors:
        return pd.Period(start, getattr(pd.offsets, offset)(**{anchors[offset]: month}))
    return pd.Period(start, code)


def _norm(name: str, attributes: Any) -> Any:
    norm = object.__new__(getattr(norms, name))
    vars(norm).update(decode(attributes))
    return norm


_DECODERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "objects": lambda items: np.array(decode(items), dtype=object),
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda pairs: dict(decode(pairs)),
    "index": lambda values, name: pd.Index(decode(values), name=decode(name), tupleize_cols=False),
    "range_index": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=decode(name)
    ),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(
        decode(levels), decode(codes), names=decode(names)
    ),
    "date_index": _date_index,
    "series": lambda values, index, name: pd.Series(
        decode(values), decode(index), name=decode(name)
    ),
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "period": _period,
    "interval": lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    "norm": _norm,
    "pickled": lambda value: value,
}


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    tag, *content = value
    if tag in _DECODERS:
        return _DECODERS[tag](*content)
    module, _, name = _RECORDS[tag].rpartition(".")
    record = getattr(importlib.import_module(f"statsmodels_sae.{module}"), name)
    fields = {field: decode(item) for field, item in content[0].items()}
    details = fields.pop("details", {})
    return record(**fields | details)


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Bring a state to the current format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This result was saved in format {state['format']}, and this version of "
            f"statsmodels_sae reads up to format {FORMAT}. Upgrade the package."
        )
    while state["format"] < FORMAT:
        state = MIGRATIONS[state["format"]](state) | {"format": state["format"] + 1}
    return state
