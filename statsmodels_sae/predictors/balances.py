"""Hold a fit, or its estimates, against what the sample alone says.

Each check is on the sampled rows, with any survey weights, so it needs no population.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.balance import Balance
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.best import CensusPredictor, SyntheticIndicator
from statsmodels_sae.predictors.calibration import calibrating_shift
from statsmodels_sae.predictors.cells import CellPredictor, CellTargets
from statsmodels_sae.predictors.census import Conditional
from statsmodels_sae.predictors.domain_means import DomainMeans
from statsmodels_sae.predictors.expectation import Units
from statsmodels_sae.predictors.means import CorrectedMeans, SyntheticMeans
from statsmodels_sae.predictors.rates import SyntheticRates
from statsmodels_sae.predictors.reblup import Reblup, Synthetic
from statsmodels_sae.solvers.options import Options

#: On normal data, clipping moves a mean by less than these shares of its standard error.
_AREA_CLIPPING = 0.35
_UNIT_CLIPPING = 0.5
#: A summary checks a transformed fit on the share of the units below this quantile.
_LOW_QUANTILE = 0.2
#: Sampling variances follow the estimates if their ranks correlate by this many standard errors.
_FOLLOWS = 2.0
#: A standard error below this share of its figure is rounding residue.
_ROUNDING = 1e-10

_KEEP_TOTALS = (
    "A robust fit clips a long tail. If those values are real, use fit('adaptive'), which keeps "
    "totals; survey.benchmark forces a total."
)
_LEFT_OUT = "That is what leaving out errors does. If the values are real, use outliers='real'."
_RAW_VARIANCES = (
    "The sampling variances follow the estimates, so one side gets too much weight. Pass them "
    "through survey.smooth_variances."
)
_OTHER_SHAPE = (
    "The errors are not normal on this scale. Use fit('adaptive'), or pass "
    "distribution='empirical' to predict."
)
_OTHER_MODEL = (
    "Check that the model has an intercept and a suitable transform; survey.benchmark forces a "
    "total."
)
_OTHER_BINARY = "Use LogitBHF with method='quadrature' and an intercept, which keeps the total."


def _remedy(fit: Fit) -> str:
    options = fit.options
    if not isinstance(options, Options):
        return _OTHER_BINARY
    if not options.real_outliers:
        return _LEFT_OUT
    return _OTHER_MODEL if options.likelihood or options.method == "adaptive" else _KEEP_TOTALS


def _ranks(values: Array) -> Array:
    """Return the ranks, with their mean for ties."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which]


def _variances_follow(fit: AreaFit, gap: float) -> bool:
    """Whether the rows on the side that the estimates have moved away from get less weight."""
    variance_ranks = _ranks(fit.cov.error_var)
    if np.ptp(variance_ranks) == 0:
        return False
    correlation = np.corrcoef(variance_ranks, _ranks(fit.resid))[0, 1]
    return bool(-np.sign(gap) * correlation * np.sqrt(len(fit.resid)) > _FOLLOWS)


def _area_balance(fit: AreaFit, predictor: CellPredictor) -> list[Balance]:
    """Compare the plain means of the estimates and of the direct ones."""
    targets = predictor.targets
    direct = targets.direct(fit)
    used = direct.in_sample & np.isfinite(direct.estimate + direct.se)
    if not used.any():
        return []
    count = used.sum()
    model = predictor.estimates(fit, seed=0).values[used].mean()
    sample = direct.estimate[used].mean()
    se = np.linalg.norm(direct.se[used]) / count

    # Under the best linear predictor the gap is a' P y, whose variance is a' P a.
    a = np.bincount(targets.observation[used], direct.se[used], len(fit.y)) / count
    a = a * np.sqrt(fit.cov.error_var)
    left = fit.cov.solve(fit.x)
    linear_var = a @ fit.cov.solve(a) - (left @ a) @ np.linalg.solve(left @ fit.x.T, left @ a)
    chance_sd = np.sqrt(max(linear_var, 0.0) + (_AREA_CLIPPING * se) ** 2)

    remedy = _RAW_VARIANCES if _variances_follow(fit, model - sample) else _remedy(fit)
    return [Balance("the mean of the sampled areas", model, sample, se, chance_sd, remedy)]


def _shares(weights: Array | None, count: int) -> Array:
    """Return each row's share in a weighted mean."""
    by_row = np.broadcast_to(1.0 if weights is None else weights, count)
    return by_row / by_row.sum()


def _mean_se(errors: Array, shares: Array) -> float:
    """Return the standard error of a weighted mean of independent errors."""
    return float(np.linalg.norm(shares * (errors - shares @ errors)))


def _mean_balance(fit: UnitFit | MQuantileFit, errors: Array) -> list[Balance]:
    """Compare the means of the fitted values and of the responses, by the errors between them."""
    units = fit.units
    shares = _shares(units.structure.design_weights, len(errors))
    sample = float(shares @ units.y)
    mean_error = float(shares @ errors)
    se = _mean_se(errors, shares)
    return [Balance("the mean", sample - mean_error, sample, se, _UNIT_CLIPPING * se, _remedy(fit))]


