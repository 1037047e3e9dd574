"""What the four area-level models share: their problem, and `fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.transforms import SCALES
from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.base.linear import read_options
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.base.separation import refuse_separation
from statsmodels_sae.covariance.area.base import AreaStructure
from statsmodels_sae.covariance.area.correlated import PeriodCorrelations
from statsmodels_sae.covariance.area.sar import Map
from statsmodels_sae.fits.adaptive import AdaptableAreaProblem
from statsmodels_sae.fits.area import AreaData, AreaProblem, RowKeys
from statsmodels_sae.fits.counts import CountProblem
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options

COMMON_METHODS = ("huber", "adaptive", "ml", "reml")


def _period_correlations(rows: AreaRows) -> PeriodCorrelations | None:
    """Return the correlations of the sampling errors; None if those are independent."""
    matrix = rows.sampling_corr
    if matrix is None or rows.time is None or not np.triu(matrix, 1).any():
        return None
    return PeriodCorrelations(np.unique(rows.time), matrix)


def _check_family_options(options: Options) -> None:
    if options.norm is not None:
        raise ValueError(
            "With a family, Huber's constant is widened for small counts, and no other norm is "
            "offered. Pass `k=`; to leave out gross errors, fit('adaptive', outliers='errors')."
        )
    if options.effects != "fellner" or options.effects_k is not None:
        raise ValueError(
            "With a family, each effect is a posterior mean under its own count, so there is no "
            "choice of `effects` or `effects_k`."
        )


class AreaModel(SmallAreaModel[AreaRows, AreaProblem]):
    """What the area-level models share."""

    _results_class: ClassVar[type[AreaResults]] = AreaResults
    _methods: ClassVar[tuple[str, ...]] = COMMON_METHODS
    _structure: ClassVar[type[AreaStructure]]

    def _build_problem(self, rows: AreaRows) -> AreaProblem:
        n_areas = len(rows.areas)
        area_map = None
        if rows.neighbors is not None:
            area_map = Map(sparse.csr_array(rows.neighbors, shape=(n_areas, n_areas)))
        data = AreaData(
            y=rows.endog,
            sampling_var=rows.sampling_var,
            exog=rows.exog,
            direct=rows.direct,
            direct_var=rows.direct_var,
            sample_size=np.nan if rows.sample_size is None else rows.sample_size,
            scale=None if rows.transform is None else SCALES[rows.transform],
            keys=RowKeys(rows.area, rows.time, rows.group),
            n_areas=n_areas,
            fixed=rows.fixed,
            area_map=area_map,
            group_labels=None if rows.groups is None else tuple(map(str, rows.groups)),
            sampling_corr=_period_correlations(rows),
        )
        counts = rows.counts()
        if counts is None:
            return AdaptableAreaProblem.of(data, self._structure)
        data = replace(data, scale=counts.family.scale)
        return CountProblem.of_counts(data, counts, self._structure)

    def _accept(self, rows: AreaRows) -> None:
        if (counts := rows.counts()) is not None:
            outcomes = counts.family.outcomes(counts.events, counts.size)
            refuse_separation(rows, np.sign(counts.events), outcomes, "areas")
        super()._accept(rows)

    def _check_method(self, method: str) -> None:
        """Refuse a method that these data do not allow."""
        rows = self.rows
        structure = self._problem.structure
        n_variances = len(structure.parameters)
        if method == "moment" and (len(rows.fixed) or n_variances > 1):
            raise ValueError("method='moment' takes neither variance_groups nor fixed_areas.")
        if method == "adjusted_reml":
            # With fewer areas, the likelihood times the variance has no maximum.
            random = ~np.isnan(rows.endog) & ~np.isin(rows.area, rows.fixed)
            fewest = random.sum() if rows.group is None else np.bincount(rows.group[random]).min()
            if fewest <= 2 or rows.nobs - len(rows.names) <= 2 * n_variances:
                raise ValueError(
                    "Too few areas for method='adjusted_reml': each variance needs 3 beyond the "
                    f"coefficients, and there are {rows.nobs} for {len(rows.names)} coefficients."
                )

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        outliers: str | None = None,
        k: float = DEFAULT_K,
        M: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        effects: str = "fellner",
        effects_k: float | None = None,
        progress: bool | None = None,
    ) -> AreaResults:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : str
            "huber" solves Sinha and Rao's bounded equations. "adaptive" adapts to the tails that
            the data show, and is the choice for skewed data. "ml" and "reml" give the classical
            EBLUP. `RobustFayHerriot` also has "moment", Fay and Herriot's estimator, and
            "adjusted_reml", Li and Lahiri's, which is never zero.
        outliers : {"real", "errors"}, optional
            For "adaptive". "real", the default: far-out values belong to the truth, so totals
            are kept and a far-out area is shrunk less. "errors": they are left out.
        k : float
            Huber's tuning constant. ``np.inf`` gives maximum likelihood.
        M : statsmodels.robust.norms.RobustNorm, optional
            Another norm, in place of `k`.
        start_params : results, dict or array_like, optional
            An earlier result, some parameters by name, or the coefficients followed by the
            variance parameters. The default is a robust fit.
        maxiter : int
        tol : float
            The largest standardised equation that counts as solved.
        effects : {"fellner", "closed_form"}
            Fellner's equation, or the one-step predictor.
        effects_k : float, optional
            Another Huber constant for predicting the effects.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        AreaResults

        Notes
        -----
        Let :math:`V` be the covariance of the direct estimates, :math:`U` its diagonal,
        :math:`\\psi` Huber's function and :math:`K` the mean of :math:`\\psi^2` at the standard
        normal distribution. With
        :math:`a = V^{-1} U^{1/2} \\psi(U^{-1/2} (y - X \\beta))`, "huber" solves

        .. math:: X' a = 0, \\qquad a' (\\partial_l V) a = K \\, tr(V^{-1} \\partial_l V)

        for the coefficients and each variance parameter :math:`l` (Warnholz 3.1 and 3.2). The
        effects then solve Fellner's equation (3.3), which clips both errors and effects.

        "adaptive" fits REML to the direct estimates cleaned of what lies three standard
        deviations out. Each estimate is then a posterior mean, averaged over the variance and
        over normal and heavy-tailed shapes. The manual's page on methods derives it.

        References
        ----------
        Warnholz, S. (2016). *Small Area Estimation Using Robust Extensions to Area Level
        Models*. Doctoral thesis, Freie Universität Berlin. Chapter 3.

        Fellner, W. H. (1986). Robust estimation of variance components. *Technometrics* 28,
        51-60.
        """
        options = read_options(
            method,
            self._methods,
            k=k,
            M=M,
            maxiter=maxiter,
            tol=tol,
            effects=effects,
            effects_k=effects_k,
            outliers=outliers,
        )
        self._check_method(options.method)
        if self.rows.family is not None:
            _check_family_options(options)
        return self._results_class(self, self._solve(options, start_params, progress))
