"""Build a design for very many rows, with its categorical terms as codes.

patsy still makes every column. For a term of categorical variables alone, it does so once for each
combination of their levels, and a row then only needs the number of its combination.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix, Lookup
from statsmodels_sae.inputs.formula.covariates import Covariate
from statsmodels_sae.inputs.formula.design import Design, check_finite, evaluate, expression_of
from statsmodels_sae.inputs.formula.uses import bare_name, categorised_name

#: Terms share a table for as long as its codes fit in one byte.
_SHARED_COMBINATIONS = 256
#: A term with more combinations than this is built row by row.
_MOST_COMBINATIONS = 4_096


class _Table(NamedTuple):
    """Some terms of categorical `variables`; the levels of the last one run fastest."""

    variables: list[str]
    terms: list[str]


class Coder:
    """Turns rows into the columns of a design, as `Design.build` does."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._levels = _levels_of(design)
        self._tables = self._plan_tables() if design.terms and not design.pooled else []
        self._lookups = self._fill_tables() if self._tables else []

    def _shape(self, variables: list[str]) -> list[int]:
        return [len(self._levels[name]) for name in variables]

    def _plan_tables(self) -> list[_Table]:
        design = self._design
        expressions = {saved["code"]: expression_of(saved) for saved in design.factors}
        tables = [_Table([], [])]
        for name, term in zip(design.info.term_names, design.terms, strict=True):
            codes = [expressions[code] for code in term["factors"]]
            variables = [str(bare_name(code) or categorised_name(code)) for code in codes]
            if not set(variables) <= set(self._levels):
                continue
            variables = list(dict.fromkeys(variables))
            joined = list(dict.fromkeys(tables[-1].variables + variables))
            if math.prod(self._shape(joined)) <= _SHARED_COMBINATIONS:
                tables[-1] = _Table(joined, [*tables[-1].terms, name])
            elif math.prod(self._shape(variables)) <= _MOST_COMBINATIONS:
                tables.append(_Table(variables, [name]))
        return [table for table in tables if table.terms]

    def _kept_columns(self, info: patsy.DesignInfo) -> tuple[Array, Array]:
        """Return which columns of some terms the design has not dropped, and their positions."""
        positions = pd.Index(self._design.columns).get_indexer(info.column_names)
        return positions >= 0, positions[positions >= 0]

    def _fill_tables(self) -> list[Lookup]:
        info = self._design.info
        lookups = []
        for table in self._tables:
            shape = self._shape(table.variables)
            count = math.prod(shape)
            codes = np.indices(shape).reshape(len(shape), count)
            pairs = zip(table.variables, codes, strict=True)
            covariates = {name: self._at_levels(name, own) for name, own in pairs}
            part = _subset(info, table.terms)
            kept, columns = self._kept_columns(part)
            values = evaluate(part, covariates, pd.RangeIndex(count))[:, kept]
            lookups.append(Lookup(np.zeros(0, np.min_scalar_type(count - 1)), values, columns))
        return lookups

    def _at_levels(self, name: str, codes: Array) -> Covariate:
        if self._design.variables[name] == "bool":
            return codes.astype(bool)
        return pd.Categorical.from_codes(codes, pd.Index(self._levels[name], tupleize_cols=False))

    def code(self, frame: pd.DataFrame, role: str) -> CodedMatrix:
        """Return the design columns of some rows, which must be complete."""
        design = self._design
        if not self._tables:
            return CodedMatrix.of(design.build(frame, role))
        covariates = design.covariates(frame, role)
        lookups = []
        for table, lookup in zip(self._tables, self._lookups, strict=True):
            codes = np.zeros(len(frame), dtype=np.uint16)
            for name, count in zip(table.variables, self._shape(table.variables), strict=True):
                codes *= count
                codes += getattr(covariates[name], "codes", covariates[name]).astype(np.uint16)
            lookups.append(lookup._replace(codes=codes.astype(lookup.codes.dtype)))

        info = design.info
        looked_up = {name for table in self._tables for name in table.terms}
        others = [name for name in info.term_names if name not in looked_up]
        if not others:
            return CodedMatrix(np.zeros((0, len(frame))), np.zeros(0, np.intp), tuple(lookups))
        part = _subset(info, others)
        kept, columns = self._kept_columns(part)
        numbers = evaluate(part, covariates, frame.index, order="F").T
        numbers = numbers if kept.all() else numbers[kept]
        check_finite(numbers.T, [design.columns[j] for j in columns], frame.index)
        return CodedMatrix(numbers, columns, tuple(lookups))


def _subset(info: patsy.DesignInfo, names: list[str]) -> patsy.DesignInfo:
    by_name = dict(zip(info.term_names, info.terms, strict=True))
    return info.subset([by_name[name] for name in names])


def _levels_of(design: Design) -> dict[str, list[Hashable]]:
    """Return the levels of the variables that new rows can have no others of."""
    kinds = design.variables
    flags: dict[str, list[Hashable]] = {
        name: [False, True] for name in kinds if kinds[name] == "bool"
    }
    return flags | {name: kind for name, kind in kinds.items() if isinstance(kind, list)}
