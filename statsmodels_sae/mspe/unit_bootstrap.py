"""Bootstrap replicates of the linear unit-level models, with a finite population each."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.nested import UnitStructure
from statsmodels_sae.mspe.bootstrap import Outcome, Resampler
from statsmodels_sae.mspe.means import MeanTargets
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.unit import fit_units
from statsmodels_sae.transforms import ResponseTransform


class Quantity(Protocol):
    """Something to be predicted for each area of a population."""

    @property
    def sampled(self) -> Array:
        """Where each of the sample's areas is among the targets."""

    @property
    def size(self) -> int:
        """The number of targets."""

    @abstractmethod
    def predict(self, y: Array, solution: Solution, rng: np.random.Generator | None) -> Array:
        """Return the estimates from a sample, in the structure's order, and its fit."""

    @abstractmethod
    def truth(self, y: Array, source: Solution, effects: Array, rng: np.random.Generator) -> Array:
        """Complete the population at random, given the true effects by term and area."""


@dataclass(frozen=True)
class Means:
    """Area means under a linear model, times `factor`.

    Attributes
    ----------
    by_coefficient : bool
        Whether the estimated effects are changes to every coefficient, as for M-quantiles,
        and not those of `structure`.
    """

    structure: UnitStructure
    basis: Basis
    targets: MeanTargets
    sums: dict[str, Array]
    factor: Array | float = 1.0
    by_coefficient: bool = False

    @property
    def sampled(self) -> Array:
        """Where each of the sample's areas is among the targets."""
        return self.targets.sampled

    @property
    def size(self) -> int:
        """The number of targets."""
        return len(self.targets.fraction)

    def predict(
        self, y: Array, solution: Solution, rng: np.random.Generator | None = None
    ) -> Array:
        targets, groups, x = self.targets, self.structure.groups, self.basis.rows
        estimate = targets.predict(self.sums | {"y": groups.sum(y)}, solution, self.by_coefficient)
        if targets.correction is not None:
            effects = solution.effects.reshape(-1, groups.size)
            loadings = (
                self.basis.from_params.T @ x if self.by_coefficient else self.structure.loadings()
            )
            errors = y - self.basis.from_params @ solution.params @ x
            errors -= (loadings * groups.expand(effects)).sum(axis=0)
            estimate += targets.place(
                groups.sum(targets.correction_weights(groups, errors) * errors)
            )
        return self.factor * estimate

    def truth(self, y: Array, source: Solution, effects: Array, rng: np.random.Generator) -> Array:
        mean = self.targets.mean(self.structure.groups.mean(y), source.params, effects)
        noise = np.sqrt(source.theta[-1] * self.targets.noise) * rng.standard_normal(self.size)
        return self.factor * (mean + noise)


@dataclass
class UnitResampler(Resampler):
    """Draws a population and its sample from `source`, and refits with the fit's own options."""

    structure: UnitStructure
    basis: Basis
    options: Options
    transform: ResponseTransform | None
    source: Solution
    quantity: Quantity

    def replicate(self, rng: np.random.Generator) -> Outcome:
        structure, source, quantity = self.structure, self.source, self.quantity
        cov = structure.at(source.theta)
        own, resid = cov.realize(rng.standard_normal(structure.n_effects + structure.nobs))
        y = self.basis.from_params @ source.params @ self.basis.rows + resid
        if source.transform is not None:
            y = source.transform.inverse(y)
        values, vectors = np.linalg.eigh(structure.effect_covariance(source.theta)[0])
        effects = (
            vectors * np.sqrt(values.clip(0)) @ rng.standard_normal((len(values), quantity.size))
        )
        effects[:, quantity.sampled] = own.reshape(len(values), -1)
        truth = quantity.truth(y, source, effects, rng)
        start = (structure.report(source.theta)[0], source.params)
        fit = fit_units(structure, self.basis, y, self.options, self.transform, start)
        if not fit.converged:
            return "no convergence"
        reported = (
            fit.theta if self.options.method == "mquantile" else structure.report(fit.theta)[0]
        )
        return quantity.predict(y, fit, rng) - truth, np.append(fit.params, reported)
