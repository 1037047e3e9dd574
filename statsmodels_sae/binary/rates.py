"""Predict the rates of a finite population from a binary model, and bootstrap them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.base.request import Request, describe
from statsmodels_sae.checks import check_choice
from statsmodels_sae.inputs.census import check_sizes, read_population
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.labels import locate_labels, plain_index
from statsmodels_sae.mspe.bootstrap import Outcome, Resampler
from statsmodels_sae.solvers.solution import Solution


@dataclass(frozen=True)
class Cells:
    """The areas, or areas by periods, of a population, with its units and the sample's.

    Attributes
    ----------
    shape : tuple of int
        The numbers of areas and of periods; targets are numbered period within area.
    target, exog, counts : ndarray
        The census' cells, followed by the sampled units with their trials as negative counts.
        A sum over them is thus a sum over the unsampled part of the population.
    n_census : int
        How many of those rows are the census'.
    """

    shape: tuple[int, int]
    target: Array
    exog: Array
    counts: Array
    n_census: int

    @property
    def sample_target(self) -> Array:
        """The target of each sampled unit, in the data's order; empty if none is known."""
        return self.target[self.n_census :]

    def total(self, values: Array, rows: slice = slice(None)) -> Array:
        """Add up values by target."""
        return np.bincount(self.target[rows], values, self.shape[0] * self.shape[1])

    def observed(self, y: Array) -> Array:
        """Return the sampled successes by target."""
        return self.total(y[: len(self.sample_target)], slice(self.n_census, None))


class Engine(ABC):
    """A binary model as arrays, with its rows in the data's order."""

    exog: Array
    trials: Array

    @abstractmethod
    def fit(
        self, y: Array, start: Array | None, rng: np.random.Generator | None = None
    ) -> Solution:
        """Fit the model to a response."""

    @abstractmethod
    def probability(self, eta: Array) -> Array:
        """Return the inverse link."""

    def effect_nodes(
        self, cells: Cells, y: Array, solution: Solution, kind: str
    ) -> tuple[Array, Array]:
        """Return values of each target's effect, a node a row, and their probabilities."""
        size = cells.shape[0] * cells.shape[1]
        return np.zeros((1, size)), np.ones((1, size))

    def draw_effects(self, cells: Cells, solution: Solution, rng: np.random.Generator) -> Array:
        """Draw each target's total effect."""
        return np.zeros(cells.shape[0] * cells.shape[1])


@dataclass
class Rates(Resampler):
    """The predictor of rates, and its bootstrap from the fit `source`.

    Attributes
    ----------
    factor : ndarray
        What turns each target's number of successes into its estimate.
    change : tuple of int, optional
        Two periods, if the estimates are the change from the first to the second.
    present : ndarray of bool
        The targets that the population has.
    """

    engine: Engine
    cells: Cells
    kind: str
    factor: Array
    change: tuple[int, int] | None
    present: Array
    source: Solution

    def finish(self, by_target: Array, sign: float = -1.0) -> Array:
        """Take the difference between periods, if one is asked for."""
        if self.change is None:
            return by_target[self.present]
        table = by_target.reshape(self.cells.shape)
        return table[:, self.change[1]] + sign * table[:, self.change[0]]

    def predict(self, y: Array, solution: Solution) -> Array:
        """Return the estimates."""
        cells, eta = self.cells, self.cells.exog @ solution.params
        expected = np.zeros(len(eta))
        for offset, mass in zip(
            *self.engine.effect_nodes(cells, y, solution, self.kind), strict=True
        ):
            expected += mass[cells.target] * self.engine.probability(eta + offset[cells.target])
        census = slice(cells.n_census)
        if self.kind == "synthetic":
            return self.finish(self.factor * cells.total((cells.counts * expected)[census], census))

        rest = cells.total(cells.counts * expected).clip(
            0.0, np.maximum(cells.total(cells.counts), 0.0)
        )
        return self.finish(self.factor * (cells.observed(y) + rest))

    def replicate(self, rng: np.random.Generator) -> Outcome:
        engine, cells, source = self.engine, self.cells, self.source
        effects = engine.draw_effects(cells, source, rng)
        own = effects[cells.sample_target] if len(cells.sample_target) else 0.0
        y = (
            rng.binomial(
                engine.trials.astype(np.int64),
                engine.probability(engine.exog @ source.params + own),
            )
            * 1.0
        )
        chance = engine.probability(cells.exog @ source.params + effects[cells.target])
        # The unsampled successes are drawn as a normal variable with their mean and variance.
        sd = np.sqrt(np.maximum(cells.total(cells.counts * chance * (1 - chance)), 0.0))
        truth = (
            cells.observed(y)
            + cells.total(cells.counts * chance)
            + sd * rng.standard_normal(len(sd))
        )
        fit = engine.fit(y, np.append(source.params, source.theta), rng)
        if not fit.converged:
            return "no convergence"
        return self.predict(y, fit) - self.finish(self.factor * truth), np.append(
            fit.params, fit.theta
        )


