"""From a formula with many terms to an ordinary model of the best few."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import patsy

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.area.base import AreaModel
from statsmodels_sae.base.model import SmallAreaModel, formula_environment
from statsmodels_sae.exceptions import note, unsaid_notes
from statsmodels_sae.fits.linear import LinearFit, in_order
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.formula.design import FORMULA_CONSTANT
from statsmodels_sae.inputs.formula.uses import parse
from statsmodels_sae.inputs.formula.variables import FormulaSource
from statsmodels_sae.inputs.table import read_table
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.selection.search import Candidates, Terms, by_lasso, by_steps
from statsmodels_sae.solvers.linear.collapse import check_scale
from statsmodels_sae.solvers.options import MILD_HUBER
from statsmodels_sae.unit.models import RobustBHF

M = TypeVar("M", bound=SmallAreaModel)

_SEARCHES = {"stepwise": by_steps, "lasso": by_lasso}
#: The most rounds of a search, and of a fit that gives the next one its covariance.
_MOST_ROUNDS = 8
#: A model has at most this share of the rows for columns.
_MOST_COLUMNS = 0.5


class _Offer(NamedTuple):
    """The terms of the full formula; `matrix` has their columns for the rows that have them all."""

    matrix: Array
    complete: Array
    columns: dict[str, Array]
    factors: dict[str, frozenset[str]]

    def contained(self, name: str) -> list[str]:
        """Return the terms that another contains, as an interaction does its main effects."""
        return [other for other, own in self.factors.items() if own < self.factors[name]]


def _read_offer(source: FormulaSource, missing: str, area_level: bool) -> _Offer:
    table = read_table(source, None, {}, missing, keep_unobserved=area_level, wide=True)
    for text in table.rows.notes:
        note(text)
    design = table.rows.design
    positions = np.arange(len(design.columns))
    slices = design.term_slices()
    return _Offer(
        matrix=table.rows.exog,
        complete=table.selected,
        columns={name: positions[own] for name, own in slices.items()},
        factors={
            name: frozenset(term["factors"])
            for name, term in zip(slices, design.terms, strict=True)
        },
    )


def _offered_rows(offer: _Offer, rows: AreaRows | LinearRows) -> Array:
    """Return the offered columns in a model's fitted rows, followed by those of any fixed areas."""
    matrix = offer.matrix
    if isinstance(rows, LinearRows) and rows.selected is not None:
        matrix = matrix[rows.selected[offer.complete]]
    of_fixed_areas = rows.exog[:, rows.exog.shape[1] - len(rows.fixed) :]
    return np.hstack([matrix, of_fixed_areas])[rows.fitted_rows()]


def _candidates(
    model: Any, offer: _Offer, kept: list[str], free: list[str], criterion: str
) -> Candidates:
    """Weigh the offered columns by the covariance of a pilot fit of the model so far."""
    fit = cast(LinearFit, model.problem.solve(MILD_HUBER))
    check_scale(fit.solution)
    order = fit.problem.order
    x = in_order(_offered_rows(offer, model.rows), order)
    cleaned = fit.y - (1 - in_order(fit.weights(), order)) * fit.resid
    both = np.vstack([x.T, cleaned])
    both[1:] -= both[1:].mean(axis=1, keepdims=True)  # the first row is the intercept

    # Unequal survey weights leave less information than the number of units promises.
    nobs = fit.effective_nobs if isinstance(fit, UnitFit) else len(cleaned)
    products = both @ fit.cov.solve(both).T
    products = (products + products.T) / 2 * nobs / len(cleaned)
    lengths = np.sqrt(np.maximum(products.diagonal()[:-1], TINY))

    always = np.concatenate(
        [*(offer.columns[name] for name in kept), np.arange(offer.matrix.shape[1], x.shape[1])]
    )
    through = products[always] / lengths[always, None]
    products = products - through.T @ np.linalg.solve(through[:, always] / lengths[always], through)
    return Candidates(
        products=products,
        lengths=lengths,
        columns=[offer.columns[name] for name in free],
        needs=[
            frozenset(free.index(own) for own in offer.contained(name) if own in free)
            for name in free
        ],
        cost=np.log(nobs) if criterion == "bic" else 2.0,
        most_columns=int(_MOST_COLUMNS * len(cleaned)) - len(always),
    )


