"""Hold a model's indicators against its sample's, and make the share of the poor agree.

Real errors are not alike in all units: they are skewed for some, and wide for others. A model that
pools them can then miss the share below a line in every area, and by as much in any size of sample.
So the units are moved, on the model's scale, until the share that it expects of units like the
sampled ones is the weighted sample's. That keeps the order of the areas, and of any two lines.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.predictors.balances import Balance, mean_se, remedy_for, weight_shares
from statsmodels_sae.predictors.census.cells import Conditional
from statsmodels_sae.predictors.census.parts import Units
from statsmodels_sae.predictors.indicators.definitions import Indicator

#: A summary checks a transformed fit on the share of the units below this quantile.
_LOW_QUANTILE = 0.2
_OTHER_SHAPE = (
    "The errors are not normal on this scale. Use fit('adaptive'), or pass "
    "distribution='empirical' to predict."
)

#: A share nearer than this to zero or one is left as it is.
_NEGLIGIBLE_SHARE = 1e-9


def calibrating_shift(
    fit: UnitFit, given: Conditional, line: float | Array, sample: Units, weights: Array
) -> float:
    """Return the shift of all units that reproduces the sample's weighted share below a line.

    `sample` is the distribution of a new unit in the place of each observation.
    """
    assert given.y is not None
    rate = Indicator("poverty_rate", line=line)
    mean, effect_var, error_scale = np.broadcast_arrays(*sample)
    constants = fit.options.constants
    steps = np.array(constants.calibration_shifts)
    sd = np.sqrt(np.mean(effect_var + fit.unit_var * error_scale))
    shifts = sd * np.concatenate([steps[::-1], [0.0], -steps])
    repeats = len(shifts)
    moved = Units(
        (shifts[:, None] + mean).ravel(),
        np.tile(effect_var, repeats),
        np.tile(error_scale, repeats),
    )
    shares = weights / weights.sum()
    repeated_rate = rate.of_some(np.tile(np.arange(len(mean)), repeats))
    expected = given.expected_parts(repeated_rate, moved).reshape(repeats, -1) @ shares

    of_model = expected[len(steps)]
    thinner_side = min(of_model, 1 - of_model)
    if thinner_side < _NEGLIGIBLE_SHARE:
        return 0.0
    sample_units = thinner_side / (shares @ shares)
    gap = rate.of_units(given.y) @ shares - of_model
    wanted = of_model + gap * sample_units / (sample_units + constants.model_units)
    scores = special.ndtri(expected.clip(_NEGLIGIBLE_SHARE, 1 - _NEGLIGIBLE_SHARE))
    return float(np.interp(special.ndtri(wanted), scores, shifts))


def census_remedy(fit: NestedFit, empirical: bool) -> str:
    """Say what to do if the indicators of a fit do not add up."""
    return remedy_for(fit.options) if empirical else _OTHER_SHAPE


def indicator_balance(
    fit: NestedFit, indicator: Indicator, empirical: bool, calibrated: bool
) -> list[Balance]:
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
    given = Conditional.under(
        fit,
        y=fit.true_y(),
        params=location.params,
        effect=mean,
        effect_var=effect_var,
        errors=errors,
    )
    shares = weight_shares(structure.survey_weights, len(mean))
    if calibrated and indicator.power is not None:
        shift = calibrating_shift(fit, given, indicator.line, units, shares)
        units = units._replace(mean=mean + shift)
    expected = given.expected_parts(indicator, units)

    parts = indicator.of_units(fit.problem.y)
    se = mean_se(parts - expected, shares)
    if indicator.power == 0:
        # A sample without a poor unit still has the sampling error that the model expects.
        se = max(se, float(np.sqrt(shares**2 @ (expected * (1 - expected).clip(0)))))

    what = "the mean"
    if indicator.power is not None:
        measure = ("share", "poverty gap", "poverty severity")[indicator.power]
        line = "the lines" if np.ndim(indicator.line) else f"{indicator.line:.5g}"
        what = f"the {measure} below {line}"
    remedy = census_remedy(fit, empirical)
    return [Balance(what, float(shares @ expected), float(shares @ parts), se, se, remedy)]


def shape_balances(fit: NestedFit, empirical: bool, calibrated: bool) -> list[Balance]:
    """Check the mean and the share in the low tail, on which other indicators depend."""
    y = fit.problem.y
    line = np.quantile(y, _LOW_QUANTILE)
    if line == y.min():  # a heap at the least value, such as zero, is then the low tail
        line = np.min(y, where=y > line, initial=y.max())
    low_share = Indicator("poverty_rate", line=float(line))
    of_mean = indicator_balance(fit, Indicator("mean"), empirical, calibrated)
    return of_mean + indicator_balance(fit, low_share, empirical, calibrated)
