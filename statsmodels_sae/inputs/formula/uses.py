"""Work out which columns a formula uses, and in what way."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import patsy

#: Two habits from R: lme4's ``(1 | area)``, and ``y ~ .``.
_RANDOM_EFFECT = re.compile(r"(^|[(~+])\s*[01]\s*(\+[\w\s+]+)?\|")
_ALL_OTHER_COLUMNS = re.compile(r"[~+]\s*\.\s*($|[+-])")
#: The operators and the members of a Series that go by the order of its values.
_ORDER_OPERATORS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ORDER_MEMBERS = ("lt", "le", "gt", "ge", "between", "clip", "cat")
#: Two operators that mean one thing in R's formulas, and another in Python.
_BITWISE = {ast.BitXor: "^", ast.BitOr: "|"}
#: What to tell a user who may have meant them as R does.
OPERATOR_HINTS = {
    "^": "In Python `^` is the exclusive or of whole numbers' bits. Write a power as `I(x**2)`.",
    "|": (
        "In Python `|` is the or of whole numbers' bits. Random effects go by `area=`, and a "
        "comparison beside `|` needs brackets."
    ),
}
#: The methods and functions by which a formula deals with missing values itself.
_GAP_HANDLERS = ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num")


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
    ranked : set of str
        The names whose order matters, as in ``I(x >= "a")``.
    thresholded : set of str
        The names that are themselves compared, as in ``I(x > 0.1)`` or ``I(x == 0.1)``.
    complete : set of str
        The names whose gaps some factor does not deal with, as ``x.fillna(0)`` does.
    """

    names: list[str] = field(default_factory=list)
    called: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)
    coded: set[str] = field(default_factory=set)
    compared: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)
    ranked: set[str] = field(default_factory=set)
    thresholded: set[str] = field(default_factory=set)
    complete: set[str] = field(default_factory=set)

    @property
    def in_expressions(self) -> set[str]:
        """The names whose values are needed, and not only their levels."""
        return self.computed | self.compared

    def only_coded(self, name: str) -> bool:
        """Whether a name occurs as ``C(name)`` and in no other way."""
        return name in self.coded and name not in self.bare | self.in_expressions

    def add_factor(self, code: str) -> None:
        """Classify the names in one factor."""
        tree = syntax_tree(code)
        nodes = list(ast.walk(tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        may_be_text = [operand for node in nodes for operand in _operands_that_may_be_text(node)]
        ranked = [operand for node in nodes for operand in _ranked_operands(node)]
        equated = [node.left for node in nodes if isinstance(node, ast.Compare)]
        may_have_gaps = {name for node in nodes for name in _names_with_gaps_handled(node)}
        coded_node = _coded_operand(tree)
        for node in nodes:
            name = name_of(node)
            if name is None:
                continue
            if node in functions:
                self.called.add(name)
                continue
            if name not in self.names:
                self.names.append(name)
            if name not in may_have_gaps:
                self.complete.add(name)
            if node in ranked:
                self.ranked.add(name)
            if node in ranked or node in equated:
                self.thresholded.add(name)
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
        hint = "\nWrite R's `^` as `**`." if "^" in formula else ""
        raise ValueError(f"The formula cannot be read: {error}{hint}") from None


def syntax_tree(code: str) -> ast.expr:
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


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node is, written plainly or as ``Q("name")``."""
    quoted = _first_argument(node, "Q")
    if isinstance(quoted, ast.Constant):
        return str(quoted.value)
    return node.id if isinstance(node, ast.Name) else None


def _coded_operand(node: ast.expr) -> ast.expr | None:
    """Return the ``x`` of ``C(x)``, unless patsy must match its values with given levels."""
    if not isinstance(node, ast.Call):
        return None
    has_levels = len(node.args) > 2 or any(keyword.arg == "levels" for keyword in node.keywords)
    return None if has_levels else _first_argument(node, "C")


def _operands_that_may_be_text(node: ast.AST) -> list[ast.expr | None]:
    """Return the ``x`` of ``x == ...``, of ``x.attribute`` or of ``C(x)``."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Attribute):
        return [node.value]
    return [_first_argument(node, "C")]


def _ranked_operands(node: ast.AST) -> list[ast.expr]:
    """Return the ``x`` of ``x < ...`` or of ``x.between(...)``."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _ORDER_OPERATORS):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Attribute) and node.attr in _ORDER_MEMBERS:
        return [node.value]
    return []


def _names_with_gaps_handled(node: ast.AST) -> list[str]:
    """Return the ``x`` of ``x.fillna(...)`` or of ``np.isnan(x)``."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Attribute):
        return []
    if node.func.attr not in _GAP_HANDLERS:
        return []
    operands = [node.func.value] if node.func.attr == "fillna" else [node.func.value, *node.args]
    return [name for name in map(name_of, operands) if name is not None]


def bare_name(code: str) -> str | None:
    """Return the column that a factor is, if it is nothing more."""
    return name_of(syntax_tree(code))


def categorised_name(code: str) -> str | None:
    """Return the column whose values are a factor's levels, as in ``C(name, Sum)``."""
    tree = syntax_tree(code)
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", None) == "C" and tree.args:
        return name_of(tree.args[0])
    return None


def usage_in(codes: Iterable[str]) -> Usage:
    """Classify the names in some factors' code."""
    usage = Usage()
    for code in dict.fromkeys(codes):
        usage.add_factor(code)
    return usage


def bitwise_operands(code: str) -> list[tuple[str, ast.expr]]:
    """Return the operands of each ``^`` and ``|`` in a factor's code, each with its operator."""
    return [
        (_BITWISE[type(node.op)], operand)
        for node in ast.walk(syntax_tree(code))
        if isinstance(node, ast.BinOp) and type(node.op) in _BITWISE
        for operand in (node.left, node.right)
    ]
