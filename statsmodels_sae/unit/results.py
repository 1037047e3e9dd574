"""The results of the models that predict a continuous response for a population."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, TypeVar, overload

import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.base.learning import LearnerResults
from statsmodels_sae.base.linear import robustness_facts
from statsmodels_sae.base.notes import SWAYED, fellner_notes, left_out_notes
from statsmodels_sae.base.population import OneIndicator, OneLine, PopulationResults, weight_facts
from statsmodels_sae.base.saved import Effects, SavedFigure
from statsmodels_sae.exceptions import BoundaryWarning, SmallAreaWarning
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import ReducedFit, SampleSums
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.predictors.registry import (
    UnitPredictors,
    nested_predictors,
)
from statsmodels_sae.requests.answers import answer_estimates, answer_weights, answer_without_data
from statsmodels_sae.requests.request import Keywords, Request
from statsmodels_sae.requests.units import Planner, PredictOptions, UnitSource
from statsmodels_sae.solvers.linear.collapse import MANY_TIES, ties_note
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.summary.content import Fact, Remarks
from statsmodels_sae.summary.formats import Note

MeanFitT = TypeVar("MeanFitT", bound=UnitFit | MQuantileFit)


UnitFitT = TypeVar("UnitFitT", bound=UnitFit)
#: A Schoch fit that lies this many standard errors off the data is reported as pulled.
_PULLED = 2.5
#: A divergence fit is reported if it rests on a smaller share of the areas.
_FEW_AREAS = 1 / 3


class MeanResults(PopulationResults[LinearRows, MeanFitT]):
    """`predict` for the models of a continuous response."""

    options: Options
    _predict_keywords = tuple(field.name for field in fields(PredictOptions))

    @SavedFigure
    def _sums(self) -> SampleSums:
        return self._fit.units.sums(self._fit.true_y())

    @property
    def _predictors(self) -> UnitPredictors:
        raise NotImplementedError

    @property
    def _reduced(self) -> ReducedFit:
        return ReducedFit(self._sums, self._solution, self.options)

    def _request(self, population: Any, options: Keywords) -> Request:
        source = UnitSource(self._survey, self._reduced, self.solved, self._predictors)
        return Planner(source, population, PredictOptions(**options)).request()

    @overload
    def predict(
        self,
        population: Any = ...,
        *,
        indicator: OneIndicator = ...,
        by: Any = ...,
        kind: str = ...,
        bias_correction: bool | float = ...,
        poverty_line: OneLine = ...,
        q: float | None = ...,
        distribution: str | None = ...,
        census_eb: bool = ...,
        absent_areas: str = ...,
        draws: int = ...,
        rng: Any = ...,
        progress: bool | None = ...,
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        population: Any = ...,
        *,
        indicator: Any = ...,
        by: Any = ...,
        kind: str = ...,
        bias_correction: bool | float = ...,
        poverty_line: Any = ...,
        q: Any = ...,
        distribution: str | None = ...,
        census_eb: bool = ...,
        absent_areas: str = ...,
        draws: int = ...,
        rng: Any = ...,
        progress: bool | None = ...,
    ) -> pd.DataFrame: ...

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        poverty_line: Any = None,
        q: Any = None,
        distribution: str | None = None,
        census_eb: bool = False,
        absent_areas: str = "raise",
        draws: int = 200,
        rng: Any = None,
        progress: bool | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Return an estimate for each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
        indicator : str, callable, list or dict
            "mean" or "total". From `RobustBHF` and a census also "poverty_rate", "poverty_gap"
            and "poverty_severity" (or "fgt0", "fgt1" and "fgt2") and "number_of_poor", which have
            closed forms; and "median", "quantile", "gini", "quintile_share", "theil",
            "mean_log_deviation" or any function of an area's responses, which are simulated.
            Several go in a list, or in a dict from a name to an indicator or to a pair such
            as ``("quantile", {"q": 0.1})``.
        by : str or list of str, optional
            Columns of the population, whose combinations get the estimates in place of the areas.
            They may join areas or cut through them.
        kind : {"reblup", "synthetic"}
            With the area's own sample and predicted effects, or from the regression alone.
        bias_correction : bool or float
            Add back the area's errors, clipped at this many robust standard deviations, as
            Chambers et al. do; True means 3. For means and totals without a transform.
        poverty_line : float, str, callable or list, optional
            On the response's original scale: a number; the census' column of each unit's line; or
            a function of the whole population's responses, such as
            ``lambda y: 0.6 * np.median(y)``. A list gives each poverty measure at each line.
        q : float or list of float, optional
            The level of "quantile", or several.
        distribution : {"normal", "empirical"}, optional
            That of an unsampled unit's error, for all but plain means and totals. "empirical"
            takes the fit's own residuals; it is the default of an adaptive fit only.
        census_eb : bool
            Predict every unit of the population, and link none to the sample, as emdi and the
            World Bank's tools do. The population may then be smaller than the sample.
        absent_areas : {"raise", "keep"}
            What a sampled area gets that the population lacks: an error; or a warning, a place
            in the fit and no estimate.
        draws : int
            The number of populations behind a simulated indicator.
        rng : int or numpy.random.Generator, optional
            The seed of those; zero by default.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        Series or DataFrame
            On the response's original scale, whatever the `transform`. The index has the areas in
            the population's order, or the sorted labels of `by`, and never the sample's rows; for
            those, see `fittedvalues`. Several indicators get a column each.

        Notes
        -----
        An indicator's estimate is its expectation given the sample, at the fitted parameters:
        the empirical best predictor. The manual's page on methods has the formulas.
        """
        options = {
            "indicator": indicator,
            "by": by,
            "kind": kind,
            "bias_correction": bias_correction,
            "poverty_line": poverty_line,
            "q": q,
            "distribution": distribution,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
            "draws": draws,
            "rng": rng,
            "progress": progress,
        }
        with self._requested(population, options) as request:
            if self.solved is None:
                return answer_without_data(self._reduced, request)
            return answer_estimates(self.solved, request)


