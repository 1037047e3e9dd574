"""The figures of a result that outlive its data, and statsmodels' tests of its coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Model

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.threads import single_thread

T = TypeVar("T")


class SavedFigure(Generic[T]):
    """Decorates a figure that is computed once, and is kept by `save` and `remove_data`.

    The method's name, without its underscore, is the figure's key in saved files.
    """

    def __init__(self, method: Callable[..., T]) -> None:
        self.method = method
        self.__doc__ = method.__doc__

    def __get__(self, results: object, owner: type | None = None) -> T:
        if results is None:
            return self  # type: ignore[return-value]
        with single_thread():
            figure = self.method(results)
        vars(results)[self.method.__name__] = figure
        return figure


def saved_figures(results: object) -> dict[str, object]:
    """Return every saved figure of some results, computing those that are not yet known."""
    cls = type(results)
    names = [name for name in dir(cls) if isinstance(getattr(cls, name), SavedFigure)]
    return {name.removeprefix("_"): getattr(results, name) for name in names}


def adopt_figures(results: object, figures: dict[str, object]) -> None:
    """Invert `saved_figures`."""
    vars(results).update({f"_{key}": figure for key, figure in figures.items()})


@dataclass(frozen=True)
class Effects:
    """The predicted effects with their labels; the last two are those of a panel."""

    random_effects: pd.Series
    area_effects: pd.Series | None = None
    time_effects: pd.Series | None = None


class CoefficientTests(LikelihoodModelResults):
    """statsmodels' inference for the coefficients, on arrays.

    Their covariance is computed when it is first needed: many fits never ask for it.
    """

    def __init__(
        self, model: Model, params: Array, covariance: Callable[[], Array], nobs: int, cov_type: str
    ) -> None:
        LikelihoodModelResults.__init__(self, model, params.copy())
        del self.normalized_cov_params
        self._covariance = covariance
        self.nobs = nobs
        self.df_model = len(params) - model.k_constant
        self.df_resid = nobs - len(params)
        self.cov_type = cov_type

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The covariance of the coefficients."""
        with single_thread():
            return self._covariance().copy()
