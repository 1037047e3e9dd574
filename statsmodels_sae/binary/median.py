"""Binary regression by the median estimators of Hobza, Pardo and Vajda."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import (
    check_choice,
    check_count,
    check_number,
    read_method,
    strict,
)
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.base.saved import Effects
from statsmodels_sae.binary.base import BinaryResults, binary_data, check_separation
from statsmodels_sae.fits.median import MedianFit, MedianProblem
from statsmodels_sae.inputs.binary import BinaryRows, read_binary
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.predictors.registry import MEDIAN_PREDICTORS
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.median import LINKS
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.summary.content import Fact

#: The k of the k-enhanced estimator, unless the user gives one.
_USUAL_DRAWS = 10


class MedianResults(BinaryResults[MedianFit]):
    """The results of `MedianLogit`; its `wald_test` is the Wald-type test of Hobza (4.22).

    A unit's entry in `weights` is relative to its weight in the likelihood equations. It falls
    from one, at a probability of one half, to zero at either end, whatever the response: a
    surprising unit at a leverage point thus has little influence.
    """

    _predictors = MEDIAN_PREDICTORS

    def _labelled_effects(self) -> Effects:
        rows = self.rows
        areas = rows.areas if "area" in rows.sources else rows.areas[:0]
        return Effects(pd.Series(0.0, areas, name="random_effects"))

    def _facts(self) -> list[Fact]:
        link = self.rows.link
        if self.rows.shape is not None:
            link += f", shape {self.rows.shape:g}"
        return [("Link:", link)]

    def _convergence_note(self) -> str:
        if not self._solution.runaway:
            return super()._convergence_note()
        return (
            "The fit has run away and did not converge: the covariates separate the successes "
            "from the failures but for a few units, which a median estimator takes for outliers, "
            "so its slope is far too steep. Do not publish these estimates. Use the likelihood "
            "(LogitBHF, or statsmodels' Logit), or drop or coarsen the steepest covariate."
        )


class MedianLogit(SmallAreaModel[BinaryRows, MedianProblem]):
    """Robust regression for a binary response, without random effects.

    Parameters
    ----------
    endog : array_like
        Zero or one.
    exog : array_like
        The covariates. No constant is added.
    link : {"logit", "probit", "loglog", "cloglog", "scobit", "power_logit"}
    shape : float, optional
        The exponent that the last two need: their probabilities are
        ``1 - expit(-eta) ** shape`` and ``expit(eta) ** shape``.
    area : str or array_like, optional
        Each unit's area. It does not affect the fit; with it, a predicted rate counts the
        sampled units as they were observed.
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.

    Notes
    -----
    A uniform variable added to each response makes it continuous, with a median that rises with
    the probability of a success. The estimators fit that median by least absolute deviations.

    References
    ----------
    Hobza, T., Pardo, L. and Vajda, I. (2008). Robust median estimator in logistic regression.
    *Journal of Statistical Planning and Inference* 138, 3822-3840.

    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Equations 4.16 to 4.22.
    """

    _title = "Median Binary Regression"
    _results_class: ClassVar[type[MedianResults]] = MedianResults

    def _build_problem(self, rows: BinaryRows) -> MedianProblem:
        return MedianProblem(binary_data(rows), rows.link, rows.shape, Basis(rows.exog))

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        link: str = "logit",
        shape: float | None = None,
        area: Any = None,
        missing: str = "drop",
    ) -> None:
        check_choice("link", link, LINKS)
        if (link in ("scobit", "power_logit")) != (shape is not None):
            raise ValueError("shape goes with the links 'scobit' and 'power_logit', which need it.")
        if shape is not None:
            shape = check_number("shape", shape, 0, np.inf)
        rows = read_binary(endog, exog, {"area": area}, missing)
        check_separation(rows)
        self._accept(replace(rows, link=link, shape=shape))

    @strict
    def fit(
        self,
        method: str = "modified",
        *,
        draws: int | None = None,
        rng: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        progress: bool | None = None,
    ) -> MedianResults:
        """Estimate the coefficients. The model is left unchanged.

        Parameters
        ----------
        method : {"modified", "median", "enhanced"}
            "median" adds a uniform draw to each response and fits its median. "enhanced", the
            k-enhanced estimator, averages the loss over several draws. "modified" integrates
            over them; it is the most efficient of the three, and is not random.
        draws : int, optional
            The k of "enhanced"; 10 by default.
        rng : int or numpy.random.Generator, optional
            The seed of the draws.
        start_params : results, dict or array_like, optional
        maxiter : int
        tol : float
            The largest standardised equation that counts as solved.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        MedianResults
        """
        method = read_method(method, ("modified", "median", "enhanced"))
        if draws is not None and method != "enhanced":
            raise ValueError("draws goes with method='enhanced'.")
        if method == "enhanced":
            draws = check_count("draws", _USUAL_DRAWS if draws is None else draws)
        options = BinaryOptions(
            method,
            draws=draws,
            seed=0 if method == "modified" else root_seed(rng),
            tol=check_number("tol", tol, 0, np.inf),
            maxiter=check_count("maxiter", maxiter, 0),
        )
        return self._results_class(self, self._solve(options, start_params, progress))
