"""Work out which columns a formula uses, and in what way."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api import types

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import (
    as_numbers,
    find_column,
    is_text,
    looks_numeric,
    per_row,
)
from statsmodels_sae.inputs.labels import check_spelling, plain_index
from statsmodels_sae.wording import listing

#: A variable as patsy gets it: a plain array, a categorical, or pandas' own array of dates.
Covariate: TypeAlias = "Array | pd.api.extensions.ExtensionArray"

#: Two habits from R: lme4's ``(1 | area)``, and ``y ~ .``.
_RANDOM_EFFECT = re.compile(r"(^|[(~+])\s*[01]\s*(\+[\w\s+]+)?\|")
_ALL_OTHER_COLUMNS = re.compile(r"[~+]\s*\.\s*($|[+-])")
#: What `infer_dtype` calls a column of objects that are all numbers.
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass
class Usage:
    """The names in some factors of a formula.

    Attributes
    ----------
    names : list of str
        Every name that may be a column, in order of appearance.
    called : set of str
        The names of functions.
    bare : set of str
        The names that are a factor alone, as in ``x``.
    coded : set of str
        The names that are all that a factor codes, as in ``C(x)``.
    compared : set of str
        The names in an expression that suits text as well as numbers, as in ``I(x == "a")``.
    computed : set of str
        The names in any other expression, as in ``np.log(x)``.
    """

    names: list[str] = field(default_factory=list)
    called: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)
    coded: set[str] = field(default_factory=set)
    compared: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)

    @property
    def in_expressions(self) -> set[str]:
        """The names whose values are needed, and not only their levels."""
        return self.computed | self.compared

    def only_coded(self, name: str) -> bool:
        """Whether a name occurs as ``C(name)`` and in no other way."""
        return name in self.coded and name not in self.bare | self.in_expressions

    def add_factor(self, code: str) -> None:
        """Classify the names in one factor."""
        tree = _syntax_tree(code)
        nodes = list(ast.walk(tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        may_be_text = [_operand_that_may_be_text(node) for node in nodes]
        # With `levels=`, patsy must see the values themselves to match them.
        coded_node = None if "levels" in code else _first_argument(tree, "C")
        for node in nodes:
            name = _name_of(node)
            if name is None:
                continue
            if node in functions:
                self.called.add(name)
                continue
            if name not in self.names:
                self.names.append(name)
            if node is tree:
                self.bare.add(name)
            elif node is coded_node:
                self.coded.add(name)
            elif node in may_be_text:
                self.compared.add(name)
            else:
                self.computed.add(name)


def parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula, with a `ValueError` for bad syntax."""
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string such as 'y ~ x', not {formula!r}.")
    if _RANDOM_EFFECT.search(formula):
        raise ValueError(
            "Random effects do not go in the formula. Name the areas with `area=`, and any random "
            "slopes with `re_formula='~ x'` in RandomSlopesBHF."
        )
    if _ALL_OTHER_COLUMNS.search(formula):
        raise ValueError("A formula has no '.' for all other columns. Name each covariate.")
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


def _syntax_tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"The formula's term {code!r} cannot be read. Write a column name with spaces or "
            f'signs as Q("{code}").'
        ) from None


def _first_argument(node: ast.AST, function: str) -> ast.expr | None:
    """Return the first argument of a node, if the node calls that function."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == function and node.args:
        return node.args[0]
    return None


def _name_of(node: ast.AST) -> str | None:
    """Return the name that a node is, written plainly or as ``Q("name")``."""
    quoted = _first_argument(node, "Q")
    if isinstance(quoted, ast.Constant):
        return str(quoted.value)
    return node.id if isinstance(node, ast.Name) else None


def _operand_that_may_be_text(node: ast.AST) -> ast.expr | None:
    """Return the ``x`` of ``x == ...``, of ``x.attribute`` or of ``C(x)``."""
    if isinstance(node, ast.Compare):
        return node.left
    if isinstance(node, ast.Attribute):
        return node.value
    return _first_argument(node, "C")


def bare_name(code: str) -> str | None:
    """Return the column that a factor is, if it is nothing more."""
    return _name_of(_syntax_tree(code))


def usage_of(terms: Iterable[patsy.Term]) -> Usage:
    """Classify the names in the terms' factors."""
    usage = Usage()
    codes = [factor.code for term in terms for factor in term.factors]
    for code in dict.fromkeys(codes):
        usage.add_factor(code)
    return usage


