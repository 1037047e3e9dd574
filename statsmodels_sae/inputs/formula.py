"""Work out which columns a formula uses, and in what way."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api import types

from statsmodels_sae.inputs.columns import (
    as_numbers,
    find_column,
    is_text,
    looks_numeric,
    per_row,
)
from statsmodels_sae.inputs.labels import check_spelling, plain_index
from statsmodels_sae.wording import listing


@dataclass
class Usage:
    """The names in some factors of a formula.

    Attributes
    ----------
    names : list of str
        Every name that is not itself called or has an attribute taken.
    other : set of str
        The names that are.
    bare, coded, computed : set of str
        The names that are a factor alone, the first argument of ``C``, or anything else.
    compared : set of str
        The names that occur in a comparison, which suits text as well as numbers.
    """

    names: list[str] = field(default_factory=list)
    other: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)
    coded: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)
    compared: set[str] = field(default_factory=set)


def parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula, with a `ValueError` for bad syntax."""
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string such as 'y ~ x', not {formula!r}.")
    if re.search(r"(^|[(~+])\s*[01]\s*(\+[\w\s+]+)?\|", formula):
        raise ValueError(
            "Random effects do not go in the formula. Name the areas with `area=`, and any random "
            "slopes with `re_formula='~ x'` in RandomSlopesBHF."
        )
    if re.search(r"[~+]\s*\.\s*($|[+-])", formula):
        raise ValueError("A formula has no '.' for all other columns. Name each covariate.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


def _is_call(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name and bool(node.args)


def _name(node: Any) -> str | None:
    if _is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _tree(code: str) -> Any:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"The formula's term {code!r} cannot be read. Write a column name with spaces or "
            f'signs as Q("{code}").'
        ) from None


def bare_name(code: str) -> str | None:
    """Return the column that a factor is, if it is nothing more."""
    return _name(_tree(code))


def usage(terms: Iterable[patsy.Term]) -> Usage:
    """Classify the names in the terms' factors."""
    found = Usage()
    for code in dict.fromkeys(factor.code for term in terms for factor in term.factors):
        tree = _tree(code)
        simple = tree.args[0] if _is_call(tree, "C") and "levels" not in code else tree
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        compared = {id(node.left) for node in nodes if isinstance(node, ast.Compare)}
        compared |= {id(node.args[0]) for node in nodes if _is_call(node, "C")}  # type: ignore[attr-defined]
        compared |= {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
        for node in nodes:
            if (name := _name(node)) is None:
                continue
            if id(node) in called:
                found.other.add(name)
                continue
            found.names.append(name)
            if node is simple:
                (found.bare if node is tree else found.coded).add(name)
            else:
                (found.compared if id(node) in compared else found.computed).add(name)
    found.names = list(dict.fromkeys(found.names))
    return found


def collect(frame: pd.DataFrame, used: Usage, namespace: Any) -> dict[str, pd.Series]:
    """Return the formula's variables by position, from the frame or else from the caller."""
    columns = {}
    for name in used.names:
        if name not in frame.columns:
            value = namespace.get(name)
            if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
                len(frame),
            ):
                columns[name] = per_row(frame, value, name).rename(name)
                continue
            provided = name in namespace or hasattr(patsy.builtins, name) or hasattr(builtins, name)
            if provided and name not in used.bare | used.coded:
                continue
        columns[name] = find_column(frame, name, "the formula").reset_index(drop=True)
    return columns


def clean_covariate(column: pd.Series, used: Usage, had_gaps: bool) -> Any:
    """Give a column without missing values the plain type that patsy should see."""
    name = column.name
    only_levels = name not in used.computed | used.compared
    if isinstance(column.dtype, pd.CategoricalDtype):
        if only_levels:
            kept = column.cat.remove_unused_categories()
            levels = plain_index(kept.cat.categories, name)
            check_spelling(levels)
            return pd.Categorical.from_codes(kept.cat.codes.to_numpy(), levels)
        column = column.astype(object)
    if is_text(column):
        kind = types.infer_dtype(column)
        if kind == "boolean":
            return column.to_numpy(bool)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
            column = pd.Series(as_numbers(column), name=name)
            had_gaps = had_gaps or kind == "integer"
        elif name in used.bare | used.computed and looks_numeric(column):
            raise ValueError(
                f"{name!r} is text that looks like numbers: {listing(pd.unique(column)[:3])}. "
                f"Convert it with `pandas.to_numeric` (`read_csv` takes `decimal=` and "
                f"`na_values=`), or write C({name}) if it holds categories."
            )
    if types.is_bool_dtype(column.dtype):
        return column.to_numpy(bool)
    if types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(np.int64 if types.is_integer_dtype(column.dtype) else float)
        if name not in used.coded or name in used.bare or not only_levels:
            # Floats cannot overflow in a power or a product.
            return values.astype(float, copy=False) if name in used.computed else values
        column = pd.Series(values, name=name)
    elif not is_text(column) and name in used.bare:
        raise ValueError(f"{name!r} has type {column.dtype}. Make it a number, or write C({name}).")
    if not only_levels:
        return column.to_numpy(object) if is_text(column) else column.array
    codes, levels = pd.factorize(column, sort=True)
    if had_gaps or levels.dtype.kind != "f":
        levels = plain_index(levels)
    check_spelling(levels.rename(name))
    return pd.Categorical.from_codes(codes, levels)
