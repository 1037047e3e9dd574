"""What the results of a model with a learner say of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from statsmodels_sae.base.model import RowsT
from statsmodels_sae.base.results import FitT, SmallAreaResults
from statsmodels_sae.base.saved import SavedFigure
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.learning import training_of, varying_terms
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.learning.explaining import explained_shares, importances, linear_predictions
from statsmodels_sae.summary.content import HELD_OUT, LEARNED_TERMS, Remarks
from statsmodels_sae.summary.formats import Note

_PARTS = ["all", "within areas", "between areas"]
_NOTHING_LEARNED = (
    "The learner predicts no held-out area better than a constant does, so the model has only that."
)


class LearnerResults(SmallAreaResults[RowsT, FitT]):
    """The results of the models that take `learner=`."""

    @SavedFigure
    def _learning(self) -> dict[str, Any] | None:
        rows = cast(AreaRows | LinearRows, self.rows)
        if rows.learner is None:
            return None
        learned = rows.learner.learned
        training = training_of(rows, learned.transform).in_fixed_order()
        predictions = [learned.predict(training.x, training.area), linear_predictions(training)]
        terms = varying_terms(rows)
        importance = importances(learned, training, terms.values())
        return {
            "r_squared": np.array([explained_shares(training, own) for own in predictions]),
            "importance": pd.Series(importance, list(terms), dtype=float, name="importance"),
        }

    def _of_learner(self, member: str, key: str) -> Any:
        if self._learning is None:
            raise AttributeError(f"Only a model with `learner=` has {member}.")
        return self._learning[key]

    @property
    def held_out_r_squared(self) -> pd.DataFrame:
        """With a learner: the share of the variance that it predicts in areas that it has not seen.

        The rows are the ``learner`` and the ``linear`` model of all design columns. The columns are
        that share of ``all`` the variance, of that ``within areas`` and of that ``between areas``.
        """
        figures = self._of_learner("held_out_r_squared", "r_squared")
        return pd.DataFrame(figures, ["learner", "linear"], _PARTS, copy=True)

    @property
    def term_importance(self) -> pd.Series:
        """With a learner: the held-out R-squared that is lost if a term is shuffled, by term."""
        importance = self._of_learner("term_importance", "importance")
        return importance.sort_values(ascending=False, kind="stable")

    def _remarks(self) -> Remarks:
        remarks = super()._remarks()
        if self.rows.learner is None:
            return remarks
        learned = self.rows.learner.learned
        explained = self.held_out_r_squared.dropna(axis=1, how="all")
        if _PARTS[1] not in explained:  # each area is one row
            explained = explained[_PARTS[:1]]
        tables = [
            explained.rename_axis(HELD_OUT),
            self.term_importance.to_frame().rename_axis(LEARNED_TERMS),
        ]
        notes = [] if learned.members else [Note(_NOTHING_LEARNED)]
        return replace(
            remarks,
            facts=[*remarks.facts, ("Learner:", learned.name)],
            notes=[*remarks.notes, *notes],
            tables=[*remarks.tables, *tables],
        )
