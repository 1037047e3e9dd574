"""The mean-shift score test for outliers in a GEE fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import multipletests

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_alpha, check_choice, strict

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

#: The most observations in one area: its working covariance is a dense matrix.
MAX_AREA_SIZE = 5_000
#: If the covariates leave no more than this share of a score's variance, that is rounding error.
_ABSORBED = 1e-9
_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr_bh", "fdr_by")


@strict
def mean_shift_test(
    results: GEEResults,
    *,
    level: str = "area",
    shift: str = "separate",
    adjust: str = "holm",
    alpha: float = 0.05,
) -> pd.DataFrame:
    r"""Test each area, or each observation, of a statsmodels GEE fit for a shift of its mean.

    This is the working score test, which trusts the fit's covariance structure and scale. Its
    chi-square p-values need responses that are not far from normal: for binary responses or
    small counts, test a common shift of areas that are not small.

    Parameters
    ----------
    results : statsmodels.genmod.generalized_estimating_equations.GEEResults
        Its groups are the areas.
    level : {"area", "observation"}
    shift : {"separate", "common"}
        For areas: a shift for each observation, with as many degrees of freedom; or one for all.
    adjust : {"holm", "bonferroni", "sidak", "fdr_bh", "fdr_by"}
        The adjustment for multiplicity.
    alpha : float

    Returns
    -------
    DataFrame
        ``statistic``, ``df``, ``pvalue``, ``adjusted_pvalue`` and ``outlier``, the smallest
        p-value first; for observations also their ``area``. A shift that the covariates already
        allow cannot be tested, and has no p-value.

    Notes
    -----
    The alternative adds a shift :math:`Z \gamma` to the linear predictor of area :math:`i`, and
    the hypothesis is :math:`\gamma = 0` (Hobza's equation 4.23). :math:`Z` is the identity for
    separate shifts, a column of ones for a common shift, and one column of the identity for an
    observation. Let :math:`V_i` be the area's working covariance, :math:`\phi` the scale,
    :math:`\Delta_i` the diagonal matrix of :math:`\partial \mu / \partial \eta`, and
    :math:`D_i = \Delta_i X_i`. The score and its variance over :math:`\phi` are

    .. math::

        U = Z' \Delta_i V_i^{-1} (y_i - \hat\mu_i),

        W = Z' \Delta_i \Bigl[V_i^{-1} - V_i^{-1} D_i
        \Bigl(\sum_d D_d' V_d^{-1} D_d\Bigr)^{-1} D_i' V_i^{-1}\Bigr] \Delta_i Z.

    The statistic :math:`U' W^{-} U / \phi` is referred to the chi-square distribution, with the
    rank of :math:`W` for its degrees of freedom.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 5.9 and equation 4.23.

    Pardo, M. C. and Hobza, T. (2014). Outlier detection method in GEEs. *Biometrical Journal* 56,
    838-850.

    Rotnitzky, A. and Jewell, N. (1990). Hypothesis testing of regression parameters in
    semiparametric generalized linear models for cluster correlated data. *Biometrika* 77, 485-497.
    """
    check_choice("level", level, ("area", "observation"))
    check_choice("shift", shift, ("separate", "common"))
    check_choice("adjust", adjust, _ADJUSTMENTS)
    model = _checked_model(results)
    fit = _PearsonFit(results)

    if level == "observation":
        tests = [_each_observation(area) for area in fit.area_scores()]
    elif shift == "common":
        tests = [_common_shift(area) for area in fit.area_scores()]
    else:
        tests = [_separate_shifts(area) for area in fit.area_scores()]
    statistic = np.concatenate([test.statistic for test in tests]) / results.scale
    df = np.concatenate([test.df for test in tests])

    tested = df > 0
    pvalue = np.where(tested, special.chdtrc(df, statistic), np.nan)
    adjusted = np.full(len(pvalue), np.nan)
    if tested.any():
        adjusted[tested] = multipletests(pvalue[tested], method=adjust)[1]
    columns = {
        "statistic": statistic,
        "df": df,
        "pvalue": pvalue,
        "adjusted_pvalue": adjusted,
        "outlier": adjusted < check_alpha(alpha),
    }
    table = _labelled(columns, model, fit.members, level)
    return table.sort_values(["pvalue", "statistic"], ascending=[True, False])


def _checked_model(results: GEEResults) -> GEE:
    model = getattr(results, "model", None)
    # By name, since the subclasses for ordinal and nominal responses expand the rows.
    if model is None or type(model).__name__ != "GEE" or model.constraint is not None:
        raise ValueError("This needs the results of an unconstrained statsmodels GEE.")
    if model.weights is not None and np.ptp(model.weights):
        raise ValueError("The test is not defined for a GEE with weights.")
    if max(len(rows) for rows in model.group_indices.values()) > MAX_AREA_SIZE:
        raise ValueError(
            f"An area has over {MAX_AREA_SIZE:,} observations, the limit of this test."
        )
    return model


class _AreaScore(NamedTuple):
    """The score for a shift of each of an area's Pearson residuals."""

    score: Array
    var: Array  #: its covariance matrix over the scale, with the coefficients estimated
    known_var: Array  #: the same if they were known: the inverse of the working correlation
    slope: Array  #: how far a unit of the linear predictor shifts each residual


class _Tests(NamedTuple):
    """One test or several, before the division by the scale."""

    statistic: Array
    df: Array


class _PearsonFit:
    """A GEE fit with each observation divided by the root of its variance function.

    The working covariance of the Notes is then the working correlation.
    """

    def __init__(self, results: GEEResults) -> None:
        model = results.model
        self.members = [np.asarray(model.group_indices[label]) for label in model.group_labels]
        self._cov_struct = results.cov_struct
        self._mean = np.asarray(results.fittedvalues)
        self._sd = np.sqrt(model.family.variance(self._mean))
        mean_slope = 1 / model.family.link.deriv(self._mean)
        self._slope = mean_slope / self._sd
        self._resid = (model.endog - self._mean) / self._sd
        self._design = model.exog * self._slope[:, None]

    def _precision(self, area: int) -> Array:
        """Return the inverse of an area's working correlation."""
        rows = self.members[area]
        matrix, is_correlation = self._cov_struct.covariance_matrix(self._mean[rows], area)
        if not is_correlation:
            matrix = matrix / np.outer(self._sd[rows], self._sd[rows])
        return np.linalg.inv(matrix)

    def area_scores(self) -> Iterator[_AreaScore]:
        """Yield each area's score. Its precision is made twice, so that only one is ever held."""
        designs = [self._design[rows] for rows in self.members]
        weighted = [self._precision(area) @ design for area, design in enumerate(designs)]
        information = sum(design.T @ weighted[area] for area, design in enumerate(designs))
        params_cov = np.linalg.pinv(information)
        for area, rows in enumerate(self.members):
            precision = self._precision(area)
            absorbed = weighted[area] @ params_cov @ weighted[area].T
            yield _AreaScore(
                score=precision @ self._resid[rows],
                var=precision - absorbed,
                known_var=precision,
                slope=self._slope[rows],
            )


def _single_tests(score: Array, var: Array, known_var: Array | float) -> _Tests:
    """Test each score on one degree of freedom, or on none if the covariates absorb its shift."""
    testable = var > _ABSORBED * known_var
    return _Tests(score**2 / np.where(testable, var, np.inf), testable.astype(int))


def _each_observation(area: _AreaScore) -> _Tests:
    return _single_tests(area.score, area.var.diagonal(), area.known_var.diagonal())


def _common_shift(area: _AreaScore) -> _Tests:
    direction = area.slope[:, None]
    var = direction.T @ area.var @ direction
    known_var = direction.T @ area.known_var @ direction
    return _single_tests(area.score @ direction, var[0], known_var[0])


def _separate_shifts(area: _AreaScore) -> _Tests:
    """Add up the tests along the eigenvectors, whose scores are uncorrelated."""
    variances, directions = np.linalg.eigh(area.var)
    parts = _single_tests(area.score @ directions, variances, area.known_var.diagonal().max())
    return _Tests(parts.statistic.sum(keepdims=True), parts.df.sum(keepdims=True))


def _labelled(
    columns: dict[str, Array], model: GEE, members: list[Array], level: str
) -> pd.DataFrame:
    """Return the tests as a frame; they are in the order of the areas."""
    if level == "area":
        return pd.DataFrame(columns, pd.Index(model.group_labels, name="area"))
    index = model.data.row_labels
    if index is None:
        index = pd.RangeIndex(len(model.endog))
    area = np.repeat(model.group_labels, [len(rows) for rows in members])
    return pd.DataFrame({"area": area, **columns}, index[np.concatenate(members)])
