"""Short names for each model's ``from_formula``, as in ``statsmodels.formula.api``."""

import statsmodels_sae as _sae

__all__ = [
    "logit_bhf",
    "median_logit",
    "mquantile",
    "rbhf",
    "rfh",
    "rsfh",
    "rstfh",
    "rtfh",
    "slopes_bhf",
]

rfh = _sae.RobustFayHerriot.from_formula
rsfh = _sae.RobustSpatialFH.from_formula
rtfh = _sae.RobustTemporalFH.from_formula
rstfh = _sae.RobustSTFH.from_formula
rbhf = _sae.RobustBHF.from_formula
slopes_bhf = _sae.RandomSlopesBHF.from_formula
mquantile = _sae.MQuantile.from_formula
logit_bhf = _sae.LogitBHF.from_formula
median_logit = _sae.MedianLogit.from_formula
