"""What the results of the binary models share."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.base.population import PopulationMethods
from statsmodels_sae.base.results import SmallAreaResults
from statsmodels_sae.binary.rates import Engine, RateRequest
from statsmodels_sae.checks import strict


class BinaryResults(PopulationMethods, SmallAreaResults):
    """The results of a model for a binary or binomial response."""

    _request_class = RateRequest
    _kinds: ClassVar[tuple[str, ...]]
    _engine: Engine

    def _unit_effects(self) -> Array | float:
        return 0.0

    def _expected(self, effects: Array | float) -> Array:
        engine = self._engine
        return engine.trials * engine.probability(engine.exog @ self._solution.params + effects)

    def _standardized_resid(self) -> Array:
        mean = self.fittedvalues
        return self.resid / np.sqrt(np.maximum(mean * (1 - mean / self._engine.trials), 1e-300))

    @property
    def fittedvalues(self) -> Array:
        """The expected successes of each row, given the predicted effects."""
        return self._expected(self._unit_effects())

    @property
    def resid(self) -> Array:
        """The response less `fittedvalues`."""
        return self.model._data().endog - self.fittedvalues

    @property
    def resid_marginal(self) -> Array:
        """The response less its expectation with the effects at zero."""
        return self.model._data().endog - self._expected(0.0)

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: str = "mean",
        kind: str | None = None,
        change: Any = None,
    ) -> pd.Series:
        """Return the rate of each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
            A census or its cells, counted in trials. For a model with periods, one without
            the time column stands for every period.
        indicator : {"mean", "total"}
            The rate, or the number of successes.
        kind : {"ebp", "plugin", "synthetic"}, optional
            "ebp", the default of `LogitBHF`, averages the probabilities over the posterior of
            the effects. "plugin", the default of `MedianLogit`, inserts their modes.
            "synthetic" predicts every area as if it had no sample.
        change : tuple, optional
            Two periods. The estimates are then each area's second less its first.

        Returns
        -------
        Series
            By area, or by area and period.
        """
        return self._split(population, {"indicator": indicator, "kind": kind, "change": change})[
            0
        ].estimate
