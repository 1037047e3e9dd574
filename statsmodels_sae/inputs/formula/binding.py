"""Find what a formula's names stand for: columns of the data, or objects of the caller's.

Whatever has a value for each row, such as ``other.x`` or a matrix, becomes a variable like the
data's own. So it is aligned with them, loses the same rows, and is asked of new rows.
"""

from __future__ import annotations

import ast
import builtins
import itertools
import re
import zlib
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.columns import find_column, from_other_library, matrix_column, per_row
from statsmodels_sae.inputs.formula.factors import Factor, factors_of, usage_of
from statsmodels_sae.inputs.formula.saved_names import OWN_NAMES, STACK
from statsmodels_sae.inputs.formula.uses import (
    OPERATOR_HINTS,
    bitwise_operands,
    name_of,
    syntax_tree,
    usage_in,
)

#: What a table is handed to, or asked by. A table may have as many entries as the data has rows.
_TAKE_A_TABLE = ("map", "replace", "isin")
_ASK_A_TABLE = ("reindex", "take", "get")
_TABLE_KEYWORDS = ("levels", "knots", "bins", "labels", "contrast")
#: Names that a worker lacks if a function has them only inside the text of its formula.
_CUSTOMARY_NAMES = {"np": np, "numpy": np, "pd": pd, "pandas": pd}
#: Stands for a value that could not be had.
_ABSENT = object()


class FormulaColumns(dict[str, pd.Series]):
    """The variables that some terms read, by position, for every row of the data.

    Attributes
    ----------
    terms : list of patsy.Term
        The terms, as they read these variables.
    env : patsy.EvalEnvironment
        Their other names.
    """

    def __init__(
        self, columns: dict[str, pd.Series], terms: list[patsy.Term], env: patsy.EvalEnvironment
    ) -> None:
        super().__init__(columns)
        self.terms = terms
        self.env = env

    def required(self) -> dict[str, pd.Series]:
        """Return the variables without which a row is incomplete."""
        complete = usage_of(self.terms).complete
        return {name: column for name, column in self.items() if name in complete}


def formula_columns(
    terms: list[patsy.Term], frame: pd.DataFrame, env: patsy.EvalEnvironment
) -> FormulaColumns:
    """Resolve the names in some terms, from the frame or else from the caller."""
    resolver = _Resolver(frame, env.with_outer_namespace(_CUSTOMARY_NAMES))
    factors = {old: Factor(old.code, resolver.expression(old.code)) for old in factors_of(terms)}
    bound = [patsy.Term([factors[old] for old in term.factors]) for term in terms]
    usage = usage_of(bound)
    namespace = resolver.env.namespace
    # A variable of the caller's that happens to be called C must not hide patsy's function.
    unhidden = {
        name: getattr(patsy.builtins, name)
        for name in usage.called & set(patsy.builtins.__all__)
        if not callable(namespace.get(name, callable))
    }
    own = OWN_NAMES | unhidden | resolver.constants
    env = patsy.EvalEnvironment([own, namespace], env.flags)

    columns = {}
    for name in usage.names:
        if name in resolver.variables:
            columns[name] = resolver.variables[name]
        elif (
            name in frame.columns or name in usage.bare | usage.coded or not _is_defined(name, env)
        ):
            columns[name] = _formula_column(frame, name)
    for factor in factors.values():
        _note_bitwise(factor.code, columns)
    return FormulaColumns(columns, bound, env)


def _note_bitwise(code: str, columns: dict[str, pd.Series]) -> None:
    """Note a ``^`` or ``|`` on numbers other than 0 and 1, which R would read otherwise."""
    for operator, operand in bitwise_operands(code):
        name = name_of(operand)
        if isinstance(operand, ast.Constant):
            is_logical = isinstance(operand.value, bool)
        elif name in columns and columns[name].dtype.kind in "iu":
            is_logical = columns[name].dropna().isin([0, 1]).all()
        else:
            continue
        if not is_logical:
            note(f"The formula's {code!r} may not be what was meant. {OPERATOR_HINTS[operator]}")


def _is_defined(name: str, env: patsy.EvalEnvironment) -> bool:
    return name in env.namespace or name in patsy.builtins.__all__ or hasattr(builtins, name)


def _formula_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        # patsy reads the column "pct-poor" as "pct" without "poor".
        beginning = re.compile(rf"{re.escape(name)}[-+*/:.]\w")
        for column in frame.columns:
            if beginning.match(str(column)):
                raise ValueError(f"There is no column {name!r}. {_quote_it(str(column))}")
    return find_column(frame, name, "the formula").reset_index(drop=True)


