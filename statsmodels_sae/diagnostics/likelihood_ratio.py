"""The likelihood ratio test, for the pairs of fits in which it has a meaning."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import triangular_factor
from statsmodels_sae._util.parameters import Kind, Parameter
from statsmodels_sae._util.wording import listing
from statsmodels_sae.protocols import Results, fit_of

#: What two fits must have in common, if their rows have it, for their data to be the same.
_DATA = ("endog", "area", "sampling_var", "precision_weights", "trials", "exposure", "family")
#: A column lies in a span if no more than this share of it is left over.
_ROUNDING = 1e-8
#: The larger model's log-likelihood may fall short by this much, through the fits' tolerance.
_SLACK = 1e-5
_OTHERWISE = (
    "Test coefficients with wald_test or wald_test_terms, and compare whole fits with "
    "diagnostics.cross_validate."
)
_NOT_NESTED = "`restricted` must be a special case of this model, but {}. "


def _are_equal(first: Any, second: Any) -> bool:
    are_numbers = all(np.asarray(own).dtype.kind == "f" for own in (first, second))
    return np.array_equal(first, second, equal_nan=are_numbers)


def _check_comparable(full: Results, restricted: Results) -> None:
    for results in (full, restricted):
        if results.rows.learner is not None:
            raise ValueError(f"A learner's columns were fitted to the response. {_OTHERWISE}")
        if fit_of(results).loglike() is None:
            raise ValueError(
                f"A robust or weighted fit has no likelihood, so use fit('ml'). {_OTHERWISE}"
            )
        if not results.converged:
            raise ValueError("One of the fits did not converge, so its likelihood is no maximum.")
    if full.method != restricted.method:
        raise ValueError(
            f"The fits by {full.method!r} and {restricted.method!r} have different likelihoods. "
            "Fit both by one method."
        )
    for name in (*_DATA, "sampling_corr"):
        if not _are_equal(getattr(full.rows, name, None), getattr(restricted.rows, name, None)):
            raise ValueError(
                f"The fits differ in their {name}. They need the same rows, in the same order, and "
                "the same response."
            )


def _spans(full: Results, restricted: Results) -> bool:
    """Whether the first fit's covariates can make all of the second's."""
    larger, smaller = (own.rows.exog[own.rows.fitted_rows()] for own in (full, restricted))
    larger = larger / np.linalg.norm(larger, axis=0)
    left_over = smaller - larger @ np.linalg.lstsq(larger, smaller, rcond=None)[0]
    return bool(
        (np.linalg.norm(left_over, axis=0) <= _ROUNDING * np.linalg.norm(smaller, axis=0)).all()
    )


def _estimates_transform(results: Results) -> bool:
    return bool(getattr(getattr(results.rows, "transform", None), "is_open", False))


def _further_variances(full: Results, restricted: Results) -> list[Parameter]:
    own, theirs = (fit_of(results).problem.variance_parameters for results in (full, restricted))
    if lacking := {one.name for one in theirs} - {one.name for one in own}:
        raise ValueError(_NOT_NESTED.format(f"only it has {listing(sorted(lacking))}") + _OTHERWISE)
    return [one for one in own if one.name not in restricted.variance_params]


def _check_nested(full: Results, restricted: Results) -> None:
    if not _spans(full, restricted):
        raise ValueError(_NOT_NESTED.format("it has covariates that this one lacks") + _OTHERWISE)
    if full.options.traits.restricted and len(full.params) != len(restricted.params):
        raise ValueError(
            "The restricted likelihoods of different covariates cannot be compared. Use fit('ml')."
        )
    own, theirs = (fit_of(results).solution.transform for results in (full, restricted))
    if own == theirs and not _estimates_transform(restricted):
        return
    # The fixed one of the two parameters must agree; no transform is Box and Cox's power of one.
    choice: Any = getattr(full.rows, "transform", None)
    shift, power = (0.0, 1.0) if theirs is None else (theirs.shift, theirs.power)
    is_case = _estimates_transform(full) and (choice.shift == shift or choice.power == power)
    if _estimates_transform(restricted):
        is_case = getattr(restricted.rows, "transform", None) == choice
    if not is_case:
        raise ValueError(_NOT_NESTED.format("it has another transform") + _OTHERWISE)


def _restricted_scale(results: Results) -> float:
    """Return half of ``log |X' X|``, by which a restricted likelihood depends on X's coding."""
    x = results.rows.exog[results.rows.fitted_rows()]
    return float(np.log(np.abs(triangular_factor(x).diagonal())).sum())


def likelihood_ratio_test(full: Results, restricted: Results) -> tuple[float, float, int]:
    """Return the statistic, its p-value and its degrees of freedom; see `compare_lr_test`."""
    _check_comparable(full, restricted)
    further = _further_variances(full, restricted)
    _check_nested(full, restricted)
    df = len(further) + len(full.params) - len(restricted.params)
    df += _estimates_transform(full) - _estimates_transform(restricted)
    if df == 0:
        raise ValueError(_NOT_NESTED.format("it has as many parameters") + _OTHERWISE)

    larger, smaller = (float(np.asarray(fit_of(own).loglike())) for own in (full, restricted))
    gain = larger - smaller
    if full.options.traits.restricted:
        gain += _restricted_scale(full) - _restricted_scale(restricted)
    if gain < -_SLACK:
        raise ValueError(_NOT_NESTED.format("its likelihood is higher") + _OTHERWISE)
    statistic = 2 * max(gain, 0.0)

    p_value = special.chdtrc(df, statistic)
    if [one.kind for one in further] == [Kind.VARIANCE]:
        with_one_less = special.chdtrc(df - 1, statistic) if df > 1 else float(gain <= _SLACK)
        p_value = (p_value + with_one_less) / 2
    return statistic, float(p_value), df
