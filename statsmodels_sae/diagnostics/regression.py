"""Checks of a model's regression: how its terms overlap, and what they explain."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.keywords import check_choice, strict
from statsmodels_sae.fits.linear import LinearFit
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.inputs.learning import training_of, varying_terms
from statsmodels_sae.inputs.units import LinearRows, UnitRows
from statsmodels_sae.learning.explaining import partial_dependence
from statsmodels_sae.protocols import as_results, fit_of, rows_of

#: A numerical term's effect is taken at so many of its quantiles.
_EFFECT_POINTS = 25
#: An eigenvalue of the columns' correlations below this is rounding error.
_COLLINEAR = 1e-12


def _linear_rows(source: Any) -> AreaRows | LinearRows:
    rows = rows_of(source)
    if not isinstance(rows, AreaRows | LinearRows):
        raise ValueError("This is for the linear models, and not for those of a binary response.")
    return rows


def _log_determinant(correlations: Array, columns: Array) -> tuple[float, int]:
    """Return the log product of some columns' positive eigenvalues, and their number."""
    values = np.linalg.eigvalsh(correlations[np.ix_(columns, columns)])
    positive = values[values > _COLLINEAR * len(correlations)]
    return float(np.log(positive).sum()), len(positive)


@strict
def variance_inflation(results: Any) -> pd.DataFrame:
    """Say how much each term overlaps with the others, which inflates its coefficients' variance.

    Parameters
    ----------
    results : model or results

    Returns
    -------
    DataFrame
        A row a term: its columns ``df``; its variance inflation factor ``vif``, which for several
        columns is Fox and Monette's generalised one; and ``se_factor``, which is
        ``vif ** (1 / (2 df))`` and can be compared between terms. A term that the others determine
        has infinite factors. The fitted rows count by any survey weights.
    """
    rows = rows_of(results)
    x = rows.design_matrix[rows.fitted_rows(), : len(rows.design.columns)]
    varies = np.ptp(x, axis=0) > 0
    weights = rows.survey_weights if isinstance(rows, UnitRows) else None
    cov = np.atleast_2d(np.cov(x.T, aweights=weights))
    sd = np.sqrt(np.where(varies, cov.diagonal(), 1.0))
    correlations = cov / sd / sd[:, None]

    of_all, rank = _log_determinant(correlations, varies)
    found = {}
    for name, columns in varying_terms(rows).items():
        own = np.zeros(len(varies), dtype=bool)
        own[columns] = varies[columns]
        of_own, df = _log_determinant(correlations, own)
        of_others, others_rank = _log_determinant(correlations, varies & ~own)
        vif = np.exp(of_own + of_others - of_all) if df + others_rank == rank else np.inf
        found[name] = {"df": df, "vif": vif, "se_factor": vif ** (1 / (2 * df))}
    return pd.DataFrame(list(found.values()), list(found), ["df", "vif", "se_factor"])


@strict
def r_squared(results: Any) -> pd.Series:
    """Return Nakagawa and Schielzeth's shares of explained variance, on the model's scale.

    Parameters
    ----------
    results : results
        Of a linear mixed model.

    Returns
    -------
    Series
        ``marginal``: the variance of the regression over the fitted rows, as a share of itself
        plus the mean variance of a row's effects and error. ``conditional``: the same with the
        effects counted as explained. At area level also ``of_true_values``, which is the first
        without the sampling errors. Survey weights count.
    """
    fit = fit_of(as_results(results))
    if not isinstance(fit, LinearFit):
        raise ValueError("This is for the linear mixed models, which have variance components.")
    weights = fit.problem.structure.survey_weights if isinstance(fit, UnitFit) else None
    fitted = fit.y - fit.resid

    def mean(values: Array | float) -> float:
        return float(np.average(np.broadcast_to(values, len(fitted)), weights=weights))

    of_regression = mean((fitted - mean(fitted)) ** 2)
    of_errors = mean(fit.cov.error_var)
    total = of_regression + mean(fit.cov.diagonal)
    shares = {"marginal": of_regression / total, "conditional": 1 - of_errors / total}
    if fit.rows_are_domains:
        shares["of_true_values"] = of_regression / max(total - of_errors, TINY)
    return pd.Series(shares, name="r_squared")


def _values_of(term: str, x: Array, design: Design, columns: slice) -> tuple[Array, pd.Index]:
    """Return the rows of a term's columns at which to take its effect, and their labels."""
    names = design.columns[columns]
    levels = next((own["levels"] for own in design.factors if own["code"] == term), None)
    distinct = np.unique(x, axis=0)
    if x.shape[1] == 1 and levels is None:
        if len(distinct) > _EFFECT_POINTS:
            shares = (np.arange(_EFFECT_POINTS) + 0.5) / _EFFECT_POINTS
            distinct = np.unique(np.quantile(x, shares))[:, None]
        return distinct, pd.Index(distinct[:, 0], name=names[0])
    if not (np.isin(distinct, (0, 1)).all() and (distinct.sum(axis=1) <= 1).all()):
        raise ValueError(
            f"The term {term!r} has several columns that are no indicators of levels. A learner "
            "finds curves and interactions itself, so give it the plain covariates."
        )
    distinct = distinct[np.argsort(distinct @ np.arange(1, len(names) + 1))]
    labels = [re.sub(r"^.*\[(?:T\.)?(.*)\]$", r"\1", names[row.argmax()]) for row in distinct]
    if not distinct[0].any():
        others = (str(level) for level in levels or () if str(level) not in labels[1:])
        labels[0] = next(others, "(none)")
    return distinct, pd.Index(labels, name=term)


@strict
def term_effect(results: Any, term: str) -> pd.Series:
    """Return how a learner's prediction goes with one term: its partial dependence.

    Parameters
    ----------
    results : model or results
        Of a model with `learner=`.
    term : str
        As in `term_importance`.

    Returns
    -------
    Series
        The mean prediction, on the model's scale, if all fitted rows had one value of the term and
        kept their others. It is by level, or at up to 25 quantiles of a number.
    """
    rows = _linear_rows(results)
    if rows.learner is None:
        raise ValueError("This is for a model with `learner=`; a linear one has its coefficients.")
    terms = varying_terms(rows)
    check_choice("term", term, terms)
    learned = rows.learner.learned
    training = training_of(rows, learned.transform).in_fixed_order()
    columns = terms[term]
    values, labels = _values_of(term, training.x[:, columns], rows.design, columns)
    return pd.Series(partial_dependence(learned, training, columns, values), labels, name="effect")
