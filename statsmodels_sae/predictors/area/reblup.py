"""The area-level predictors of Warnholz: the REBLUP, the regression alone, and the correction.

With its robustness weights held fixed, each is ``x' A y + z' B (I - X A) y``, where ``A`` gives
the coefficients and ``B`` the effects. That is its *pseudolinear form* (Warnholz 3.3.2).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.predictors.area.base import SitePredictor
from statsmodels_sae.predictors.base import NO_WEIGHTS, Predictor
from statsmodels_sae.solvers.effects.fellner import fellner_weights

#: By default a corrected estimate lies within one standard error of the direct one.
USUAL_LIMIT = 1.0
#: The columns of ``B`` that are formed at a time.
_COLUMNS = 256

EffectsMap = Callable[[Array], Array]


class SiteValues(NamedTuple):
    """What these predictors read of a fit. The first three may hold one row for each replicate."""

    y: Array
    beta: Array
    site_effects: Array
    sampling_var: Array

    @classmethod
    def of(cls, fit: AreaFit) -> SiteValues:
        """Return the values of one fit."""
        return cls(fit.y, fit.beta, fit.site_effects, fit.problem.structure.sampling_var)


class Moved(NamedTuple):
    """The targets that a correction has set at `limit` standard errors from the direct estimate."""

    targets: Array
    estimates: Array
    limit: float


class Pseudolinear(NamedTuple):
    """A predictor's pseudolinear form.

    Attributes
    ----------
    to_beta : ndarray
        ``A``.
    to_effects : callable
        ``B``, from residuals to effects.
    contrast : ndarray
        ``x - X' B' z``, one column for each target.
    """

    to_beta: Array
    to_effects: EffectsMap
    contrast: Array


@dataclass(frozen=True, eq=False)
class WeightedPredictor(SitePredictor):
    """An area-level predictor that has a pseudolinear form."""

    takes_stacks: ClassVar[bool] = True

    @abstractmethod
    def combine(self, values: SiteValues) -> Array:
        """Return the estimates of one fit, or of a stack of replicates."""

    @abstractmethod
    def effects_map(self, fit: AreaFit) -> EffectsMap:
        """Return ``B``."""

    def predict(self, fit: AreaFit, rng: np.random.Generator) -> Array:
        return self.combine(SiteValues.of(fit))

    def moved(self, fit: AreaFit) -> Moved:
        """Return the estimates that do not follow the pseudolinear form."""
        return Moved(np.zeros(0, dtype=np.intp), np.zeros(0), limit=0.0)

    def at_targets(self, fit: AreaFit, effects: Array) -> Array:
        """Return ``z' u`` for each target."""
        return fit.cov.site_effects(effects)[..., self.targets.site]

    def pseudolinear(self, fit: AreaFit) -> Pseudolinear:
        """Return the pseudolinear form at a fit."""
        if not fit.has_pseudolinear_form:
            raise ValueError(NO_WEIGHTS)
        weights = fit.options.influence().weight(fit.resid / np.sqrt(fit.cov.diagonal))
        left = fit.cov.solve(fit.x) * weights
        to_beta = np.linalg.solve(left @ fit.x.T, left)
        to_effects = self.effects_map(fit)
        contrast = self.targets.x - self.at_targets(fit, to_effects(fit.x))
        return Pseudolinear(to_beta, to_effects, contrast)

    def response_weights(self, fit: AreaFit) -> Array:
        if fit.problem.data.scale is not None:
            raise ValueError("Estimates under a transform are no weighted sum of the direct ones.")
        form = self.pseudolinear(fit)
        n = len(fit.y)
        weights = form.contrast.T @ form.to_beta
        for first in range(0, n, _COLUMNS):
            unit_vectors = np.eye(min(_COLUMNS, n - first), n, first)
            through_effects = self.at_targets(fit, form.to_effects(unit_vectors))
            weights[:, first : first + _COLUMNS] += through_effects.T

        # Warnholz (3.4): a moved estimate is a multiple of its own direct estimate.
        moved = self.moved(fit)
        own = self.targets.observation[moved.targets]
        direct = fit.y[own]
        multiple = np.divide(moved.estimates, direct, out=np.ones_like(direct), where=direct != 0)
        weights[moved.targets] = 0.0
        weights[moved.targets, own] = multiple
        return weights


class Reblup(WeightedPredictor):
    """The regression plus the predicted effects; after a classical fit, the EBLUP."""

    def combine(self, values: SiteValues) -> Array:
        return values.beta @ self.targets.x + values.site_effects[..., self.targets.site]

    def effects_map(self, fit: AreaFit) -> EffectsMap:
        cov = fit.cov
        influence = fit.options.effects_influence()
        if fit.solution.closed_form:
            weights = influence.weight(fit.resid / np.sqrt(cov.diagonal))
            return lambda resid: cov.effects(cov.solve(weights * resid))
        effects = fit.solution.effects
        error_weights, effect_weights = fellner_weights(cov, fit.resid, effects, influence)
        precision = error_weights / cov.error_var
        solve = cov.weighted(precision, effect_weights)
        return lambda resid: solve(precision * resid, np.zeros(len(effects)))

    def bias_corrected(self, constant: float | None) -> LimitedTranslation:
        return LimitedTranslation(self.targets, USUAL_LIMIT if constant is None else constant)


class Synthetic(WeightedPredictor):
    """The regression alone."""

    uses_sample: ClassVar[bool] = False

    def combine(self, values: SiteValues) -> Array:
        return values.beta @ self.targets.x

    def effects_map(self, fit: AreaFit) -> EffectsMap:
        n_effects = fit.problem.structure.n_effects
        return lambda resid: np.zeros((*resid.shape[:-1], n_effects))

    def unknown_var(self, fit: AreaFit) -> Array:
        return fit.cov.marginal_var()

    def bias_corrected(self, constant: float | None) -> Predictor[AreaFit]:
        raise ValueError("A synthetic estimate takes no bias_correction.")


@dataclass(frozen=True, eq=False)
class LimitedTranslation(WeightedPredictor):
    """The REBLUP, kept within `limit` standard errors of the direct estimate (Warnholz 3.11)."""

    limit: float

    @property
    def correction(self) -> float:
        return self.limit

    def combine(self, values: SiteValues) -> Array:
        own = self.targets.observation
        direct = values.y[..., own]
        half_width = np.where(own >= 0, self.limit * np.sqrt(values.sampling_var)[own], np.inf)
        return Reblup(self.targets).combine(values).clip(direct - half_width, direct + half_width)

    def effects_map(self, fit: AreaFit) -> EffectsMap:
        return Reblup(self.targets).effects_map(fit)

    def moved(self, fit: AreaFit) -> Moved:
        values = SiteValues.of(fit)
        corrected = self.combine(values)
        targets = np.flatnonzero(corrected != Reblup(self.targets).combine(values))
        return Moved(targets, corrected[targets], self.limit)
