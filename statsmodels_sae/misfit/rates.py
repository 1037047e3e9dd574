"""The evidence of a binary model's sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.misfit.base import Evidence, Misfit
from statsmodels_sae.misfit.covariates import CensusShift
from statsmodels_sae.misfit.gaps import Gaps, measured_misfit
from statsmodels_sae.misfit.twins import N_TWINS, Layout, share_scale
from statsmodels_sae.misfit.whole import whole_balance
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import Estimates
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.rates.best import OTHER_BINARY, RatePredictor
from statsmodels_sae.predictors.rates.targets import RateTargets

_MEAN = Indicator("mean")


@dataclass(frozen=True, eq=False)
class RateEvidence(Evidence):
    """For rates and numbers of successes. As for a mean, an area's effect takes up its own misfit.

    Attributes
    ----------
    predictor : RatePredictor
    published : RateTargets
        The predictor's own targets, or else those of the domains.
    position : ndarray of int
        For each present piece of the predictor, the present piece of `published` that holds it.
    """

    fit: BinaryFit
    shift: CensusShift
    predictor: RatePredictor
    published: RateTargets
    position: Array

    def _successes(self, estimates: Estimates) -> Array:
        """Return those of the predictor's pieces that the census has."""
        targets = self.predictor.targets
        if targets.change is None:
            size = targets.population_size[targets.present]
            return estimates.values * (1.0 if targets.totals else size)
        of_levels = replace(self.predictor, targets=replace(targets, totals=True, change=None))
        return of_levels.predict(self.fit, np.random.default_rng(0))

    @property
    def _cuts_areas(self) -> bool:
        targets = self.predictor.targets
        places = targets.place[targets.present]
        return len(np.unique(places)) < len(places)

    def _gaps(self, rates: Array) -> Gaps:
        data = self.fit.problem.data
        published = self.published
        trials = np.broadcast_to(data.trials, len(data.y))
        weights = trials * data.row_weights * published.direct_persons
        domain = published.row_piece
        layout = Layout(weights, published.grid.sample_target, domain, len(rates), trials)

        observed = data.y / trials
        chance = self.fit.fitted_values() / trials
        # The twins are moved to the census' covariates, to first order.
        to_census = -self.shift.size * chance * (1 - chance)
        rng = np.random.default_rng(0)
        direct = [layout.direct(_MEAN, observed[None])]
        for _ in range(N_TWINS):
            successes = rng.binomial(trials.astype(np.int64), chance.clip(0, 1))
            drawn = successes / trials
            twin = layout.centred_on(observed, drawn) + to_census
            direct.append(layout.direct(_MEAN, twin[None]))
        scale = np.append(share_scale(rates), 1.0)[np.unique(domain)]
        return layout.gaps(_MEAN, np.vstack(direct) / scale)

    def misfits(self, estimates: list[Estimates]) -> list[Misfit]:
        published = self.published
        if not (self._cuts_areas or self.shift.size):
            return [Misfit.none(published.size)]
        size = published.population_size[published.present]
        unknown = np.maximum(size - published.sample.total()[published.present], 0.0)
        # The unknown units' rates set the scale, which the sampled ones would tie to the gap.
        successes = np.bincount(self.position, self._successes(estimates[0]))
        known = published.observed(self.fit.problem.data.y)[published.present]
        rates = np.divide(successes - known, unknown, out=successes / size, where=unknown > 0).clip(
            0, 1
        )
        if not published.totals:
            unknown /= size
        if self._cuts_areas:
            scale = unknown * share_scale(rates)
            misfit = measured_misfit(self._gaps(rates), scale, self.shift.causes)
        else:
            misfit = self.shift.misfit(unknown * rates * (1 - rates))
        return [misfit.combined(published.differences())]

    def balances(self, estimates: list[Estimates]) -> list[list[Balance]]:
        targets = self.predictor.targets
        in_grid = targets.grid.sample_target
        place = targets.place[targets.present]
        sampled = np.isin(place, in_grid)
        if not sampled.any():
            return [[]]
        sizes = np.bincount(place, targets.population_size[targets.present], targets.grid.size)
        model = self._successes(estimates[0])[sampled].sum()
        if not targets.totals:
            model /= sizes[np.unique(in_grid)].sum()

        domain = np.where(sizes[in_grid] > 0, in_grid, len(sizes))
        records = targets.records(self.fit.problem.data, domain, len(sizes))
        indicator = Indicator("total" if targets.totals else "mean")
        return [whole_balance(model, indicator, records, sizes, self.shift.remedy(OTHER_BINARY))]
