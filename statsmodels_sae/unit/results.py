"""The results of the linear mixed models for units."""

from __future__ import annotations

from typing import Any, TypeVar

import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.base.linear import robustness_facts
from statsmodels_sae.base.notes import fellner_notes, left_out_notes
from statsmodels_sae.base.population import weight_facts
from statsmodels_sae.base.prediction import Request
from statsmodels_sae.base.saved import Effects
from statsmodels_sae.exceptions import BoundaryWarning, SmallAreaWarning
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.predictors.registry import (
    ADAPTIVE_CENSUS_PREDICTORS,
    ADAPTIVE_MEAN_PREDICTORS,
    CENSUS_PREDICTORS,
)
from statsmodels_sae.solvers.linear.collapse import MANY_TIES, ties_note
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.summary.content import Fact
from statsmodels_sae.summary.formats import Note
from statsmodels_sae.unit.means import MeanResults
from statsmodels_sae.unit.planning import Family

UnitFitT = TypeVar("UnitFitT", bound=UnitFit)

#: A Schoch fit that lies this many standard errors off the data is reported as pulled.
_PULLED = 2.5
#: A divergence fit is reported if it rests on a smaller share of the areas.
_FEW_AREAS = 1 / 3


class MixedResults(MeanResults[UnitFitT]):
    """What the results of `RobustBHF` and `RandomSlopesBHF` share."""

    options: Options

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
            notes.append(Note(text, SmallAreaWarning))
        n_areas = len(self.rows.areas)
        if solution.effective_areas is not None and solution.effective_areas < _FEW_AREAS * n_areas:
            text = (
                f"Few areas carry this fit: in effect {solution.effective_areas:.1f} of "
                f"{n_areas}. Large areas need a smaller gamma; or use method='huber'."
            )
            notes.append(Note(text, SmallAreaWarning))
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
        request = self._checked_request(population, options)
        if not isinstance(request, Request):
            raise ValueError("prediction_weights takes one indicator at a time.")
        weights = self._fit.problem.by_row(request.weights())
        return pd.DataFrame(weights, request.index, self.rows.row_labels())


class UnitResults(MixedResults[NestedFit]):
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

    def _family(self) -> Family:
        if self.method == "adaptive":
            return Family(ADAPTIVE_MEAN_PREDICTORS, ADAPTIVE_CENSUS_PREDICTORS, empirical=True)
        return Family(self._mean_predictors, CENSUS_PREDICTORS)
