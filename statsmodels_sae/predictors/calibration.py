"""Make a model's share of the poor agree with its sample's.

Real errors are not alike in all units: they are skewed for some, and wide for others. A model that
pools them can then miss the share below a line in every area, and by as much in any size of sample.
So the units are moved, on the model's scale, until the share that it expects of units like the
sampled ones is the weighted sample's. That keeps the order of the areas, and of any two lines.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.census import Conditional
from statsmodels_sae.predictors.expectation import Units

#: The model's own share counts as a sample with this many units on the thinner side of the line.
#: So it stands where the sample has few or none there.
_MODEL_UNITS = 3.0
#: The share is computed at these shifts, in standard deviations of a unit's response. Between
#: them its normal score is nearly linear, and no shift goes beyond them.
_SHIFTS = np.array([1.0, 0.3, 0.0, -0.3, -1.0])
_NO_SHIFT = 2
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
    shifts = _SHIFTS * np.sqrt(np.mean(effect_var + fit.unit_var * error_scale))
    repeats = len(shifts)
    moved = Units(
        (shifts[:, None] + mean).ravel(),
        np.tile(effect_var, repeats),
        np.tile(error_scale, repeats),
    )
    shares = weights / weights.sum()
    repeated_rate = rate.of_some(np.tile(np.arange(len(mean)), repeats))
    expected = given.expected_parts(fit, repeated_rate, moved).reshape(repeats, -1) @ shares

    of_model = expected[_NO_SHIFT]
    thinner_side = min(of_model, 1 - of_model)
    if thinner_side < _NEGLIGIBLE_SHARE:
        return 0.0
    sample_units = thinner_side / (shares @ shares)
    gap = rate.of_units(given.y) @ shares - of_model
    wanted = of_model + gap * sample_units / (sample_units + _MODEL_UNITS)
    scores = special.ndtri(expected.clip(_NEGLIGIBLE_SHARE, 1 - _NEGLIGIBLE_SHARE))
    return float(np.interp(special.ndtri(wanted), scores, shifts))
