"""The logit mixed model."""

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
from statsmodels_sae.base.population import weight_facts
from statsmodels_sae.base.saved import Effects, SavedFigure
from statsmodels_sae.binary.base import BinaryResults, binary_data, check_separation
from statsmodels_sae.fits.logit import LogitFit, LogitProblem, expectation_nodes, likelihood_nodes
from statsmodels_sae.inputs.binary import BinaryRows, check_effects, read_binary
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.predictors.registry import LOGIT_PREDICTORS
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.summary.content import Fact

#: The methods that work at the effects' mode alone.
_MODAL_METHODS = ("laplace", "pql")
#: NumPy's Gauss-Hermite rule is tested up to this many nodes.
_MOST_NODES = 100


class LogitResults(BinaryResults[LogitFit]):
    """The results of `LogitBHF`. Effects are posterior modes on the logit scale.

    Its `weights` are all one: this fit down-weights no row.
    """

    options: BinaryOptions
    _predictors = LOGIT_PREDICTORS

    @SavedFigure
    def _effects(self) -> Effects:
        rows = self.rows
        by_area, by_site = np.split(self._solution.effects, [len(rows.areas)])
        if rows.periods is None:
            return Effects(pd.Series(by_area, rows.areas, name="random_effects"))
        area, period = np.divmod(self._fit.problem.keys, len(rows.periods))
        sites = pd.MultiIndex.from_arrays([rows.areas[area], rows.periods[period]])
        return Effects(
            pd.Series(by_area[area] + by_site, sites, name="random_effects"),
            pd.Series(by_area, rows.areas, name="area_effects"),
            pd.Series(by_site, sites, name="time_effects"),
        )

    def _labelled_effects(self) -> Effects:
        return self._effects

    def _facts(self) -> list[Fact]:
        facts: list[Fact] = [("No. Areas:", len(self.rows.areas))]
        if self.rows.periods is not None:
            facts.append(("No. Periods:", len(self.rows.periods)))
        facts += weight_facts(self.rows)
        if self.method == "quadrature":
            facts.append(("Nodes:", self.options.nodes))
        return facts


def _read_nodes(nodes: Any, method: str, n_periods: int) -> int:
    if method in _MODAL_METHODS:
        return 1
    if nodes is None:
        return expectation_nodes(n_periods) if method == "msm" else likelihood_nodes(n_periods)
    fewest = 2 if method == "msm" else 1  # one node cannot show a variance
    check_number("nodes", nodes, fewest - 1, _MOST_NODES + 1)
    return check_count("nodes", nodes)


class LogitBHF(SmallAreaModel[BinaryRows, LogitProblem]):
    """The logit model with a random effect for each area, for binary and binomial responses.

    With `time`, each area and period has an independent effect too. The variance parameters
    are ``area_var`` and then ``time_var``, or ``time_var[period]`` for each period.

    Parameters
    ----------
    endog : array_like
        Zero or one, or the number of successes.
    exog : array_like
        The covariates. No constant is added.
    area : str or array_like
    trials : str or array_like, optional
        The number of trials behind each row.
    survey_weights : str or array_like, optional
        The number of the population's trials that each sampled one stands for; their scale does
        not matter. The fit then solves the equations of a pseudo-likelihood, and has no `llf`.
    time : str or array_like, optional
        Each row's period.
    time_variance : {"common", "by_period"}
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.

    Notes
    -----
    Given the effects, the successes of row ``j`` in area ``i`` and period ``t`` are binomial,
    with ``logit(p) = x_itj' beta + u_i + v_it``. The effects are normal and independent.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 4.2.

    Jiang, J. (1998). Consistent estimators in generalized linear models. *Journal of the American
    Statistical Association* 93, 720-729.

    Breslow, N. E. and Clayton, D. G. (1993). Approximate inference in generalized linear mixed
    models. *Journal of the American Statistical Association* 88, 9-25.
    """

    _title = "Logit Mixed Model"
    _results_class: ClassVar[type[LogitResults]] = LogitResults

    def _build_problem(self, rows: BinaryRows) -> LogitProblem:
        period_labels = None
        if rows.by_period and rows.periods is not None:
            period_labels = tuple(map(str, rows.periods))
        return LogitProblem.of(binary_data(rows), period_labels)

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        area: Any = None,
        trials: Any = None,
        survey_weights: Any = None,
        time: Any = None,
        time_variance: str = "common",
        missing: str = "drop",
    ) -> None:
        check_choice("time_variance", time_variance, ("common", "by_period"))
        if area is None or (time is None and time_variance != "common"):
            raise ValueError("This model needs `area=`, and time_variance needs `time=`.")
        keywords = {"area": area, "trials": trials, "time": time, "survey_weights": survey_weights}
        rows = read_binary(endog, exog, keywords, missing)
        check_separation(rows)
        check_effects(rows)
        self._accept(replace(rows, by_period=time_variance == "by_period"))

    @strict
    def fit(
        self,
        method: str = "quadrature",
        *,
        nodes: int | None = None,
        draws: int | None = None,
        rng: Any = None,
        start_params: Any = None,
        maxiter: int = 200,
        tol: float = 1e-8,
        progress: bool | None = None,
    ) -> LogitResults:
        """Estimate the parameters and predict the effects. The model is left unchanged.

        Parameters
        ----------
        method : {"quadrature", "laplace", "pql", "msm"}
            Maximum likelihood by adaptive Gauss-Hermite quadrature or by Laplace's
            approximation; penalised quasi-likelihood; or Jiang's method of simulated moments.
        nodes : int, optional
            Quadrature nodes for each effect: 15 by default, and 7 with periods.
        draws : int, optional
            For "msm": simulate its expectations with this many effects. By default they come
            from quadrature, which is the limit of many draws.
        rng : int or numpy.random.Generator, optional
            The seed of those draws.
        start_params : results, dict or array_like, optional
            An earlier result, some parameters by name, or the coefficients followed by the
            variances.
        maxiter : int
        tol : float
            The largest standardised equation that counts as solved.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        LogitResults
        """
        method = read_method(method, ("quadrature", *_MODAL_METHODS, "msm"))
        stray_nodes = nodes is not None and method in _MODAL_METHODS
        stray_draws = draws is not None and method != "msm"
        if stray_nodes or stray_draws:
            raise ValueError("nodes goes with 'quadrature' and 'msm', and draws with 'msm'.")
        options = BinaryOptions(
            method,
            nodes=_read_nodes(nodes, method, self._problem.data.n_periods),
            tol=check_number("tol", tol, 0, np.inf),
            maxiter=check_count("maxiter", maxiter, 0),
        )
        if draws is not None:
            options = replace(options, draws=check_count("draws", draws, 2), seed=root_seed(rng))
        return self._results_class(self, self._solve(options, start_params, progress))
