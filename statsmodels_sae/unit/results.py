"""The results of the linear unit-level models."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.linear import LinearResults
from statsmodels_sae.base.population import PopulationMethods
from statsmodels_sae.base.results import Note, kept
from statsmodels_sae.checks import strict
from statsmodels_sae.covariance.slopes import SlopesStructure
from statsmodels_sae.exceptions import BoundaryWarning, SmallAreaWarning
from statsmodels_sae.solvers.inference import covariance_score_test
from statsmodels_sae.solvers.linear import fit_linear
from statsmodels_sae.unit.request import UnitRequest

#: A Schoch fit that lies this many standard errors off the data is reported as pulled.
_PULLED = 2.5


def sample_sums(model: Any) -> dict[str, Array]:
    """Return the sample's sums by area, which are all that a plain prediction needs."""
    rows, structure = model._data(), model._structure
    groups = structure.groups
    return {
        "count": groups.counts * 1.0,
        "y": np.bincount(rows.area, rows.endog),
        "x": model._basis.from_params.T @ groups.sum(model._basis.rows),
        "z": groups.sum(structure.loadings()),
        "error_scale": groups.sum(1 / structure.weights)
        if structure.weighted
        else groups.counts * 1.0,
    }


def least_mean_weights(results: Any) -> pd.Series:
    """Return the areas whose units have the smallest mean weight."""
    rows = results.model._data()
    means = np.bincount(rows.area, results.weights) / np.bincount(rows.area)
    return pd.Series(means, rows.areas, name="mean weight")[means < 1].nsmallest(5)


class MeanMethods(PopulationMethods):
    """`predict` for the models of a continuous response."""

    _request_class = UnitRequest

    @kept
    def _sums(self: Any) -> dict[str, Array]:
        return sample_sums(self.model)

    @kept
    def _least_weights(self) -> pd.Series:
        return least_mean_weights(self)

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        kind: str = "reblup",
        bias_correction: bool | float = False,
        poverty_line: float | None = None,
        q: float | None = None,
        draws: int = 200,
        rng: Any = None,
        progress: bool = False,
    ) -> pd.Series:
        """Return an estimate for each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
        indicator : str or callable
            "mean" or "total". From `RobustBHF` and a census also "poverty_rate", "poverty_gap"
            and "poverty_severity" (or "fgt0", "fgt1" and "fgt2"), which have closed forms, and
            "median", "quantile", "gini", "quintile_share" or any function of an area's
            responses, which are simulated.
        kind : {"reblup", "synthetic"}
            With the area's own sample and predicted effects, or from the regression alone.
        bias_correction : bool or float
            Add back the area's errors, clipped at this many robust standard deviations, as
            Chambers et al. do; True means 3. For means and totals without a transform.
        poverty_line : float, optional
            On the response's original scale.
        q : float, optional
            The level of "quantile".
        draws : int
            The number of populations behind a simulated indicator.
        rng : int or numpy.random.Generator, optional
            The seed of those.
        progress : bool

        Returns
        -------
        Series
            By area, in the population's order.
        """
        options = {"indicator": indicator, "kind": kind, "bias_correction": bias_correction}
        options |= {
            "poverty_line": poverty_line,
            "q": q,
            "draws": draws,
            "rng": rng,
            "progress": progress,
        }
        return self._split(population, options)[0].estimate


