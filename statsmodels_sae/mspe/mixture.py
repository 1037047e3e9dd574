"""The mixture MSPE, this package's own: the posterior expected squared error of an estimate.

Each row is reduced to its deviation ``d`` from what all the other rows predict for it. Its true
value deviates by a regular effect, or with some probability by an outlying one that has its own
mean and a wider spread. The five parameters of that mixture are integrated over their
posterior, so the result allows both for an area being an outlier and for the variance being
larger than its estimate. The manual's page on errors has the derivation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.mspe.targets import AreaFit, CellTargets
from statsmodels_sae.solvers.glmm import softplus

#: Priors, in units of a typical deviation's standard deviation: the outliers' share is
#: Beta; their mean is normal about zero; the logarithm of their extra variance is normal.
SHARE_PRIOR = (2.0, 14.0)
MEAN_PRIOR_SD = 3.0
SPREAD_PRIOR = (np.log(3.0), 1.0)
#: The prior density of the regular variance is proportional to this power of it.
CORE_PRIOR_POWER = -0.7
#: When a sampled row is judged, the odds of its being an outlier are multiplied by the first
#: of these, and the outliers' variance grows by the second. A plain posterior is right on
#: average over all rows, and therefore too small on average over the outlying ones.
CAUTION = (3.0, 14.0)
#: More rows than this count as this many, which keeps the posterior wide enough to sample.
_EFFECTIVE_ROWS = 500
_CLEAN_AT = 2.5
_PROPOSAL_DF = 4


@dataclass(frozen=True)
class _Rows:
    """What the other rows say of each row, in units of a typical deviation.

    Attributes
    ----------
    deviation, precision : ndarray
        The direct estimate less its prediction, and one over its sampling variance; both are
        zero for an unsampled row.
    var : ndarray
        The variance of the true value about that prediction, under the fitted model.
    """

    deviation: Array
    precision: Array
    var: Array
    typical_var: float

    def __getitem__(self, rows: slice | Array) -> _Rows:
        return _Rows(self.deviation[rows], self.precision[rows], self.var[rows], self.typical_var)

    def components(
        self, points: Array, cautious: bool = False
    ) -> list[tuple[Array, Array, Array, Array]]:
        """Return each component's log weight, posterior mean and variance, and shrinkage."""
        centre, log_core, logit, offset, log_spread = points.T[..., None]
        core = np.exp(log_core)
        shrunk = self.var * core / self.typical_var if self.typical_var else core
        regular = np.where(core < self.typical_var, shrunk, self.var + core - self.typical_var)
        sampled = cautious & (self.precision > 0)
        spread = np.exp(log_spread) + (CAUTION[1] * sampled if cautious else 0.0)
        parts = []
        for sign, mean, var in (
            (-1, centre, regular),
            (1, centre + offset, regular + spread),
        ):
            kept, gap = 1 / (1 + var * self.precision), self.deviation - mean
            log_weight = (
                special.log_expit(sign * logit)
                + (np.log(kept) - gap**2 * self.precision * kept) / 2
            )
            if cautious and sign > 0:
                log_weight += np.log(CAUTION[0]) * sampled
            parts.append((log_weight, self.deviation - kept * gap, var * kept, kept))
        return parts


