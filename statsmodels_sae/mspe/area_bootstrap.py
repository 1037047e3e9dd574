"""Bootstrap replicates of the area-level models (Warnholz 3.5.1)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.covariance.diagonal import DiagonalStructure
from statsmodels_sae.mspe.bootstrap import Outcome, Resampler
from statsmodels_sae.mspe.targets import CellTargets
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.batch import fit_batch
from statsmodels_sae.solvers.fellner import independent_effects
from statsmodels_sae.solvers.linear import fit_linear
from statsmodels_sae.solvers.options import Options


class AreaResampler(Resampler):
    """Draws direct estimates from given parameters, and refits with the fit's own options."""

    def __init__(
        self,
        structure: Structure,
        basis: Basis,
        targets: CellTargets,
        options: Options,
        params: Array,
        theta: Array,
    ) -> None:
        self.structure, self.basis, self.targets, self.options = structure, basis, targets, options
        self.params, self.theta, self.beta = params, theta, basis.from_params @ params
        self.batched = (
            isinstance(structure, DiagonalStructure)
            and len(theta) == 1
            and bool((structure.cell_group == 0).all())
            and options.method in ("huber", "ml", "reml")
            and (options.norm, options.effects) == (None, "fellner")
            and len(params) ** 2 * structure.nobs < 10_000_000
            and options.maxiter >= 20
        )
        self.batch_size = max(40_000 // structure.nobs, 4) if self.batched else 10

    @cached_property
    def _cov(self) -> Any:
        return self.structure.at(self.theta)

    def _draw(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.structure.n_effects + self.structure.nobs)

    def _errors(self, true_effects: Array, y: Array, beta: Array, effects: Array) -> Array:
        cov, targets = self._cov, self.targets
        truth = replace(targets, synthetic=False).raw(cov, self.beta, true_effects)
        return targets.corrected(targets.raw(cov, beta, effects), y, cov.error_var) - truth

    def _refit(self, true_effects: Array, y: Array) -> Outcome:
        fit = fit_linear(self.structure, self.basis, y, self.options, self.theta, self.params)
        if not fit.converged:
            return "no convergence"
        errors = self._errors(true_effects, y, self.basis.from_params @ fit.params, fit.effects)
        return errors, np.append(fit.params, fit.theta)

    def replicate(self, rng: np.random.Generator) -> Outcome:
        true_effects, resid = self._cov.realize(self._draw(rng))
        return self._refit(true_effects, self.beta @ self.basis.rows + resid)

    def batch(self, rngs: list[np.random.Generator]) -> Iterable[Outcome]:
        if not self.batched:
            return super().batch(rngs)
        cov, x, options = self._cov, self.basis.rows, self.options
        true_effects, resid = cov.realize(np.array([self._draw(rng) for rng in rngs]))
        y, restricted = self.beta @ x + resid, options.method == "reml"
        change, area_var, solved = fit_batch(
            x, resid, cov.error_var, options.k[0], restricted, self.theta[0], options.tol
        )
        k = options.k[0] if options.effects_k is None else options.effects_k
        effects = np.zeros_like(true_effects)
        effects[:, cov.structure.observed] = independent_effects(
            resid - change @ x, area_var[:, None], cov.error_var, k
        )
        errors = self._errors(true_effects, y, self.beta + change, effects)
        params = np.column_stack([(self.beta + change) @ self.basis.to_params.T, area_var])
        return [
            (errors[b], params[b]) if solved[b] else self._refit(true_effects[b], y[b])
            for b in range(len(rngs))
        ]
