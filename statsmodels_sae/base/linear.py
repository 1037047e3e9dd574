"""The options that all linear mixed models share."""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.robust.norms import HuberT, LeastSquares, RobustNorm

from statsmodels_sae._util.keywords import check_choice, check_count, check_number, read_method
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.summary.content import Fact


def _is_value(k: Any, value: float) -> bool:
    return np.ndim(k) == 0 and k == value


def _read_constants(method: str, k: Any) -> tuple[float, float, float]:
    """Return Huber's constant for the coefficients, for `unit_var` and for the variance ratio."""
    if np.ndim(k) == 0:
        k = [k, k, k]
    elif method != "schoch" or len(k) != 3:
        raise ValueError(
            "k must be one number. Only method='schoch' takes three: for the coefficients, for "
            "unit_var and for the variance ratio."
        )
    first, second, third = (check_number("k", value) for value in k)
    return first, second, third


def _with_norm(options: Options, k: Any, M: Any) -> Options:
    method = options.method
    if not options.traits.clips:
        if M is not None or not (_is_value(k, DEFAULT_K) or _is_value(k, np.inf)):
            raise ValueError(f"k and M tune a robust fit; method={method!r} takes neither.")
        return options
    if M is None:
        return replace(options, k=_read_constants(method, k))
    if not isinstance(M, RobustNorm):
        raise ValueError(f"M must be an instance of a statsmodels.robust.norms norm, not {M!r}.")
    if not _is_value(k, DEFAULT_K):
        raise ValueError("Give either k or M, not both.")
    if type(M) is HuberT:
        return replace(options, k=_read_constants(method, M.t))
    if type(M) is LeastSquares:
        return options
    return replace(options, norm=copy.deepcopy(M))


def read_options(
    method: str,
    valid: Collection[str],
    *,
    k: Any,
    maxiter: int,
    tol: float,
    M: Any = None,
    effects: str = "fellner",
    effects_k: float | None = None,
    outliers: str | None = None,
) -> Options:
    """Check the keywords of `fit`."""
    method = read_method(method, valid)
    check_choice("effects", effects, ("fellner", "closed_form"))
    adaptive = Options(method).traits.adaptive
    if outliers is not None:
        check_choice("outliers", outliers, ("real", "errors"))
        if not adaptive:
            raise ValueError(f"outliers goes with method='adaptive', not {method!r}.")
    if adaptive and (effects != "fellner" or effects_k is not None):
        raise ValueError(
            "method='adaptive' predicts the effects itself, and takes no options there."
        )
    options = Options(
        method,
        outliers=outliers or "real",
        effects=effects,
        effects_k=None if effects_k is None else check_number("effects_k", effects_k),
        tol=check_number("tol", tol, 0, np.inf),
        maxiter=check_count("maxiter", maxiter, 0),
    )
    return _with_norm(options, k, M)


def robustness_facts(options: Options, solution: Solution) -> list[Fact]:
    """Return what a summary says of the norm and of the effects."""
    facts: list[Fact] = []
    if options.traits.clips:
        norm = options.influence().name
        if len(set(options.k)) > 1:
            norm = "Huber, k = " + ", ".join(f"{k:g}" for k in options.k)
        facts.append(("Norm:", norm))
    if options.traits.adaptive:
        facts.append(("Outliers:", options.outliers))
        facts.append(("Beyond Cut-offs:", f"{solution.share_beyond:.1%}"))
    if not options.effects_influence().linear:
        effects = "closed form" if solution.closed_form else "Fellner"
        if options.effects_k is not None:
            effects += f", k = {options.effects_k:g}"
        facts.append(("Effects:", effects))
    return facts
