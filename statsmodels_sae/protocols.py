"""What summaries, diagnostics, plots and reports may ask of any results.

The results classes have plots for methods, so they sit above those modules, and are known to
them through this protocol alone.
"""

from __future__ import annotations

from typing import Any, Protocol, cast

import pandas as pd
from statsmodels.base.model import Model
from statsmodels.iolib.summary import Summary

from statsmodels_sae.fits.base import Fit
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.table import Rows
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.solvers.options import BinaryOptions, Options

DATA_REMOVED = "This needs the data, which remove_data() has dropped. Fit again."


class Results(Protocol):
    """The results of any model; `SmallAreaResults` describes the members."""

    model: Model
    method: str
    converged: bool
    cov_type: str
    nobs: int
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series

    @property
    def rows(self) -> AreaRows | UnitRows: ...

    @property
    def options(self) -> Options | BinaryOptions: ...

    @property
    def solved(self) -> Fit | None: ...

    @property
    def variance_params(self) -> pd.Series: ...

    @property
    def variance_params_bse(self) -> pd.Series: ...

    @property
    def random_effects(self) -> pd.Series: ...

    @property
    def estimating_equations(self) -> pd.DataFrame: ...

    @property
    def fit_history(self) -> dict[str, Any]: ...

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame: ...

    def summary(self, *, alpha: float = 0.05) -> Summary: ...

    def get_prediction(self, target: Any = None, /, **options: Any) -> Prediction: ...


def as_results(source: Any) -> Results:
    """Return what a user passed, if it is the results of one of this package's models."""
    if not isinstance(getattr(source, "rows", None), Rows) or not hasattr(source, "solved"):
        raise ValueError(
            f"This needs the results of a statsmodels_sae model, not {type(source).__name__}."
        )
    return cast(Results, source)


def rows_of(source: Any) -> Rows:
    """Return the rows of a model or of its results, whose data must not have been removed."""
    rows = getattr(source, "rows", None)
    if not isinstance(rows, Rows):
        raise ValueError(
            f"This needs a statsmodels_sae model or its results, not {type(source).__name__}."
        )
    if rows.endog is None:
        raise ValueError(DATA_REMOVED)
    return rows


def fit_of(results: Results) -> Fit:
    """Return the solved model behind some results, whose data must not have been removed."""
    if results.solved is None:
        raise ValueError(DATA_REMOVED)
    return results.solved
