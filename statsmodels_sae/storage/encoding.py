"""Turn the values of a result into built-in types, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.robust import norms

from statsmodels_sae._typing import Array
from statsmodels_sae.storage.classes import class_named, is_own, name_of

#: Built-in types only, in which every tuple starts with a tag. A user's own object may be inside.
Encoded = Any


def _encode_index(index: pd.Index) -> Encoded:
    if isinstance(index, pd.MultiIndex):
        codes = [np.asarray(level_codes) for level_codes in index.codes]
        return "multi_index", encode(list(index.levels)), encode(codes), encode(list(index.names))
    name = encode(index.name)
    if isinstance(index, pd.RangeIndex):
        return "range_index", index.start, index.stop, index.step, name
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is None:
            return "date_index", encode(index.to_numpy()), None, name
        return "date_index", encode(index.tz_convert(None).to_numpy()), str(index.tz), name
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", encode(index.to_numpy()), name
    return "index", encode(index.tolist()), name


def _encode_numpy(value: np.generic | Array) -> Encoded:
    array = np.asarray(value, dtype=float if value.dtype == np.longdouble else None)
    if array.dtype == object:
        return "objects", encode(array.tolist())
    if isinstance(value, np.generic) and array.dtype.kind != "M":
        return array.item()
    fortran = array.ndim > 1 and array.flags.f_contiguous
    return "array", array.dtype.str, array.shape, fortran, array.tobytes("F" if fortran else "C")


def _encode_period(period: pd.Period) -> Encoded:
    # Frequency codes have been renamed before; a class name and a month have not.
    frequency = period.freq
    month = getattr(frequency, "month", getattr(frequency, "startingMonth", None))
    return "period", period.start_time.isoformat(), type(frequency).__name__, month, period.freqstr


def _encode_object(value: Any) -> Encoded:
    kind = type(value)
    if is_own(kind) and isinstance(value, Enum):
        return "member", name_of(kind), value.value
    if is_own(kind) and dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return name_of(kind), {field.name: encode(getattr(value, field.name)) for field in fields}
    if getattr(norms, kind.__name__, None) is kind:
        return "norm", kind.__name__, encode(vars(value))
    return "pickled", value  # the user's own class, or one of the standard library


def encode(value: Any) -> Encoded:
    """Turn a value into built-in types."""
    if isinstance(value, np.generic | np.ndarray):
        return _encode_numpy(value)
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
        return _encode_period(value)
    if isinstance(value, pd.Interval):
        return "interval", encode(value.left), encode(value.right), value.closed
    return _encode_object(value)


def _array(dtype: str, shape: tuple[int, ...], fortran: bool, raw: bytes) -> Array:
    return np.frombuffer(raw, dtype).reshape(shape, order="F" if fortran else "C").copy(order="K")


def _date_index(values: Encoded, zone: str | None, name: Encoded) -> pd.Index:
    index = pd.DatetimeIndex(decode(values), name=decode(name))
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _period(start: str, offset: str, month: int | None, code: str) -> pd.Period:
    anchors = {"YearEnd": "month", "QuarterEnd": "startingMonth"}
    if offset in anchors:
        return pd.Period(start, getattr(pd.offsets, offset)(**{anchors[offset]: month}))
    return pd.Period(start, code)


def _norm(name: str, attributes: Encoded) -> norms.RobustNorm:
    norm = object.__new__(getattr(norms, name))
    vars(norm).update(decode(attributes))
    return norm


_DECODERS: dict[str, Callable[..., object]] = {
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
    "member": lambda name, value: class_named(name)(value),
    "pickled": lambda value: value,
}


def decode(value: Encoded) -> Any:
    """Invert `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    tag, *content = value
    if tag in _DECODERS:
        return _DECODERS[tag](*content)
    [fields] = content
    return class_named(tag)(**{name: decode(item) for name, item in fields.items()})
