"""How much a fit depends on single areas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.arrays import scaled_inverse
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.protocols import Results, as_results, fit_of

#: What statsmodels' influence has for each row, and what stands for it here.
_INSTEAD = {
    "hat_matrix_diag": "diagnostics.shrinkage, the weight of an area's own data in its estimate",
    "resid_studentized": "diagnostics.outliers, with a threshold of zero",
    "dffits": "diagnostics.cross_validate",
    "plot_influence": "results.plot_influence()",
}


class AreaInfluence:
    """The influence of each sampled area on the coefficients, from ``get_influence()``.

    Attributes
    ----------
    dfbeta : DataFrame
        The coefficients less those without the area, a row for each area.
    dfbetas : DataFrame
        The same in standard errors.
    cooks_distance : tuple of Series
        The distances, and their tail probabilities under the F distribution, as in statsmodels.
    """

    def __init__(self, results: Results) -> None:
        fit = fit_of(results)
        with single_thread():
            cov = fit.coefficient_cov()
            if not np.isfinite(cov).all():
                raise ValueError("This fit has no standard errors, by which influence is measured.")
            shifts = fit.deletion_shifts()
        if shifts is None:
            raise ValueError(
                "This model's fit has no areas, so none has an influence on it. See its `weights`, "
                "or diagnostics.outliers."
            )
        areas = results.rows.areas[np.unique(fit.area)]
        self.dfbeta = pd.DataFrame(shifts, areas, results.rows.names)
        self.dfbetas = self.dfbeta / np.sqrt(cov.diagonal())

        precision = scaled_inverse(cov, free=np.ones(len(cov), dtype=bool))
        distance = ((shifts @ precision) * shifts).mean(axis=1)
        tail = special.fdtrc(len(cov), results.nobs - len(cov), np.maximum(distance, 0.0))
        self.cooks_distance = (
            pd.Series(distance, areas, name="cooks_distance"),
            pd.Series(tail, areas, name="pvalue"),
        )

    def __getattr__(self, name: str) -> Any:
        remedies = [remedy for start, remedy in _INSTEAD.items() if name.startswith(start)]
        if not remedies:
            raise AttributeError(f"'AreaInfluence' object has no attribute {name!r}")
        raise AttributeError(f"The influence of whole areas has no {name}. Use {remedies[0]}.")

    def summary_frame(self) -> pd.DataFrame:
        """Return `dfbetas`, with ``dfb_`` before each name, and then the column ``cooks_d``."""
        return self.dfbetas.add_prefix("dfb_").assign(cooks_d=self.cooks_distance[0])


def cooks_distance(results: Any) -> pd.Series:
    """Measure how far each sampled area moves the coefficients.

    Parameters
    ----------
    results : results
        Of any model but `MedianLogit`, whose fit has no areas.

    Returns
    -------
    Series
        By area. At one, leaving the area out moves the coefficients by about a standard error
        each.

    Notes
    -----
    It is ``d' C^-1 d / p``, where ``C`` is the covariance of the ``p`` coefficients, and ``d``
    their change when all the area's rows get a weight of zero. The variances and the other
    robustness weights are held, so nothing is fitted again. A robust fit would move somewhat
    farther if its weights could follow.

    For a classical fit of independent areas, ``d`` is exactly the change from deleting the area
    at those variances. On a map, the area's rows still shape the covariance of the others. An
    adaptive fit is measured by its core, without the far-out parts of its responses, and a logit
    model by its linearisation at the predicted effects.
    """
    distance, _ = AreaInfluence(as_results(results)).cooks_distance
    return distance
