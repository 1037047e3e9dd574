"""The closed-form error estimators. The bootstrap applies to everything, and comes after them."""

from __future__ import annotations

from statsmodels_sae.mspe.area_analytic import AreaAnalytic
from statsmodels_sae.mspe.area_pseudolinear import AreaPseudolinear
from statsmodels_sae.mspe.base import Estimator
from statsmodels_sae.mspe.mixture import Mixture
from statsmodels_sae.mspe.posterior import (
    AreaPosterior,
    LogitAnalytic,
    MedianPosterior,
    UnitPosterior,
)
from statsmodels_sae.mspe.unit_analytic import DesignAnalytic, UnitAnalytic
from statsmodels_sae.mspe.unit_pseudolinear import UnitPseudolinear

#: The default is the first that applies and raises no doubt.
ESTIMATORS: list[Estimator] = [
    AreaAnalytic(),
    UnitAnalytic(),
    DesignAnalytic(),
    LogitAnalytic(),
    AreaPosterior(),
    UnitPosterior(),
    MedianPosterior(),
    AreaPseudolinear(),
    UnitPseudolinear(),
    Mixture(),
]
