"""Describe patsy's objects, which cannot be pickled, by plain lists and dicts; and rebuild them.

These lists and dicts are part of the saved format, so their keys and their order must stay.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypedDict

import numpy as np
import patsy

from statsmodels_sae._typing import Array

#: A contrast matrix, and the suffixes of its columns' names.
SavedContrast: TypeAlias = tuple[Array, list[str]]
#: A block of a term's columns: its factors, the contrasts of the categorical ones, its width.
SavedPart: TypeAlias = tuple[list[str], dict[str, SavedContrast], int]
#: ("module", name), ("member", module, name) or ("value", anything of the user's).
SavedName: TypeAlias = tuple[Any, ...]

#: The values in a formula's environment that are saved as they are.
_PLAIN_VALUES = (str, int, float, list, tuple, dict, np.ndarray, np.generic)
#: Where to look for a function that does not name its module, as a ufunc may not.
_UFUNC_MODULES = ("numpy", "scipy.special")


class SavedFactor(TypedDict):
    """An expression in a formula, with what was learned about it from the data."""

    code: str
    width: int | None  #: the columns of a numerical factor
    levels: list[Hashable] | None  #: the levels of a categorical one
    transforms: dict[str, dict[str, object]]  #: the attributes of each stateful transform


class SavedTerm(TypedDict):
    """A product of factors, and how it is coded."""

    factors: list[str]
    parts: list[SavedPart]


def describe_factors(info: patsy.DesignInfo) -> list[SavedFactor]:
    """Return the factors of a design."""
    return [_describe_factor(about) for about in info.factor_infos.values()]


def _describe_factor(about: patsy.FactorInfo) -> SavedFactor:
    transforms = about.state["transforms"]
    return SavedFactor(
        code=about.factor.code,
        width=about.num_columns,
        levels=None if about.categories is None else list(about.categories),
        transforms={name: dict(vars(transform)) for name, transform in transforms.items()},
    )


def describe_terms(info: patsy.DesignInfo) -> list[SavedTerm]:
    """Return the terms of a design."""
    return [
        SavedTerm(
            factors=[factor.code for factor in term.factors],
            parts=[_describe_part(part) for part in parts],
        )
        for term, parts in info.term_codings.items()
    ]


def _describe_part(part: patsy.SubtermInfo) -> SavedPart:
    codes = [factor.code for factor in part.factors]
    contrasts = {
        factor.code: (contrast.matrix, contrast.column_suffixes)
        for factor, contrast in part.contrast_matrices.items()
    }
    return codes, contrasts, part.num_columns


def describe_environment(names: list[str], namespace: Mapping[str, object]) -> dict[str, SavedName]:
    """Say how to find each of the names again, where that is possible."""
    described = {}
    for name in names:
        if name in namespace and (saved := _describe_value(namespace[name])) is not None:
            described[name] = saved
    return described


def _describe_value(value: object) -> SavedName | None:
    own_name = getattr(value, "__name__", "")
    if isinstance(value, ModuleType):
        return "module", own_name
    if isinstance(value, _PLAIN_VALUES):
        return "value", value
    for module in (getattr(value, "__module__", None), *_UFUNC_MODULES):
        if module is None or module == "__main__":
            continue
        if getattr(sys.modules.get(module), own_name, None) is value:
            return "member", module, own_name
    return None


def restore_info(
    columns: list[str],
    factors: list[SavedFactor],
    terms: list[SavedTerm],
    environment: dict[str, SavedName],
) -> patsy.DesignInfo:
    """Rebuild patsy's description of a design."""
    # A function that was defined in a script is looked for in the script now running.
    env = patsy.EvalEnvironment([_restore_environment(environment), vars(sys.modules["__main__"])])
    restored = [_restore_factor(saved, env) for saved in factors]
    factor_infos = {about.factor: about for about in restored}
    term_codings = OrderedDict()
    for saved in terms:
        term = patsy.Term([patsy.EvalFactor(code) for code in saved["factors"]])
        term_codings[term] = [_restore_part(part) for part in saved["parts"]]
    return patsy.DesignInfo(columns, factor_infos, term_codings)


def _restore_factor(saved: SavedFactor, env: patsy.EvalEnvironment) -> patsy.FactorInfo:
    factor = patsy.EvalFactor(saved["code"])
    # patsy fills this in. Of its entries, only the dict of transforms is read here.
    state: dict[str, dict[str, object]] = {}
    factor.memorize_passes_needed(state, env)
    for name, transform in state["transforms"].items():
        # As unpickling would: patsy has no other way to give a transform what it has learned.
        vars(transform).update(saved["transforms"][name])
    kind = "numerical" if saved["levels"] is None else "categorical"
    return patsy.FactorInfo(factor, kind, state, saved["width"], saved["levels"])


def _restore_part(saved: SavedPart) -> patsy.SubtermInfo:
    codes, contrasts, width = saved
    factors = [patsy.EvalFactor(code) for code in codes]
    matrices = {
        patsy.EvalFactor(code): patsy.ContrastMatrix(matrix, suffixes)
        for code, (matrix, suffixes) in contrasts.items()
    }
    return patsy.SubtermInfo(factors, matrices, width)


def _restore_environment(described: dict[str, SavedName]) -> dict[str, object]:
    namespace = {}
    for name, saved in described.items():
        # What cannot be found is missed only when new rows are predicted, and named then.
        with contextlib.suppress(ImportError, AttributeError):
            namespace[name] = _restore_value(saved)
    return namespace


def _restore_value(saved: SavedName) -> object:
    kind, *content = saved
    if kind == "value":
        return content[0]
    module = importlib.import_module(content[0])
    return module if kind == "module" else getattr(module, content[1])
