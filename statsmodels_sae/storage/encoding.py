"""Turn the values of a result into built-in types and back; a class goes by a fixed name."""

from __future__ import annotations

import copy
import dataclasses
import functools
import importlib
import re
import sys
from collections.abc import Callable
from datetime import tzinfo
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.robust import norms

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import warn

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
    "learner": "inputs.learner.Learner",
    "learned": "learning.base.Learned",
    "ridge": "learning.ridge.Ridge",
    "lines": "learning.expansion.Lines",
    "curves": "learning.expansion.Curves",
    "trees": "learning.trees.Trees",
    "regressors": "learning.regressors.Regressors",
    "variance_fit": "learning.variances.VarianceFit",
    "transform_choice": "_util.transforms.TransformChoice",
    "response_transform": "_util.transforms.ResponseTransform",
    "options": "solvers.options.Options",
    "adaptive_constants": "solvers.adaptive_constants.AdaptiveConstants",
    "binary_options": "solvers.options.BinaryOptions",
    "solution": "solvers.solution.Solution",
    "adaptive_area_solution": "adaptive.solution.AreaSolution",
    "adaptive_unit_solution": "adaptive.solution.UnitSolution",
    "count_solution": "counts.fitting.CountSolution",
    "core_moments": "adaptive.solution.CoreMoments",
    "cluster_moments": "adaptive.solution.ClusterMoments",
    "design_moments": "adaptive.solution.DesignMoments",
    "lone_units": "adaptive.solution.LoneUnits",
    "cutoffs": "adaptive.solution.Cutoffs",
    "tail_fit": "adaptive.solution.TailFit",
    "divergence_tuning": "solvers.solution.DivergenceTuning",
    "parameter": "_util.parameters.Parameter",
    "parameter_kind": "_util.parameters.Kind",
    "sample_sums": "fits.samples.SampleSums",
    "balance": "predictors.balances.Balance",
    "effects": "base.saved.Effects",
}
_NAMES = {f"statsmodels_sae.{home}": name for name, home in _HOMES.items()}


#: The keyword for the month in which a kind of period ends.
_ANCHORS = {"YearEnd": "month", "QuarterEnd": "startingMonth"}
#: The kinds of period without an anchor whose frequency codes have been renamed.
_CLOCK_OFFSETS = ("Hour", "Minute", "Second", "Milli", "Micro", "Nano")
#: How format 1 wrote a time zone of dateutil.
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")
#: The kinds of NumPy type that their raw bytes and their code describe in full.
_RAW_KINDS = "biufcmMSU"
_NULLABLE = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray


def is_own(cls: type) -> bool:
    """Whether a class has one of this package's names."""
    return f"{cls.__module__}.{cls.__qualname__}" in _NAMES


def _member(module: object, path: str) -> object:
    return functools.reduce(
        lambda holder, name: getattr(holder, name, None), path.split("."), module
    )


def can_be_found(cls: type) -> bool:
    """Whether a class is where its name says, as one inside a function is not."""
    return _member(sys.modules.get(cls.__module__), cls.__qualname__) is cls


def name_of(cls: type) -> str:
    """Return the name of one of this package's classes, or ``module:path`` of a user's."""
    if is_own(cls):
        return _NAMES[f"{cls.__module__}.{cls.__qualname__}"]
    if can_be_found(cls):
        return f"{cls.__module__}:{cls.__qualname__}"
    parent = next(base for base in cls.__bases__ if any(map(is_own, base.__mro__)))
    warn(
        f"The class {cls.__qualname__} could not be found again, so these results are saved as of "
        f"{parent.__qualname__}. To keep it, define it at the top level of a module."
    )
    return name_of(parent)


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


#: Built-in types only, in which every tuple starts with a tag. A user's own object may be inside.
Encoded = Any


def _encode_zone(zone: tzinfo | None) -> Encoded:
    """Return a time zone's name, if that leads back to it."""
    if zone is None:
        return None
    try:
        named = pd.DatetimeTZDtype(tz=str(zone)) == pd.DatetimeTZDtype(tz=zone)
    except (KeyError, ValueError, OSError):
        named = False
    return str(zone) if named else _pickled(zone)


def _encode_index(index: pd.Index) -> Encoded:
    if isinstance(index, pd.MultiIndex):
        codes = [np.asarray(level_codes) for level_codes in index.codes]
        return "multi_index", encode(list(index.levels)), encode(codes), encode(list(index.names))
    name = encode(index.name)
    if isinstance(index, pd.RangeIndex):
        return "range_index", index.start, index.stop, index.step, name
    if isinstance(index, pd.DatetimeIndex):
        in_utc = index if index.tz is None else index.tz_convert(None)
        return "date_index", encode(in_utc.to_numpy()), _encode_zone(index.tz), name
    return "index", _encode_values(index), name


def _encode_values(values: pd.Index | pd.Series) -> Encoded:
    """Encode what an index or a series holds. As a list, its type is inferred again."""
    if isinstance(values.dtype, np.dtype):
        return encode(values.to_numpy())
    if isinstance(values.array, pd.Categorical):
        return encode(values.array)
    if isinstance(values.array, _NULLABLE):
        return "nullable", encode(values.tolist()), values.dtype.name
    return encode(values.tolist())


def _encode_numpy(value: np.generic | Array) -> Encoded:
    array = np.asarray(value, dtype=float if value.dtype == np.longdouble else None)
    if np.ma.isMaskedArray(value):
        return _pickled(value)
    if array.dtype == object:
        return "objects", encode(array.ravel().tolist()), array.shape
    if array.dtype.kind not in _RAW_KINDS:
        return _pickled(value)
    if isinstance(value, np.generic) and array.dtype.kind not in "mM":
        return array.item()
    fortran = array.ndim > 1 and array.flags.f_contiguous
    return "array", array.dtype.str, array.shape, fortran, array.tobytes("F" if fortran else "C")