class RateRequest(Request):
    """The estimated rates, or numbers of successes, for the areas of a population."""

    def __init__(
        self,
        results: Any,
        population: Any,
        *,
        indicator: str = "mean",
        kind: str | None = None,
        change: Any = None,
    ) -> None:
        kind = results._kinds[0] if kind is None else kind
        check_choice("indicator", indicator, ("mean", "total"))
        check_choice("kind", kind, results._kinds)
        self.results, rows = results, results.model._data()
        self.what = describe(kind, None, indicator=indicator, change=change)
        census = read_population(population, rows, means=False)
        n_periods = 1 if rows.periods is None else len(rows.periods)
        target, exog, counts = census.area * n_periods, census.exog, np.asarray(census.counts)
        if census.period is not None:
            target = target + census.period
        elif n_periods > 1:  # one census stands for every period
            target = (target + np.arange(n_periods)[:, None]).ravel()
            exog, counts = np.tile(exog, (n_periods, 1)), np.tile(counts, n_periods)
        n_census, engine = len(target), results._engine
        if len(census.sampled):
            own = census.sampled[rows.area] * n_periods + (
                0 if rows.period is None else rows.period
            )
            target, exog = np.append(target, own), np.vstack([exog, rows.exog])
            counts = np.append(counts, -np.broadcast_to(engine.trials, len(own)))
        cells = Cells((len(census.areas), n_periods), target, exog, counts, n_census)
        self.index = (
            census.areas
            if rows.periods is None
            else pd.MultiIndex.from_product([census.areas, rows.periods])
        )
        self.size = cells.total(counts[:n_census], slice(n_census))
        self.sample_size = cells.total(-counts[n_census:], slice(n_census, None))
        present: Any = self.size > 0  # a census may cover only some of the periods
        check_sizes(self.size[present], self.sample_size[present], self.index[present])
        self.size[~present] = np.nan
        factor = 1 / self.size if indicator == "mean" else np.ones(len(self.size))
        top = 1.0 if indicator == "mean" else np.inf
        self.limits = (0.0 if change is None else -top, top)
        if change is not None:
            if rows.periods is None or np.shape(change) != (2,):
                raise ValueError("change takes two periods, of a model with `time=`.")
            remedy = "change takes two of the sample's periods."
            change = tuple(
                int(
                    locate_labels(plain_index([t]), rows.periods, "the sample", remedy, "Periods")[
                        0
                    ]
                )
                for t in change
            )
            self.index, present = census.areas, present.reshape(cells.shape)[:, change].all(axis=1)
            check_rows(
                ~present, self.index, "The population lacks one of the two periods", "Add it."
            )
        self.index = self.index[present]
        self.rates = Rates(engine, cells, kind, factor, change, present, results._solution)

    def values(self) -> Array:
        return self.rates.predict(self.results.model.endog, self.results._solution)

    def direct(self) -> tuple[Array, Array, Array]:
        rates, n = self.rates, np.where(self.sample_size > 0, self.sample_size, np.nan)
        share, scale = rates.cells.observed(self.results.model.endog) / n, rates.factor * self.size
        var = (
            scale**2
            * share
            * (1 - share)
            / np.where(n > 1, n - 1, np.nan)
            * (1 - n / self.size).clip(0)
        )
        direct = rates.finish(scale * share)
        return direct, np.sqrt(rates.finish(var, 1.0)), ~np.isnan(direct)

    def resampler(self, source: Solution) -> Resampler:
        return self.rates