def collect(
    frame: pd.DataFrame, usage: Usage, namespace: Mapping[str, object]
) -> dict[str, pd.Series]:
    """Return the formula's variables by position, from the frame or else from the caller."""
    columns = {}
    for name in usage.names:
        if name not in frame.columns:
            value = namespace.get(name)
            if _is_column(value, len(frame)):
                columns[name] = per_row(frame, value, name).rename(name)
                continue
            must_be_column = name in usage.bare or name in usage.coded
            if _is_defined(name, namespace) and not must_be_column:
                continue  # a module or a constant, which patsy looks up itself
        column = find_column(frame, name, "the formula")
        columns[name] = column.reset_index(drop=True)
    return columns


def _is_column(value: object, n_rows: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (n_rows,)


def _is_defined(name: str, namespace: Mapping[str, object]) -> bool:
    return name in namespace or hasattr(patsy.builtins, name) or hasattr(builtins, name)


def clean_covariate(column: pd.Series, usage: Usage, had_gaps: bool) -> Covariate:
    """Give a column without missing values the plain type that patsy should see.

    `had_gaps` says that it had missing values, for whose sake integers may have become floats.
    """
    name = column.name
    if isinstance(column.dtype, pd.CategoricalDtype):
        if name not in usage.in_expressions:
            return _without_unused_levels(column)
        column = column.astype(object)
    if is_text(column):
        return _clean_objects(column, usage, had_gaps)
    if types.is_bool_dtype(column.dtype):
        return column.to_numpy(bool)
    if types.is_numeric_dtype(column.dtype):
        return _clean_numbers(column, usage, maybe_integers=had_gaps)

    # What is left are dates and the like.
    if name in usage.bare:
        raise ValueError(f"{name!r} has type {column.dtype}. Make it a number, or write C({name}).")
    if name in usage.in_expressions:
        return column.array
    return _as_levels(column, maybe_integers=had_gaps)


def _clean_objects(column: pd.Series, usage: Usage, had_gaps: bool) -> Covariate:
    """Clean a column of text, or of Python objects that may be booleans or numbers."""
    name = column.name
    kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.to_numpy(bool)
    if kind in _NUMBER_KINDS:
        numbers = pd.Series(as_numbers(column), name=name)
        return _clean_numbers(numbers, usage, maybe_integers=had_gaps or kind == "integer")
    if name in usage.bare | usage.computed and looks_numeric(column):
        raise ValueError(
            f"{name!r} is text that looks like numbers: {listing(pd.unique(column)[:3])}. "
            f"Convert it with `pandas.to_numeric` (`read_csv` takes `decimal=` and "
            f"`na_values=`), or write C({name}) if it holds categories."
        )
    if name in usage.in_expressions:
        return column.to_numpy(object)
    return _as_levels(column, maybe_integers=had_gaps)


def _clean_numbers(column: pd.Series, usage: Usage, maybe_integers: bool) -> Covariate:
    name = column.name
    values = column.to_numpy(np.int64 if types.is_integer_dtype(column.dtype) else float)
    if usage.only_coded(name):
        return _as_levels(pd.Series(values, name=name), maybe_integers)
    if name in usage.computed:
        return values.astype(float, copy=False)  # floats cannot overflow in a power or a product
    return values


def _without_unused_levels(column: pd.Series) -> pd.Categorical:
    trimmed = column.cat.remove_unused_categories()
    levels = plain_index(trimmed.cat.categories, column.name)
    check_spelling(levels)
    return pd.Categorical.from_codes(trimmed.cat.codes.to_numpy(), levels)


def _as_levels(column: pd.Series, maybe_integers: bool) -> pd.Categorical:
    """Return a categorical with sorted levels. Floats stay floats unless they were integers."""
    codes, levels = pd.factorize(column, sort=True)
    if maybe_integers or levels.dtype.kind != "f":
        levels = plain_index(levels)
    check_spelling(levels.rename(column.name))
    return pd.Categorical.from_codes(codes, levels)