class MixedResults(MeanResults[UnitFitT]):
    """What the results of `RobustBHF` and `RandomSlopesBHF` share."""

    def _n_parameters(self) -> int:
        choice = self.rows.transform
        count = super()._n_parameters()
        return count + 1 if choice is not None and choice.is_open else count

    def _labelled_effects(self) -> Effects:
        areas = self.rows.areas
        first_term = self._solution.effects[: len(areas)]
        return Effects(pd.Series(first_term, areas, name="random_effects"))

    def _facts(self) -> list[Fact]:
        counts = self._sums.count
        facts: list[Fact] = [
            ("No. Areas:", len(counts)),
            ("Units an Area:", f"{counts.min():.0f} to {counts.max():.0f}"),
        ]
        if self.rows.clusters is not None:
            facts.append(("No. Clusters:", len(self.rows.clusters)))
        facts += weight_facts(self.rows)
        if self.gamma is not None:
            facts.append(("Gamma:", f"{self.gamma:g}"))
        if self.options.centering == "median":
            facts.append(("Centering:", "median"))
        if (transform := self._solution.transform) is not None:
            facts.append(("Transform:", "Box-Cox" if transform.power else "log"))
            for label, value in (("Shift:", transform.shift), ("Power:", transform.power)):
                if value != 0:
                    facts.append((label, f"{value:.6g}"))
        return facts + robustness_facts(self.options, self._solution)

    def _pull_remedy(self) -> str:
        remedy = "Use method='huber', which is not pulled."
        if self.options.centering == "mean":
            remedy += " centering='median' also stops a run-away."
        return remedy

    def _convergence_note(self) -> str:
        solution = self._solution
        if not solution.runaway:
            return super()._convergence_note()
        remedy = ties_note(solution) if solution.tied_share >= MANY_TIES else self._pull_remedy()
        return (
            "The fit has run away and did not converge: one-sided outliers have pushed it far "
            f"from the data. {remedy}"
        )

    def _notes(self) -> list[Note]:
        solution = self._solution
        notes = super()._notes() + fellner_notes(self.options, solution)
        notes += left_out_notes(self.options, solution, self.nobs)
        if solution.pull > _PULLED and not solution.runaway:
            text = (
                f"One-sided outliers have pulled this fit {solution.pull:.1f} standard errors "
                f"away from the areas' centre, which also inflates area_var. {self._pull_remedy()}"
            )
            notes.append(Note(text, SmallAreaWarning, plain=SWAYED))
        n_areas = len(self.rows.areas)
        if solution.effective_areas is not None and solution.effective_areas < _FEW_AREAS * n_areas:
            text = (
                f"Few areas carry this fit: in effect {solution.effective_areas:.1f} of "
                f"{n_areas}. Large areas need a smaller gamma; or use method='huber'."
            )
            notes.append(Note(text, SmallAreaWarning, plain=SWAYED))
        if solution.transform_at_end:
            text = (
                "The transform's parameter is at an end of its range; another transform may suit "
                "better."
            )
            notes.append(Note(text, BoundaryWarning))
        return notes

    @property
    def transform_params(self) -> pd.Series:
        """The ``shift`` and the ``power`` of the response's transform; empty without one."""
        transform = self._solution.transform
        return pd.Series({} if transform is None else vars(transform), dtype=float)

    @property
    def gamma(self) -> float | None:
        """The power of a density power divergence fit, given or chosen."""
        tuning = self._solution.divergence
        return None if tuning is None else tuning.gamma

    @property
    def gamma_path(self) -> pd.DataFrame | None:
        """After ``gamma="auto"``: each round's ``pilot``, its winning ``gamma`` and its ``mse``."""
        tuning = self._solution.divergence
        if tuning is None or tuning.path is None:
            return None
        return pd.DataFrame(tuning.path, columns=["pilot", "gamma", "mse"], copy=True)

    @strict
    def prediction_weights(
        self,
        population: Any = None,
        *,
        indicator: str = "mean",
        kind: str = "reblup",
        bias_correction: bool | float = False,
        census_eb: bool = False,
        absent_areas: str = "raise",
    ) -> pd.DataFrame:
        """Return the weights that turn the responses into the estimates of means or totals.

        Parameters
        ----------
        population, indicator, kind, bias_correction, census_eb, absent_areas
            As in `predict`.

        Returns
        -------
        DataFrame
            One row for each area, one column for each sampled unit.
        """
        options = {
            "indicator": indicator,
            "kind": kind,
            "bias_correction": bias_correction,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
        }
        with self._requested(population, options) as request:
            return answer_weights(self._fit, request, self.rows.row_labels())


