"""Short names for each model's ``from_formula``, as in ``statsmodels.formula.api``."""

from __future__ import annotations

from statsmodels_sae.area.models import (
    RobustFayHerriot,
    RobustSpatialFH,
    RobustSTFH,
    RobustTemporalFH,
)
from statsmodels_sae.binary.logit import LogitBHF
from statsmodels_sae.binary.median import MedianLogit
from statsmodels_sae.unit.models import RobustBHF
from statsmodels_sae.unit.mquantile import MQuantile
from statsmodels_sae.unit.slopes import RandomSlopesBHF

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

rfh = RobustFayHerriot.from_formula
rsfh = RobustSpatialFH.from_formula
rtfh = RobustTemporalFH.from_formula
rstfh = RobustSTFH.from_formula
rbhf = RobustBHF.from_formula
slopes_bhf = RandomSlopesBHF.from_formula
mquantile = MQuantile.from_formula
logit_bhf = LogitBHF.from_formula
median_logit = MedianLogit.from_formula
