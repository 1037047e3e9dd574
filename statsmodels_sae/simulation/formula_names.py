"""Give a worker the names that a script's functions use only inside their formulas.

A function of a script is sent with the global names in its code. Those in the text of a formula,
as the ``square`` of ``"y ~ square(x)"``, would stay behind.
"""

from __future__ import annotations

import contextlib
import importlib
import numbers
import re
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
#: Text that may be a formula, or a term of one.
_FORMULA_LIKE = re.compile(r"~|\w\(")
#: What is sent besides functions. An open file that shares a column's name could not be.
_DATA = (numbers.Number, str, list, tuple, dict, set, np.ndarray, pd.Series, pd.DataFrame)
#: A longer container is data, and not searched for functions or formulas.
_SEARCHED_ITEMS = 1_000


class _Luggage(NamedTuple):
    """Global names for a function: some with their values, and some with a module's name."""

    function: FunctionType
    values: dict[str, object]
    modules: dict[str, str]


def with_formula_names(task: Callable[..., T]) -> Callable[..., T]:
    """Return the task, with the names in any formula that it may come to use."""
    functions: list[FunctionType] = []
    words: set[str] = set()
    seen: dict[int, object] = {}  # which also keeps the objects, and so their ids, alive
    luggage: list[_Luggage] = []
    waiting: list[object] = [task]
    while waiting:
        for item in _reachable(waiting, seen):
            if isinstance(item, str) and _FORMULA_LIKE.search(item):
                words.update(_NAME.findall(item))
            elif _is_sent_whole(item):
                functions.append(item)
        luggage = [_pack(function, words) for function in functions]
        # A function in a formula may have formulas of its own.
        waiting = [item for bag in luggage for item in bag.values.values() if id(item) not in seen]
    return partial(_run, task, [bag for bag in luggage if bag.values or bag.modules])


def _run(task: Callable[..., T], luggage: list[_Luggage], *arguments: Any) -> T:
    for function, values, modules in luggage:
        imported = {name: importlib.import_module(module) for name, module in modules.items()}
        for name, value in (values | imported).items():
            function.__globals__.setdefault(name, value)
    return task(*arguments)


def _pack(function: FunctionType, words: set[str]) -> _Luggage:
    bag = _Luggage(function, {}, {})
    for name in sorted(words & function.__globals__.keys()):
        value = function.__globals__[name]
        if isinstance(value, ModuleType):
            bag.modules[name] = value.__name__
        elif callable(value) or isinstance(value, _DATA):
            bag.values[name] = value
    return bag


def _is_ours(item: object) -> bool:
    return str(getattr(item, "__module__", "")).startswith("statsmodels_sae.")


def _is_sent_whole(item: Any) -> bool:
    """Whether an object is a function of the user's that a worker cannot import."""
    if not isinstance(item, FunctionType) or _is_ours(item):
        return False
    return item.__module__ == "__main__" or "<" in item.__qualname__


def _reachable(roots: list[object], seen: dict[int, object]) -> Iterator[Any]:
    waiting = list(roots)
    while waiting:
        item = waiting.pop()
        if id(item) not in seen:
            seen[id(item)] = item
            yield item
            waiting.extend(_parts(item))


def _parts(item: Any) -> list[object]:
    """Return the objects in another that may be, or lead to, a function or a formula."""
    if isinstance(item, dict):
        item = list(item.values())
    if isinstance(item, list | tuple):
        return list(item) if len(item) <= _SEARCHED_ITEMS else []
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, FunctionType):
        return _function_parts(item) if _is_sent_whole(item) else _closure(item)
    if type(item).__module__ == "__main__":
        return [getattr(item, "__dict__", None), dict(vars(type(item)))]
    if type(item).__module__.startswith("statsmodels_sae.simulation"):
        return [getattr(item, "__dict__", None)]
    return []


def _closure(function: FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell that has not been filled
            contents.append(cell.cell_contents)
    return contents


def _function_parts(function: FunctionType) -> list[object]:
    parts = [function.__defaults__, function.__kwdefaults__, *_closure(function)]
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        parts += [constant for constant in code.co_consts if constant is not function.__doc__]
        parts += [function.__globals__.get(name) for name in code.co_names]
    return parts
