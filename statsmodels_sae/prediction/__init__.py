"""Area estimates with their errors: the table that gets published, and what follows from it."""

from statsmodels_sae.prediction.description import Description, Fingerprint, Relations
from statsmodels_sae.prediction.several import Predictions
from statsmodels_sae.prediction.table import (
    NOT_CREDIBLE,
    Prediction,
    as_prediction,
    as_table,
    has_error,
)

__all__ = [
    "NOT_CREDIBLE",
    "Description",
    "Fingerprint",
    "Prediction",
    "Predictions",
    "Relations",
    "as_prediction",
    "as_table",
    "has_error",
]
