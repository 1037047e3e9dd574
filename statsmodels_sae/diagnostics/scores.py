"""The standardised residuals and effects of any fit, with their labels."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae.protocols import Results, fit_of


def residual_scores(results: Results) -> pd.Series:
    """Return the residuals over the standard deviations of the errors that they predict."""
    scores = fit_of(results).residual_scores()
    return pd.Series(scores, results.rows.row_labels(), name="residuals")


def effect_scores(results: Results) -> pd.Series:
    """Return the predicted effects of the sampled areas over their own standard deviations."""
    effects = results.random_effects
    var = fit_of(results).predicted_effect_var()
    if var is None:
        var = np.full(len(effects), effects.var() if effects.any() else 0.0)
    return (effects[var > 0] / np.sqrt(var[var > 0])).rename("effects")
