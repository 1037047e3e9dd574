"""Find a formula's functions, modules and constants again, and recognise a script's own.

The descriptions are part of the saved format:

- ``("module", name)`` and ``("member", module, name)`` are imported;
- ``("value", x)`` and ``("contrast", matrix, suffixes)`` are stored as they are;
- ``("pickle", bytes)`` is opened only when needed, so that it cannot keep a file from opening;
- ``("script", held)`` cannot be stored, and is looked for in the script then running.

A script's function is recognised by what it gives for a few values.
"""

from __future__ import annotations

import builtins
import contextlib
import importlib
import pickle
import sys
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.inputs.formula.covariates import Covariate, covariate_frame
from statsmodels_sae.inputs.formula.factors import differing_rows, values_of
from statsmodels_sae.inputs.formula.uses import Usage

SavedName: TypeAlias = tuple[Any, ...]

#: The types that the saved format brings back as they were, which it does not for subclasses.
_PLAIN_TYPES = (str, int, float, bool, type(None), np.float64, np.int64)
#: Where to look for a function that does not name its module, as a ufunc may not.
_UFUNC_MODULES = ("numpy", "scipy.special")
#: The protocol of saved results, which every supported Python reads.
_PROTOCOL = 4


#: The function that makes a matrix of its columns again. Saved expressions have this name.
STACK = "_matrix_of"
#: Enough values to tell two thresholds apart that differ for a twentieth of the data.
_TRIAL_VALUES = 21
#: Each column is sorted alone and its floats are rounded, so that a trial shows nobody's record.
_DIGITS = 3
#: The extremes are left out, since rounding could take them beyond the range of a spline.
_LOWEST_QUANTILE = 0.02


def _stack(*columns: pd.Series) -> Array:
    return np.column_stack(columns)


OWN_NAMES: dict[str, object] = {STACK: _stack}


class _Held:
    """An object that reaches a copy of a model, and that a pickle replaces by an empty tuple."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, object]) -> _Held:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()


def describe_environment(names: list[str], namespace: Mapping[str, object]) -> dict[str, SavedName]:
    """Say how to find each of the names again, unless it is patsy's or Python's own."""
    return {
        name: _describe(namespace[name])
        for name in names
        if name in namespace and name not in OWN_NAMES
    }


def script_names(described: dict[str, SavedName]) -> set[str]:
    """Return the names that a script must define again."""
    return {name for name, saved in described.items() if saved[0] == "script"}


def _describe(value: object) -> SavedName:
    if isinstance(value, ModuleType) and value.__name__ != "__main__":
        return "module", value.__name__
    if _is_plain(value):
        return "value", value
    if isinstance(value, patsy.ContrastMatrix):
        return "contrast", value.matrix, value.column_suffixes
    if home := _home_of(value):
        return "member", *home
    with contextlib.suppress(Exception):  # pickling runs the object's own code
        content = pickle.dumps(value, _PROTOCOL)
        if b"__main__" not in content:
            return "pickle", content
    return "script", _Held(value)


def _is_plain(value: Any) -> bool:
    kind = type(value)
    if kind is list or kind is tuple:
        return all(map(_is_plain, value))
    if kind is dict:
        return _is_plain(list(value.items()))
    if kind is np.ndarray:
        return value.dtype.kind in "biufU"
    if kind is pd.Series:
        has_plain_type = not isinstance(value.dtype, pd.CategoricalDtype)
        return has_plain_type and _is_plain([value.tolist(), value.index.tolist(), value.name])
    return kind in _PLAIN_TYPES


def _home_of(value: object) -> tuple[str, str] | None:
    """Return the module and the name under which a function or a class can be imported."""
    for name in patsy.builtins.__all__:
        if getattr(patsy.builtins, name) is value:
            return "patsy.builtins", name
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    for module in (getattr(value, "__module__", None), *_UFUNC_MODULES):
        if (
            module not in (None, "__main__")
            and getattr(sys.modules.get(module), name, None) is value
        ):
            return str(module), name
    return None


def restore_namespace(
    usage: Usage, described: dict[str, SavedName], transforms: Collection[str]
) -> dict[str, object]:
    """Find a factor's names again; `transforms` are patsy's keys for those that learned."""
    namespace = dict(OWN_NAMES)
    for name in usage.called | set(usage.names):
        if name in described:
            # What cannot be found is missed only when new rows are predicted, and named then.
            with contextlib.suppress(Exception):  # importing and unpickling run others' code
                namespace[name] = _restore(name, described[name])
        elif not _was_built_in(name, transforms) and name in _script():
            namespace[name] = _script()[name]  # format 1 has no entry for a script's names
    return namespace


def _script() -> dict[str, object]:
    return vars(sys.modules["__main__"])


def _was_built_in(name: str, transforms: Collection[str]) -> bool:
    """Whether a name without a description was patsy's or Python's in the fit."""
    if hasattr(getattr(patsy.builtins, name, None), "__patsy_stateful_transform__"):
        return any(key.endswith(f"__{name}__") for key in transforms)
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def _restore(name: str, saved: SavedName) -> object:
    kind, first, *rest = saved
    if kind == "value":
        return first
    if kind == "contrast":
        return patsy.ContrastMatrix(first, *rest)
    if kind == "pickle":
        return pickle.loads(first)
    if kind == "script":
        return first.value if isinstance(first, _Held) else _script().get(name, _undefined(name))
    module = importlib.import_module(first)
    return module if kind == "module" else getattr(module, *rest)


def _undefined(name: str) -> object:
    """Return a function that fails, so that no other of the same name is used in its place."""

    def fail(*arguments: object, **options: object) -> None:
        raise NameError(f"name {name!r} is not defined")

    return fail


#: Some values of each column that a factor reads, and the factor's values for them.
SavedTrial: TypeAlias = tuple[dict[str, list[object]], Array]


def describe_trials(
    info: patsy.DesignInfo, covariates: dict[str, Covariate], unsaved: set[str]
) -> dict[str, SavedTrial]:
    """Try each factor that uses one of the `unsaved` names."""
    trials = {}
    for factor, about in info.factor_infos.items():
        names = [name for name in factor.usage.names if name in covariates]
        if not names or not unsaved & {*factor.usage.called, *factor.usage.names}:
            continue
        inputs = {name: _typical_values(covariates[name]) for name in names}
        frame = covariate_frame(inputs, pd.RangeIndex(_TRIAL_VALUES))
        with contextlib.suppress(ValueError):  # a function may take only the values that occur
            outputs = values_of(factor, about.state, frame)
            trials[factor.code] = {name: frame[name].tolist() for name in names}, outputs
    return trials


def _typical_values(values: Covariate) -> Covariate:
    shares = np.linspace(_LOWEST_QUANTILE, 1 - _LOWEST_QUANTILE, _TRIAL_VALUES)
    order = np.argsort(pd.factorize(values, sort=True)[0], kind="stable")
    typical = values[order[(shares * len(order)).astype(int)]]
    if typical.dtype.kind == "f":
        return np.array([float(f"{value:.{_DIGITS}g}") for value in typical])
    return typical


def check_trial(code: str, found: Array, expected: Array) -> None:
    """Refuse a factor that no longer gives what it gave in the fit."""
    if found.shape != expected.shape or differing_rows(*np.atleast_1d(found, expected)).any():
        raise ValueError(
            f"{code!r} does not give the values that it gave in the fit: this script defines a "
            "name in it differently. Define it as the script that fitted the model did."
        )
