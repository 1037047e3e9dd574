"""The predictor that each ``kind=`` names, by family of targets. The first is the default."""

from __future__ import annotations

from statsmodels_sae.predictors.adaptive import AdaptiveIndicator, AdaptiveMeans
from statsmodels_sae.predictors.best import BestPredictor, CensusPredictor, SyntheticIndicator
from statsmodels_sae.predictors.cells import CellPredictor
from statsmodels_sae.predictors.means import (
    MeanPredictor,
    MQuantileMeans,
    ReblupMeans,
    SyntheticMeans,
)
from statsmodels_sae.predictors.rates import BestRates, PluginRates, RatePredictor, SyntheticRates
from statsmodels_sae.predictors.reblup import Reblup, Synthetic

AREA_PREDICTORS: dict[str, type[CellPredictor]] = {
    "reblup": Reblup,
    "synthetic": Synthetic,
}
MEAN_PREDICTORS: dict[str, type[MeanPredictor]] = {
    "reblup": ReblupMeans,
    "synthetic": SyntheticMeans,
}
ADAPTIVE_MEAN_PREDICTORS = MEAN_PREDICTORS | {"reblup": AdaptiveMeans}
MQUANTILE_PREDICTORS: dict[str, type[MeanPredictor]] = {
    "reblup": MQuantileMeans,
    "synthetic": SyntheticMeans,
}
CENSUS_PREDICTORS: dict[str, type[CensusPredictor]] = {
    "reblup": BestPredictor,
    "synthetic": SyntheticIndicator,
}
ADAPTIVE_CENSUS_PREDICTORS = CENSUS_PREDICTORS | {"reblup": AdaptiveIndicator}
LOGIT_PREDICTORS: dict[str, type[RatePredictor]] = {
    "ebp": BestRates,
    "plugin": PluginRates,
    "synthetic": SyntheticRates,
}
MEDIAN_PREDICTORS: dict[str, type[RatePredictor]] = {
    "plugin": PluginRates,
    "synthetic": SyntheticRates,
}
