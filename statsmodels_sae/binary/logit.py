"""The logit mixed model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.model import SmallAreaModel, read_start
from statsmodels_sae.base.results import kept
from statsmodels_sae.binary.rates import Cells, Engine
from statsmodels_sae.binary.results import BinaryResults
from statsmodels_sae.checks import check_choice, check_count, check_number, strict
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.inputs.binary import check_effects, read_binary
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.replicates import root_seed
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.glmm import Mode, Nesting, Quadrature
from statsmodels_sae.solvers.logit import LogitEquations, fit_logit
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.solution import Solution

#: Nodes an effect, without and with periods.
_FIT_NODES, _PREDICT_NODES = (15, 7), (25, 11)


class LogitEngine(Engine):
    """The logit mixed model as arrays."""

    def __init__(self, rows: UnitRows, options: BinaryOptions) -> None:
        self.exog, self.options = rows.exog, options
        self.trials = np.ones(1) if rows.weights is None else rows.weights
        self.n_periods = 1 if rows.periods is None else len(rows.periods)
        self.by_period = rows.settings["time_variance"] == "by_period"
        key = rows.area * self.n_periods + (0 if rows.period is None else rows.period)
        self.keys, self.cell = np.unique(key, return_inverse=True)
        self.order, self.nesting = self._nest(self.cell, self.keys, len(rows.areas))
        self.basis = Basis(rows.exog, self.order)

    def _nest(self, cell: Array, keys: Array, n_areas: int) -> tuple[Array, Nesting]:
        order, (area, period) = np.argsort(cell, kind="stable"), np.divmod(keys, self.n_periods)
        parameter = None if self.n_periods == 1 else 1 + period * self.by_period
        trials = self.trials if len(self.trials) == 1 else self.trials[order]
        return order, Nesting(
            Groups(cell[order], len(keys)), Groups(area, n_areas), trials, parameter
        )

    def _nest_targets(self, cells: Cells) -> tuple[Array, Nesting]:
        return self._nest(
            cells.sample_target, np.arange(cells.shape[0] * cells.shape[1]), cells.shape[0]
        )

    def fit(
        self, y: Array, start: Array | None, rng: np.random.Generator | None = None
    ) -> Solution:
        return fit_logit(self.nesting, self.basis, y[self.order], self.options, start)

    def probability(self, eta: Array) -> Array:
        return special.expit(eta)

    def effect_nodes(
        self, cells: Cells, y: Array, solution: Solution, kind: str
    ) -> tuple[Array, Array]:
        order, nesting = self._nest_targets(cells)
        if kind == "synthetic":  # with no trials, the posterior is the prior
            y, nesting = 0 * y, replace(nesting, trials=np.zeros(1))
        mode = Mode(nesting, y[order], (self.exog @ solution.params)[order], solution.theta)
        posterior = Quadrature(mode, 1 if kind == "plugin" else _PREDICT_NODES[self.n_periods > 1])
        size = nesting.cells.size
        offset, mass = posterior.offset.reshape(-1, size), posterior.mass.reshape(-1, size)
        used = mass.max(axis=1) > 1e-11
        return offset[used], mass[used]

    def draw_effects(self, cells: Cells, solution: Solution, rng: np.random.Generator) -> Array:
        nesting = self._nest_targets(cells)[1]
        phi1, phi2 = nesting.scales(solution.theta)
        shared = nesting.areas.expand(rng.standard_normal(nesting.areas.size))
        return phi1 * shared + phi2 * rng.standard_normal(len(phi2))


class LogitResults(BinaryResults):
    """The results of `LogitBHF`. Effects are posterior modes on the logit scale."""

    _kinds = ("ebp", "plugin", "synthetic")

    @cached_property
    def _engine(self) -> LogitEngine:  # type: ignore[override]
        return LogitEngine(self.model._data(), self._options)

    @property
    def _system(self) -> tuple[LogitEquations, Array]:
        engine, solution = self._engine, self._solution
        equations = LogitEquations(
            engine.nesting, engine.basis.rows, self.model.endog[engine.order], self._options
        )
        return equations, np.append(engine.basis.from_params @ solution.params, solution.theta)

    @kept
    def _covariance(self) -> Array:
        (equations, at), p = self._system, len(self.params)
        back = np.eye(len(at))
        back[:p, :p] = self._engine.basis.to_params
        return (
            back
            @ equations.covariance(at, np.append(np.ones(p, bool), ~self._solution.at_boundary))
            @ back.T
        )

    def _coefficient_cov(self) -> Array:
        return self._covariance()[: len(self.params), : len(self.params)]

    def _variance_cov(self) -> Array:
        return self._covariance()[len(self.params) :, len(self.params) :]

    def _variances(self) -> tuple[list[str], Array]:
        return self.model._variance_names(), self._solution.theta

    @kept
    def _equations(self) -> Array:
        (equations, at), p = self._system, len(self.params)
        value, spread, _ = equations(at)
        if self.method == "msm":
            spread = (by_area := equations.moments(at)) @ by_area.T
        back = np.eye(len(at))
        back[:p, :p] = self._engine.basis.from_params
        return np.array([value @ back, np.sqrt((back.T @ spread @ back).diagonal())])

    @kept
    def _loglike(self) -> float | None:
        equations, at = self._system
        return equations.loglike(at) if self._options.likelihood else None

    @kept
    def _effects(self) -> dict[str, pd.Series]:
        rows, keys = self.model._data(), self._engine.keys
        by_area, by_cell = np.split(self._solution.effects, [len(rows.areas)])
        if rows.periods is None:
            return {"random_effects": pd.Series(by_area, rows.areas, name="random_effects")}
        area, period = np.divmod(keys, len(rows.periods))
        index = pd.MultiIndex.from_arrays([rows.areas[area], rows.periods[period]])
        return {
            "random_effects": pd.Series(by_area[area] + by_cell, index, name="random_effects"),
            "area_effects": pd.Series(by_area, rows.areas, name="area_effects"),
            "time_effects": pd.Series(by_cell, index, name="time_effects"),
        }

    def _unit_effects(self) -> Array:
        return self.random_effects.to_numpy()[self._engine.cell]

    def _facts(self) -> list[tuple[str, Any]]:
        rows = self.model._rows
        facts = [("No. Areas:", len(rows.areas))]
        facts += [] if rows.periods is None else [("No. Periods:", len(rows.periods))]
        return facts + [("Nodes:", self._options.nodes)] * (self.method == "quadrature")

    @property
    def weights(self) -> Array:
        """Ones: this fit down-weights no row."""
        return np.ones(self.model._data().nobs)


class LogitBHF(SmallAreaModel):
    """The logit model with a random effect an area, for binary and binomial responses.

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
    time : str or array_like, optional
        Each row's period.
    time_variance : {"common", "by_period"}
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.
    """

    _title = "Logit Mixed Model"
    _results_class = LogitResults

    @strict
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        area: Any = None,
        trials: Any = None,
        time: Any = None,
        time_variance: str = "common",
        missing: str = "drop",
    ) -> None:
        check_choice("time_variance", time_variance, ("common", "by_period"))
        if area is None or (time is None and time_variance != "common"):
            raise ValueError("This model needs `area=`, and time_variance needs `time=`.")
        keywords = {"area": area, "trials": trials, "time": time}
        rows = read_binary(endog, exog, keywords, missing, {"time_variance": time_variance})
        check_effects(rows)
        self._accept(rows)

    def _variance_names(self) -> list[str]:
        rows = self._rows
        if rows.settings["time_variance"] == "by_period":
            return ["area_var", *(f"time_var[{period}]" for period in rows.periods)]
        return ["area_var"] if rows.periods is None else ["area_var", "time_var"]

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
    ) -> Any:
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

        Returns
        -------
        LogitResults
        """
        rows = self._data()
        check_choice("method", method, ("quadrature", "laplace", "pql", "msm"))
        if (nodes is not None and method in ("laplace", "pql")) or (
            draws is not None and method != "msm"
        ):
            raise ValueError("nodes goes with 'quadrature' and 'msm', and draws with 'msm'.")
        if nodes is None:
            usual = _PREDICT_NODES if method == "msm" else _FIT_NODES
            nodes = 1 if method in ("laplace", "pql") else usual[rows.periods is not None]
        check_number("nodes", nodes, method == "msm", 101)
        options = BinaryOptions(
            method,
            check_count("nodes", nodes),
            None if draws is None else check_count("draws", draws, 2),
            0 if draws is None else root_seed(rng),
            check_number("tol", tol, 0, np.inf),
            check_count("maxiter", maxiter, 0),
        )
        start = read_start(start_params, rows.names, self._variance_names())
        with single_thread():
            solution = LogitEngine(rows, options).fit(rows.endog, start)
        return LogitResults(self, options, solution)._announce()
