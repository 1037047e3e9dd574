"""Bootstrap replicates of a large spatial model, which need no factorisation of their own."""

from __future__ import annotations

from dataclasses import replace

from statsmodels_sae._threads import single_thread
from statsmodels_sae.covariance.layered import LayeredCovariance
from statsmodels_sae.covariance.tabulated import tabulated
from statsmodels_sae.fits.area import AreaFit

#: With fewer observations, the parameters vary too widely for a table, and exact fits are quick.
LEAST_ROWS = 1_000
#: A replicate's equations are solved to this share of their standard deviations.
_TOLERANCE = 1e-3


def for_replicates(fit: AreaFit, generator: AreaFit) -> AreaFit:
    """Return a fit whose refits to the generator's samples are fast; `fit` if it is small."""
    structure = fit.problem.structure
    if structure.nobs < LEAST_ROWS or not structure.coupled.any():
        return fit
    with single_thread():
        cov = generator.cov
        # A derived class may have other formulas than those that the table stands for.
        table = tabulated(cov) if type(cov) is LayeredCovariance else None
    problem = fit.problem if table is None else replace(fit.problem, structure=table)
    options = replace(fit.options, tol=max(fit.options.tol, _TOLERANCE))
    return replace(fit, problem=problem, options=options)
