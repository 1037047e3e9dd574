"""The predictions of several indicators."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.display import Displayed, Overview
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.wording import listing
from statsmodels_sae.prediction.marks import NOT_ADDING_UP, NOT_CREDIBLE, mark
from statsmodels_sae.prediction.overviews import predictions_overview
from statsmodels_sae.prediction.table import Prediction


class Predictions(Displayed, Mapping[Hashable, Prediction]):
    """A `Prediction` for each of several indicators, by name, from ``get_prediction``."""

    def __init__(self, by_name: Mapping[Hashable, Prediction]) -> None:
        self._by_name = dict(by_name)

    def __getitem__(self, name: Hashable) -> Prediction:
        if name not in self._by_name:
            raise KeyError(f"There is no indicator {name!r}. There are {listing(self, 50)}.")
        return self._by_name[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one long table, whose index starts with the level ``indicator``.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            With the columns of `Prediction.summary_frame`.
        """
        tables = {name: own.summary_frame(alpha) for name, own in self.items()}
        for own in tables.values():
            own.attrs = {}
        table = pd.concat(tables, names=["indicator"])
        credible = pd.concat([own.credible for own in self.values()]).to_numpy()
        adds_up = np.concatenate([np.full(len(own.estimate), own.adds_up) for own in self.values()])
        mark(table, NOT_CREDIBLE, ~credible)
        mark(table, NOT_ADDING_UP, ~adds_up)
        return table

    @strict
    def aggregate(self, groups: Any = None, *, weights: Any = None) -> Predictions:
        """Return `Prediction.aggregate` of every indicator.

        Parameters
        ----------
        groups, weights
            As in `Prediction.aggregate`.

        Returns
        -------
        Predictions
        """
        return Predictions({n: own.aggregate(groups, weights=weights) for n, own in self.items()})

    @strict
    def correct_misfit(self) -> Predictions:
        """Return `Prediction.correct_misfit` of every indicator.

        Returns
        -------
        Predictions
        """
        return Predictions({name: own.correct_misfit() for name, own in self.items()})

    def _overview(self) -> Overview:
        return predictions_overview(self._by_name)
