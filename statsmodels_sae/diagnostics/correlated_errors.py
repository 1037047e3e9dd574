"""Whether a panel that was fitted with independent sampling errors shows that they are not."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.adaptive.areas import OtherRows
from statsmodels_sae.covariance.area.base import AreaCovariance
from statsmodels_sae.fits.area import AreaFit

#: The moments of the scores come from so many draws of the model, which add 1 / 16 to a variance.
_DRAWS = 16


def _derivatives(cov: AreaCovariance, a: Array) -> Array:
    """Return ``dV a`` for each variance parameter, and last for the errors' correlation.

    That is the correlation of each observation with its area's next one.
    """
    sd = np.sqrt(cov.error_var)
    with_next = np.where(np.diff(cov.structure.area) == 0, sd[:-1] * sd[1:], 0.0)
    by_correlation = np.zeros_like(a)
    by_correlation[..., :-1] += with_next * a[..., 1:]
    by_correlation[..., 1:] += with_next * a[..., :-1]
    return np.concatenate([cov.derivatives(a), by_correlation[None]])


def correlation_score(fit: AreaFit) -> float:
    """Return the score of that correlation, which is standard normal if it is zero.

    It is Neyman's statistic: the score less its regression on those of the variance parameters. So
    it holds at any consistent fit. Residuals beyond three standard deviations are pulled in.
    """
    cov = fit.cov
    structure = cov.structure
    resid = OtherRows(cov).cleaned(fit.resid, True, fit.options.constants)
    a = cov.solve(resid)

    shape = (_DRAWS, structure.n_effects + structure.nobs)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
    drawn = cov.solve(cov.realize(signs).resid)
    dv_drawn = _derivatives(cov, drawn)
    flat = dv_drawn.reshape(len(dv_drawn), -1)
    traces = flat @ drawn.ravel() / _DRAWS
    information = flat @ cov.solve(dv_drawn).reshape(flat.shape).T / (2 * _DRAWS)
    information = (information + information.T) / 2
    scores = (_derivatives(cov, a) @ a - traces) / 2

    free = np.append(~fit.solution.at_boundary, False)
    contrast = -scaled_inverse(information, free) @ information[-1]
    contrast[-1] = 1.0
    var = contrast @ information @ contrast
    return float(contrast @ scores / np.sqrt(var)) if var > 0 else 0.0