def _encode_timestamp(stamp: pd.Timestamp) -> Encoded:
    # An old local offset may have seconds, which are not read back from text.
    in_utc = stamp if stamp.tz is None else stamp.tz_convert("UTC")
    return "timestamp", in_utc.isoformat(), _encode_zone(stamp.tz), stamp.unit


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
    return _pickled(value)


def _pickled(value: object) -> Encoded:
    """Leave to pickle an object of the user's own class, or of a library's."""
    try:
        copy.copy(value)  # takes it apart and rebuilds it, as saving and loading will
    except Exception as error:  # the user's class may raise anything
        raise ValueError(
            f"These results cannot be saved, because {value!r} could not be rebuilt: {error}. "
            "Use text or numbers in its place."
        ) from error
    return "pickled", value


def _is_more_than_its_items(value: object) -> bool:
    """Whether a container has a default, or named fields and a class that is found again."""
    kind = type(value)
    if isinstance(value, dict):
        return hasattr(kind, "__missing__")
    if not hasattr(kind, "_fields") or kind.__module__.startswith("statsmodels_sae."):
        return False
    return getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind


def encode(value: Any) -> Encoded:
    """Turn a value into built-in types."""
    if isinstance(value, np.generic | np.ndarray):
        return _encode_numpy(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | dict) and _is_more_than_its_items(value):
        return _pickled(value)
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return "tuple", [encode(item) for item in value]
    if isinstance(value, dict):
        return "dict", [[encode(key), encode(item)] for key, item in value.items()]
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return "series", _encode_values(value), encode(value.index), encode(value.name)
    if isinstance(value, pd.Categorical):
        return "categorical", encode(value.codes), encode(value.categories), bool(value.ordered)
    if value is pd.NA or value is pd.NaT:
        return "missing", "NA" if value is pd.NA else "NaT"
    if isinstance(value, pd.Timestamp):
        return _encode_timestamp(value)
    if isinstance(value, pd.Timedelta):
        return "timedelta", encode(value.to_timedelta64())
    if isinstance(value, pd.Period):
        return _encode_period(value)
    if isinstance(value, pd.Interval):
        return "interval", encode(value.left), encode(value.right), value.closed
    return _encode_object(value)


def _array(dtype: str, shape: tuple[int, ...], fortran: bool, raw: bytes) -> Array:
    array = np.frombuffer(raw, dtype).reshape(shape, order="F" if fortran else "C").copy(order="K")
    return array[()] if array.dtype.kind in "mM" and not shape else array


def _objects(items: Encoded, shape: tuple[int, ...] | None = None) -> Array:
    if shape is None:  # format 1 nested its lists
        return np.array(decode(items), dtype=object)
    return np.fromiter(decode(items), dtype=object, count=len(items)).reshape(shape)


def _index(encoded: Encoded, name: Encoded) -> pd.Index:
    values = decode(encoded)
    dtype = getattr(values, "dtype", None)
    return pd.Index(values, dtype=dtype, name=decode(name), tupleize_cols=False)


def _series(encoded: Encoded, index: Encoded, name: Encoded) -> pd.Series:
    values = decode(encoded)
    return pd.Series(values, decode(index), dtype=getattr(values, "dtype", None), name=decode(name))


def _zone(zone: Encoded) -> str | tzinfo:
    zone_file = _ZONE_FILE.fullmatch(zone) if isinstance(zone, str) else None
    if zone_file is None:
        return decode(zone)
    name = f"dateutil/{zone_file[1]}"
    try:
        pd.date_range("2000", periods=1, tz=name)
    except AttributeError:
        # An old pandas cannot read a new dateutil's zones, and would shift the times silently.
        return zone_file[1]
    return name


def _date_index(values: Encoded, zone: Encoded, name: Encoded) -> pd.Index:
    index = pd.DatetimeIndex(decode(values), name=decode(name))
    return index.tz_localize("UTC").tz_convert(_zone(zone)) if zone else index


def _timestamp(text: str, zone: Encoded, unit: str | None = None) -> pd.Timestamp:
    stamp = pd.Timestamp(text) if unit is None else pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(_zone(zone)) if zone else stamp


def _period(start: str, offset: str, month: int | None, code: str) -> pd.Period:
    digits = re.match(r"\d+", code)
    multiple = int(digits[0]) if digits else 1
    if offset in _ANCHORS:
        return pd.Period(start, getattr(pd.offsets, offset)(multiple, **{_ANCHORS[offset]: month}))
    if offset in _CLOCK_OFFSETS:
        return pd.Period(start, getattr(pd.offsets, offset)(multiple))
    return pd.Period(start, code)


def _norm(name: str, attributes: Encoded) -> norms.RobustNorm:
    norm = object.__new__(getattr(norms, name))
    vars(norm).update(decode(attributes))
    return norm


_DECODERS: dict[str, Callable[..., object]] = {
    "array": _array,
    "objects": _objects,
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda pairs: dict(decode(pairs)),
    "index": _index,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=decode(name)
    ),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(
        decode(levels), decode(codes), names=decode(names)
    ),
    "date_index": _date_index,
    "series": _series,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        decode(codes), decode(categories), ordered
    ),
    "nullable": lambda items, dtype: pd.array(decode(items), dtype),
    "missing": lambda name: getattr(pd, name),
    "timestamp": _timestamp,
    "timedelta": lambda span: pd.Timedelta(decode(span)),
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
