"""Empirical best prediction of any indicator, from a nested-error fit and a census.

Given the sample, an unsampled unit is normal on the model's scale, about its fixed part plus
the predicted effect. Its variance is `unit_var` plus what remains unknown of the effect, and
that remainder is common to the whole area.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import BLOCK
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.nested import NestedStructure
from statsmodels_sae.inputs.census import Census
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.unit.indicators import Indicator


def unsampled_counts(census: Census, key: Array, sample_area: Array, sample_key: Array) -> Array:
    """Take the sampled units out of the census, and return the cells' remaining counts.

    Records need no link to the census. Each is taken from a cell of its area with the same
    `key`, its linear predictor, or failing that from the next one in order.
    """
    assert census.counts is not None
    low, width = key.min(), np.ptp(key) or 1.0

    def position(area: Array, values: Array) -> Array:
        return 2.0 * area + np.clip((values - low) / width, 0.0, 1.0)

    place = position(census.area, key)
    order = np.argsort(place)
    ends = np.cumsum(census.counts[order]).round().astype(np.int64)
    wanted = np.sort(position(sample_area, sample_key))
    cell = np.searchsorted(place[order], wanted - 1e-10)
    slot, rank = np.append(0, ends)[cell], np.arange(len(wanted))
    # No two records may take one unit, and none may spill over into the next area.
    area = (wanted // 2).astype(np.intp)
    area_ends = np.cumsum(np.bincount(census.area, census.counts)).round().astype(np.int64)
    later = np.cumsum(np.bincount(area))[area] - rank
    slot = np.maximum.accumulate(np.minimum(slot, area_ends[area] - later) - rank) + rank
    taken = order[np.searchsorted(ends, slot, side="right")]
    return census.counts - np.bincount(taken, minlength=len(key))


class BestPredictor:
    """An indicator of each area of a census; see `statsmodels_sae.mspe.unit_bootstrap.Quantity`.

    Parameters
    ----------
    structure : NestedStructure
    census : Census
    counts : ndarray
        The unsampled units in each cell.
    indicator : Indicator
    draws : int
        The number of simulated populations, where there is no closed form.
    synthetic : bool
        Whether to predict every area as if it had no sample.
    """

    def __init__(
        self,
        structure: NestedStructure,
        census: Census,
        counts: Array,
        indicator: Indicator,
        draws: int,
        synthetic: bool,
    ) -> None:
        self.structure, self.indicator, self.draws, self.synthetic = (
            structure,
            indicator,
            draws,
            synthetic,
        )
        self.sampled, self.size = census.sampled, len(census.areas)
        self.exog, self.area, self.counts = (
            census.exog,
            census.area,
            counts.round().astype(np.int64),
        )
        self.all_counts = np.asarray(census.counts).round().astype(np.int64)
        typical = np.mean(1 / structure.weights)
        self.error_scale = np.full(1, typical) if census.error_scale is None else census.error_scale
        self.population_size = np.bincount(census.area, census.counts)

    def _place(self, values: Array, fill: float = 0.0) -> Array:
        out = np.full(self.size, fill)
        out[self.sampled] = values
        return out

    def _mean_of(self, y: Array | None, cell_totals: Array) -> Array:
        total = np.bincount(self.area, cell_totals, self.size)
        if y is not None:
            total += self._place(self.structure.groups.sum(self.indicator.of_units(y)))
        return total if self.indicator.name == "total" else total / self.population_size

    def predict(
        self, y: Array, solution: Solution, rng: np.random.Generator | None, progress: bool = False
    ) -> Array:
        cov, (area_var, unit_var) = self.structure.at(solution.theta), solution.theta
        left = cov.area_var if self.synthetic else cov.area_var * cov.one_minus_gamma
        unknown = self._place(left, area_var)
        mean = (
            self.exog @ solution.params
            + self._place(solution.effects * (not self.synthetic))[self.area]
        )
        seen, counts = (None, self.all_counts) if self.synthetic else (y, self.counts)
        if not self.indicator.additive:
            areas = self._simulate(seen, counts, mean, np.sqrt(unknown), solution, self.draws, rng)
            if progress:
                from tqdm.auto import tqdm

                areas = tqdm(areas, total=self.size, unit="area")
            return np.fromiter(areas, float)
        sd = np.sqrt(unknown[self.area] + unit_var * self.error_scale)
        transform, expected = solution.transform, np.empty(len(mean))
        for first in range(0, len(mean), 50_000):
            part = slice(first, first + 50_000)
            expected[part] = self.indicator.expected(mean[part], sd[part], transform)
        return self._mean_of(seen, counts * expected)

    def truth(self, y: Array, source: Solution, effects: Array, rng: np.random.Generator) -> Array:
        mean = self.exog @ source.params + effects[0, self.area]
        if self.indicator.power != 0:
            return np.fromiter(
                self._simulate(y, self.counts, mean, np.zeros(self.size), source, 1, rng), float
            )
        sd = np.sqrt(source.theta[-1] * self.error_scale)
        chance = self.indicator.expected(mean, sd, source.transform)
        return self._mean_of(y, rng.binomial(self.counts, chance))

    def _simulate(
        self,
        y: Array | None,
        counts: Array,
        mean: Array,
        common_sd: Array,
        solution: Solution,
        draws: int,
        rng: np.random.Generator | None,
    ) -> Iterator[float]:
        """Yield each area's mean indicator over simulated populations, a few draws at a time."""
        rng, transform = np.random.default_rng(rng), solution.transform
        order = np.argsort(self.area, kind="stable")
        cells, sample = Groups(self.area[order], self.size), self.structure.groups
        own = self._place(np.arange(sample.size), -1).astype(np.intp)
        sd = np.broadcast_to(np.sqrt(solution.theta[-1] * self.error_scale), len(mean))
        for d, (first, n_cells, i) in enumerate(zip(cells.starts, cells.counts, own, strict=True)):
            rows = order[first : first + n_cells]
            rows = np.repeat(rows, counts[rows])
            known = np.zeros(0) if y is None or i < 0 else y[sample.starts[i] :][: sample.counts[i]]
            centre, spread = mean[rows], sd[rows]
            # Effects in antithetic pairs remove most of the Monte Carlo error.
            common = rng.standard_normal((draws + 1) // 2)
            common = common_sd[d] * np.concatenate([common, -common])[:draws, None]
            step = max(BLOCK // 4 // (len(rows) + len(known)), 1)
            total = 0.0
            for done in range(0, draws, step):
                shift = common[done : done + step]
                z = rng.standard_normal((len(shift), len(rows)))
                z *= spread
                z += centre
                z += shift
                units = z if transform is None else transform.inverse(z)
                units = np.hstack([np.broadcast_to(known, (len(z), len(known))), units])
                if not self.indicator.additive:
                    total += self.indicator.of_area(units).sum()
                    continue
                parts = self.indicator.of_units(units).sum()
                total += parts if self.indicator.name == "total" else parts / units.shape[1]
            yield total / draws
