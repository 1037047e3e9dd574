"""Describe patsy's objects, which cannot be pickled, by plain lists and dicts; and rebuild them.

These lists and dicts are part of the saved format, so their keys and their order must stay.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from typing import TypeAlias, TypedDict

import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.factors import Factor
from statsmodels_sae.inputs.saved_names import SavedName, restore_namespace

#: A contrast matrix, and the suffixes of its columns' names.
SavedContrast: TypeAlias = tuple[Array, list[str]]
#: A block of a term's columns: its factors, the contrasts of the categorical ones, its width.
SavedPart: TypeAlias = tuple[list[str], dict[str, SavedContrast], int]


class SavedFactor(TypedDict):
    """An expression in a formula, with what was learned about it from the data."""

    code: str
    expression: str  #: the code as it is evaluated; format 1 lacks it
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
        expression=about.factor.expression,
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


def expression_of(saved: SavedFactor) -> str:
    """Return the code that a saved factor evaluates."""
    return saved.get("expression", saved["code"])


def restore_info(
    columns: list[str],
    factors: list[SavedFactor],
    terms: list[SavedTerm],
    environment: dict[str, SavedName],
) -> patsy.DesignInfo:
    """Rebuild patsy's description of a design."""
    restored = [_restore_factor(saved, environment) for saved in factors]
    factor_infos = {about.factor: about for about in restored}
    term_codings = OrderedDict()
    for saved in terms:
        term = patsy.Term([patsy.EvalFactor(code) for code in saved["factors"]])
        term_codings[term] = [_restore_part(part) for part in saved["parts"]]
    return patsy.DesignInfo(columns, factor_infos, term_codings)


def _restore_factor(saved: SavedFactor, environment: dict[str, SavedName]) -> patsy.FactorInfo:
    factor = Factor(saved["code"], expression_of(saved))
    factor.levels = saved["levels"]
    env = patsy.EvalEnvironment([restore_namespace(factor.usage, environment, saved["transforms"])])
    # patsy fills this in. Of its entries, only the dict of transforms is read here.
    state: dict[str, dict[str, object]] = {}
    factor.memorize_passes_needed(state, env)
    for name, transform in state["transforms"].items():
        # As unpickling would: patsy has no other way to give a transform what it has learned.
        vars(transform).update(saved["transforms"].get(name, {}))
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
