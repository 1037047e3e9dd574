"""Recognise a script's function, which cannot be saved, by what it gives for a few values."""

from __future__ import annotations

import contextlib
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.covariates import Covariate, covariate_frame
from statsmodels_sae.inputs.factors import differing_rows, values_of

#: Some values of each column that a factor reads, and the factor's values for them.
SavedTrial: TypeAlias = tuple[dict[str, list[object]], Array]

#: Enough values to tell two thresholds apart that differ for a twentieth of the data.
_TRIAL_VALUES = 21
#: Each column is sorted alone and its floats are rounded, so that a trial shows nobody's record.
_DIGITS = 3
#: The extremes are left out, since rounding could take them beyond the range of a spline.
_LOWEST_QUANTILE = 0.02


def describe_trials(
    info: patsy.DesignInfo, covariates: dict[str, Covariate], unsaved: set[str]
) -> dict[str, SavedTrial]:
    """Try each factor that uses one of the `unsaved` names."""
    trials = {}
    for factor, about in info.factor_infos.items():
        names = [name for name in factor.usage.names if name in covariates]
        if not names or not unsaved & {*factor.usage.called, *factor.usage.names}:
            continue
        inputs = {name: _typical_values(covariates[name]) for name in names}
        frame = covariate_frame(inputs, pd.RangeIndex(_TRIAL_VALUES))
        with contextlib.suppress(ValueError):  # a function may take only the values that occur
            outputs = values_of(factor, about.state, frame)
            trials[factor.code] = {name: frame[name].tolist() for name in names}, outputs
    return trials


def _typical_values(values: Covariate) -> Covariate:
    shares = np.linspace(_LOWEST_QUANTILE, 1 - _LOWEST_QUANTILE, _TRIAL_VALUES)
    order = np.argsort(pd.factorize(values, sort=True)[0], kind="stable")
    typical = values[order[(shares * len(order)).astype(int)]]
    if typical.dtype.kind == "f":
        return np.array([float(f"{value:.{_DIGITS}g}") for value in typical])
    return typical


def check_trial(code: str, found: Array, expected: Array) -> None:
    """Refuse a factor that no longer gives what it gave in the fit."""
    if found.shape != expected.shape or differing_rows(*np.atleast_1d(found, expected)).any():
        raise ValueError(
            f"{code!r} does not give the values that it gave in the fit: this script defines a "
            "name in it differently. Define it as the script that fitted the model did."
        )