def _indicator_balance(fit: NestedFit, indicator: Indicator, empirical: bool) -> list[Balance]:
    """Compare the sampled units' parts in an additive indicator with those expected of them."""
    location = fit.location()
    structure = fit.problem.structure
    mean = fit.problem.basis.from_params @ location.params @ fit.x
    mean += fit.cov.spread(location.effects)
    effect_var = fit.groups.expand(fit.cov.area_var * fit.cov.one_minus_gamma)
    if structure.clusters is not None:
        rest = 1 - structure.clusters.expand(fit.cov.cluster_gamma)
        effect_var = rest**2 * effect_var + rest * fit.cov.cluster_var
    units = Units(mean, effect_var, 1 / structure.weights)
    errors = fit.as_population(fit.true_errors(location)) if empirical else None
    given = Conditional(fit.true_y(), location.params, mean, effect_var, errors=errors)
    shares = _shares(structure.survey_weights, len(mean))
    if fit.options.method == "adaptive" and indicator.power is not None:
        shift = calibrating_shift(fit, given, indicator.line, units, shares)
        units = units._replace(mean=mean + shift)
    expected = given.expected_parts(fit, indicator, units)

    parts = indicator.of_units(fit.problem.y)
    se = _mean_se(parts - expected, shares)
    if indicator.power == 0:
        # A sample without a poor unit still has the sampling error that the model expects.
        se = max(se, float(np.sqrt(shares**2 @ (expected * (1 - expected).clip(0)))))

    what = "the mean"
    if indicator.power is not None:
        measure = ("share", "poverty gap", "poverty severity")[indicator.power]
        line = "the lines" if np.ndim(indicator.line) else f"{indicator.line:.5g}"
        what = f"the {measure} below {line}"
    remedy = _remedy(fit) if empirical else _OTHER_SHAPE
    return [Balance(what, float(shares @ expected), float(shares @ parts), se, se, remedy)]


def _binary_balance(fit: BinaryFit) -> list[Balance]:
    data = fit.problem.data
    trials = np.broadcast_to(data.trials, len(data.y))
    expected = fit.expected_successes()
    shares = _shares(data.survey_weights, len(trials))
    shares = shares / (shares @ trials)
    se = np.sqrt(shares**2 @ (expected * (1 - expected / trials)))
    return [Balance("the rate", shares @ expected, shares @ data.y, se, se, _remedy(fit))]


def _shape_balances(fit: NestedFit, empirical: bool) -> list[Balance]:
    """Check the mean and the share in the low tail, on which other indicators depend."""
    low_share = Indicator("poverty_rate", line=float(np.quantile(fit.problem.y, _LOW_QUANTILE)))
    of_mean = _indicator_balance(fit, Indicator("mean"), empirical)
    return of_mean + _indicator_balance(fit, low_share, empirical)


def _of_fit(fit: Fit) -> list[Balance]:
    if isinstance(fit, AreaFit):
        targets = CellTargets.of(fit, fit.problem.data.exog, fit.problem.layout.cell)
        return _area_balance(fit, Reblup(targets))
    if isinstance(fit, BinaryFit):
        return _binary_balance(fit)
    if isinstance(fit, NestedFit) and fit.solution.transform is not None:
        return _shape_balances(fit, empirical=fit.options.method == "adaptive")
    if isinstance(fit, UnitFit | MQuantileFit):
        return _mean_balance(fit, fit.errors)
    return []


def _of_estimates(fit: Fit, predictor: Predictor) -> list[Balance]:
    if isinstance(predictor, DomainMeans):
        predictor = predictor.of_areas
    if isinstance(predictor, Synthetic | SyntheticMeans | SyntheticIndicator | SyntheticRates):
        return []  # these are not meant to follow the sampled areas
    if isinstance(fit, AreaFit) and isinstance(predictor, CellPredictor):
        return _area_balance(fit, predictor)
    if isinstance(fit, NestedFit) and isinstance(predictor, CensusPredictor):
        indicator = predictor.targets.for_sample(fit, predictor.targets.indicator)
        if indicator.additive:
            return _indicator_balance(fit, indicator, predictor.empirical)
        return _shape_balances(fit, predictor.empirical)
    if isinstance(fit, UnitFit | MQuantileFit) and isinstance(predictor, CorrectedMeans):
        return _mean_balance(fit, fit.errors - fit.groups.expand(predictor.mean_clipped_error(fit)))
    return _of_fit(fit)


def balances(fit: Fit, predictor: Predictor | None = None) -> list[Balance]:
    """Return the checks of a predictor's estimates, or else of the fit's usual ones."""
    if fit.solution.collapsed:
        return []
    found = _of_fit(fit) if predictor is None else _of_estimates(fit, predictor)
    return [balance for balance in found if balance.se > _ROUNDING * abs(balance.sample)]
