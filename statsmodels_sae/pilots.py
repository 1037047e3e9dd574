"""What a nested-error model settles by pilot fits: a learner's scale, and the units' variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import patsy
from scipy import special, stats

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.fits.units import NestedFit, NestedProblem
from statsmodels_sae.inputs.checks.identification import check_rank, independent_columns
from statsmodels_sae.inputs.formula.design import Design
from statsmodels_sae.inputs.formula.uses import parse
from statsmodels_sae.inputs.formula.variables import FormulaSource
from statsmodels_sae.inputs.learning import training_of
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.learning.base import NO_FOLD
from statsmodels_sae.learning.expansion import Lines
from statsmodels_sae.learning.ridge import fit_ridge
from statsmodels_sae.learning.variances import fit_variances
from statsmodels_sae.solvers.options import MILD_HUBER

#: Turns rows into the problem that the solvers take.
Builder = Callable[[LinearRows], NestedProblem]

#: The rounds of a pilot fit and of the variances' regression.
_ROUNDS = 3
#: In the mean of its nest, an error counts as at most so many standard deviations.
_GROSS = 5.0


def _pilot_fit(rows: LinearRows, build: Builder) -> NestedFit:
    with single_thread():
        return cast(NestedFit, build(rows).solve(MILD_HUBER))


def learning_scale(rows: LinearRows, build: Builder) -> ResponseTransform | None:
    """Return the transform on whose scale a learner is trained.

    An open parameter comes from a fit on one covariate: a ridge regression of the normal scores,
    which needs no scale.
    """
    choice = rows.transform
    if choice is None or not choice.is_open:
        return None if choice is None else choice.completed()
    training = training_of(rows, None)
    scores = special.ndtri(stats.rankdata(training.y) / (len(training.y) + 1))
    with single_thread():
        ridge = fit_ridge(replace(training, y=scores, log_link=False), Lines.of(training.x)).member
        column = ridge.predict(training.x, np.full(len(scores), NO_FOLD))
    exog = np.column_stack([rows.exog, column])
    return _pilot_fit(
        replace(rows, exog=exog[:, independent_columns(exog)]), build
    ).solution.transform


def check_variance_formula(formula: Any, endog: Any, precision_weights: Any) -> None:
    """Refuse a `variance_formula` that cannot be read, or that goes with other weights."""
    if precision_weights is not None:
        raise ValueError("variance_formula estimates the precision_weights, so give only one.")
    if not isinstance(endog, FormulaSource):
        raise ValueError("variance_formula goes with from_formula, which has the data to read.")
    parsed = parse(formula)
    if parsed.lhs_termlist or patsy.INTERCEPT not in parsed.rhs_termlist:
        raise ValueError(
            "variance_formula has an intercept and no response, as in '~ urban + age'."
        )


def _own_errors(fit: NestedFit) -> tuple[Array, Array]:
    """Return by row the errors about the mean of their nest, at their own variance; and the nests.

    A nest is a cluster, or else an area. The error of a unit that is alone in its own is NaN.
    """
    structure = fit.problem.structure
    nests = structure.groups if structure.clusters is None else structure.clusters
    precision = np.broadcast_to(structure.weights, len(fit.resid))
    total = nests.expand(nests.sum(precision))
    limit = _GROSS * np.sqrt(fit.unit_var / precision)
    centred = (
        fit.errors - nests.expand(nests.sum(precision * fit.errors.clip(-limit, limit))) / total
    )
    kept_share = np.where(nests.expand(nests.counts) > 1, 1 - precision / total, np.nan)
    return fit.problem.by_row(centred / np.sqrt(kept_share)), fit.problem.by_row(nests.codes)


def with_fitted_variances(rows: LinearRows, build: Builder, drop_collinear: bool) -> LinearRows:
    """Estimate the regression of the log variances, and make the rows' precision weights of it."""
    z = np.asarray(rows.variance_exog)
    design = cast(Design, rows.variance_design)
    if drop_collinear and not (kept := independent_columns(z)).all():
        dropped = listing(np.array(design.columns)[~kept].tolist())
        note(f"The columns {dropped} of variance_formula are collinear, and are dropped.")
        z, design = z[:, kept], design.only(kept)

    rows = replace(rows, variance_exog=z, variance_design=design, precision_weights=None)
    for _ in range(_ROUNDS):
        errors, nest = _own_errors(_pilot_fit(rows, build))
        usable = ~np.isnan(errors)
        check_rank(z[usable], design.columns, 1, "units of variance_formula")
        found = fit_variances(errors[usable], z[usable], rows.row_weights()[usable], nest[usable])
        rows = replace(rows, precision_weights=1 / found.error_scale(z), variance_fit=found)
    return rows