@cache
def _standard_points(log2_count: int) -> tuple[Array, Array]:
    """Return fixed quasi-random points of a five-dimensional t distribution, with log densities."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(6, scramble=False).random_base2(log2_count) + 2.0 ** -(log2_count + 1)
    scale = np.sqrt(_PROPOSAL_DF / special.chdtri(_PROPOSAL_DF, uniform[:, 5:]))
    points = special.ndtri(uniform[:, :5]) * scale
    return points, -(_PROPOSAL_DF + 5) / 2 * np.log1p((points**2).sum(axis=1) / _PROPOSAL_DF)


def _posterior(rows: _Rows) -> tuple[Array, Array]:
    """Return weighted points of the mixture's parameters, by adaptive importance sampling."""
    n = len(rows.var)
    if n > 2 * _EFFECTIVE_ROWS:
        order = np.argsort(rows.deviation / np.sqrt(rows.var + 1 / rows.precision))
        rows = rows[
            order[((np.arange(2 * _EFFECTIVE_ROWS) + 0.5) * n / (2 * _EFFECTIVE_ROWS)).astype(int)]
        ]
    n = min(n, _EFFECTIVE_ROWS)

    def log_posterior(points: Array) -> Array:
        regular, outlying = rows.components(points)
        centre, log_core, logit, offset, log_spread = points.T
        # The core's prior is cut off far above any variance that the data could support.
        prior = (1 + CORE_PRIOR_POWER) * log_core - np.exp(log_core) / 100 - centre**2 / 200
        prior += SHARE_PRIOR[0] * special.log_expit(logit) + SHARE_PRIOR[1] * special.log_expit(
            -logit
        )
        prior -= (
            (offset / MEAN_PRIOR_SD) ** 2 + ((log_spread - SPREAD_PRIOR[0]) / SPREAD_PRIOR[1]) ** 2
        ) / 2
        return prior + n * (regular[0] + softplus(outlying[0] - regular[0])[0]).mean(axis=1)

    far = np.sort(rows.deviation**2)[-max(len(rows.var) // 50, 1) :].mean()
    mean = np.array([0.0, np.log(max(rows.typical_var, 0.2)), -2.0, 0.0, np.log(max(far / 4, 3.0))])
    root = np.diag([3 / np.sqrt(n), 1.0, 1.0, MEAN_PRIOR_SD, 1.0])
    for log2_count in (8, 8, 8, 8, 11):
        standard, log_density = _standard_points(log2_count)
        points = mean + standard @ root.T
        points[:, [1, 4]] = points[:, [1, 4]].clip(-40, 60)
        log_weights = log_posterior(points) - log_density
        weights = special.softmax(log_weights)
        # Flattened weights move the proposal without letting it collapse onto a few points.
        steer = weights
        while steer @ steer > 1 / 40:
            steer = special.softmax(log_weights := log_weights * 0.7)
        mean = steer @ points
        spread = (points - mean).T * steer @ (points - mean)
        root = np.linalg.cholesky(spread + 0.05 * root @ root.T)
    return points, weights


def _leave_one_out(fit: AreaFit) -> tuple[Array, Array, Array]:
    """Return each cell's effect and its variance as the other rows predict them.

    The third array holds the part of each cell's covariates that those rows predict. The other
    rows are first cleaned, so that an outlier does not make its neighbours look outlying.
    """
    cov, resid, rows = fit.cov, fit.resid, fit.cov.structure.observed  # type: ignore[attr-defined]
    var = cov.prediction_var().copy()
    var[rows] /= np.maximum(1 - var[rows] / cov.error_var, 1e-14)
    total = var[rows] + cov.error_var

    def predicted(values: Array) -> Array:
        a = cov.solve(values)
        out = cov.cell_effects(cov.effects(a))
        out[..., rows] = values - a * total
        return out

    cleaned, limit = resid, _CLEAN_AT * np.sqrt(total)
    for _ in range(12):
        mean = predicted(cleaned)[rows]
        cleaned = (cleaned + mean + (resid - mean).clip(-limit, limit)) / 2
    return predicted(cleaned), var, predicted(fit.x)


def mixture_mspe(fit: AreaFit, targets: CellTargets, beta_cov: Array) -> tuple[Array, Array]:
    """Return the MSPE and the standard error of its numerical integration.

    `beta_cov` is the covariance of the coefficients on the basis.
    """
    cov, sampled = fit.cov, fit.cov.structure.observed  # type: ignore[attr-defined]
    mean, var, predicted_x = _leave_one_out(fit)
    total = var[sampled] + cov.error_var

    def from_slopes(x: Array) -> Array:
        # The mixture's own centre stands for the uncertainty of the intercept.
        return np.maximum((x * (beta_cov @ x)).sum(axis=0) - 1 / (1 / total).sum(), 0.0)

    deviation = fit.resid - mean[sampled]
    leverage = np.minimum(from_slopes(fit.x - predicted_x[:, sampled]) / total, 0.75)
    # One orientation for y and -y makes the result the same for both.
    unit = np.sqrt(np.median(total)) * (1.0 if (deviation**3).sum() >= 0 else -1.0)
    typical = float(var[sampled].mean() / unit**2)
    precision = unit**2 / cov.error_var
    informative = var[sampled] > 0 if typical else np.ones(len(total), dtype=bool)
    seen = _Rows(
        deviation / unit / np.sqrt(1 - leverage), precision, var[sampled] / unit**2, typical
    )
    points, weights = _posterior(seen[informative])
    if (count := max(4_000_000 // len(targets.cell), 64)) < len(points):
        picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
        points, weights = points[picks], np.full(count, 1 / count)

    own, cell = targets.observation, targets.cell
    rows = _Rows(
        np.append(deviation / unit, 0.0)[own],
        np.append(precision, 0.0)[own],
        var[cell] / unit**2,
        typical,
    )
    estimate = (fit.predict(targets) - fit.beta @ targets.x - mean[cell]) / unit
    slopes = from_slopes(targets.x - predicted_x[:, cell]) / unit**2
    mspe, error = np.empty((2, len(cell)))
    for first in range(0, len(cell), step := BLOCK // 8 // len(points)):
        part = slice(first, first + step)
        regular, outlying = rows[part].components(points, cautious=True)
        chance = special.expit(outlying[0] - regular[0])
        loss = [
            v + (m - estimate[part]) ** 2 + k * k * slopes[part]
            for _, m, v, k in (regular, outlying)
        ]
        expected = loss[0] + chance * (loss[1] - loss[0])
        mspe[part] = weights @ expected
        error[part] = np.sqrt(weights**2 @ (expected - mspe[part]) ** 2)
    # An area with a fixed effect is estimated by its direct estimate alone.
    fixed = (own >= 0) & ~informative[own]
    return np.where(fixed, cov.error_var[own], mspe * unit**2), np.where(
        fixed, 0.0, error * unit**2
    )
