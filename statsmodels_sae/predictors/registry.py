"""The predictor that each ``kind=`` names, by family of models. The first is the default.

"reblup" is the released name for a linear model's own predictor, whatever the method of its fit.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple, cast

from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.area.base import SitePredictor, SiteTargets
from statsmodels_sae.predictors.area.reblup import Reblup, Synthetic
from statsmodels_sae.predictors.balances import Balance, mean_balance, telling
from statsmodels_sae.predictors.census.best import (
    AdaptiveIndicator,
    BestPredictor,
    CensusPredictor,
    SyntheticIndicator,
)
from statsmodels_sae.predictors.census.calibration import shape_balances
from statsmodels_sae.predictors.means.adaptive import AdaptiveMeans
from statsmodels_sae.predictors.means.linear import (
    MeanPredictor,
    MQuantileMeans,
    ReblupMeans,
    SyntheticMeans,
)
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.predictors.rates.best import (
    BestRates,
    PluginRates,
    RatePredictor,
    SyntheticRates,
    rate_balance,
)
from statsmodels_sae.solvers.options import Options


class UnitPredictors(NamedTuple):
    """The predictors of a model for a continuous response.

    Attributes
    ----------
    means : dict
    census : dict
        Those of the indicators that are not linear in the covariates; empty if there are none.
    empirical : bool
        Whether those take the fit's own residuals by default.
    """

    means: dict[str, type[MeanPredictor]]
    census: dict[str, type[CensusPredictor]]
    empirical: bool = False


AREA_PREDICTORS: dict[str, type[SitePredictor]] = {
    "reblup": Reblup,
    "synthetic": Synthetic,
}

NESTED_PREDICTORS = UnitPredictors(
    means={"reblup": ReblupMeans, "synthetic": SyntheticMeans},
    census={"reblup": BestPredictor, "synthetic": SyntheticIndicator},
)
ADAPTIVE_PREDICTORS = UnitPredictors(
    means={"reblup": AdaptiveMeans, "synthetic": SyntheticMeans},
    census={"reblup": AdaptiveIndicator, "synthetic": SyntheticIndicator},
    empirical=True,
)
SLOPES_PREDICTORS = UnitPredictors({"reblup": ReblupMeans, "synthetic": SyntheticMeans}, {})
MQUANTILE_PREDICTORS = UnitPredictors({"reblup": MQuantileMeans, "synthetic": SyntheticMeans}, {})
LOGIT_PREDICTORS: dict[str, type[RatePredictor]] = {
    "ebp": BestRates,
    "plugin": PluginRates,
    "synthetic": SyntheticRates,
}
MEDIAN_PREDICTORS: dict[str, type[RatePredictor]] = {
    "plugin": PluginRates,
    "synthetic": SyntheticRates,
}


def nested_predictors(options: Options) -> UnitPredictors:
    """Return the predictors of a nested-error fit."""
    return ADAPTIVE_PREDICTORS if options.traits.adaptive else NESTED_PREDICTORS


def usual_balances(fit: Fit) -> list[Balance]:
    """Hold a fit's default estimates against its sample, which needs no population."""
    return [] if fit.solution.collapsed else telling(_balances(fit))


@singledispatch
def _balances(source: Fit) -> list[Balance]:
    fit = cast(MeanFit, source)  # the other families are registered below
    if fit.solution.transform is None:
        return mean_balance(fit, fit.errors)
    predictors = nested_predictors(fit.options)
    calibrated = predictors.census["reblup"].calibrated
    return shape_balances(cast(NestedFit, fit), predictors.empirical, calibrated)


def _area_balances(fit: AreaFit) -> list[Balance]:
    predictor = Reblup(SiteTargets.of(fit, fit.problem.data.exog, fit.problem.layout.site))
    [balances] = predictor.balances(fit, predictor.estimates(fit, seed=0))
    return balances


_balances.register(AreaFit, _area_balances)
_balances.register(BinaryFit, rate_balance)
