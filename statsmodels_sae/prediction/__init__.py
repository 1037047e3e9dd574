"""Area estimates with their errors: the table that gets published, and what follows from it."""

from statsmodels_sae.prediction.description import Description, Fingerprint, Relations
from statsmodels_sae.prediction.marks import NOT_CREDIBLE, has_error
from statsmodels_sae.prediction.several import Predictions
from statsmodels_sae.prediction.sources import as_prediction, as_table
from statsmodels_sae.prediction.table import Prediction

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