def _kept_terms(offer: _Offer, keep: Any) -> list[str]:
    if FORMULA_CONSTANT not in offer.columns or offer.factors[FORMULA_CONSTANT]:
        raise ValueError("Selection needs a formula with an intercept.")
    wanted = [keep] if isinstance(keep, str) else list(keep)
    for name in wanted:
        check_choice("A term of keep", name, offer.columns)
    kept = {FORMULA_CONSTANT, *wanted, *(own for name in wanted for own in offer.contained(name))}
    return [name for name in offer.columns if name in kept]


def select_terms(
    model: type[M],
    formula: str,
    data: Any,
    *,
    method: str = "stepwise",
    criterion: str = "bic",
    keep: Any = (),
    subset: Any = None,
    missing: str = "drop",
    eval_env: int | patsy.EvalEnvironment = 0,
    **keywords: Any,
) -> M:
    """Choose among a formula's terms, and return the ordinary model of those that are chosen.

    A term enters or leaves whole, and an interaction only with the terms that it contains. The
    formula may have collinear terms, and more columns than there are rows.

    Parameters
    ----------
    model : class
        `RobustBHF`, or one of the four area-level models.
    formula : str
        With all the terms on offer, and an intercept.
    data : DataFrame
    method : {"stepwise", "lasso"}
        Steps that add or drop one term, from none; or the best model on a group lasso's path.
    criterion : {"bic", "aic"}
    keep : str or list of str
        Terms that stay in any case.
    subset, missing, eval_env
        As in ``from_formula``. The search uses the rows that have every term on offer, and the
        model that is returned all that have its own.
    **keywords
        The model's other keywords, such as `area`, `survey_weights` or `neighbors`.

    Returns
    -------
    model
        Not yet fitted. Its ``formula`` has the chosen terms. Its standard errors take that formula
        as given.

    Notes
    -----
    A model scores its generalised residual sum of squares, plus ``log(n)`` or 2 for each column.
    The covariance is that of a fit of the terms chosen so far, with its effects, map and weights,
    and residuals beyond three standard deviations are pulled in. Search and fit take turns until
    a choice recurs.

    Examples
    --------
    >>> import statsmodels_sae as sae
    >>> survey, _ = sae.datasets.simulate_survey(rng=0)
    >>> offer = "income ~ age * C(educ)"
    >>> sae.select_terms(sae.RobustBHF, offer, survey, area="area", transform="log").formula
    'income ~ C(educ)'
    """
    if not (isinstance(model, type) and issubclass(model, AreaModel | RobustBHF)):
        raise ValueError(f"model must be the class RobustBHF or an area-level one, not {model!r}.")
    check_choice("method", method, _SEARCHES)
    check_choice("criterion", criterion, ("bic", "aic"))
    if keywords.get("learner") is not None:
        raise ValueError("A learner weighs all the terms itself, so it takes no selection.")
    env = formula_environment(eval_env, reference=1)
    frame = as_frame(data)
    offer = _read_offer(
        FormulaSource(formula, frame, subset, env), missing, issubclass(model, AreaModel)
    )
    kept = _kept_terms(offer, keep)
    free = [name for name in offer.columns if name not in kept]
    response = parse(formula).lhs_termlist[0].name()

    def build(chosen: Terms, rows: Any) -> M:
        names = [name for name in offer.columns if name in {*kept, *(free[j] for j in chosen)}]
        own = f"{response} ~ {' + '.join(names[1:]) or '1'}"
        return cast(
            M,
            model.from_formula(own, frame, subset=rows, missing=missing, eval_env=env, **keywords),
        )

    tried: list[Terms] = []
    chosen: Terms = frozenset()
    while free and chosen not in tried and len(tried) < _MOST_ROUNDS:
        tried.append(chosen)
        with unsaid_notes(), single_thread():
            candidates = _candidates(build(chosen, offer.complete), offer, kept, free, criterion)
            chosen = _SEARCHES[method](candidates)
    return build(chosen, subset)
