"""Binary regression by the median estimators of Hobza, Pardo and Vajda."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.model import SmallAreaModel, read_start
from statsmodels_sae.base.results import kept
from statsmodels_sae.binary.rates import Engine
from statsmodels_sae.binary.results import BinaryResults
from statsmodels_sae.checks import check_choice, check_count, check_number, strict
from statsmodels_sae.inputs.binary import read_binary
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.replicates import root_seed
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.links import LINKS, inverse_link
from statsmodels_sae.solvers.median import MedianProblem, fit_median
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.solution import Solution


class MedianEngine(Engine):
    """A median estimator as arrays."""

    def __init__(self, rows: UnitRows, options: BinaryOptions) -> None:
        self.exog, self.trials, self.options = rows.exog, np.ones(1), options
        self.basis = Basis(rows.exog)
        self.link = partial(inverse_link, rows.settings["link"], rows.settings["shape"])

    def fit(
        self, y: Array, start: Array | None, rng: np.random.Generator | None = None
    ) -> Solution:
        # A replicate smooths with noise of its own.
        options = self.options if rng is None else replace(self.options, seed=root_seed(rng))
        return fit_median(self.basis, y, self.link, options, start)

    def probability(self, eta: Array) -> Array:
        return self.link(eta)[0]


class MedianResults(BinaryResults):
    """The results of `MedianLogit`; its `wald_test` is the Wald-type test of Hobza (4.22)."""

    _kinds = ("plugin", "synthetic")

    @cached_property
    def _engine(self) -> MedianEngine:  # type: ignore[override]
        return MedianEngine(self.model._data(), self._options)

    @property
    def _system(self) -> tuple[MedianProblem, Array]:
        engine = self._engine
        problem = MedianProblem(engine.basis.rows, self.model.endog, engine.link, self._options)
        return problem, engine.basis.from_params @ self._solution.params

    @kept
    def _coefficient_cov(self) -> Array:
        problem, beta = self._system
        slope, meat = problem.moments(beta)
        bread = self._engine.basis.to_params @ np.linalg.pinv(slope)
        return bread @ meat @ bread.T

    def _variances(self) -> tuple[list[str], Array]:
        return [], np.zeros(0)

    def _variance_cov(self) -> Array:
        return np.zeros((0, 0))

    @kept
    def _equations(self) -> Array:
        (problem, beta), back = self._system, self._engine.basis.from_params
        value = -problem.gradient(beta, problem.final_loss()) @ back
        return np.array([value, np.sqrt((back.T @ problem.moments(beta)[1] @ back).diagonal())])

    def _loglike(self) -> float | None:
        return None

    @kept
    def _effects(self) -> dict[str, pd.Series]:
        rows = self.model._rows
        areas = rows.areas if "area" in rows.sources else rows.areas[:0]
        return {"random_effects": pd.Series(0.0, areas, name="random_effects")}

    def _facts(self) -> list[tuple[str, Any]]:
        settings = self.model._rows.settings
        return [
            (
                "Link:",
                settings["link"] + (f", shape {settings['shape']:g}" if settings["shape"] else ""),
            )
        ]

    @property
    def weights(self) -> Array:
        """Each unit's weight relative to its weight in the likelihood equations.

        It falls from one, at a probability of one half, to zero at either end, whatever the
        response: a surprising unit at a leverage point thus has little influence.
        """
        p = self.fittedvalues
        return p * (1 - p) / (2 * np.maximum(p, 1 - p) ** 3)


class MedianLogit(SmallAreaModel):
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
    """

    _title = "Median Binary Regression"
    _results_class = MedianResults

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
        settings = {
            "link": link,
            "shape": None if shape is None else check_number("shape", shape, 0, np.inf),
        }
        self._accept(read_binary(endog, exog, {"area": area}, missing, settings))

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
    ) -> Any:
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

        Returns
        -------
        MedianResults
        """
        rows = self._data()
        check_choice("method", method, ("modified", "median", "enhanced"))
        if draws is not None and method != "enhanced":
            raise ValueError("draws goes with method='enhanced'.")
        options = BinaryOptions(
            method,
            draws=check_count("draws", 10 if draws is None else draws)
            if method == "enhanced"
            else None,
            seed=0 if method == "modified" else root_seed(rng),
            tol=check_number("tol", tol, 0, np.inf),
            maxiter=check_count("maxiter", maxiter, 0),
        )
        with single_thread():
            solution = MedianEngine(rows, options).fit(
                rows.endog, read_start(start_params, rows.names, [])
            )
        return MedianResults(self, options, solution)._announce()