class UnitResults(MeanMethods, LinearResults):
    """The results of `RobustBHF`.

    Under a transform, parameters, effects and residuals are on the model's scale, and
    predictions on the original one.
    """

    @cached_property
    def _y(self) -> Array:
        y, transform = super()._y, self._solution.transform
        return y if transform is None else transform.forward(y)

    @kept
    def _loglike(self) -> float | None:
        value, transform = self._gaussian_loglike(), self._solution.transform
        if value is None or transform is None:
            return value
        return value + transform.log_jacobian(self.model.endog)

    def _n_parameters(self) -> int:
        given = self.model._rows.settings.get("transform")
        return super()._n_parameters() + (given is not None and given.is_open)

    def _facts(self) -> list[tuple[str, Any]]:
        counts, details = self._sums()["count"], self._solution
        facts = [
            ("No. Areas:", len(counts)),
            ("Units an Area:", f"{counts.min():.0f} to {counts.max():.0f}"),
        ]
        facts += [("Gamma:", f"{self.gamma:g}")] if self.gamma is not None else []
        facts += [("Centering:", "median")] * (self._options.centering == "median")
        if details.transform is not None:
            facts.append(("Transform:", "Box-Cox" if details.transform.power else "log"))
            facts += [(f"{k.title()}:", f"{v:.6g}") for k, v in self.transform_params.items() if v]
        return [*facts, *super()._facts()]

    def _notes(self) -> list[Note]:
        notes, details = super()._notes(), self._solution
        remedy = "Use method='huber', which is not pulled."
        remedy += " centering='median' also stops a run-away." * (self._options.centering == "mean")
        if details.runaway:
            text = (
                "The fit has run away and did not converge: one-sided outliers have pushed it far "
                f"from the data. {remedy}"
            )
            notes = [Note(text, ConvergenceWarning), *notes[1:]]
        elif details.pull > _PULLED:
            text = (
                f"One-sided outliers have pulled this fit {details.pull:.1f} standard errors "
                f"away from the areas' centre, which also inflates area_var. {remedy}"
            )
            notes.append(Note(text, SmallAreaWarning))
        n_areas = len(self.model._rows.areas)
        if (details.effective_areas or np.inf) < n_areas / 3:
            text = (
                f"Few areas carry this fit: in effect {details.effective_areas:.1f} of "
                f"{n_areas}. Large areas need a smaller gamma; or use method='huber'."
            )
            notes.append(Note(text, SmallAreaWarning))
        if details.transform_at_end:
            text = (
                "The transform's parameter is at an end of its range; another transform may suit "
                "better."
            )
            notes.append(Note(text, BoundaryWarning))
        return notes

    def _effects(self) -> dict[str, pd.Series]:
        areas = self.model._rows.areas
        return {
            "random_effects": pd.Series(
                self._solution.effects[: len(areas)], areas, name="random_effects"
            )
        }

    @property
    def transform_params(self) -> pd.Series:
        """The ``shift`` and the ``power`` of the response's transform; empty without one."""
        transform = self._solution.transform
        return pd.Series({} if transform is None else vars(transform), dtype=float)

    @property
    def gamma(self) -> float | None:
        """The power of a density power divergence fit, given or chosen."""
        return self._solution.divergence and self._solution.divergence.gamma

    @property
    def gamma_path(self) -> pd.DataFrame | None:
        """After ``gamma="auto"``: each round's ``pilot``, its winning ``gamma`` and its ``mse``."""
        path = self._solution.divergence and self._solution.divergence.path
        return (
            None
            if path is None
            else pd.DataFrame(path, columns=["pilot", "gamma", "mse"], copy=True)
        )

    @strict
    def prediction_weights(
        self,
        population: Any = None,
        *,
        indicator: str = "mean",
        kind: str = "reblup",
        bias_correction: bool | float = False,
    ) -> pd.DataFrame:
        """Return the weights that turn the responses into the estimates of means or totals.

        Parameters
        ----------
        population, indicator, kind, bias_correction
            As in `predict`.

        Returns
        -------
        DataFrame
            A row an area, a column a sampled unit.
        """
        options = {"indicator": indicator, "kind": kind, "bias_correction": bias_correction}
        with single_thread():
            return self._split(population, options)[0].weights()


class SlopesResults(UnitResults):
    """The results of `RandomSlopesBHF`; `random_effects` are those of the first random term."""

    def _boundary_note(self, name: str, value: float) -> str:
        if name.startswith("cov("):
            return f"{name} is not estimated freely, because the covariance matrix is singular."
        if value == 0:
            return f"{name} is estimated at zero: that coefficient does not vary between areas."
        return (
            f"The effects behind {name} are perfectly correlated with the others: the covariance "
            "matrix is singular. The estimates are valid; correlated=False may be enough."
        )

    @property
    def random_coefficients(self) -> pd.DataFrame:
        """Each sampled area's predicted deviations from the fixed coefficients, a term a column."""
        rows = self.model._rows
        effects = self._solution.effects.reshape(-1, len(rows.areas)).T
        return pd.DataFrame(effects, rows.areas, rows.slopes_design.columns, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random coefficients."""
        terms, values = self.model._rows.slopes_design.columns, self.variance_params

        def entry(a: str, b: str) -> float:
            return values.get(f"var({a})" if a == b else f"cov({a}, {b})", 0.0)

        upper = np.array([[entry(a, b) for b in terms] for a in terms])
        return pd.DataFrame(upper + np.triu(upper, 1).T, terms, terms)

    def correlation_test(self) -> pd.Series:
        """Test that the random coefficients are uncorrelated.

        A classical fit gets the likelihood ratio test. A robust one gets the score test of its
        own equations, with the areas' contributions for their variance.

        Returns
        -------
        Series
            The chi-square ``statistic``, its ``df`` and the ``pvalue``.
        """
        model, structure = self.model, self.model._structure
        if not structure.pairs:
            raise ValueError("The test needs a fit with correlated=True and two random terms.")
        terms, weights = (
            model._rows.slopes_design.columns,
            structure.weights if structure.weighted else None,
        )
        independent = SlopesStructure(structure.groups, structure.design, terms, False, weights)
        with single_thread():
            null = fit_linear(independent, model._basis, self._y, self._options)
            theta = np.insert(null.theta, len(terms), np.zeros(len(structure.pairs)))
            at_null = type(self)(model, self._options, replace(null, theta=theta))
            if self._options.likelihood:
                statistic = max(2 * (self.llf - at_null._gaussian_loglike()), 0.0)
            else:
                statistic = covariance_score_test(*at_null._system)
        if not null.converged:
            raise RuntimeError(
                "The fit without correlations did not converge, so there is no test."
            )
        df = len(structure.pairs)
        return pd.Series(
            {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
        )