def _quote_it(column: str) -> str:
    return f'A formula is read as Python, so write the column {column!r} as Q("{column}").'


def _quoted(name: str) -> ast.expr:
    return ast.Name(name, ast.Load()) if name.isidentifier() else syntax_tree(f"Q({name!r})")


def _inner_link(node: ast.expr) -> ast.expr | None:
    """Return the ``a`` of ``a.b``, of ``a[b]`` or of ``a(b)``."""
    if isinstance(node, ast.Attribute | ast.Subscript):
        return node.value
    return node.func if isinstance(node, ast.Call) else None


def _chain(node: ast.expr) -> list[ast.expr]:
    """Return ``a``, ``a.b`` and ``a.b[c]`` for the last of them."""
    inner = _inner_link(node)
    return [node] if inner is None else [*_chain(inner), node]


class _Resolver(ast.NodeTransformer):
    """Rewrites references to the caller's objects as plain names.

    Attributes
    ----------
    variables : dict of Series
        What has a value for each row.
    constants : dict
        The parts that are taken of other objects, as in ``frame.x.mean()``. Only they are saved.
    """

    def __init__(self, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> None:
        self.frame = frame
        self.env = env
        self.variables: dict[str, pd.Series] = {}
        self.constants: dict[str, object] = {}
        self._tables: list[ast.AST] = []

    def expression(self, code: str) -> str:
        """Return a factor's code in terms of plain names."""
        if code.isidentifier() and code in self.frame.columns:
            return code
        tree = syntax_tree(code)
        before = ast.dump(tree)
        self._tables = [table for node in ast.walk(tree) for table in self._tables_in(node)]
        tree = self.visit(tree)
        usage = usage_in([ast.unparse(tree)])
        if (usage.bare | usage.coded) & self.constants.keys():
            raise ValueError(
                f"{code!r} in the formula must have one value for each of the "
                f"{len(self.frame):,} rows. Make it a column of the data."
            )
        return code if ast.dump(tree) == before else ast.unparse(tree)

    def _tables_in(self, node: ast.AST) -> list[ast.expr]:
        """Return the parts of a node that values are looked up in."""
        if isinstance(node, ast.Subscript) and self._reads_rows(node.slice):
            return _chain(node.value)
        if not isinstance(node, ast.Call):
            return []
        tables = [keyword.value for keyword in node.keywords if keyword.arg in _TABLE_KEYWORDS]
        method = getattr(node.func, "attr", None)
        if isinstance(node.func, ast.Name) and node.func.id not in patsy.builtins.__all__:
            # The user's function may want a frame as it is, with its names.
            tables += [arg for arg in node.args if isinstance(self._outside(arg), pd.DataFrame)]
        if method in _TAKE_A_TABLE:
            tables += node.args[-1:]
        if method in _ASK_A_TABLE and any(map(self._reads_rows, node.args)):
            tables.append(node.func)
        return [link for table in tables for link in _chain(table)]

    def _reads_rows(self, tree: ast.AST) -> bool:
        names = filter(None, map(name_of, ast.walk(tree)))
        return any(name in self.frame.columns or name in self.variables for name in names)

    def visit(self, node: ast.AST) -> Any:
        """Return a node, or what replaces it."""
        if not isinstance(node, ast.Name | ast.Attribute | ast.Subscript | ast.Call):
            return self.generic_visit(node)
        links = _chain(node)
        root = links[0]
        if not isinstance(root, ast.Name):
            return self.generic_visit(node)
        self._check_dotted_name(links)
        if root.id == "Q" and len(links) > 1 and isinstance(links[1], ast.Call):
            self._spell_out(links[1])
            self._visit_arguments(links[2:])
            return node
        self._visit_arguments(links)
        if root.id in self.frame.columns:
            return node
        is_called = len(links) > 1 and isinstance(links[1], ast.Call)
        if not is_called and (names := self._matrix_in_frame(root.id)):
            return _replaced(links, 0, _stacked(names))
        return self._resolved(links) if root.id in self.env.namespace else node

    def _check_dotted_name(self, links: list[ast.expr]) -> None:
        """Refuse a column's name that Python reads as an attribute, as those from R have."""
        if isinstance(self._outside(links[0]), pd.DataFrame):
            return
        functions = [link.func for link in links if isinstance(link, ast.Call)]
        dotted = [
            link for link in links if isinstance(link, ast.Attribute) and link not in functions
        ]
        for text in map(ast.unparse, reversed(dotted)):
            if text in self.frame.columns:
                raise ValueError(_quote_it(text))

    def _spell_out(self, call: ast.Call) -> None:
        """Replace the argument of ``Q(name)`` by its text."""
        name = self._outside(call.args[0]) if call.args else None
        if not isinstance(name, str):
            return
        call.args[0] = ast.Constant(name)
        value = self.env.namespace.get(name)
        if name not in self.frame.columns and self._has_rows(value):
            self.variables[name] = per_row(self.frame, value, name).rename(name)

    def _visit_arguments(self, links: list[ast.expr]) -> None:
        for link in links:
            if isinstance(link, ast.Subscript):
                link.slice = self.visit(link.slice)
            elif isinstance(link, ast.Call):
                link.args = [self.visit(argument) for argument in link.args]
                link.keywords = [self.visit(keyword) for keyword in link.keywords]

    def _matrix_in_frame(self, name: str) -> list[str]:
        """Return the columns of a matrix that was an entry of a dict of columns."""
        names: list[str] = []
        while matrix_column(name, len(names)) in self.frame.columns:
            names.append(matrix_column(name, len(names)))
        return names

    def _outside(self, node: ast.expr) -> Any:
        """Return the value of a node that reads no variable."""
        if self._reads_rows(node):
            return _ABSENT
        try:
            return self.env.eval(ast.unparse(node))
        except Exception:  # the user's code may raise anything; patsy reports it later
            return _ABSENT

    def _resolved(self, links: list[ast.expr]) -> ast.expr:
        """Replace the longest part of a chain that is data, and not a function or a module."""
        values = list(itertools.takewhile(_is_present, map(self._outside, links)))
        data = [depth for depth, value in enumerate(values) if _is_data(value)]
        if not data:
            return links[-1]
        depth = data[-1]
        if self._has_rows(values[depth]) and links[depth] not in self._tables:
            return self._with_variable(links, values[: depth + 1])
        if depth == 0 or not _is_data(values[0]):
            return links[-1]
        name = f"_constant_{zlib.crc32(ast.unparse(links[depth]).encode())}"
        self.constants[name] = values[depth]
        return _replaced(links, depth, ast.Name(name, ast.Load()))

    def _with_variable(self, links: list[ast.expr], values: list[Any]) -> ast.expr:
        """Take in the last of the values, or an earlier one whose name new rows can have."""
        for depth, value in enumerate(values):
            if own := self._own_column(value, links[depth]):
                return _replaced(links, depth, _quoted(own))
        depth = 0 if self._is_in_order(values[0]) else len(values) - 1
        name = ast.unparse(links[depth])
        if np.ndim(values[depth]) == 2:
            return _replaced(links, depth, self._matrix(name, values[depth]))
        self.variables[name] = per_row(self.frame, values[depth], name).rename(name)
        return _replaced(links, depth, _quoted(name))

    def _is_in_order(self, value: Any) -> bool:
        """Whether a value is a Series of the data's rows, in their order."""
        return isinstance(value, pd.Series) and value.index.equals(self.frame.index)

    def _own_column(self, value: Any, link: ast.expr) -> str | None:
        """Return the column of the data that a value is, as ``data.x`` is."""
        if isinstance(link, ast.Name) or not self._is_in_order(value):
            return None
        is_own = isinstance(value.name, str) and value.equals(self.frame.get(value.name))
        return value.name if is_own else None

    def _has_rows(self, value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == len(self.frame) and np.ndim(value[0] if value else 0) == 0
        is_arrow = hasattr(value, "null_count") and not hasattr(value, "shape")
        shape = np.shape(from_other_library(value)) if is_arrow else getattr(value, "shape", None)
        return isinstance(shape, tuple) and len(shape) in (1, 2) and shape[0] == len(self.frame)

    def _matrix(self, name: str, value: Any) -> ast.expr:
        if isinstance(value, pd.DataFrame):
            columns = [column for _, column in value.items()]
        else:
            columns = list(np.asarray(value).T)
        names = [matrix_column(name, j) for j in range(len(columns))]
        for own, column in zip(names, columns, strict=True):
            self.variables[own] = per_row(self.frame, column, name).rename(own)
        return _stacked(names)


def _is_present(value: object) -> bool:
    return value is not _ABSENT


def _is_data(value: object) -> bool:
    return not callable(value) and not isinstance(value, ModuleType)


def _stacked(names: list[str]) -> ast.expr:
    return ast.Call(ast.Name(STACK, ast.Load()), [_quoted(name) for name in names], [])


def _replaced(links: list[ast.expr], depth: int, new: ast.expr) -> ast.expr:
    """Return a chain with one of its links, and so all within that, replaced."""
    if depth == len(links) - 1:
        return new
    outer = links[depth + 1]
    setattr(outer, "func" if isinstance(outer, ast.Call) else "value", new)
    return links[-1]
