"""What the functions that take estimates accept: a prediction, its table, or area-level results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from statsmodels_sae.prediction.table import Prediction


def as_prediction(source: Any) -> Prediction:
    """Return a prediction as it is, or the default one of area-level results."""
    if isinstance(source, Prediction):
        return source
    if isinstance(source, Mapping):
        raise ValueError("This needs one indicator. Pick it by name, as in `prediction['gini']`.")
    if not hasattr(source, "get_prediction"):
        raise ValueError(f"This needs the result of get_prediction(), not {type(source).__name__}.")
    return source.get_prediction()


def as_table(source: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Return the table of a prediction or of area-level results, or such a table as it is."""
    if isinstance(source, pd.DataFrame):
        return source
    return as_prediction(source).summary_frame(alpha)
