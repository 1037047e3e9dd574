"""The pseudolinear MSPE of area-level predictors (Warnholz 3.5.2).

With its robustness weights held fixed, a predictor is ``x' A y + z' B (I - X A) y``. Its error
is that of ``z' B`` alone, which is local, plus ``d' A y`` with ``d = x - X' B' z``, which has
the rank of ``X``. No row of weights is ever formed. The weights reproduce the regression
surface, so the bias term of (3.12) is zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.mspe.targets import AreaFit, CellTargets, probed_variance
from statsmodels_sae.solvers.fellner import fellner_weights
from statsmodels_sae.solvers.options import Options

#: With a map, the MSPE is exact up to this many rows.
EXACT_ROWS = 10_000


def effects_map(
    fit: AreaFit, options: Options, closed_form: bool, synthetic: bool
) -> Callable[[Array], Array]:
    """Return ``B``: the linear map from residuals to effects, with the weights held fixed."""
    cov, influence, m = fit.cov, options.effects_influence(), len(fit.effects)
    if synthetic:
        return lambda r: np.zeros((*r.shape[:-1], m))
    if closed_form:
        weights = influence.weight(fit.resid / np.sqrt(cov.diagonal))
        return lambda r: cov.effects(cov.solve(weights * r))
    error_weights, effect_weights = fellner_weights(cov, fit.resid, fit.effects, influence)
    precision = error_weights / cov.error_var
    solve = cov.weighted(precision, effect_weights)
    return lambda r: solve(precision * r, np.zeros(m))


class Pseudolinear:
    """The pseudolinear form of an area-level predictor (Warnholz 3.3.2)."""

    def __init__(
        self, fit: AreaFit, targets: CellTargets, options: Options, closed_form: bool
    ) -> None:
        self.fit, self.targets, cov = fit, targets, fit.cov
        left = cov.solve(fit.x) * options.influence().weight(fit.resid / np.sqrt(cov.diagonal))
        self.to_beta = np.linalg.solve(left @ fit.x.T, left)
        self.to_effects = effects_map(fit, options, closed_form, targets.synthetic)
        self.contrast = targets.x - self._at_targets(self.to_effects(fit.x))
        raw = targets.raw(cov, fit.beta, fit.effects)
        self.estimate = targets.corrected(raw, fit.y, cov.error_var)
        self.moved = np.flatnonzero(self.estimate != raw)

    def _at_targets(self, effects: Array) -> Array:
        return self.fit.cov.cell_effects(effects)[..., self.targets.cell]

    def corrected_mspe(self) -> Array:
        """Return the MSPE of the estimates that the bias correction has moved.

        Warnholz (3.4) gives each the weight ``1 +- c / y`` on its direct estimate. At ``y = 0``
        there is no such weight, and the limit for a distant origin takes its place.
        """
        fit, rows = self.fit, self.targets.observation[self.moved]
        y, sampling_var = fit.y[rows], fit.cov.error_var[rows]
        shift = self.estimate[self.moved] - y
        ratio = np.divide(shift, y, out=np.zeros_like(y), where=y != 0)
        second_moment = fit.cov.diagonal[rows] - sampling_var + (fit.beta @ fit.x)[rows] ** 2
        return (1 + ratio) ** 2 * sampling_var + np.where(
            y != 0, ratio**2 * second_moment, shift**2
        )

    def impossible(self) -> Array:
        """Return the targets whose `corrected_mspe` cannot be true.

        An estimate within ``c`` standard errors of the direct one errs by at most ``1 + c``
        of them in the root mean square, whatever the true values are.
        """
        sampling_var = self.fit.cov.error_var[self.targets.observation[self.moved]]
        bound = (1 + (self.targets.correction or 0.0)) ** 2 * sampling_var
        return self.moved[self.corrected_mspe() > bound]

    def mspe(self, progress: bool = False) -> tuple[Array, Array | None]:
        """Return the MSPE, and its standard error if it is approximate."""
        cov = self.fit.cov

        def squares(innovations: Array) -> Array:
            effects, resid = cov.realize(innovations)
            return (self._at_targets(self.to_effects(resid) - effects) ** 2).sum(axis=0)

        local, error = probed_variance(cov.structure, squares, EXACT_ROWS, progress)
        with_effects = cov.effects(self.to_beta)
        with_resid = cov.spread(with_effects) + cov.error_var * self.to_beta
        cross = self._at_targets(self.to_effects(with_resid) - with_effects)
        through_beta = 2 * cross + (with_resid @ self.to_beta.T) @ self.contrast
        mspe = np.maximum(local + (self.contrast * through_beta).sum(axis=0), 0.0)
        mspe[self.moved] = self.corrected_mspe()
        if error is not None:
            error[self.moved] = 0.0
        return mspe, error

    def weights(self) -> Array:
        """Return the weights on the direct estimates, a target a row."""
        n = len(self.fit.y)
        out = self.contrast.T @ self.to_beta
        for first in range(0, n, 256):
            units = np.eye(min(256, n - first), n, first)
            out[:, first : first + 256] += self._at_targets(self.to_effects(units)).T
        rows = self.targets.observation[self.moved]
        y = self.fit.y[rows]
        out[self.moved] = 0.0
        out[self.moved, rows] = np.divide(
            self.estimate[self.moved], y, out=np.ones_like(y), where=y != 0
        )
        return out