class UnitResults(MixedResults[NestedFit], LearnerResults[LinearRows, NestedFit]):
    """The results of `RobustBHF`.

    Under a transform, parameters, effects and residuals are on the model's scale, and
    predictions on the original one.
    """

    @property
    def cluster_effects(self) -> pd.Series:
        """The predicted effect of each sampled cluster, by area and cluster."""
        clusters = self.rows.clusters
        if clusters is None:
            raise AttributeError("Only a model with `cluster=` has cluster_effects.")
        effects = self._solution.effects[len(self.rows.areas) :]
        return pd.Series(effects, clusters, name="cluster_effects", copy=True)

    @property
    def variance_formula_params(self) -> pd.DataFrame:
        """With `variance_formula`: the ``coef`` and ``std err`` of a unit's log variance."""
        rows = self.rows
        if rows.variance_fit is None or rows.variance_design is None:
            raise AttributeError("Only a model with `variance_formula=` has its parameters.")
        columns = {"coef": rows.variance_fit.params, "std err": rows.variance_fit.bse}
        return pd.DataFrame(columns, rows.variance_design.columns, copy=True)

    def _remarks(self) -> Remarks:
        remarks = super()._remarks()
        if self.rows.variance_fit is None:
            return remarks
        table = self.variance_formula_params.rename_axis("Log variance of a unit")
        return replace(remarks, tables=[*remarks.tables, table])

    @property
    def _predictors(self) -> UnitPredictors:
        return nested_predictors(self.options)
